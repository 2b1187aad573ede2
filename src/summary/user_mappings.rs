//! Which roles a sample of foreign tables may serve.
//!
//! It is taken through the owner's user mapping. Under another mapping the server may show other rows, or none.

use super::reader::Summary;
use super::source::Source;
use crate::pg::Oid;
use crate::pg::access::{TableKind, catalog, user_mapping};
use crate::pg::server::process;
use rowcast_core::summary::UsedMapping;

/// The mappings by which `source` would be sampled now, each once.
pub(super) fn in_use(source: &Source) -> Vec<UsedMapping> {
    let ([builder, _], mut seen, mut used) = (process::roles(), Vec::new(), Vec::new());
    for member in source.members.iter().filter(|member| member.kind == TableKind::Foreign) {
        // `postgres_fdw` samples as the partition's own owner, and other wrappers as the current user.
        for role in [member.owner, builder] {
            let Some(server) = user_mapping::server_of(member.oid).filter(|&server| !seen.contains(&(server, role)))
            else {
                continue;
            };
            seen.push((server, role));
            used.push(UsedMapping {
                foreign_table: member.oid.to_u32(),
                fingerprint: user_mapping::fingerprint(server, role),
            });
        }
    }
    used
}

impl Summary {
    /// Whether `role` reaches each foreign server as the sample did.
    pub fn may_serve(&self, role: Oid) -> bool {
        let is_shared = |used: &UsedMapping| {
            let server = user_mapping::server_of(used.foreign_table.into());
            server.is_some_and(|server| user_mapping::fingerprint(server, role) == used.fingerprint)
        };
        match &self.header.user_mappings {
            Some(used) => used.iter().all(is_shared),
            // The owner or its mapping may have changed since, but a superuser could give itself any mapping.
            None => {
                !*self.has_foreign_rows.get_or_init(|| has_foreign_member(self.table))
                    || process::is_superuser_role(role)
            }
        }
    }
}

fn has_foreign_member(table: Oid) -> bool {
    let members = if catalog::kind(table) == TableKind::Partitioned { catalog::family(table) } else { vec![table] };
    members.into_iter().any(|member| catalog::kind(member) == TableKind::Foreign)
}
