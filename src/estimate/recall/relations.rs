//! The fingerprints of relations, joins and query levels.
//!
//! A fingerprint is blocked unless the role could count its rows. That is checked whenever it is made, so a revoked
//! privilege takes effect at once. Under row security the policy's present values are part of the fingerprint, so one
//! tenant's counts never serve another.

use super::Recall;
use super::expressions::Scope;
use crate::estimate::feedback_context::JoinParts;
use crate::evidence::may_read_visible;
use crate::feedback::writes;
use crate::pg::access::{Lock, Table, catalog};
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Origin, Part, Query, Rel, RelId, RelSet, Stage};
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::feedback::{Fingerprint, Obstacle};
use std::rc::Rc;

/// The stages stand in the order in which they apply.
const STAGES: [Stage; 6] =
    [Stage::SetOperation, Stage::Groups, Stage::Windows, Stage::Expansion, Stage::Distinct, Stage::Limit];

impl Recall<'_> {
    /// The fingerprint of a relation with its own filters.
    pub fn of_rel(self, rel: Rel) -> Fingerprint {
        self.feedback_context.fingerprints().rels.get_or_make((rel.query, rel.id()), || {
            let filters: Vec<Expr> = rel.filters().into_iter().map(|filter| filter.written).collect();
            let fingerprint = self.of_scan(rel, &filters);
            if rel.table().is_some() && rel.policy().is_some() {
                fingerprint.then(self.of_policy(rel, &filters))
            } else {
                fingerprint
            }
        })
    }

    /// The fingerprint of a relation with just these filters. A partition counts as the table that the query names. `None`
    /// under row security.
    pub fn of_filters(self, rel: Rel, filters: &[Expr]) -> Option<Fingerprint> {
        (rel.table().is_none() || rel.policy().is_none()).then(|| self.of_scan(rel, filters))
    }

    /// The fingerprint of a table and some of its columns, whatever the filters on them. `None` under row security.
    pub fn of_columns(self, rel: Rel, columns: impl Iterator<Item = ColumnNumber>) -> Option<Fingerprint> {
        let table = Fingerprint::named("columns", &[]).then(self.of_filters(rel, &[])?);
        Some(columns.map(|number| self.of_table_column(rel, number)).fold(table, Fingerprint::then))
    }

    pub fn of_join(self, query: Query, members: &[RelId]) -> Fingerprint {
        let parts =
            self.feedback_context.fingerprints().join_parts.get_or_make(query, || Rc::new(self.join_parts(query)));
        let is_within = |part: &&(RelSet, Fingerprint)| part.0.iter().all(|rel| members.contains(rel));
        let of_class = |class: &Vec<(RelSet, Fingerprint)>| {
            let equal = || class.iter().filter(is_within).map(|member| member.1);
            (equal().count() > 1).then(|| Fingerprint::all(equal()).then(Fingerprint::default()))
        };
        let rels = members.iter().filter_map(|&id| query.rel(id)).map(|rel| self.of_rel(rel));
        let special_joins = parts.special_joins.iter().filter(is_within).filter(|join| join.0.len() < members.len());
        let clauses = parts.clauses.iter().filter(is_within).chain(special_joins).map(|part| part.1);
        Fingerprint::all(rels.chain(parts.classes.iter().filter_map(of_class)).chain(clauses))
    }

    /// The fingerprint of a level's rows after this stage, which it has.
    pub fn of_stage(self, query: Query, last: Stage) -> Fingerprint {
        let members: RelSet = query.base_rels().iter().map(|rel| rel.id()).collect();
        let mut fingerprint = self.of_join(query, &members);
        for (number, stage) in (0..).zip(STAGES) {
            if query.has_stage(stage) {
                let name = Fingerprint::named("stage", &[number, query.grouping_set_count() as u32]);
                fingerprint = fingerprint
                    .then(name)
                    .then(Fingerprint::all(query.makeup_of(stage).into_iter().map(|part| self.of_part(query, part))));
            }
            if stage == last {
                break;
            }
        }
        fingerprint
    }

    /// The fingerprint of all that a level returns. It is fully planned.
    pub fn of_level(self, query: Query) -> Fingerprint {
        self.feedback_context
            .fingerprints()
            .levels
            .get_or_make(query, || self.within_limits(|| self.of_stage(query, Stage::Limit)))
    }

    pub(super) fn of_table_column(self, rel: Rel, number: ColumnNumber) -> Fingerprint {
        let fingerprint = Fingerprint::named("column", &[number as u32]);
        let Some(table) = rel.table() else { return fingerprint };
        let is_forbidden = |number| catalog::forbids_statistics(table, number);
        if !self.may_read_all(rel) && !may_read_visible(rel, [column_of(rel, number)]) {
            fingerprint.then(Fingerprint::blocked(Obstacle::Hidden))
        } else if is_forbidden(number) || number == 0 && rel.column_numbers().any(is_forbidden) {
            fingerprint.then(Fingerprint::blocked(Obstacle::NoStatistics))
        } else {
            fingerprint
        }
    }

    fn of_scan(self, rel: Rel, filters: &[Expr]) -> Fingerprint {
        let named = rel.named_table();
        let origin = self
            .feedback_context
            .fingerprints()
            .origins
            .get_or_make((rel.query, named.id()), || self.within_limits(|| self.of_origin(named)));
        origin.then(self.of_expressions(Scope::of_filters(rel), filters.iter().copied()))
    }

    fn of_origin(self, rel: Rel) -> Fingerprint {
        match rel.origin() {
            Origin::Table => self.of_table(rel),
            _ if rel.is_parent() => Fingerprint::all(rel.children().into_iter().map(|branch| self.of_rel(branch))),
            Origin::Subquery(subquery) => Fingerprint::named("subquery", &[]).then(self.of_level(subquery)),
            Origin::Expressions(exprs) => self.of_expressions(rel.query.into(), exprs),
            Origin::WorkTable => self.in_this_statement("work table", 0),
            Origin::Transition => Fingerprint::blocked(Obstacle::Temporary),
        }
    }

    /// A new file makes it another table, so that `TRUNCATE` also takes effect on a standby.
    fn of_table(self, rel: Rel) -> Fingerprint {
        let Some(table) = rel.table().filter(|_| !rel.is_left_alone()).and_then(|oid| Table::open(oid, Lock::Held))
        else {
            return Fingerprint::blocked(Obstacle::LeftAlone);
        };
        let oid = table.oid().to_u32();
        let parts = rel.leaves();
        let written = parts.iter().filter_map(|part| part.table()).map(writes::times_written).sum();
        let fingerprint =
            Fingerprint::named("table", &[oid, table.version().file, rel.is_parent().into()]).depending_on(oid);
        let partitions: Vec<u32> =
            parts.iter().filter(|_| rel.is_parent()).filter_map(|part| part.table()).map(Oid::to_u32).collect();
        let fingerprint = fingerprint.reading(parts.iter().map(|part| part.tuples()).sum(), written, &partitions);
        if !self.may_read_all(rel)
            && !rel.column_numbers().any(|number| may_read_visible(rel, [column_of(rel, number)]))
        {
            fingerprint.then(Fingerprint::blocked(Obstacle::Hidden))
        } else if table.is_temporary() {
            fingerprint.then(Fingerprint::blocked(Obstacle::Temporary))
        } else {
            fingerprint
        }
    }

    fn of_policy(self, rel: Rel, filters: &[Expr]) -> Fingerprint {
        let context = self.context.at(rel.query);
        let filters: Vec<Expr> = filters.iter().map(|&filter| context.likely_form(filter.into()).expr).collect();
        let policy = context.sources().policy(rel).filter(|policy| policy.allows_counting(&filters));

        let folded = policy
            .and_then(|it| it.tests().iter().map(|&test| rel.query.fold_safely(test)).collect::<Option<Vec<_>>>());
        let Some(tests) = folded else { return Fingerprint::blocked(Obstacle::Hidden) };
        let mut fingerprint = self.of_expressions(Scope::of_filters(rel), tests).with_fixed_constants();
        (fingerprint.is_momentary, fingerprint.has_policy) = (true, true);
        fingerprint
    }

    fn join_parts(self, query: Query) -> JoinParts {
        let makeup = query.join_makeup();
        let member = |(rels, expr): (RelSet, Expr)| (rels, self.of_expression(query.into(), expr));
        let special_join = |(right, kind): (RelSet, u32)| {
            let rels =
                Fingerprint::all(right.iter().filter_map(|&id| query.rel(id)).map(|rel| self.of_rel(rel).mentioned()));
            (right, Fingerprint::named("special join", &[kind]).then(rels))
        };
        JoinParts {
            classes: makeup.classes.into_iter().map(|class| class.into_iter().map(member).collect()).collect(),
            clauses: makeup.clauses.into_iter().map(|(rels, part)| (rels, self.of_part(query, part))).collect(),
            special_joins: makeup.special_joins.into_iter().map(special_join).collect(),
        }
    }

    fn of_part(self, query: Query, Part { role, expr }: Part) -> Fingerprint {
        Fingerprint::named("part", &role).then(self.of_expression(query.into(), expr))
    }

    fn may_read_all(self, rel: Rel) -> bool {
        self.feedback_context.fingerprints().readable.get_or_make((rel.query, rel.id()), || may_read_visible(rel, []))
    }
}

/// A column to check privileges with, to which only its number matters.
fn column_of(rel: Rel, number: ColumnNumber) -> Column {
    Column { relation: rel.id(), number, type_oid: Oid::INVALID, collation: Oid::INVALID }
}
