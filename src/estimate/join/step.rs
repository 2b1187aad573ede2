//! The estimate of the set of relations that one step of the planner's join search makes.
//!
//! Any join is seen as the inner join of a core of relations, times a factor for the outer, semi and anti joins around
//! them. So `(a LEFT JOIN b) JOIN c` and `(a JOIN c) LEFT JOIN b` get the same size.
//!
//! ```text
//! a JOIN c has 1,000 rows, and each row of a gives 2.3 rows with b     2,300 rows in either order
//! ```

use super::calendar::PickedDays;
use super::dependence::Attached;
use super::key::{KeyColumns, equated_columns, equates_known_columns};
use super::listed::match_list;
use super::residual::overlap_of_key_filters;
use super::{JoinNote, Joins};
use crate::estimate::context::Trace;
use crate::estimate::recall::Lesson;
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
    pub special_key: Option<KeyColumns>,
    /// Set if feedback may learn of its rows.
    pub lesson: Option<Rc<Lesson>>,
    /// `None` if the join cannot be seen as a core times a factor, as a full join cannot.
    pub(super) shape: Option<Shape>,
    pub(super) rel_count: usize,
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
    pub picked_days: Vec<PickedDays>,
    /// The part of the factor that comes from their going together with each other and with the inner joins.
    dependence: f64,
}

impl Shape {
    fn of_one(core: RelSet) -> Self {
        Self {
            core,
            residuals: Vec::new(),
            factor: Estimate::proven(1.0),
            attached: Vec::new(),
            picked_days: Vec::new(),
            dependence: 1.0,
        }
    }
}

impl JoinEstimate {
    pub(super) fn new(step: JoinStep, rows: RowEstimate, trace: Trace<JoinNote>) -> Self {
        Self {
            rows,
            trace,
            is_imposed: false,
            special_key: None,
            lesson: None,
            shape: None,
            rel_count: step.join.members().len(),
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
        let by_star = || self.sample_star(rels);
        // A star takes longer for its first set than a tree does, and next to nothing for all others.
        let is_star_cheaper = self.has_hub_among(rels) || self.pairs.len() > 3;
        let [first, second]: [&dyn Fn() -> Option<SampledJoin>; 2] =
            if is_star_cheaper { [&by_star, &by_tree] } else { [&by_tree, &by_star] };
        match first() {
            Some(sample) if sample.size.hits >= ENOUGH_HITS => Some(sample),
            first => first.into_iter().chain(second()).max_by(|a, b| a.size.hits.total_cmp(&b.size.hits)),
        }
    }
}

impl Joins {
    /// The same for every step that makes the same set.
    pub fn estimate(&self, step: JoinStep) -> Rc<JoinEstimate> {
        self.scans.context.budgets().joined_rows.grant(ROWS_PER_STEP);
        let members = step.join.members();
        if let Some(imposed) = self.imposed_size(step, &members) {
            return imposed;
        }
        self.estimates.get_or_make(members, || {
            Rc::new(match step.join.parent_members() {
                Some(whole) => self.share_of_whole(step, &whole),
                None if step.kind == JoinKind::Inner => self.with_lesson(step, self.inner_step(step)),
                None => self.with_lesson(step, self.special_step(step)),
            })
        })
    }

    /// Whether some join so far has both in its core.
    pub(super) fn are_inner_joined(&self, a: RelId, b: RelId) -> bool {
        let has_both = |shape: &Shape| shape.core.contains(&a) && shape.core.contains(&b);
        self.estimates.values().iter().any(|estimate| estimate.shape.as_ref().is_some_and(has_both))
    }

    fn inner_step(&self, step: JoinStep) -> JoinEstimate {
        let (trace, clauses) = (self.scans.context.trace(), step.clauses());
        let Some(mut shape) = self.merge_shapes(step, &clauses.conditions) else {
            trace.note(|| JoinNote::StockFormula);
            return JoinEstimate::new(step, self.by_stock_formula(step, &clauses, step.join.rows()), trace);
        };
        self.update_dependence(&mut shape, &trace);
        let of_core = self.inner_rows(&shape, &trace);
        let rows = Estimate { method: of_core.method, ..of_core.times(shape.factor) };
        JoinEstimate { shape: Some(shape), ..JoinEstimate::new(step, rows, trace) }
    }

    fn special_step(&self, step: JoinStep) -> JoinEstimate {
        let (trace, clauses) = (self.scans.context.trace(), step.clauses());
        let left = self.rows_of(step.left);
        let conditions = self.split_conditions(step, &clauses.conditions);
        let sampled = conditions.as_ref().and_then(|conditions| {
            self.rows_per_preserved_row(step, conditions, &clauses.filters, &self.shape_of(step.right)?, &trace)
        });
        let sampled = sampled.or_else(|| self.rows_per_row_with_list(step, &clauses, &trace));
        let unkeyed = || self.rows_per_row_without_key(step, &clauses, conditions.is_some(), &trace);
        let (mut rows, per_row) = match sampled.or_else(unkeyed) {
            Some(per_row) => (Estimate { method: per_row.method, ..left.times(per_row) }, per_row),
            None => {
                let merged = self.left_join_with_key_filters(step, &clauses, &trace);
                trace.note(|| JoinNote::StockFormula);
                let rows = hedged(step, merged.unwrap_or(step.join.rows()), &trace);
                let rows = self.by_stock_formula(step, &clauses, rows);
                (rows, self.grounds(&clauses).with_value(rows.value / left.value))
            }
        };
        let mut shape = self.shape_of(step.left).filter(|_| step.kind != JoinKind::Full);
        if let Some(shape) = &mut shape {
            shape.factor = shape.factor.times(per_row);
            let keyed = conditions.as_ref();
            let attached =
                keyed.filter(|_| sampled.is_some()).and_then(|it| self.attached(step, it, &clauses, per_row.value));
            let picked_days = keyed.and_then(|it| self.picked_days(step, it, per_row.value));
            if attached.is_some() || picked_days.is_some() {
                shape.attached.extend(attached);
                shape.picked_days.extend(picked_days);
                rows = Estimate { method: rows.method, ..rows.times(self.update_dependence(shape, &trace)) };
            }
        }
        JoinEstimate {
            shape,
            special_key: conditions.map(|conditions| conditions.key),
            ..JoinEstimate::new(step, rows, trace)
        }
    }

    /// For a semi or anti join of one table to a list, and for a left join of a list to a table.
    fn rows_per_row_with_list(
        &self,
        step: JoinStep,
        clauses: &JoinClauses,
        trace: &Trace<JoinNote>,
    ) -> Option<RowEstimate> {
        let query = step.join.query;
        let [right] = step.right.members()[..] else { return None };
        let joined = Some(clauses.conditions.first()?.relations(query)).filter(|_| clauses.filters.is_empty())?;
        let rels = [query.rel(*joined.iter().find(|&&rel| rel != right)?)?, query.rel(right)?];
        match step.kind {
            JoinKind::Semi => Some(match_list(&self.scans, rels, &clauses.conditions, trace)?.matched.of_rows(1.0)),
            JoinKind::Anti => {
                let matched = match_list(&self.scans, rels, &clauses.conditions, trace)?.matched;
                let rest = matched.value.complement().get();
                Some(Estimate::new(rest, matched.uncertainty.diluted(matched.value.get() / rest), matched.method))
            }
            JoinKind::Left => {
                let partners = match_list(&self.scans, [rels[1], rels[0]], &clauses.conditions, trace)?
                    .selectivity
                    .of_rows(step.right.rows());
                Some(partners.with_value(partners.value.max(1.0)))
            }
            JoinKind::Inner | JoinKind::Full => None,
        }
    }

    /// A join of partitions gets the share of the whole join that its preserved or larger side has of its parent.
    fn share_of_whole(&self, step: JoinStep, whole: &RelSet) -> JoinEstimate {
        let side =
            if step.kind != JoinKind::Inner || step.left.rows() >= step.right.rows() { step.left } else { step.right };
        let rows = || {
            let (whole, parents) = (self.estimates.get(whole)?.rows, side.parent_members()?);
            let parent_rows = match parents[..] {
                [only] => JoinEvidence::rows(self, only),
                _ => self.estimates.get(&parents)?.rows,
            };
            Some(
                whole
                    .with_value(whole.value * side.rows() / parent_rows.value.max(1.0))
                    .widened(Uncertainty::UNIFORMITY),
            )
        };
        let trace = self.scans.context.trace();
        trace.note(|| JoinNote::Partition);
        JoinEstimate::new(step, rows().unwrap_or(Estimate::guess(step.join.rows())), trace)
    }

    fn inner_rows(&self, shape: &Shape, trace: &Trace<JoinNote>) -> RowEstimate {
        let join = self.inner.estimate(&shape.core, self);
        join.edges.iter().for_each(|&edge| trace.append(&self.pairs[edge].trace));
        for correction in &join.corrections {
            trace.note(|| match &correction.sampled {
                Some((sample, rows)) => JoinNote::Sampled { sample: sample.clone(), rows: rows.value },
                None => JoinNote::PartlyIndependent,
            });
        }
        let mut rows = join.rows;
        if let Some((part, along_trail)) = self.along_trail(&shape.core, trace) {
            let factor = along_trail.value / self.inner.estimate(&part, self).rows.value;
            rows = if part == shape.core { along_trail } else { rows.times(along_trail.with_value(factor)) };
        }
        let mut guessed: Selectivity =
            shape.core.iter().filter_map(|&rel| Some(self.scans.size(rel)?.guessed_share())).product();
        for &clause in &shape.residuals {
            let residual = self.residual(clause);
            rows = rows.times(residual.share);
            guessed = guessed * if residual.share.is_guess() { residual.share.value } else { Selectivity::ALL };
            trace.note(|| JoinNote::Residual(clause, residual));
        }
        let Some(floor) = floor_of_guesses(rows.value, guessed) else { return rows };
        trace.note(|| JoinNote::Floor(floor));
        rows.with_value(floor)
    }

    /// The shape of an inner join of the step's two sides. `None` if a condition reads anything but their cores.
    fn merge_shapes(&self, step: JoinStep, conditions: &[Clause]) -> Option<Shape> {
        let (mut left, right) = (self.shape_of(step.left)?, self.shape_of(step.right)?);
        let mut residuals = Vec::new();
        for &clause in conditions {
            let is_between_cores = match self.class_of(clause) {
                Some(class) => [&left, &right]
                    .iter()
                    .all(|side| side.core.iter().any(|&rel| self.classes[class].member_in(rel).is_some())),
                None => {
                    residuals.push(clause);
                    clause
                        .relations(step.join.query)
                        .iter()
                        .all(|rel| left.core.contains(rel) || right.core.contains(rel))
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
        left.picked_days.extend(right.picked_days);
        Some(Shape { factor: left.factor.times(right.factor), dependence: left.dependence * right.dependence, ..left })
    }

    /// Brings the dependence of a shape that has just grown up to date. Returns the factor by which that changes its rows.
    fn update_dependence(&self, shape: &mut Shape, trace: &Trace<JoinNote>) -> RowEstimate {
        let of_samples = self.dependence(shape).inspect(|factor| trace.note(|| JoinNote::Dependence(factor.value)));
        let of_days =
            self.gain_of_picked_days(shape).inspect(|factor| trace.note(|| JoinNote::PickedDays(factor.value)));
        let Some(dependence) = of_samples.into_iter().chain(of_days).reduce(RowEstimate::times) else {
            return Estimate::proven(1.0);
        };
        let change = dependence.with_value(dependence.value / shape.dependence);
        (shape.factor, shape.dependence) = (shape.factor.times(change), dependence.value);
        change
    }

    /// `None` also for a side that the planner has proved to be empty.
    fn shape_of(&self, rel: Rel) -> Option<Shape> {
        match rel.members() {
            core if core.len() == 1 => self.scans.size(core[0]).map(|_| Shape::of_one(core)),
            members => self.estimates.get(&members)?.shape.clone(),
        }
    }

    /// Of a side of a step, rounded as the planner has it.
    fn rows_of(&self, rel: Rel) -> RowEstimate {
        let known = match rel.members()[..] {
            [_] => Some(self.scans.rows(rel)),
            ref members => self.estimates.get(&members.to_vec()).map(|estimate| estimate.rows),
        };
        known.unwrap_or(Estimate::proven(0.0)).with_value(rel.rows())
    }

    /// Postgres's figure of `rows` is as uncertain as its two sides and its conditions together.
    fn by_stock_formula(&self, step: JoinStep, clauses: &JoinClauses, rows: f64) -> RowEstimate {
        let [left, right] = [step.left, step.right].map(|side| self.rows_of(side).uncertainty);
        self.grounds(clauses).with_value(rows).widened(left.and(right))
    }

    /// What Postgres's selectivity of these clauses rests on.
    fn grounds(&self, clauses: &JoinClauses) -> Estimate {
        let query = self.scans.context.query;
        let is_known =
            |&clause: &Clause| self.known_equalities.get_or_make(clause, || equates_known_columns(query, clause.expr));
        if clauses.filters.is_empty() && clauses.conditions.iter().all(is_known) {
            Estimate::new(Selectivity::ALL, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics)
        } else {
            Estimate::guess(Selectivity::ALL)
        }
    }

    /// Postgres's formula for a left join, but with filters on both sides of its key counted once. `None` without such.
    fn left_join_with_key_filters(
        &self,
        step: JoinStep,
        clauses: &JoinClauses,
        trace: &Trace<JoinNote>,
    ) -> Option<f64> {
        if step.kind != JoinKind::Left || !clauses.filters.is_empty() {
            return None;
        }
        let equalities = clauses.conditions.iter().filter(|&&clause| equated_columns(clause).is_some());
        let overlap =
            equalities.filter_map(|&clause| overlap_of_key_filters(&self.scans, clause, trace)).reduce(|a, b| a * b)?;
        let share: Selectivity =
            clauses.conditions.iter().map(|clause| clause.join_selectivity(step.join.query)).product();
        Some(step.left.rows() * (step.right.rows() * share.get() * overlap).max(1.0))
    }
}

/// Without evidence, Postgres gives an anti join one row wherever the other side has enough keys. That is the least of all that it
/// may have, so a plan that goes on from there gets the geometric mean of the least and the most.
fn hedged(step: JoinStep, stock_rows: f64, trace: &Trace<JoinNote>) -> f64 {
    let is_last = step.join.is_whole_level() && step.join.query.parent().is_none();
    let floor = step.left.rows().sqrt();
    if step.kind != JoinKind::Anti || is_last || stock_rows >= floor {
        return stock_rows;
    }
    trace.note(|| JoinNote::Floor(floor));
    floor
}
