//! Equivalence classes, foreign keys and the steps of the join search.

use super::{Clause, Query, Rel, RelId};
use crate::pg::list::items;
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, JoinType};

/// Expressions that the query's inner joins make equal.
pub struct EquivalenceClass {
    /// The class's ID, as [`Clause::class`] gives it.
    pub id: usize,
    /// There is at most one for each relation.
    pub members: Vec<ClassMember>,
    /// Then every member has a filter, and the joins have no clause.
    pub has_constant: bool,
}

#[derive(Clone, Copy)]
pub struct ClassMember {
    pub rel: RelId,
    pub expr: Expr,
}

impl EquivalenceClass {
    pub fn member_in(&self, rel: RelId) -> Option<Expr> {
        self.members.iter().find(|member| member.rel == rel).map(|member| member.expr)
    }

    pub fn contains(&self, expr: Expr) -> bool {
        self.members.iter().any(|member| member.expr.uncast().equals(expr.uncast()))
    }
}

impl Query {
    /// The classes that link relations, and whose members each read one relation.
    pub fn equivalence_classes(self) -> Vec<EquivalenceClass> {
        let describe = |class: &pg_sys::EquivalenceClass| {
            let mut members: Vec<ClassMember> = Vec::new();
            // SAFETY: a list of members.
            for member in unsafe { items::<pg_sys::EquivalenceMember>(class.ec_members).map(|member| &*member) } {
                if member.em_is_const || member.em_is_child {
                    continue;
                }
                // A member that an outer join may set to NULL names that join too.
                let [relation] = (unsafe { crate::pg::list::members(member.em_relids) })[..] else { return None };
                if self.rel(relation).is_some() && members.iter().all(|earlier| earlier.rel != relation) {
                    members.push(ClassMember { rel: relation, expr: Expr(member.em_expr.cast()) });
                }
            }
            let id = std::ptr::from_ref(class) as usize;
            (members.len() > 1).then_some(EquivalenceClass { id, members, has_constant: class.ec_has_const })
        };
        // SAFETY: a list of classes.
        let classes = unsafe { items::<pg_sys::EquivalenceClass>(self.raw().eq_classes).map(|class| &*class) };
        classes.filter(|class| !class.ec_broken && !class.ec_has_volatile).filter_map(describe).collect()
    }

    /// The clauses that the classes give a join of these two. The planner will use the very same ones.
    pub fn implied_equalities(self, outer: Rel, inner: Rel) -> Vec<Clause> {
        // SAFETY: both are base relations of this query, whose classes are complete.
        unsafe {
            let outer = outer.raw().relids;
            let both = pg_sys::bms_union(outer, inner.raw().relids);
            Clause::list(pg_sys::generate_join_implied_equalities(
                self.root,
                both,
                outer,
                inner.rel,
                #[cfg(not(feature = "pg15"))]
                std::ptr::null_mut(),
            ))
        }
    }

    /// The referenced side, if the two are joined by exactly one whole foreign key of this many columns.
    pub fn foreign_key_target(self, pair: [RelId; 2], columns: usize) -> Option<RelId> {
        let is_exact = |key: &&pg_sys::ForeignKeyOptInfo| {
            key.nconst_ec == 0 && key.nmatched_ec as usize == columns && key.nkeys as usize == columns
        };
        self.foreign_keys().filter(|key| Self::links(key, pair)).find(is_exact).map(|key| key.ref_relid)
    }

    /// Whether no outer, semi or anti join has just some of these relations on its right side.
    pub(in crate::pg) fn joins_inner(self, relations: pg_sys::Relids) -> bool {
        // SAFETY: a list of these, with valid sets.
        unsafe {
            items::<pg_sys::SpecialJoinInfo>(self.raw().join_info_list).all(|join| {
                let right = (*join).syn_righthand;
                pg_sys::bms_is_subset(relations, right) || !pg_sys::bms_overlap(relations, right)
            })
        }
    }

    pub(in crate::pg) fn links(key: &pg_sys::ForeignKeyOptInfo, pair: [RelId; 2]) -> bool {
        pair == [key.con_relid, key.ref_relid] || pair == [key.ref_relid, key.con_relid]
    }

    pub(in crate::pg) fn foreign_keys<'a>(self) -> impl Iterator<Item = &'a pg_sys::ForeignKeyOptInfo> {
        // SAFETY: a list of these.
        unsafe { items::<pg_sys::ForeignKeyOptInfo>(self.raw().fkey_list).map(|key| &*key) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

/// One way to make a join from two smaller relations. `left` is the preserved side, however the paths are turned.
#[derive(Clone, Copy)]
pub struct JoinStep {
    pub join: Rel,
    pub left: Rel,
    pub right: Rel,
    pub kind: JoinKind,
    /// The outer and the inner input of the paths that have just been made. The planner mostly tries both ways.
    pub inputs: [Rel; 2],
    pub(in crate::pg) join_type: JoinType::Type,
    pub(in crate::pg) clauses: *mut pg_sys::List,
    pub(in crate::pg) special: *mut pg_sys::SpecialJoinInfo,
}

pub struct JoinClauses {
    /// They decide which rows match.
    pub conditions: Vec<Clause>,
    /// An outer or anti join tests them on its result, where one side may be all NULL.
    pub filters: Vec<Clause>,
}

impl JoinClauses {
    pub fn all(&self) -> Vec<Clause> {
        [&self.conditions[..], &self.filters].concat()
    }
}

impl JoinStep {
    /// # Safety
    /// The arguments are those of `set_join_pathlist_hook`.
    pub unsafe fn new(
        query: Query,
        rels: [*mut pg_sys::RelOptInfo; 3],
        join_type: JoinType::Type,
        extra: &pg_sys::JoinPathExtraData,
    ) -> Self {
        let [join, outer, inner] = rels.map(|rel| Rel { query, rel });
        let special = unsafe { &*extra.sjinfo };
        let kind = match special.jointype {
            JoinType::JOIN_LEFT => JoinKind::Left,
            JoinType::JOIN_FULL => JoinKind::Full,
            JoinType::JOIN_SEMI => JoinKind::Semi,
            JoinType::JOIN_ANTI => JoinKind::Anti,
            _ => JoinKind::Inner,
        };
        let is_turned = unsafe { pg_sys::bms_overlap(outer.raw().relids, special.min_righthand) };
        let (left, right) = if is_turned { (inner, outer) } else { (outer, inner) };
        // From version 19 on, a right side that is made unique is a relation of its own, with fewer rows.
        let is_made_unique = matches!(join_type, JoinType::JOIN_UNIQUE_INNER | JoinType::JOIN_UNIQUE_OUTER);
        let whole = || match right.id() {
            0 => Some(unsafe { pg_sys::find_join_rel(query.root, right.raw().relids) }).filter(|it| !it.is_null()),
            id => query.rel(id).map(|it| it.rel),
        };
        let right = is_made_unique.then(whole).flatten().map_or(right, |rel| Rel { query, rel });
        Self {
            join,
            left,
            right,
            kind,
            inputs: [outer, inner],
            join_type,
            clauses: extra.restrictlist,
            special: extra.sjinfo,
        }
    }

    /// The size that Postgres's own formula gives the join, from the present sizes of these two sides.
    pub fn rows_by_formula(self) -> f64 {
        let mut copy = *self.join.raw();
        let (root, left, right) = (self.join.query.root, self.left.rel, self.right.rel);
        // SAFETY: these are the arguments with which the planner sized the join. Only the copy is written to.
        unsafe { pg_sys::set_joinrel_size_estimates(root, &mut copy, left, right, self.special, self.clauses) };
        copy.rows
    }

    /// Whether its paths may be made a second time. Not in the genetic search, which forms each join many times.
    pub fn may_be_repeated(self) -> bool {
        !self.join.query.raw().join_rel_level.is_null()
    }

    /// Whether the planner may have put a cache between the step's inputs, of which the inner is a table.
    pub fn may_memoize(self) -> bool {
        // SAFETY: reads a setting.
        let is_enabled = unsafe { pg_sys::enable_memoize } && self.may_be_repeated();
        let is_table = self.inputs[1].id() != 0 && self.inputs[1].table().is_some();
        is_enabled && is_table && matches!(self.join_type, JoinType::JOIN_INNER | JoinType::JOIN_LEFT)
    }

    /// The cost of the join's cheapest path, if that hashes the step's inner input although both inputs have paths in some order.
    pub fn cost_if_hash_is_cheapest(self) -> Option<f64> {
        let unparameterized = |rel: Rel| rel.serial_paths().filter(|path| path.param_info.is_null());
        let cheapest = unparameterized(self.join).min_by(|a, b| a.total_cost.total_cmp(&b.total_cost))?;
        // SAFETY: the cast follows the tag, and a join has two inputs.
        let is_own = cheapest.type_ == pg_sys::NodeTag::T_HashPath
            && unsafe { (*(*(&raw const *cheapest).cast::<pg_sys::JoinPath>()).innerjoinpath).parent }
                == self.inputs[1].rel;
        let has_order = |rel: Rel| {
            unparameterized(rel).any(|path| !path.pathkeys.is_null() && super::is_ordered_cheaply(rel.query, path))
        };
        (is_own && self.inputs.into_iter().all(has_order)).then_some(cheapest.total_cost)
    }

    pub fn has_memoize(self) -> bool {
        self.join.serial_paths().any(|path| self.is_memoized(path))
    }

    /// Whether this path of the join is a nested loop over a cache of the step's inner input.
    pub(in crate::pg) fn is_memoized(self, path: *mut pg_sys::Path) -> bool {
        // SAFETY: the cast follows the tag, and a join has two inputs.
        unsafe {
            (*path).type_ == pg_sys::NodeTag::T_NestPath && {
                let inner = &*(*path.cast::<pg_sys::JoinPath>()).innerjoinpath;
                inner.type_ == pg_sys::NodeTag::T_MemoizePath && inner.parent == self.inputs[1].rel
            }
        }
    }

    pub fn clause_count(self) -> usize {
        // SAFETY: a list.
        unsafe { items::<()>(self.clauses) }.len()
    }

    pub fn clauses(self) -> JoinClauses {
        let is_outer = !matches!(self.kind, JoinKind::Inner | JoinKind::Semi);
        // SAFETY: a list of `RestrictInfo`s, with valid sets.
        let is_condition = |clause: &Clause| {
            let is_own = |info: &mut pg_sys::RestrictInfo| unsafe {
                !info.is_pushed_down && pg_sys::bms_is_subset(info.required_relids, self.join.raw().relids)
            };
            !is_outer || clause.info().is_some_and(is_own)
        };
        let (conditions, filters) = unsafe { Clause::list(self.clauses) }
            .into_iter()
            .filter(|clause| !clause.is_redundant())
            .partition(is_condition);
        JoinClauses { conditions, filters }
    }
}
