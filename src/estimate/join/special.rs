//! Finds how the sampled rows of the preserved side of an outer, semi or anti join match. The core's `join::special`
//! turns that into rows.

use super::key::{KeyColumns, KeyPart, common_hasher, equated_columns};
use super::layout::{Layout, Member};
use super::padding::share_passing;
use super::side::Side;
use super::step::Shape;
use super::{JoinNote, Joins, Survivors, follow};
use crate::estimate::context::Trace;
use crate::pg::nodes::{ExprKind, Order};
use crate::pg::planning::{Clause, JoinKind, JoinStep, RelId};
use rowcast_core::distinct::combinations;
use rowcast_core::join::{Matching, OuterJoin, Path, matching};
use rowcast_core::logic::Comparison;
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// With fewer effective rows, the samples say no more than Postgres's estimate, and that stays.
const LEAST_TRIALS: f64 = 10.0;

/// The conditions of a join whose equalities are between one table on each side.
#[derive(Clone)]
pub(super) struct Conditions {
    /// From the preserved side.
    pub key: KeyColumns,
    equalities: Vec<Clause>,
    pub others: Vec<Clause>,
}

/// How the rows of a preserved side match, and how that was found.
#[derive(Clone)]
pub(super) struct Matched {
    found: Matching,
    /// What it errs by, besides having only so many rows.
    uncertainty: Uncertainty,
    /// Set if today's rows were followed.
    followed: Option<Rc<Trace<JoinNote>>>,
}

/// One side's table, and the tree of tables that its rows are matched with.
#[derive(Clone)]
struct Probe {
    preserved: Rc<Side>,
    others: Vec<Member>,
    conditions: Conditions,
    /// Of the join clauses within that tree that are no equalities.
    residual_share: Selectivity,
}

impl Joins {
    /// `None` if samples cannot be joined on them.
    pub(super) fn split_conditions(&self, step: JoinStep, conditions: &[Clause]) -> Option<Conditions> {
        let left = step.left.members();
        let is_across = |clause: &Clause| {
            equated_columns(*clause)
                .is_some_and(|part| left.contains(&part.from.relation) != left.contains(&part.to.relation))
        };
        let (equalities, others): (Vec<Clause>, Vec<Clause>) = conditions.iter().partition(|clause| is_across(clause));
        // An equality of expressions is part of the key, and no filter that is independent of it.
        let first =
            equated_columns(*equalities.first().filter(|_| !others.iter().any(|other| other.can_be_hashed()))?)?;
        let preserved = if left.contains(&first.from.relation) { first.from } else { first.to };
        let key = KeyColumns::of(step.join.query, preserved.relation, &equalities)
            .or_else(|| left.iter().find_map(|&host| self.key_through(host, &left, &equalities)))?;
        Some(Conditions { key, equalities, others })
    }

    /// The key of `equalities`, if inner joins make each of their columns in `left` equal to one of `host`.
    fn key_through(&self, host: RelId, left: &[RelId], equalities: &[Clause]) -> Option<KeyColumns> {
        let part = |&clause: &Clause| {
            let KeyPart { from, to } = equated_columns(clause)?;
            let (own, to) = if left.contains(&from.relation) { (from, to) } else { (to, from) };
            let mut classes = self
                .classes
                .iter()
                .filter(|class| class.members.iter().any(|member| member.expr.as_column() == Some(own)));
            let from = if own.relation == host {
                own
            } else {
                classes.find_map(|class| class.member_in(host))?.as_column()?
            };
            Some(KeyPart { from, to }).filter(|&part| common_hasher(part).is_some())
        };
        KeyColumns::checked(self.sampler.query(), equalities.iter().map(part).collect::<Option<_>>()?)
    }

    /// The result rows for each row of the left side, after the `filters` above the join. `None` if samples cannot tell.
    pub(super) fn rows_per_preserved_row(
        &self,
        step: JoinStep,
        conditions: &Conditions,
        filters: &[Clause],
        right: &Shape,
        trace: &Trace<JoinNote>,
    ) -> Option<RowEstimate> {
        let ([preserved, matched], right_rels) = (conditions.key.relations(), step.right.members());
        let stays_one_row = step.left.rows() <= 1.0 && matches!(step.kind, JoinKind::Semi | JoinKind::Anti);
        let stays_one_row =
            stays_one_row || self.scans.is_unique_lookup(preserved) && conditions.key.is_to_one(step.join.query);
        if right.core != right_rels || stays_one_row {
            return None;
        }
        let probe = || {
            let tree = self.graph().sampled_tree(&right_rels, matched);
            Some(Probe {
                preserved: self.sampler.side(preserved).filter(|_| !self.scans.is_unique_lookup(preserved))?,
                others: self.sampler.members(&self.pairs, &tree).filter(|members| members.len() == right_rels.len())?,
                conditions: conditions.clone(),
                residual_share: right.residuals.iter().map(|&clause| self.residual(clause).share.value).product(),
            })
        };
        let probe = probe();
        // The same join comes up again with each larger left side.
        let find = || self.matched(conditions, probe.as_ref(), right_rels.len() == 1);
        let along_trail = || {
            let (trail, trace) = (self.trail.as_ref().filter(|_| right_rels.len() == 1)?, self.scans.context.trace());
            let (members, surviving) = (step.left.members(), self.stock_share(&conditions.others));
            // The first step only shows the trail the way, and is sized as any pair is.
            let found = trail.matching(&self.scans, &conditions.key, &members, surviving, &trace)?;
            trail.has_gone_on_along(&conditions.key).then(|| Matched::followed(found, conditions, trace))
        };
        let Matched { found, uncertainty, followed } =
            along_trail().or_else(|| self.matchings.get_or_make((conditions.key.clone(), right_rels.clone()), find))?;
        let stock = Selectivity::new(step.join.rows() / step.left.rows());
        // Where samples could only infer which keys an unfiltered table has, its number of distinct ones says more.
        let is_unfiltered = right_rels.len() == 1 && step.right.filters().is_empty() && conditions.others.is_empty();
        if step.kind == JoinKind::Anti
            && followed.is_none()
            && found.is_inferred()
            && is_unfiltered
            && stock > found.unmatched
        {
            return None;
        }
        let turned = || {
            let turned = probe.as_ref()?.turned()?;
            Some(self.matched(&turned.conditions, Some(&turned), true)?.found.unmatched)
        };
        let paired = self.partners_passing(
            probe.as_ref().filter(|_| !matches!(step.kind, JoinKind::Semi | JoinKind::Anti)),
            found,
            filters,
        );
        let mut per_row = self.rows_per_row(step, Matching { partners: paired, ..found }, turned, filters)?;
        if let Some(most) = (step.kind == JoinKind::Semi && right_rels.len() > 1)
            .then(|| self.most_matched_share(&conditions.key))
            .flatten()
            .filter(|most| most.get() < per_row.value)
        {
            trace.note(|| JoinNote::FewKeys(most));
            per_row.value = most.get();
        }
        // Where an earlier join has padded the preserved table, a left join keeps that row as it is.
        if let Some(padded) = self.padded_share(preserved).filter(|_| step.kind == JoinKind::Left && filters.is_empty())
            && step.left.members().len() > 1
        {
            per_row.value += padded.get() * (1.0 - per_row.value);
        }
        followed.as_ref().inspect(|followed| trace.append(followed));
        let preserved = step.join.query.rel(preserved)?;
        trace.note(|| JoinNote::Matched { preserved, matching: found, rows_per_row: per_row.value });
        let method = if followed.is_some() { Method::Index } else { per_row.method };
        let is_guessed = |filter: &Clause| !filter.expr.calls_only_cheap_functions();
        let per_row = if filters.iter().any(is_guessed) { per_row.widened(Uncertainty::GUESS) } else { per_row };
        Some(Estimate { method, ..per_row.widened(uncertainty) })
    }

    /// By the samples if there is a `probe`, and by today's rows if those leave doubt and the other side `is_one_table`.
    fn matched(&self, conditions: &Conditions, probe: Option<&Probe>, is_one_table: bool) -> Option<Matched> {
        let sampled = probe.and_then(|probe| Some((self.matching(probe)?, probe.uncertainty())));
        let (trace, surviving) = (self.scans.context.trace(), self.stock_share(&conditions.others));
        // A row that meets itself would pass for its own partner.
        let may_follow = is_one_table && !conditions.others.iter().any(|&clause| fails_for_same_row(clause));
        let shares = [self.stock_share(&conditions.equalities), surviving];
        let follow = || follow::matching(&self.scans, &conditions.key, shares, sampled.map(|(found, _)| found), &trace);
        match may_follow.then(follow).flatten() {
            Some(found) => Some(Matched::followed(found, conditions, trace)),
            None => sampled.map(|(found, uncertainty)| Matched { found, uncertainty, followed: None }),
        }
    }

    /// The partners in `found` are those that pass the `filters`. `turned` gives the share of the right side's rows without a partner.
    pub(super) fn rows_per_row(
        &self,
        step: JoinStep,
        found: Matching,
        turned: impl FnOnce() -> Option<Selectivity>,
        filters: &[Clause],
    ) -> Option<RowEstimate> {
        let stock = Selectivity::new(step.join.rows() / step.left.rows());
        match step.kind {
            JoinKind::Semi => return Some(found.semi(stock).of_rows(1.0)),
            JoinKind::Anti => return Some(found.anti(stock).of_rows(self.stock_share(filters).get())),
            JoinKind::Inner | JoinKind::Left | JoinKind::Full => {}
        }
        let (left_rels, right_rels) = (step.left.members(), step.right.members());
        let passing_without = |absent: &[RelId]| {
            filters
                .iter()
                .map(|clause| share_passing(step.join.query, clause.expr, absent))
                .product::<Selectivity>()
                .get()
        };
        let mut right_only = 0.0;
        if step.kind == JoinKind::Full {
            right_only = turned()?.get() * step.right.rows() / step.left.rows() * passing_without(&left_rels);
        }
        let join = OuterJoin {
            paired: found.partners,
            left_only: found.unmatched.get() * passing_without(&right_rels),
            right_only,
            trials: found.trials,
        };
        self.note_padding(&right_rels, join.right_padded());
        if step.kind == JoinKind::Full {
            self.note_padding(&left_rels, join.left_padded());
        }
        Some(join.rows_per_row())
    }

    /// A matching takes each of a key's partners to pass the joins around it by itself, though they often pass together. But a unique
    /// key cannot match more often than the other side has keys.
    fn most_matched_share(&self, key: &KeyColumns) -> Option<Selectivity> {
        /// Chao's estimator is low where keys differ in their frequency.
        const ALLOWANCE: f64 = 1.5;
        const LEAST_ROWS: usize = 100;
        let query = self.sampler.query();
        let [preserved, other] = key.relations().map(|id| query.rel(id));
        let (preserved, other) =
            preserved.zip(other).filter(|(_, other)| key.starting_at(other.id()).is_to_one(query))?;
        let survivors = Survivors::of(&self.scans, Some(self), other).filter(|it| it.weighted.len() >= LEAST_ROWS)?;
        let columns: Vec<_> = key.0.iter().map(|part| survivors.rows.whole_column(part.to)).collect::<Option<_>>()?;
        let rows = survivors.weighted.iter().map(|weighted| weighted.row);
        let keys =
            combinations(&columns.iter().map(|column| &*column.data).collect::<Vec<_>>(), rows, survivors.population);
        Some(Selectivity::new(ALLOWANCE * keys / self.scans.rows(preserved).value))
    }

    /// The mean number of a row's partners that pass the `filters` above the join.
    fn partners_passing(&self, probe: Option<&Probe>, found: Matching, filters: &[Clause]) -> f64 {
        // Samples can tell which partners pass a test of the nullable side alone.
        let by_samples = |probe: &Probe| {
            let matched = &probe.others[0].side;
            let is_of_matched = |clause: &Clause| clause.relations(matched.rel.query) == [matched.rel.id()];
            let narrowed = filters.iter().all(is_of_matched).then(|| matched.narrowed(&self.scans, filters))??;
            let mut narrow = probe.clone();
            narrow.others[0] = Member::root(Rc::new(narrowed));
            let all = self.matching(probe).map(|all| all.partners).filter(|&all| all > 0.0)?;
            Some(self.matching(&narrow).map_or(0.0, |passing| passing.partners / all))
        };
        let share = probe.filter(|_| !filters.is_empty()).and_then(by_samples);
        found.partners * share.unwrap_or_else(|| self.stock_share(filters).get())
    }

    fn matching(&self, Probe { preserved, others, conditions, residual_share }: &Probe) -> Option<Matching> {
        let budget = &self.scans.context.budgets().joined_rows;
        let mut members = vec![Member::root(Rc::clone(preserved))];
        members.extend(others.iter().map(|member| member.under_new_root(&conditions.key)));
        let mut root = (!budget.is_spent()).then(|| Layout::of(&members))??.root;
        let mut branch = root.branches.pop()?;
        if let Path::Keyed(path) = &mut branch.path {
            path.skips_itself = path.meets_itself && conditions.others.iter().any(|&clause| fails_for_same_row(clause));
        }
        let scale = Selectivity::new(others.iter().map(|member| member.side.scale.value).product());
        let found = matching(&root, &branch, *residual_share * self.stock_share(&conditions.others) * scale)?;
        budget.spend(found.rows_visited);
        // A sample that holds all rows cannot be too small.
        let are_whole = members.iter().all(|member| member.side.rows.summary.coverage() >= 1.0);
        (found.trials >= LEAST_TRIALS || are_whole).then_some(found)
    }

    pub(super) fn stock_share(&self, clauses: &[Clause]) -> Selectivity {
        clauses.iter().map(|clause| clause.join_selectivity(self.sampler.query())).product()
    }
}

impl Matched {
    fn followed(found: Matching, conditions: &Conditions, trace: Trace<JoinNote>) -> Self {
        let uncertainty = if conditions.others.is_empty() { Uncertainty::EXACT } else { Uncertainty::UNIFORMITY };
        Self { found, uncertainty, followed: Some(Rc::new(trace)) }
    }
}

impl Probe {
    /// The same join from its other side, if that is one table.
    fn turned(&self) -> Option<Self> {
        let [Member { side, .. }] = &self.others[..] else { return None };
        Some(Self {
            preserved: Rc::clone(side),
            others: vec![Member::root(Rc::clone(&self.preserved))],
            conditions: Conditions { key: self.conditions.key.starting_at(side.rel.id()), ..self.conditions.clone() },
            residual_share: Selectivity::ALL,
        })
    }

    /// What the matching errs by, besides having only so many rows.
    fn uncertainty(&self) -> Uncertainty {
        let has_unjudged_clauses = !self.conditions.others.is_empty() || self.residual_share < Selectivity::ALL;
        let of_clauses = if has_unjudged_clauses { Uncertainty::UNIFORMITY } else { Uncertainty::EXACT };
        let of_side = |side: &Side| side.scale.uncertainty.and(Uncertainty::of_change(side.growth));
        self.others.iter().map(|member| of_side(&member.side)).fold(of_clauses, Uncertainty::and)
    }
}

/// Whether the clause is like `a.id <> b.id` in a self-join.
fn fails_for_same_row(clause: Clause) -> bool {
    let ExprKind::Operator { operator, collation, left, right } = clause.expr.kind() else { return false };
    let Some((left, _)) = left.as_column().zip(right.as_column()).filter(|(left, right)| left.number == right.number)
    else {
        return false;
    };
    let comparison = Order::of(left.type_oid, collation).and_then(|order| order.comparison(operator));
    matches!(comparison, Some((Comparison::Less | Comparison::NotEqual | Comparison::Greater, ..)))
}
