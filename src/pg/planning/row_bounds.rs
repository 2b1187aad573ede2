//! What limits the rows of a query level and of its relations, whatever their estimates.

use super::{EquivalenceClass, Query, Rel, RelId, RelSet};
use crate::pg::list::items;
use crate::pg::nodes::{Expr, ExprKind};
use pgrx::pg_sys::{self, JoinType, NodeTag, RTEKind};

/// An equality by which a nested loop can look up the rows of one relation.
pub struct LookupKey {
    pub rel: RelId,
    /// That relation's side of the equality.
    pub expr: Expr,
    pub other_side: Expr,
    /// The relations that the other side reads.
    pub needs: RelSet,
}

impl Query {
    /// An outer or anti join gives a key only to the side that it does not preserve.
    pub fn lookup_keys(self, rels: &[Rel]) -> Vec<LookupKey> {
        let mut keys = Vec::new();
        for class in self.equivalence_classes().into_iter().filter(|class| !class.has_constant) {
            for own in &class.members {
                let others = class.members.iter().filter(|other| other.rel != own.rel);
                keys.extend(others.map(|other| LookupKey {
                    rel: own.rel,
                    expr: own.expr.uncast(),
                    other_side: other.expr.uncast(),
                    needs: vec![other.rel],
                }));
            }
        }
        for rel in rels {
            // SAFETY: a list of the run's `RestrictInfo`s.
            keys.extend(unsafe { items(rel.raw().joininfo).filter_map(|info| rel.lookup_key(info)) });
        }
        keys
    }

    /// The rows after which a LIMIT stops the joins, with those of an OFFSET. `None` if a grouping needs them all, or
    /// ties may.
    pub fn limit_on_joins(self) -> Option<f64> {
        Some(self.raw().limit_tuples).filter(|&rows| rows > 0.0 && !self.keeps_ties())
    }

    /// The most rows that the level returns, if its joins return at most `joined`.
    pub fn max_result_rows(self, joined: Option<f64>) -> Option<f64> {
        let parse = self.parse();
        let unlimited = match parse.groupingSets.is_null() && !parse.hasTargetSRFs {
            true if self.aggregates() && parse.groupClause.is_null() => Some(1.0),
            true => joined,
            false => None,
        };
        let has_count = !parse.limitCount.is_null() && !self.keeps_ties();
        let limit = match has_count.then(|| Expr(parse.limitCount).kind()) {
            Some(ExprKind::Constant(Some(count))) => count.as_discrete().map(|count| count as f64),
            _ => None,
        };
        unlimited.into_iter().chain(limit).reduce(f64::min)
    }

    /// Whether its only special joins are left joins, and its only join filters are equalities of inner joins.
    pub fn has_only_plain_joins(self, rels: &[Rel]) -> bool {
        // SAFETY: lists of these two kinds.
        unsafe {
            let has_filter =
                |rel: &Rel| items::<pg_sys::RestrictInfo>(rel.raw().joininfo).any(|info| (*info).is_pushed_down);
            self.special_joins().all(|join| join.jointype == JoinType::JOIN_LEFT) && !rels.iter().any(has_filter)
        }
    }

    pub fn has_lateral_references(self) -> bool {
        self.raw().hasLateralRTEs
    }

    pub fn has_full_join(self) -> bool {
        self.special_joins().any(|join| join.jointype == JoinType::JOIN_FULL)
    }

    pub fn has_anti_join(self) -> bool {
        self.special_joins().any(|join| join.jointype == JoinType::JOIN_ANTI)
    }

    pub fn has_semi_join(self) -> bool {
        self.special_joins().any(|join| join.jointype == JoinType::JOIN_SEMI)
    }

    /// Whether its LIMIT or OFFSET is a `$n` that is not bound yet.
    pub fn has_unbound_limit(self) -> bool {
        [self.parse().limitCount, self.parse().limitOffset]
            .into_iter()
            .any(|node| !node.is_null() && Expr(node).has_client_parameters())
    }

    fn keeps_ties(self) -> bool {
        self.parse().limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
    }

    fn special_joins<'a>(self) -> impl Iterator<Item = &'a pg_sys::SpecialJoinInfo> {
        // SAFETY: a list of these.
        unsafe { items::<pg_sys::SpecialJoinInfo>(self.raw().join_info_list).map(|join| &*join) }
    }
}

impl Rel {
    /// Whether a join tests its rows against another relation's. One that only constants tie to the others, as `p.id = j.pipeline
    /// AND p.id = 1` does, meets all of their rows or none.
    pub fn is_joined(self) -> bool {
        let joins = |class: &EquivalenceClass| {
            !class.has_constant && class.members.len() > 1 && class.member_in(self.id()).is_some()
        };
        !self.raw().joininfo.is_null() || self.query.equivalence_classes().iter().any(joins)
    }

    /// Whether it lies on the right side of an outer, semi or anti join.
    pub fn is_on_a_right_side(self) -> bool {
        // SAFETY: a valid set.
        self.query.special_joins().any(|join| unsafe { pg_sys::bms_is_member(self.id() as i32, join.syn_righthand) })
    }

    /// Whether it lies on the right side of a left join, where its filters drop no row of the result.
    pub fn is_optional(self) -> bool {
        let mut joins = self.query.special_joins().filter(|join| join.jointype == JoinType::JOIN_LEFT);
        // SAFETY: a valid set.
        joins.any(|join| unsafe { pg_sys::bms_is_member(self.id() as i32, join.syn_righthand) })
    }

    /// The relation's rows, if the query spells them out: a VALUES list, `unnest` of a constant, or the one row of an empty FROM.
    pub fn listed_rows(self) -> Option<f64> {
        let entry = self.query.entry(self.id());
        // SAFETY: a function's entry has a list of calls, and the cast follows the tag.
        let unnests_a_constant = || unsafe {
            items::<pg_sys::RangeTblFunction>(entry.functions).map(|function| Expr((*function).funcexpr)).all(|call| {
                let call = (call.tag() == NodeTag::T_FuncExpr).then(|| &*call.0.cast::<pg_sys::FuncExpr>());
                call.is_some_and(|call| {
                    call.funcid.to_u32() == pg_sys::F_UNNEST_ANYARRAY
                        && items(call.args).all(|argument| Expr(argument).tag() == NodeTag::T_Const)
                })
            })
        };
        match entry.rtekind {
            RTEKind::RTE_RESULT => Some(1.0),
            RTEKind::RTE_VALUES => Some(self.tuples()),
            RTEKind::RTE_FUNCTION if unnests_a_constant() => Some(self.tuples()),
            _ => None,
        }
    }

    /// # Safety
    /// `info` is one of this relation's join clauses.
    unsafe fn lookup_key(self, info: *mut pg_sys::RestrictInfo) -> Option<LookupKey> {
        unsafe {
            let ExprKind::Operator { left, right, .. } = Expr((*info).clause.cast()).kind() else { return None };
            // Only equalities have B-tree families to merge by.
            if (*info).mergeopfamilies.is_null() || !pg_sys::join_clause_is_movable_to(info, self.rel) {
                return None;
            }
            let [of_left, of_right] = [(*info).left_relids, (*info).right_relids].map(|side| self.query.scanned(side));
            let (expr, other, needs) = match (&of_left[..], &of_right[..]) {
                (&[own], _) if own == self.id() => (left, right, of_right),
                (_, &[own]) if own == self.id() => (right, left, of_left),
                _ => return None,
            };
            Some(LookupKey { rel: self.id(), expr: expr.uncast(), other_side: other.uncast(), needs })
        }
    }
}
