//! How a role reaches the server of a foreign table.

use crate::pg::Oid;
use crate::pg::nodes::Value;
use pgrx::pg_sys::{self, SysCacheIdentifier};
use rowcast_core::summary::checksum;

/// The position of `umoptions` in `pg_user_mapping`.
const OPTIONS_COLUMN: i16 = 4;

/// `None` unless it is a foreign table.
pub fn server_of(table: Oid) -> Option<Oid> {
    // SAFETY: the row is read while it is pinned. It starts with the OIDs of the table and of its server.
    unsafe {
        let row = pg_sys::SearchSysCache1(SysCacheIdentifier::FOREIGNTABLEREL as _, table.into()).as_mut()?;
        let [_, server] = *pg_sys::heap_tuple_get_struct::<[Oid; 2]>(row);
        pg_sys::ReleaseSysCache(row);
        Some(server)
    }
}

/// Equal for two roles, or for one at two times, only if the server takes them for the same user. It is the same in every
/// release, as summaries store it.
pub fn fingerprint(server: Oid, role: Oid) -> u64 {
    let mut mappings = [role, Oid::INVALID].into_iter().filter_map(|user| Some((user, options(server, user)?)));
    // A wrapper such as `file_fdw` needs no mapping, and shows all roles the same rows.
    let Some((user, mut options)) = mappings.next() else { return 0 };
    let is_password = |option: &Vec<u8>| option.starts_with(b"password=");
    let lets_anyone_in =
        options.iter().any(|option| is_password(option) || option.eq_ignore_ascii_case(b"password_required=false"));
    // Otherwise `postgres_fdw` admits only superusers, or passes on the credentials of the role itself.
    // SAFETY: a catalog look-up.
    let caller = if lets_anyone_in { [0; 2] } else { [role.to_u32(), unsafe { pg_sys::superuser_arg(role) }.into()] };
    // A new password does not make it another user.
    options.retain(|option| !is_password(option));
    options.sort_unstable();
    let roles = [user.to_u32(), caller[0], caller[1]].map(u32::to_le_bytes);
    checksum(&[roles.concat(), options.join(&0)].concat())
}

/// The mapping's options, each as `name=value`. `None` if the server has no mapping for this user, which is no OID for `PUBLIC`.
fn options(server: Oid, user: Oid) -> Option<Vec<Vec<u8>>> {
    let cache = SysCacheIdentifier::USERMAPPINGUSERSERVER as _;
    // SAFETY: the row is read while it is pinned, and that column is NULL or an array of text.
    unsafe {
        let (row, mut is_null) = (pg_sys::SearchSysCache2(cache, user.into(), server.into()).as_mut()?, false);
        let datum = pg_sys::SysCacheGetAttr(cache, row, OPTIONS_COLUMN, &mut is_null);
        let elements = if is_null { None } else { Value { datum, type_oid: pg_sys::TEXTARRAYOID }.array_elements() };
        let options = elements.into_iter().flatten().filter_map(|option| Some(option?.as_text()?.to_vec())).collect();
        pg_sys::ReleaseSysCache(row);
        Some(options)
    }
}
