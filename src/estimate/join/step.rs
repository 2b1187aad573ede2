//! The estimate of the set of relations that one step of the planner's join search makes.
//!
//! Any join is seen as the inner join of a core of relations, times a factor for the outer, semi and anti joins around
//! them. So `(a LEFT JOIN b) JOIN c` and `(a JOIN c) LEFT JOIN b` get the same size.
//!
//! ```text
//! a JOIN c has 1,000 rows, and each row of a gives 2.3 rows with b     2,300 rows in either order
//! ```

use super::dependence::Attached;
use super::index_sampling::chain;
use super::listed::match_list;
use super::residual::overlap_of_key_filters;
use super::upper_filters;
use super::{JoinNote, Joins};
use crate::estimate::context::Trace;
use crate::estimate::equality::equates_known_columns;
use crate::estimate::join::{dependence, imposed, residual, special, star, unkeyed, with_feedback};
use crate::estimate::recall::FeedbackLookup;
use crate::evidence::{JoinKey, equated_columns};
use crate::pg::planning::{Clause, JoinClauses, JoinKind, JoinStep, Rel, RelId, RelSet};
use rowcast_core::join::{JoinEvidence, SampledJoin, floor_of_guesses};
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// Each step of Postgres's own search takes as long as following this many sampled rows, and earns that much budget. So a
/// long search may take about twice as long, and no more.
const ROWS_PER_STEP: usize = 200;

pub struct JoinEstimate {
    pub rows: RowEstimate,
    pub trace: Trace<JoinNote>,
    /// Another extension has set the size, and the planner has it already.
    pub is_imposed: bool,
    /// The key of an outer, semi or anti join, which a link would help with.
    pub special_key: Option<JoinKey>,
    /// Set if feedback may learn of its rows.
    pub feedback_lookup: Option<Rc<FeedbackLookup>>,
    /// `None` if the join cannot be seen as a core times a factor, as a full join cannot.
    pub(super) shape: Option<Shape>,
    pub(super) members: RelSet,
}

#[derive(Clone)]
pub(super) struct Shape {
    /// The relations that are inner-joined.
    pub core: RelSet,
    /// The join clauses among them that belong to no equivalence class.
    pub residuals: Vec<Clause>,
    /// The result rows for each row of their inner join.
    factor: RowEstimate,
    /// The outer, semi and anti joins that make up that factor, as far as they are to one table by a key.
    pub attached: Vec<Attached>,

    /// The part of the factor that comes from their going together with each other and with the inner joins.
    dependence: f64,
}

impl Shape {
    fn of_one(core: RelSet) -> Self {
        Self { core, residuals: Vec::new(), factor: Estimate::proven(1.0), attached: Vec::new(), dependence: 1.0 }
    }
}

impl JoinEstimate {
    pub(super) fn new(step: JoinStep, rows: RowEstimate, trace: Trace<JoinNote>) -> Self {
        Self {
            rows,
            trace,
            is_imposed: false,
            special_key: None,
            feedback_lookup: None,
            shape: None,
            members: step.join.members(),
        }
    }

    /// The clauses besides equalities whose selectivities went into it.
    pub fn residuals(&self) -> &[Clause] {
        self.shape.as_ref().map_or(&[], |shape| &shape.residuals)
    }
}

impl JoinEvidence for Joins {
    fn rows(&self, rel: RelId) -> RowEstimate {
        self.scans.context.query.rel(rel).map_or(Estimate::proven(1.0), |rel| self.scans.rows(rel))
    }

    fn sample(&self, rels: &[RelId]) -> Option<SampledJoin> {
        /// With a standard error of 20%, the other way is not tried.
        const ENOUGH_HITS: f64 = 25.0;
        let by_tree = || self.sampler.sample_set(self.graph(), &self.pairs, rels);
        let by_star = || star::sample_star(self, rels);
        // A star takes longer for its first set than a tree does, and next to nothing for all others.
        let is_star_cheaper = star::has_hub_among(self, rels) || self.pairs.len() > 3;
        let [first, second]: [&dyn Fn() -> Option<SampledJoin>; 2] =
            if is_star_cheaper { [&by_star, &by_tree] } else { [&by_tree, &by_star] };
        match first() {
            Some(sample) if sample.size.hits >= ENOUGH_HITS => Some(sample),
            first => first.into_iter().chain(second()).max_by(|a, b| a.size.hits.total_cmp(&b.size.hits)),
        }
    }
}

/// Estimates a join, alike for every step that makes the same set.
pub fn estimate_step(joins: &Joins, step: JoinStep) -> Rc<JoinEstimate> {
    joins.scans.context.budget().joined_rows.raise_ceiling(ROWS_PER_STEP);
    let members = step.join.members();
    if let Some(imposed) = imposed::imposed_size(joins, step, &members) {
        return imposed;
    }
    joins.estimates.get_or_make(members, || {
        Rc::new(match step.join.parent_members() {
            Some(whole) => part_of_whole(joins, step, &whole),
            None if step.kind == JoinKind::Inner => {
                with_feedback::correct_by_feedback(joins, step, inner_step(joins, step))
            }
            None => with_feedback::correct_by_feedback(joins, step, special_step(joins, step)),
        })
    })
}

fn inner_step(joins: &Joins, step: JoinStep) -> JoinEstimate {
    let (trace, clauses) = (joins.scans.context.trace(), step.clauses());
    let Some(mut shape) = merge_shapes(joins, step, &clauses.conditions) else {
        trace.note(|| JoinNote::StockFormula);
        return JoinEstimate::new(step, by_stock_formula(joins, step, &clauses, step.join.rows()), trace);
    };
    update_dependence(joins, &mut shape, &trace);
    let of_core = inner_rows(joins, &shape, &trace);
    let rows = Estimate { method: of_core.method, ..of_core.times(shape.factor) };
    JoinEstimate { shape: Some(shape), ..JoinEstimate::new(step, rows, trace) }
}

fn special_step(joins: &Joins, step: JoinStep) -> JoinEstimate {
    let (trace, clauses) = (joins.scans.context.trace(), step.clauses());
    let left = rows_of(joins, step.left);
    let conditions = special::split_conditions(joins, step, &clauses.conditions);
    let sampled = conditions.as_ref().and_then(|conditions| {
        special::rows_per_preserved_row(
            joins,
            step,
            conditions,
            &clauses.filters,
            &shape_of(joins, step.right)?,
            &trace,
        )
    });
    let sampled = sampled.or_else(|| rows_per_row_with_list(joins, step, &clauses, &trace));
    let unkeyed = || unkeyed::rows_per_row_without_key(joins, step, &clauses, conditions.is_some(), &trace);
    let (mut rows, per_row) = match sampled.or_else(unkeyed) {
        Some(per_row) => (Estimate { method: per_row.method, ..left.times(per_row) }, per_row),
        None => {
            let merged = left_join_with_key_filters(joins, step, &clauses, &trace);
            trace.note(|| JoinNote::StockFormula);
            let rows = merged.unwrap_or(step.join.rows()) * correction_of_filters(joins, step, &clauses.filters);
            let rows = hedged(step, rows, &trace);
            let rows = by_stock_formula(joins, step, &clauses, rows);
            (rows, grounds(joins, &clauses).with_value(rows.value / left.value))
        }
    };
    let mut shape = shape_of(joins, step.left).filter(|_| step.kind != JoinKind::Full);
    if let Some(shape) = &mut shape {
        shape.factor = shape.factor.times(per_row);
        let keyed = conditions.as_ref();
        let attached = keyed
            .filter(|_| sampled.is_some())
            .and_then(|it| dependence::attach(joins, step, it, &clauses, per_row.value));
        if let Some(attached) = attached {
            shape.attached.push(attached);
            rows = Estimate { method: rows.method, ..rows.times(update_dependence(joins, shape, &trace)) };
        }
    }
    JoinEstimate {
        shape,
        special_key: conditions.map(|conditions| conditions.key),
        ..JoinEstimate::new(step, rows, trace)
    }
}

/// The rows for each left row, for a semi or anti join of one table to a list, and for a left join of a list to a table.
fn rows_per_row_with_list(
    joins: &Joins,
    step: JoinStep,
    clauses: &JoinClauses,
    trace: &Trace<JoinNote>,
) -> Option<RowEstimate> {
    let query = step.join.query;
    let [right] = step.right.members()[..] else { return None };
    let joined = Some(clauses.conditions.first()?.relations(query)).filter(|_| clauses.filters.is_empty())?;
    let rels = [query.rel(*joined.iter().find(|&&rel| rel != right)?)?, query.rel(right)?];
    match step.kind {
        JoinKind::Semi => Some(match_list(&joins.scans, rels, &clauses.conditions, trace)?.matched.of_rows(1.0)),
        JoinKind::Anti => {
            let matched = match_list(&joins.scans, rels, &clauses.conditions, trace)?.matched;
            let rest = matched.value.complement().get();
            Some(Estimate::new(rest, matched.uncertainty.diluted(matched.value.get() / rest), matched.method))
        }
        JoinKind::Left => {
            let fanout = match_list(&joins.scans, [rels[1], rels[0]], &clauses.conditions, trace)?
                .selectivity
                .of_rows(step.right.rows());
            Some(fanout.with_value(fanout.value.max(1.0)))
        }
        JoinKind::Inner | JoinKind::Full => None,
    }
}

/// A join of partitions gets the fraction of the whole join that its preserved or larger side has of its parent.
fn part_of_whole(joins: &Joins, step: JoinStep, whole: &RelSet) -> JoinEstimate {
    let side =
        if step.kind != JoinKind::Inner || step.left.rows() >= step.right.rows() { step.left } else { step.right };
    let rows = || {
        let (whole, parents) = (joins.estimates.get(whole)?.rows, side.parent_members()?);
        let parent_rows = match parents[..] {
            [only] => JoinEvidence::rows(&*joins, only),
            _ => joins.estimates.get(&parents)?.rows,
        };
        Some(whole.with_value(whole.value * side.rows() / parent_rows.value.max(1.0)).widened(Uncertainty::UNIFORMITY))
    };
    let trace = joins.scans.context.trace();
    trace.note(|| JoinNote::Partition);
    JoinEstimate::new(step, rows().unwrap_or(Estimate::guess(step.join.rows())), trace)
}

fn inner_rows(joins: &Joins, shape: &Shape, trace: &Trace<JoinNote>) -> RowEstimate {
    let join = joins.inner.estimate(&shape.core, joins);
    join.edges.iter().for_each(|&edge| trace.append(&joins.pairs[edge].trace));
    for correction in &join.corrections {
        trace.note(|| match &correction.sampled {
            Some((sample, rows)) => JoinNote::Sampled { sample: sample.clone(), rows: rows.value },
            None => JoinNote::PartlyIndependent,
        });
    }
    let mut rows = join.rows;
    if let Some((part, along_chain)) = chain::along_chain(joins, &shape.core, trace) {
        let factor = along_chain.value / joins.inner.estimate(&part, joins).rows.value;
        rows = if part == shape.core { along_chain } else { rows.times(along_chain.with_value(factor)) };
    }
    let mut guessed: Selectivity =
        shape.core.iter().filter_map(|&rel| Some(joins.scans.size(rel)?.guessed_selectivity())).product();
    for &clause in &shape.residuals {
        let residual = residual::estimate_residual(joins, clause);
        rows = rows.times(residual.selectivity);
        guessed = guessed * if residual.selectivity.is_guess() { residual.selectivity.value } else { Selectivity::ALL };
        trace.note(|| JoinNote::Residual(clause, residual));
    }
    let Some(floor) = floor_of_guesses(rows.value, guessed) else { return rows };
    trace.note(|| JoinNote::Floor(floor));
    rows.with_value(floor)
}

/// The shape of an inner join of the step's two sides. `None` if a condition reads anything but their cores.
fn merge_shapes(joins: &Joins, step: JoinStep, conditions: &[Clause]) -> Option<Shape> {
    let (mut left, right) = (shape_of(joins, step.left)?, shape_of(joins, step.right)?);
    let mut residuals = Vec::new();
    for &clause in conditions {
        let is_between_cores = match joins.class_of(clause) {
            Some(class) => [&left, &right]
                .iter()
                .all(|side| side.core.iter().any(|&rel| joins.classes[class].member_in(rel).is_some())),
            None => {
                residuals.push(clause);
                clause.relations(step.join.query).iter().all(|rel| left.core.contains(rel) || right.core.contains(rel))
            }
        };
        if !is_between_cores {
            return None;
        }
    }
    left.core.extend(right.core);
    left.core.sort_unstable();
    left.residuals.extend(right.residuals.into_iter().chain(residuals));
    left.attached.extend(right.attached);

    Some(Shape { factor: left.factor.times(right.factor), dependence: left.dependence * right.dependence, ..left })
}

/// Brings the dependence of a shape that has just grown up to date. Returns the factor by which that changes its rows.
fn update_dependence(joins: &Joins, shape: &mut Shape, trace: &Trace<JoinNote>) -> RowEstimate {
    let Some(dependence) = dependence::factor_of_shape(joins, shape) else { return Estimate::proven(1.0) };
    trace.note(|| JoinNote::Dependence(dependence.value));
    let change = dependence.with_value(dependence.value / shape.dependence);
    (shape.factor, shape.dependence) = (shape.factor.times(change), dependence.value);
    change
}

/// `None` also for a side that the planner has proved to be empty.
fn shape_of(joins: &Joins, rel: Rel) -> Option<Shape> {
    match rel.members() {
        core if core.len() == 1 => joins.scans.size(core[0]).map(|_| Shape::of_one(core)),
        members => joins.estimates.get(&members)?.shape.clone(),
    }
}

/// The rows of a side of a step, rounded as the planner has it.
fn rows_of(joins: &Joins, rel: Rel) -> RowEstimate {
    let known = match rel.members()[..] {
        [_] => Some(joins.scans.rows(rel)),
        ref members => joins.estimates.get(&members.to_vec()).map(|estimate| estimate.rows),
    };
    known.unwrap_or(Estimate::proven(0.0)).with_value(rel.rows())
}

/// Postgres's figure of `rows` is as uncertain as its two sides and its conditions together.
fn by_stock_formula(joins: &Joins, step: JoinStep, clauses: &JoinClauses, rows: f64) -> RowEstimate {
    let [left, right] = [step.left, step.right].map(|side| rows_of(joins, side).uncertainty);
    grounds(joins, clauses).with_value(rows).widened(left.and(right))
}

/// What Postgres's selectivity of these clauses rests on.
fn grounds(joins: &Joins, clauses: &JoinClauses) -> Estimate {
    let query = joins.scans.context.query;
    let is_known =
        |&clause: &Clause| joins.known_equalities.get_or_make(clause, || equates_known_columns(query, clause.expr));
    if clauses.filters.is_empty() && clauses.conditions.iter().all(is_known) {
        Estimate::new(Selectivity::ALL, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics)
    } else {
        Estimate::guess(Selectivity::ALL)
    }
}

/// Postgres's formula for a left join, but with filters on both sides of its key counted once. `None` without such.
fn left_join_with_key_filters(
    joins: &Joins,
    step: JoinStep,
    clauses: &JoinClauses,
    trace: &Trace<JoinNote>,
) -> Option<f64> {
    if step.kind != JoinKind::Left || !clauses.filters.is_empty() {
        return None;
    }
    let equalities = clauses.conditions.iter().filter(|&&clause| equated_columns(clause).is_some());
    let overlap =
        equalities.filter_map(|&clause| overlap_of_key_filters(&joins.scans, clause, trace)).reduce(|a, b| a * b)?;
    let selectivity: Selectivity =
        clauses.conditions.iter().map(|clause| clause.join_selectivity(step.join.query)).product();
    Some(step.left.rows() * (step.right.rows() * selectivity.get() * overlap).max(1.0))
}

/// The factor by which Postgres's figure for a left join errs in the filters above it that read several tables.
fn correction_of_filters(joins: &Joins, step: JoinStep, filters: &[Clause]) -> f64 {
    let reads_several = |filter: &&Clause| filter.relations(step.join.query).len() > 1;
    let filters: Vec<Clause> = filters.iter().filter(reads_several).copied().collect();
    if step.kind != JoinKind::Left || filters.is_empty() {
        return 1.0;
    }
    let ours = upper_filters::selectivity(joins, &filters, &step.right.members());
    Some(ours.get() / joins.stock_selectivity(&filters).get()).filter(|factor| factor.is_normal()).unwrap_or(1.0)
}

/// Without evidence, Postgres gives an anti join one row wherever the other side has enough keys. That is the least of all
/// that it may have, so a plan that goes on from there gets the geometric mean of the least and the most.
fn hedged(step: JoinStep, stock_rows: f64, trace: &Trace<JoinNote>) -> f64 {
    let is_last = step.join.is_whole_level() && step.join.query.parent().is_none();
    let floor = step.left.rows().sqrt();
    if step.kind != JoinKind::Anti || is_last || stock_rows >= floor {
        return stock_rows;
    }
    trace.note(|| JoinNote::Floor(floor));
    floor
}
