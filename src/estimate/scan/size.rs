//! The rows of each relation in a query level, after its filters.

use super::distinct::NDistinctOverride;
use super::{BoundedSize, Input, InputSource, Scan, ScanEstimate, ScanNote};
use crate::estimate::bound::{Bound, BoundedScan};
use crate::estimate::context::{Context, Trace};
use crate::estimate::recall::FeedbackLookup;
use crate::estimate::scan::{delta, marginal, with_feedback};
use crate::evidence::index::IndexAccess;
use crate::evidence::{ConstantRelation, JoinKey, NoSample};
use crate::pg::access::TableSize;
use crate::pg::planning::{Clause, Index, Rel, RelId};
use crate::summary::Change;
use rowcast_core::cost::pages::Touched;
use rowcast_core::{Estimate, Memo, Method, RowEstimate, Selectivity, Uncertainty, whole_rows};
use rustc_hash::FxHashSet;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// With more partitions than this left after pruning, their parent's sample speaks for all of them. Reading each one's
/// would take longer than Postgres needs to plan them, and fill the cache.
const MAX_SAMPLED_PARTITIONS: usize = 32;
/// Of those, this many may get their own samples because they have changed.
const MAX_CHANGED_PARTITIONS: usize = 8;

/// Keeps each relation's scan and size.
pub struct Scans {
    pub context: Context,
    scans: Memo<RelId, Option<Rc<Scan>>>,
    sizes: Memo<RelId, Rc<RelSize>>,

    constant_relations: Memo<RelId, Option<Rc<ConstantRelation>>>,
    inputs: Memo<RelId, Input>,
    pub(super) ndistinct_overrides: Memo<(RelId, i16), Option<NDistinctOverride>>,
    /// The heap pages that the look-ups along a key touch, where rows have been followed along it.
    pub(in crate::estimate) touched_pages: Memo<JoinKey, Option<Touched>>,
    /// The partitions that have more than [`MAX_SAMPLED_PARTITIONS`] siblings, or whose parents do.
    crowded: RefCell<FxHashSet<RelId>>,
    changed_partitions: Cell<usize>,
}

#[derive(Clone)]
pub struct RelSize {
    pub rel: Rel,
    pub stock_rows: f64,
    /// Its rows before filters, if it is no table and those were estimated.
    pub input: Option<Input>,
    pub rows: RowEstimate,
    pub sizing: Sizing,
    /// The factor by which the parent's sample has corrected it.
    pub parent_correction: Option<(Rel, f64)>,
    /// Set for a relation in FROM whose rows feedback may learn of.
    pub feedback_lookup: Option<Rc<FeedbackLookup>>,
    /// The factor by which feedback has corrected its parent, and it too.
    pub gain_of_parent: Option<f64>,
}

/// How a relation's size was found.
#[derive(Clone)]
pub enum Sizing {
    /// A system catalog or a `TABLESAMPLE` scan.
    LeftAlone,
    /// The filters give each column of this unique index one value.
    UniqueLookup(Index),
    /// It has no filter. The scan is there if a sample that was read at plan time gave its size.
    Whole(Option<Rc<Scan>>),
    /// The filters are too many or too deeply nested.
    TooComplex,
    Filtered(Rc<Scan>, ScanEstimate, Rc<Trace<ScanNote>>),
    /// The statement is short, so it rests on what an index counted and on the statistics.
    Bounded(Rc<BoundedSize>),
    /// The sum of its partitions, inheritance children or `UNION ALL` branches.
    Parent,
}

impl RelSize {
    pub fn is_unique_lookup(&self) -> bool {
        matches!(self.sizing, Sizing::UniqueLookup(_))
    }

    /// The part of a derived table's selectivity that is guessed.
    pub fn guessed_selectivity(&self) -> Selectivity {
        let Sizing::Filtered(scan, estimate, _) = &self.sizing else { return Selectivity::ALL };
        if self.rel.table().is_some() || estimate.selectivity.value.is_impossible() {
            return Selectivity::ALL;
        }
        let beliefs = scan.predicate.all_conjuncts().into_iter().map(|conjunct| marginal::belief(scan, &conjunct));
        let known: Selectivity = beliefs.filter(|belief| !belief.is_guess()).map(|belief| belief.value).product();
        Selectivity::new(estimate.selectivity.value.get() / known.get())
    }

    /// Whether a sample of the parent could improve it. An index or its own sample knows better, and one row is a floor, not
    /// an estimate.
    fn is_correctable(&self) -> bool {
        matches!(&self.sizing, Sizing::Filtered(_, estimate, _) if !estimate.is_current && estimate.hits.is_none())
            && whole_rows(self.rows.value) > 1.0
    }
}

impl Scans {
    pub fn new(context: Context) -> Self {
        Self {
            context,
            scans: Memo::default(),
            sizes: Memo::default(),

            constant_relations: Memo::default(),
            inputs: Memo::default(),
            ndistinct_overrides: Memo::default(),
            touched_pages: Memo::default(),
            crowded: RefCell::default(),
            changed_partitions: Cell::new(0),
        }
    }

    /// Estimates a relation in FROM, whose rows before filters are its `input` if that is known.
    /// Returns its size, after those of all its partitions or branches.
    pub fn estimate(&self, rel: Rel, input: Option<Input>, bound: Option<&Bound>) -> Vec<Rc<RelSize>> {
        input.inspect(|&input| self.inputs.set(rel.id(), input));
        let mut sizes = Vec::new();
        let mut own = self.size_with_children(rel, bound, &mut sizes);
        if bound.is_none() {
            with_feedback::take_feedback_lookup(self, &mut own, &mut sizes);
        }
        sizes.push(own);
        let sizes: Vec<_> = sizes.into_iter().map(Rc::new).collect();
        sizes.iter().for_each(|size| self.sizes.set(size.rel.id(), Rc::clone(size)));
        sizes
    }

    /// `None` unless [`Self::estimate`] has seen it.
    pub fn size(&self, rel: RelId) -> Option<Rc<RelSize>> {
        self.sizes.get(&rel)
    }

    /// Rounded as the planner has it. A relation without a size is one that the planner has proved to be empty.
    pub fn rows(&self, rel: Rel) -> RowEstimate {
        let rounded = |size: Rc<RelSize>| {
            if self.is_per_row(rel) { size.rows } else { size.rows.with_value(whole_rows(size.rows.value)) }
        };
        self.size(rel.id()).map_or(Estimate::proven(rel.rows()), rounded)
    }

    /// The relation's rows before filters.
    pub fn tuples(&self, rel: Rel) -> f64 {
        self.inputs.get(&rel.id()).map_or(rel.tuples(), |input| whole_rows(input.rows.value))
    }

    /// Whether it is a function that runs for each row of a table. Its rows are a mean over the calls, which may well be
    /// below one.
    pub fn is_per_row(&self, rel: Rel) -> bool {
        matches!(self.inputs.get(&rel.id()), Some(Input { source: InputSource::Elements { .. }, .. }))
            && rel.subquery().is_none()
    }

    /// At most about this fraction of the relation's rows has come or gone since its summary.
    pub fn changed_fraction(&self, rel: Rel) -> f64 {
        let of_table =
            || rel.table().and_then(|_| self.scan(rel)).map_or(0.0, |scan| delta::changed_fraction_of_table(&scan));
        match self.size(rel.id()).as_ref().map(|size| &size.sizing) {
            Some(Sizing::Filtered(_, ScanEstimate { changed_fraction: Some(selectivity), .. }, _)) => *selectivity,
            // The few rows that have changed may be all that pass.
            Some(Sizing::Filtered(..) | Sizing::UniqueLookup(_)) => of_table().ceil(),
            Some(Sizing::Whole(_)) => of_table(),
            Some(Sizing::Parent) => {
                let changed_rows = |child: Rel| self.rows(child).value * self.changed_fraction(child);
                rel.children().into_iter().map(changed_rows).sum::<f64>() / self.rows(rel).value
            }
            _ => 0.0,
        }
    }

    pub fn is_unique_lookup(&self, rel: RelId) -> bool {
        self.size(rel).is_some_and(|size| size.is_unique_lookup())
    }

    /// The scan with the relation's own filters. `None` if they are too many or too deeply nested.
    pub fn scan(&self, rel: Rel) -> Option<Rc<Scan>> {
        self.scans.get_or_make(rel.id(), || self.new_scan(rel, rel.filters()))
    }

    /// A scan for asking indexes, which loads no summary.
    pub fn scan_without_sample(&self, rel: Rel) -> Option<Scan> {
        Scan::new(&self.context, (rel, rel.tuples()), rel.filters(), Some(NoSample::ShortStatement))
    }

    /// The relation's scan, if an estimate has needed it.
    pub fn known_scan(&self, rel: RelId) -> Option<Rc<Scan>> {
        self.scans.get(&rel)?
    }

    /// A scan with other clauses than the relation's own, such as one arm of an OR. `None` once there were many, and if
    /// estimating the clauses again could run a costly stable function again.
    pub fn extra_scan(&self, rel: Rel, clauses: Vec<Clause>) -> Option<Rc<Scan>> {
        let is_affordable = self.context.budget().extra_scans.take_one()
            && clauses.iter().all(|clause| clause.expr.calls_only_cheap_functions());
        is_affordable.then(|| self.new_scan(rel, clauses))?
    }

    /// The relation's scan with one more filter, which is the last of its clauses.
    pub fn narrowed_scan(&self, rel: Rel, filter: Clause) -> Option<Rc<Scan>> {
        self.extra_scan(rel, rel.filters().into_iter().chain([filter]).collect())
    }

    /// The selectivity of `test` among the table's rows that pass its own filters.
    pub fn selectivity_passing(&self, table: Rel, test: Clause) -> Option<Estimate> {
        let scan = self.narrowed_scan(table, test)?;
        let rows_of = |clauses: &[usize]| scan.rows(scan.estimate(clauses, &Trace::off()).selectivity);
        let (all, rows) = (scan.predicate.all(), rows_of(&scan.predicate.all()));
        // A parent's own rows come from its partitions, and this estimate from its older sample.
        let before = if table.is_parent() { rows_of(&all[..all.len() - 1]) } else { self.rows(table) };
        Some(rows.with_value(Selectivity::new(rows.value / before.value)))
    }

    fn new_scan(&self, rel: Rel, clauses: Vec<Clause>) -> Option<Rc<Scan>> {
        let is_crowded = rel.table().is_some() && self.crowded.borrow().contains(&rel.id()) && !self.stands_out(rel);
        Scan::new(&self.context, (rel, self.tuples(rel)), clauses, is_crowded.then_some(NoSample::OneOfManyPartitions))
            .map(Rc::new)
    }

    /// `None` unless the query spells out its rows.
    pub fn constant_relation(&self, rel: Rel) -> Option<Rc<ConstantRelation>> {
        // The planner may ask before it has planned a subquery.
        let is_ready = rel.subquery().is_some() || !rel.is_subquery();
        is_ready.then(|| {
            self.constant_relations.get_or_make(rel.id(), || {
                ConstantRelation::of(rel, &|query, expr| Some(self.context.likely().constant_of(query, expr)?.0))
                    .map(Rc::new)
            })
        })?
    }

    /// Whether one of many partitions has changed in size, so that its parent's sample does not speak for it. Mostly only
    /// the newest few have, and only the first few get their own.
    fn stands_out(&self, rel: Rel) -> bool {
        let has_changed = |(table, now): (_, TableSize)| {
            now.pages > 0 && Change::since_statistics(table, now).is_none_or(|change| change.then.pages != now.pages)
        };
        let is_affordable =
            || self.changed_partitions.replace(self.changed_partitions.get() + 1) < MAX_CHANGED_PARTITIONS;
        rel.table().zip(rel.size()).is_some_and(has_changed) && is_affordable()
    }

    /// Adds the sizes of all relations below `rel` to `below`.
    fn size_with_children(&self, rel: Rel, bound: Option<&Bound>, below: &mut Vec<RelSize>) -> RelSize {
        let (rows, sizing) = if rel.is_left_alone() {
            (Estimate::new(rel.rows(), Uncertainty::UNIFORMITY, Method::Default), Sizing::LeftAlone)
        } else if rel.is_parent() {
            (self.sum_of_children(rel, bound, below), Sizing::Parent)
        } else if let Some(bounded) = bound.and_then(|bound| bound.scan_of(rel)) {
            self.size_within_bound(bounded)
        } else {
            self.size_with_all_evidence(rel)
        };
        RelSize {
            rel,
            stock_rows: rel.rows(),
            input: self.inputs.get(&rel.id()),
            rows,
            sizing,
            parent_correction: None,
            feedback_lookup: None,
            gain_of_parent: None,
        }
    }

    fn size_within_bound(&self, scan: &BoundedScan) -> (RowEstimate, Sizing) {
        if let Some(index) = scan.unique_lookup {
            (Estimate::proven(1.0), Sizing::UniqueLookup(index))
        } else if scan.conditions.is_empty() {
            (stock_size_of_whole(scan.rel), Sizing::Whole(None))
        } else {
            let (rows, size) = BoundedSize::estimate(&self.context, scan);
            (rows, Sizing::Bounded(Rc::new(size)))
        }
    }

    fn size_with_all_evidence(&self, rel: Rel) -> (RowEstimate, Sizing) {
        let filters = rel.filters();
        if let Some(index) = IndexAccess::unique_lookup(rel, &filters) {
            (Estimate::proven(1.0), Sizing::UniqueLookup(index))
        } else if filters.iter().all(|filter| filter.is_redundant()) {
            self.size_of_whole(rel)
        } else if let Some(scan) = self.scan(rel) {
            let trace = self.context.trace();
            let estimate = scan.estimate(&scan.predicate.all(), &trace);
            // A foreign-data wrapper may know more than the statistics show, though not more than a sample.
            let is_left_to_wrapper = rel.is_foreign() && estimate.hits.is_none() && !estimate.is_current;
            let rows = if is_left_to_wrapper {
                estimate.selectivity.with_value(rel.rows())
            } else {
                scan.rows(estimate.selectivity)
            };
            let rows = match self.inputs.get(&rel.id()) {
                Some(input) => input.rows.times(estimate.selectivity),
                None if rel.table().is_some() => rows,
                None => rows.widened(Uncertainty::UNIFORMITY),
            };
            (rows, Sizing::Filtered(scan, estimate, Rc::new(trace)))
        } else {
            (Estimate::guess(rel.rows()), Sizing::TooComplex)
        }
    }

    /// Postgres's count stands, unless its size steers a join or a subquery, and the table has no current statistics or has
    /// lost many rows.
    fn size_of_whole(&self, rel: Rel) -> (RowEstimate, Sizing) {
        if let Some(input) = self.inputs.get(&rel.id()) {
            return (input.rows, Sizing::Whole(None));
        }
        let steers_plan =
            rel.query.has_several_base_rels() || rel.may_have_default_size() && rel.query.has_other_levels();
        let scan = steers_plan.then(|| self.scan(rel)).flatten();
        if let Some(sample) =
            scan.as_ref().and_then(|scan| scan.sample.as_ref().ok()).filter(|sample| sample.is_dynamic())
        {
            let of_design = if sample.is_clustered() { Uncertainty::CLUSTERING } else { Uncertainty::EXACT };
            return (Estimate::new(sample.change.now.rows, of_design, Method::Sample), Sizing::Whole(scan));
        }
        if let Some(scan) = scan.filter(|scan| delta::has_lost_rows(scan)) {
            let trace = self.context.trace();
            let estimate = scan.estimate(&[], &trace);
            return (scan.rows(estimate.selectivity), Sizing::Filtered(scan, estimate, Rc::new(trace)));
        }
        (stock_size_of_whole(rel), Sizing::Whole(None))
    }

    fn sum_of_children(&self, parent: Rel, bound: Option<&Bound>, below: &mut Vec<RelSize>) -> RowEstimate {
        let children = parent.children();
        let are_many = children.len() > MAX_SAMPLED_PARTITIONS || self.crowded.borrow().contains(&parent.id());
        if are_many {
            self.crowded.borrow_mut().extend(children.iter().map(|child| child.id()));
        }
        let mut sizes: Vec<RelSize> =
            children.iter().map(|&child| self.size_with_children(child, bound, below)).collect();
        if let Some(correction) = are_many.then(|| self.correction_by_own_sample(parent)).flatten() {
            for size in sizes.iter_mut().filter(|size| size.is_correctable()) {
                let rows = whole_rows(size.rows.value);
                size.rows = correction.with_value((rows * correction.value).min(size.rel.tuples().max(rows)));
                size.parent_correction = Some((parent, correction.value));
            }
        }
        let sum = RowEstimate::sum(sizes.iter().map(|size| size.rows.with_value(whole_rows(size.rows.value))));
        below.extend(sizes);
        sum.unwrap_or(Estimate::guess(parent.rows()))
    }

    /// How many times more rows pass by the parent's sample than by its statistics. Partitions may have been added since
    /// it was taken, so it corrects their own estimates by this ratio, and does not replace them.
    fn correction_by_own_sample(&self, parent: Rel) -> Option<RowEstimate> {
        let scan = (!parent.filters().is_empty()).then(|| self.scan(parent))?.filter(|scan| scan.sample.is_ok())?;
        let sampled = scan.estimate_as_sampled(&scan.predicate.all());
        let independent: Selectivity =
            scan.predicate.all_conjuncts().iter().map(|conjunct| marginal::belief(&scan, conjunct).value).product();
        sampled.hits.map(|_| sampled.selectivity.with_value(sampled.selectivity.value.get() / independent.get()))
    }
}

/// Postgres scales the rows that were last counted by the pages that there are now.
fn stock_size_of_whole(rel: Rel) -> RowEstimate {
    match rel.table().zip(rel.size()).and_then(|(table, now)| Change::since_statistics(table, now)) {
        Some(change) => Estimate::new(rel.rows(), change.uncertainty(), Method::Statistics),
        None => Estimate::new(rel.rows(), Uncertainty::UNIFORMITY, Method::Default),
    }
}
