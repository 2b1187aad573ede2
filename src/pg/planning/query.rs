//! One level of the query being planned.

use super::{Clause, Rel, RelId};
use crate::pg::list::{items, make_list};
use crate::pg::nodes::Expr;
use crate::pg::server::{guard, shield};
use pgrx::pg_sys::{self, JoinType, PlannerInfo};
use rowcast_core::Selectivity;
use std::ptr::null_mut;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub(in crate::pg) root: *mut PlannerInfo,
    /// The planner may start over on a root, and then it makes this array anew.
    rels: *mut *mut pg_sys::RelOptInfo,
}

impl Query {
    /// # Safety
    /// `root` belongs to the current planning run.
    pub unsafe fn new(root: *mut PlannerInfo) -> Self {
        Self { root, rels: unsafe { (*root).simple_rel_array } }
    }

    pub(in crate::pg) fn raw<'a>(self) -> &'a PlannerInfo {
        // SAFETY: see `new`.
        unsafe { &*self.root }
    }

    pub(in crate::pg) fn entry<'a>(self, id: RelId) -> &'a pg_sys::RangeTblEntry {
        assert!(id > 0 && (id as i32) < self.raw().simple_rel_array_size);
        // SAFETY: the bound is checked.
        unsafe { (*self.raw().simple_rte_array.add(id as usize)).as_ref() }
            .expect("only a removed relation has no entry")
    }

    pub fn rel(self, id: RelId) -> Option<Rel> {
        let is_within = (id as i32) < self.raw().simple_rel_array_size;
        // SAFETY: the bound is checked. The array moves when it grows, so it is read afresh.
        let rel = is_within.then(|| unsafe { *self.raw().simple_rel_array.add(id as usize) })?;
        (!rel.is_null()).then_some(Rel { query: self, rel })
    }

    /// The relations in FROM that may have rows, without the partitions and branches under them.
    pub fn base_rels(self) -> Vec<Rel> {
        self.all_rels()
            .filter(|rel| rel.raw().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL && !rel.is_empty())
            .collect()
    }

    /// Whether the planner is done with its scans and joins, and has gone on to what lies above them.
    pub fn are_joins_planned(self) -> bool {
        !self.raw().upper_targets[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize].is_null()
    }

    pub fn has_several_base_rels(self) -> bool {
        // SAFETY: a valid set, which is filled in before any relation is sized.
        unsafe { pg_sys::bms_membership(self.raw().all_baserels) == pg_sys::BMS_Membership::BMS_MULTIPLE }
    }

    pub fn rel_of_entry(self, entry: *const pg_sys::RangeTblEntry) -> Option<Rel> {
        self.all_rels().find(|rel| std::ptr::eq(self.entry(rel.id()), entry))
    }

    pub fn all_rels(self) -> impl Iterator<Item = Rel> {
        (1..self.raw().simple_rel_array_size as RelId).filter_map(move |id| self.rel(id))
    }

    /// The query level that this one is part of.
    pub fn parent(self) -> Option<Self> {
        // SAFETY: a parent outlives its children.
        (!self.raw().parent_root.is_null()).then(|| unsafe { Self::new(self.raw().parent_root) })
    }

    /// This level, and after it those around it.
    pub fn enclosing_levels(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |level| level.parent())
    }

    /// Whether it is a subquery, or the statement has one that has been planned as a value or a test.
    pub fn has_other_levels(self) -> bool {
        !self.raw().parent_root.is_null() || self.may_have_init_plans()
    }

    /// Whether this level may be the inside of a security-barrier view. There the view's owner may read all rows, but
    /// the user who sees the estimates may not. A level does not know which subquery it is, so this errs towards yes.
    pub(in crate::pg) fn may_be_behind_barrier(self) -> bool {
        let may_be_barrier = |(inner, outer): (Self, Self)| {
            // SAFETY: a level has its query, with a list of entries.
            let entries = unsafe { items::<pg_sys::RangeTblEntry>((*outer.raw().parse).rtable).map(|entry| &*entry) };
            let mut barriers = (1..).zip(entries).filter(|(_, entry)| entry.security_barrier);
            barriers
                .any(|(id, _)| outer.rel(id).is_none_or(|rel| [null_mut(), inner.root].contains(&rel.raw().subroot)))
        };
        // The view may be any level on the way out, and not just this one.
        self.enclosing_levels().zip(self.enclosing_levels().skip(1)).any(may_be_barrier)
    }

    /// Whether the level has a LIMIT or OFFSET, and reads only foreign tables of one server whose wrapper can send it there.
    pub fn may_send_limit_abroad(self) -> bool {
        // SAFETY: a level has its query, and a foreign relation has its wrapper's routines.
        unsafe {
            let parse = &*self.raw().parse;
            if parse.limitCount.is_null() && parse.limitOffset.is_null() || !self.all_rels().any(Rel::is_foreign) {
                return false;
            }
            let rels = self.base_rels();
            let can_send =
                |rel: &Rel| rel.raw().fdwroutine.as_ref().is_some_and(|wrapper| wrapper.GetForeignUpperPaths.is_some());
            !rels.is_empty() && rels.iter().all(|rel| can_send(rel) && rel.raw().serverid == rels[0].raw().serverid)
        }
    }

    /// Postgres's estimate for `clauses` together as filters of `rel`, with any `CREATE STATISTICS` objects.
    pub fn stock_selectivity(self, rel: Rel, clauses: impl IntoIterator<Item = Clause>) -> Selectivity {
        let mut clauses = clauses.into_iter().peekable();
        let first = clauses.next();
        if let Some(known) = first.filter(|_| clauses.peek().is_none()).and_then(|only| only.known_selectivity(rel)) {
            return known;
        }
        let list = make_list(first.into_iter().chain(clauses).map(Clause::node));
        // SAFETY: the clauses belong to this query.
        Selectivity::new(unsafe {
            pg_sys::clauselist_selectivity(self.root, list, rel.id() as i32, JoinType::JOIN_INNER, null_mut())
        })
    }

    /// Postgres's estimate for tests of a HAVING.
    pub fn stock_group_selectivity(self, tests: &[Expr]) -> Selectivity {
        let list = make_list(tests.iter().map(|test| test.0));
        // SAFETY: this is how the planner estimates them.
        Selectivity::new(unsafe {
            pg_sys::clauselist_selectivity(self.root, list, 0, JoinType::JOIN_INNER, null_mut())
        })
    }

    /// Postgres's estimate for a clause over the result of a join.
    pub fn stock_join_selectivity(self, clause: Expr) -> Selectivity {
        // SAFETY: the clause belongs to this query.
        unsafe {
            let relations = pg_sys::pull_varnos(self.root, clause.0);
            self.inner_join_selectivity(clause.0, relations, null_mut())
        }
    }

    /// # Safety
    /// `clause` belongs to this query, and reads the relations in `left` and `right`.
    pub(in crate::pg) unsafe fn inner_join_selectivity(
        self,
        clause: *mut pg_sys::Node,
        left: pg_sys::Relids,
        right: pg_sys::Relids,
    ) -> Selectivity {
        // The estimators read only the join's type and sides.
        let join = &mut pg_sys::SpecialJoinInfo {
            type_: pg_sys::NodeTag::T_SpecialJoinInfo,
            jointype: JoinType::JOIN_INNER,
            min_lefthand: left,
            syn_lefthand: left,
            min_righthand: right,
            syn_righthand: right,
            ..Default::default()
        };
        Selectivity::new(unsafe { pg_sys::clause_selectivity(self.root, clause, 0, JoinType::JOIN_INNER, join) })
    }

    /// Postgres's estimate of the distinct combinations of `expressions` among `rows` rows.
    pub fn stock_groups(self, expressions: &[Expr], rows: f64) -> f64 {
        let list = make_list(expressions.iter().map(|expression| expression.0));
        // SAFETY: the expressions belong to this query.
        unsafe { pg_sys::estimate_num_groups(self.root, list, rows, null_mut(), null_mut()) }
    }

    /// `expression` with its stable parts computed, unless that could have an effect or raises an error.
    pub fn fold_safely(self, expression: Expr) -> Option<Expr> {
        // SAFETY: the expression belongs to this query.
        let fold = || Expr(unsafe { pg_sys::estimate_expression_value(self.root, expression.0) });
        expression.can_run_at_plan_time().then(|| shield::attempt(fold).ok())?
    }

    /// Runs `work` in memory that lasts as long as the planning run, which GEQO's does not.
    pub fn in_lasting_memory<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the context lives as long as the root.
        unsafe { guard::in_memory(self.raw().planner_cxt, work) }
    }
}
