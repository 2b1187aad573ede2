//! Finds how the sampled rows of the preserved side of an outer, semi or anti join match. The core's `join::special`
//! turns that into rows.

use super::layout::{Layout, Member};
use super::padding::selectivity_passing;
use super::side::Side;
use super::step::Shape;
use super::upper_filters::{self, NullableSide};
use super::{JoinNote, Joins, index_sampling};
use crate::estimate::context::Trace;
use crate::estimate::join::residual;
use crate::evidence::{JoinKey, KeyPart, common_hasher, equated_columns};
use crate::pg::nodes::{ExprKind, Order};
use crate::pg::planning::{Clause, JoinKind, JoinStep, RelId};
use rowcast_core::join::{Matching, OuterJoin, Path, matching};
use rowcast_core::logic::Comparison;
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// With fewer effective rows, the samples say no more than Postgres's estimate, and that stays.
const MIN_TRIALS: f64 = 10.0;

/// The conditions of a join whose equalities are between one table on each side.
#[derive(Clone)]
pub(super) struct Conditions {
    /// The key, seen from the preserved side.
    pub key: JoinKey,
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
    probed: Option<Rc<Trace<JoinNote>>>,
}

/// One side's table, and the tree of tables that its rows are matched with.
#[derive(Clone)]
pub(super) struct Probe {
    preserved: Rc<Side>,
    others: Vec<Member>,
    conditions: Conditions,
    /// The selectivity of the join clauses within that tree that are no equalities.
    residual_selectivity: Selectivity,
}

/// `None` if samples cannot be joined on them.
pub(super) fn split_conditions(joins: &Joins, step: JoinStep, conditions: &[Clause]) -> Option<Conditions> {
    let left = step.left.members();
    let is_across = |clause: &Clause| {
        equated_columns(*clause)
            .is_some_and(|part| left.contains(&part.from.relation) != left.contains(&part.to.relation))
    };
    let (equalities, others): (Vec<Clause>, Vec<Clause>) = conditions.iter().partition(|clause| is_across(clause));
    // An equality of expressions is part of the key, and no filter that is independent of it.
    let first = equated_columns(*equalities.first().filter(|_| !others.iter().any(|other| other.can_be_hashed()))?)?;
    let preserved = if left.contains(&first.from.relation) { first.from } else { first.to };
    let key = JoinKey::of(step.join.query, preserved.relation, &equalities)
        .or_else(|| left.iter().find_map(|&host| key_through(joins, host, &left, &equalities)))?;
    Some(Conditions { key, equalities, others })
}

/// The key of `equalities`, if inner joins make each of their columns in `left` equal to one of `host`.
fn key_through(joins: &Joins, host: RelId, left: &[RelId], equalities: &[Clause]) -> Option<JoinKey> {
    let part = |&clause: &Clause| {
        let KeyPart { from, to } = equated_columns(clause)?;
        let (own, to) = if left.contains(&from.relation) { (from, to) } else { (to, from) };
        let mut classes = joins
            .classes
            .iter()
            .filter(|class| class.members.iter().any(|member| member.expr.as_column() == Some(own)));
        let from =
            if own.relation == host { own } else { classes.find_map(|class| class.member_in(host))?.as_column()? };
        Some(KeyPart { from, to }).filter(|&part| common_hasher(part).is_some())
    };
    JoinKey::checked(joins.sampler.query(), equalities.iter().map(part).collect::<Option<_>>()?)
}

/// The result rows for each row of the left side, after the `filters` above the join. `None` if samples cannot tell.
pub(super) fn rows_per_preserved_row(
    joins: &Joins,
    step: JoinStep,
    conditions: &Conditions,
    filters: &[Clause],
    right: &Shape,
    trace: &Trace<JoinNote>,
) -> Option<RowEstimate> {
    let ([preserved, matched], right_rels) = (conditions.key.relations(), step.right.members());
    let stays_one_row = step.left.rows() <= 1.0 && matches!(step.kind, JoinKind::Semi | JoinKind::Anti);
    let stays_one_row =
        stays_one_row || joins.scans.is_unique_lookup(preserved) && conditions.key.is_to_one(step.join.query);
    if right.core != right_rels || stays_one_row {
        return None;
    }
    let probe = || {
        let tree = joins.graph().sampled_tree(&right_rels, matched);
        Some(Probe {
            preserved: joins.sampler.side(preserved).filter(|_| !joins.scans.is_unique_lookup(preserved))?,
            others: joins.sampler.members(&joins.pairs, &tree).filter(|members| members.len() == right_rels.len())?,
            conditions: conditions.clone(),
            residual_selectivity: right
                .residuals
                .iter()
                .map(|&clause| residual::estimate_residual(joins, clause).selectivity.value)
                .product(),
        })
    };
    let probe = probe();
    // The same join comes up again with each larger left side.
    let find = || match_rows(joins, conditions, probe.as_ref(), right_rels.len() == 1);
    let along_chain = || {
        let (chain, trace) = (joins.chain.as_ref().filter(|_| right_rels.len() == 1)?, joins.scans.context.trace());
        let (members, surviving) = (step.left.members(), joins.stock_selectivity(&conditions.others));
        // The first step only shows the chain the way, and is sized as any pair is.
        let found = chain.matching(&joins.scans, &conditions.key, &members, surviving, &trace)?;
        chain.has_gone_on_along(&conditions.key).then(|| Matched::probed(found, conditions, trace))
    };
    let Matched { found, uncertainty, probed } =
        along_chain().or_else(|| joins.matchings.get_or_make((conditions.key.clone(), right_rels.clone()), find))?;
    let stock = Selectivity::new(step.join.rows() / step.left.rows());
    // Where samples could only infer which keys an unfiltered table has, its number of distinct ones says more.
    let is_unfiltered = right_rels.len() == 1 && step.right.filters().is_empty() && conditions.others.is_empty();
    if step.kind == JoinKind::Anti
        && probed.is_none()
        && found.is_inferred()
        && is_unfiltered
        && stock > found.unmatched
    {
        return None;
    }
    let turned = || {
        let turned = probe.as_ref()?.turned()?;
        Some(match_rows(joins, &turned.conditions, Some(&turned), true)?.found.unmatched)
    };
    let paired = if matches!(step.kind, JoinKind::Left | JoinKind::Full) {
        let side = NullableSide { key: conditions.key.clone(), probe: probe.clone(), fanout: found.fanout };
        joins.nullable_sides.get_or_make(matched, || Rc::new(side));
        found.fanout * upper_filters::selectivity(joins, filters, &right_rels).get()
    } else {
        found.fanout * joins.stock_selectivity(filters).get()
    };
    let mut per_row = rows_per_row(joins, step, Matching { fanout: paired, ..found }, turned, filters)?;
    // Where an earlier join has padded the preserved table, a left join keeps that row as it is.
    if let Some(padded) = joins.padding.of(preserved).filter(|_| step.kind == JoinKind::Left && filters.is_empty())
        && step.left.members().len() > 1
    {
        per_row.value += padded.get() * (1.0 - per_row.value);
    }
    probed.as_ref().inspect(|probed| trace.append(probed));
    let preserved = step.join.query.rel(preserved)?;
    trace.note(|| JoinNote::Matched { preserved, matching: found, rows_per_row: per_row.value });
    let method = if probed.is_some() { Method::Index } else { per_row.method };
    let is_guessed = |filter: &Clause| !filter.expr.calls_only_cheap_functions();
    let per_row = if filters.iter().any(is_guessed) { per_row.widened(Uncertainty::GUESS) } else { per_row };
    Some(Estimate { method, ..per_row.widened(uncertainty) })
}

/// Matches rows by the samples if there is a `probe`, and by index sampling if those leave doubt and the other side
/// `is_one_table`.
fn match_rows(joins: &Joins, conditions: &Conditions, probe: Option<&Probe>, is_one_table: bool) -> Option<Matched> {
    let sampled = probe.and_then(|probe| Some((sampled_matching(joins, probe)?, probe.uncertainty())));
    let (trace, surviving) = (joins.scans.context.trace(), joins.stock_selectivity(&conditions.others));
    // A row that meets itself would pass for its own match.
    let may_probe = is_one_table && !conditions.others.iter().any(|&clause| fails_for_same_row(clause));
    let selectivities = [joins.stock_selectivity(&conditions.equalities), surviving];
    let probe = || {
        index_sampling::matching(&joins.scans, &conditions.key, selectivities, sampled.map(|(found, _)| found), &trace)
    };
    match may_probe.then(probe).flatten() {
        Some(found) => Some(Matched::probed(found, conditions, trace)),
        None => sampled.map(|(found, uncertainty)| Matched { found, uncertainty, probed: None }),
    }
}

/// The matches in `found` are those that pass the `filters`. `turned` gives the fraction of the right side's rows without a
/// match.
pub(super) fn rows_per_row(
    joins: &Joins,
    step: JoinStep,
    found: Matching,
    turned: impl FnOnce() -> Option<Selectivity>,
    filters: &[Clause],
) -> Option<RowEstimate> {
    let stock = Selectivity::new(step.join.rows() / step.left.rows());
    match step.kind {
        JoinKind::Semi => return Some(found.semi(stock).of_rows(1.0)),
        JoinKind::Anti => return Some(found.anti(stock).of_rows(joins.stock_selectivity(filters).get())),
        JoinKind::Inner | JoinKind::Left | JoinKind::Full => {}
    }
    let (left_rels, right_rels) = (step.left.members(), step.right.members());
    let passing_without = |absent: &[RelId]| {
        filters
            .iter()
            .map(|clause| selectivity_passing(step.join.query, clause.expr, absent))
            .product::<Selectivity>()
            .get()
    };
    let mut right_only = 0.0;
    if step.kind == JoinKind::Full {
        right_only = turned()?.get() * step.right.rows() / step.left.rows() * passing_without(&left_rels);
    }
    let join = OuterJoin {
        paired: found.fanout,
        left_only: found.unmatched.get() * passing_without(&right_rels),
        right_only,
        trials: found.trials,
    };
    joins.padding.note(&right_rels, join.right_padded());
    if step.kind == JoinKind::Full {
        joins.padding.note(&left_rels, join.left_padded());
    }
    Some(join.rows_per_row())
}

/// The fraction of the matches that pass `filters` of the matched table alone, if samples tell.
pub(super) fn sampled_fraction_passing(joins: &Joins, probe: &Probe, filters: &[Clause]) -> Option<f64> {
    let mut narrow = probe.clone();
    narrow.others[0] = Member::root(Rc::new(probe.others[0].side.narrowed(&joins.scans, filters)?));
    let all = sampled_matching(joins, probe).map(|all| all.fanout).filter(|&all| all > 0.0)?;
    Some(sampled_matching(joins, &narrow).map_or(0.0, |passing| passing.fanout / all))
}

fn sampled_matching(
    joins: &Joins,
    Probe { preserved, others, conditions, residual_selectivity }: &Probe,
) -> Option<Matching> {
    const MAX_ROWS: usize = 4096;
    let (max_rows, budget) =
        (joins.scans.context.budget().thinned(MAX_ROWS), &joins.scans.context.budget().joined_rows);
    let mut members = vec![Member::root(Rc::clone(preserved))];
    members.extend(others.iter().map(|member| member.under_new_root(&conditions.key)));
    let mut root = (!budget.is_spent()).then(|| Layout::of(&members))??.root;
    let mut branch = root.branches.pop()?;
    if let Path::Keyed(path) = &mut branch.path {
        path.skips_itself = path.meets_itself && conditions.others.iter().any(|&clause| fails_for_same_row(clause));
    }
    let scale = Selectivity::new(others.iter().map(|member| member.side.scale.value).product());
    let found = matching(
        &root,
        &branch,
        *residual_selectivity * joins.stock_selectivity(&conditions.others) * scale,
        max_rows,
    )?;
    budget.spend(found.rows_visited);
    // A sample that holds all rows cannot be too small.
    let are_whole = members.iter().all(|member| member.side.rows.coverage() >= 1.0);
    (found.trials >= MIN_TRIALS || are_whole).then_some(found)
}

impl Matched {
    fn probed(found: Matching, conditions: &Conditions, trace: Trace<JoinNote>) -> Self {
        let uncertainty = if conditions.others.is_empty() { Uncertainty::EXACT } else { Uncertainty::UNIFORMITY };
        Self { found, uncertainty, probed: Some(Rc::new(trace)) }
    }
}

impl Probe {
    /// The join as seen from its other side, if that is one table.
    fn turned(&self) -> Option<Self> {
        let [Member { side, .. }] = &self.others[..] else { return None };
        Some(Self {
            preserved: Rc::clone(side),
            others: vec![Member::root(Rc::clone(&self.preserved))],
            conditions: Conditions { key: self.conditions.key.starting_at(side.rel.id()), ..self.conditions.clone() },
            residual_selectivity: Selectivity::ALL,
        })
    }

    /// What the matching errs by, besides having only so many rows.
    fn uncertainty(&self) -> Uncertainty {
        let has_unjudged_clauses = !self.conditions.others.is_empty() || self.residual_selectivity < Selectivity::ALL;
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
