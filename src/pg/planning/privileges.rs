//! What the user may read of a scanned table.

use super::{Query, Rel, RelId};
use crate::pg::Oid;
use crate::pg::access::catalog;
use crate::pg::list::{items, make_set};
use crate::pg::nodes::{Column, Expr};
use crate::pg::server::process;
use pgrx::pg_sys::{self, RTEKind};

impl Rel {
    /// Whether the user could read these columns of all rows of this table.
    pub fn may_read(self, columns: impl IntoIterator<Item = Column>) -> bool {
        // SAFETY: the root is this relation's.
        unsafe { self.is_selectable(self.query.root, columns) }
    }

    /// Whether the role may read these columns in the rows that pass its policy, or in all if it has none.
    pub fn may_read_visible(self, columns: impl IntoIterator<Item = Column>) -> bool {
        let Some(secured) = self.secured_table() else { return self.may_read(columns) };
        let level = self.query.raw();
        // SAFETY: Postgres's test is asked of flat copies in which the table has no policy. The array has this many elements.
        unsafe {
            let mut entry = pg_sys::RangeTblEntry { securityQuals: std::ptr::null_mut(), ..*self.query.entry(secured) };
            let mut entries =
                std::slice::from_raw_parts(level.simple_rte_array, level.simple_rel_array_size as usize).to_vec();
            entries[secured as usize] = &raw mut entry;
            let mut root = pg_sys::PlannerInfo { simple_rte_array: entries.as_mut_ptr(), ..*level };
            self.is_selectable(&raw mut root, columns)
        }
    }

    /// Whether its scan may come upon rows that row security or a security-barrier view keeps from the user.
    pub fn hides_rows(self) -> bool {
        self.table().is_some()
            && (self.secured_table().is_some()
                || self.query.may_be_behind_barrier()
                || self.may_be_in_updated_barrier())
    }

    /// The role whose privileges and user mappings apply to it, which is the owner of a view that it is read through.
    pub fn acting_role(self) -> Oid {
        Some(self.raw().userid).filter(|&role| role != Oid::INVALID).unwrap_or_else(|| process::roles()[0])
    }

    /// The tests of its row-security policy, in the columns of the table that the query names. `None` if it has none.
    ///
    /// They cannot be told from the scan's filters. With `tenant = 2` in the query, the planner drops a policy's
    /// `tenant = f()`, tests `f() = 2` once, and gives the query's own clause the policy's security level.
    pub fn policy(self) -> Option<Vec<Expr>> {
        let levels = self.query.entry(self.secured_table()?).securityQuals;
        // SAFETY: once the planner has prepared them, they are a list of lists of expressions.
        Some(unsafe { items::<pg_sys::List>(levels).flat_map(|tests| items(tests)) }.map(Expr).collect())
    }

    /// Itself or its topmost parent table, if row security applies to that.
    fn secured_table(self) -> Option<RelId> {
        if self.query.raw().qual_security_level == 0 {
            return None;
        }
        let is_table = |id: RelId| self.query.entry(id).rtekind == RTEKind::RTE_RELATION;
        let links = self.query.raw().append_rel_array;
        // SAFETY: the array is null, or has an element for each relation.
        let parent = |&id: &RelId| unsafe {
            (!links.is_null()).then(|| (*links.add(id as usize)).as_ref())?.map(|link| link.parent_relid)
        };
        let top = std::iter::successors(Some(self.id()), parent).take_while(|&id| is_table(id)).last()?;
        let entry = self.query.entry(top);
        // An update through a security-barrier view has such conditions too.
        (!entry.securityQuals.is_null() && catalog::has_row_security(entry.relid)).then_some(top)
    }

    /// # Safety
    /// `root` is that of this relation's level, or a copy of it.
    unsafe fn is_selectable(self, root: *mut pg_sys::PlannerInfo, columns: impl IntoIterator<Item = Column>) -> bool {
        let offset = |column: Column| (i32::from(column.number) - pg_sys::FirstLowInvalidHeapAttributeNumber) as u32;
        // SAFETY: the function takes a table's position, and column numbers offset in this way.
        self.table().is_some()
            && !self.query.may_be_behind_barrier()
            && !self.may_be_in_updated_barrier()
            && !self.stands_in_for_another_user()
            && unsafe { pg_sys::all_rows_selectable(root, self.id(), make_set(columns.into_iter().map(offset))) }
    }

    /// An update through a security-barrier view leaves no subquery for the view, only its conditions on the updated table. The
    /// view's own subqueries are then anywhere in the statement, with the privileges of its owner.
    fn may_be_in_updated_barrier(self) -> bool {
        let updates_under_conditions = |level: Query| {
            let parse = level.parse();
            // SAFETY: a list of entries, which the number of the result relation counts from 1.
            let target = usize::try_from(parse.resultRelation - 1)
                .ok()
                .and_then(|at| unsafe { items::<pg_sys::RangeTblEntry>(parse.rtable).nth(at)?.as_ref() });
            target.is_some_and(|entry| !entry.securityQuals.is_null())
        };
        self.raw().userid != Oid::INVALID && self.query.enclosing_levels().any(updates_under_conditions)
    }

    /// Postgres 18 merges the two sides of a self-join into one, whose privileges then seem to hold for both's filters.
    #[cfg(feature = "since-pg18")]
    fn stands_in_for_another_user(self) -> bool {
        if self.parent_members().is_some() {
            return false;
        }
        // SAFETY: a level has its query, with lists of entries and of their privileges.
        unsafe {
            let (parse, own) = (&*self.query.raw().parse, self.query.entry(self.id()));
            let user = |entry: &pg_sys::RangeTblEntry| {
                let mut privileges = items::<pg_sys::RTEPermissionInfo>(parse.rteperminfos);
                Some((*privileges.nth((entry.perminfoindex as usize).checked_sub(1)?)?).checkAsUser)
            };
            let entries = (1..).zip(items::<pg_sys::RangeTblEntry>(parse.rtable).map(|entry| &*entry));
            let mut merged = entries.filter(|&(id, entry)| entry.relid == own.relid && self.query.rel(id).is_none());
            merged.any(|(_, entry)| user(entry).is_some_and(|other| Some(other) != user(own)))
        }
    }

    #[cfg(not(feature = "since-pg18"))]
    fn stands_in_for_another_user(self) -> bool {
        false
    }
}
