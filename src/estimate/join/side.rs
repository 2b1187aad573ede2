//! One table of a join, with its filters as they apply to sampled rows.
//!
//! Filters that can be judged on each sampled row become a bitmap. The others are taken to be independent of the join, and
//! only scale its size.
//!
//! ```text
//! city = 'Oslo' AND may_see(id)      a bitmap of the sampled rows in Oslo, and a scale of 1/3
//! ```

use crate::estimate::scan::{Scan, Scans};
use crate::evidence::{FilteredSample, SampledRows};
use crate::pg::planning::{Clause, Rel, RelId};
use rowcast_core::join::{JoinSize, SampledJoin, SideChange};
use rowcast_core::sample::Bitmap;
use rowcast_core::{Estimate, Memo, RowEstimate, Uncertainty};
use std::rc::Rc;

/// `None` lets all rows pass.
pub type Filter = Option<Rc<Bitmap>>;

pub struct Side {
    pub rel: Rel,
    /// The table's own sample.
    pub rows: SampledRows,
    /// A factor for the filters that samples cannot judge, and for what an index says has changed since.
    pub scale: RowEstimate,
    /// How many times larger the table is than when it was sampled.
    pub growth: f64,
    scan: Rc<Scan>,
    sample: Rc<FilteredSample>,
    /// The positions of the clauses that make the bitmap.
    decidable: Vec<usize>,
    /// The filters are kept by the build and the row set that they are over.
    filters: Memo<(u64, usize), Filter>,
}

impl Side {
    /// `None` without a sample that can stand for the table in a join.
    pub fn of(scans: &Scans, rel: Rel) -> Option<Self> {
        let scan = (!rel.is_left_alone()).then(|| scans.scan(rel))??;
        let mut side = Self::from_scan(scan)?;
        if !scans.is_unique_lookup(rel.id()) {
            side.allow_for_change(scans.rows(rel));
        }
        if !side.sample.is_in_sight(&side.decidable) {
            return None;
        }
        // A filter that no row of a small table passed mostly names one added since, which statistics judge better.
        (!side.passes_nothing()).then_some(side)
    }

    /// The side of the same table with more filters.
    pub fn narrowed(&self, scans: &Scans, more: &[Clause]) -> Option<Self> {
        let clauses = self
            .scan
            .predicate
            .clauses
            .iter()
            .copied()
            .chain(more.iter().map(|clause| clause.written.into()))
            .collect();
        Self::from_scan(scans.extra_scan(self.rel, clauses)?)
    }

    /// `None` if some of its rows are hidden.
    pub fn unfiltered(&self) -> Option<Self> {
        self.rows.visible().is_none().then(|| Self {
            scale: Estimate::proven(1.0),
            decidable: Vec::new(),
            filters: Memo::default(),
            rows: self.rows.clone(),
            scan: Rc::clone(&self.scan),
            sample: Rc::clone(&self.sample),
            ..*self
        })
    }

    /// The join of `sides`, whose samples gave `size`. `None` if one of them has no rows left.
    pub fn joined(sides: &[&Self], size: JoinSize, unlinked: Vec<RelId>) -> Option<SampledJoin> {
        let scale = sides.iter().map(|side| side.scale).fold(Estimate::proven(1.0), RowEstimate::times);
        let growth = sides.iter().map(|side| side.growth).fold(0.0, f64::max);
        let tables = sides.iter().map(|side| side.rel.id()).collect();
        (scale.value > 0.0).then_some(SampledJoin { size, scale, growth, tables, unlinked, is_star: false })
    }

    pub fn judges_all_filters(&self) -> bool {
        self.decidable.len() == self.scan.predicate.clauses.len()
    }

    /// The table's rows before filters, as it is now.
    pub fn table_rows(&self) -> f64 {
        self.scan.table_rows
    }

    /// Over any rows of this table: its own sample, or those that a link refers to. `None` if they lack a column.
    pub fn filter(&self, rows: &SampledRows) -> Option<Filter> {
        if self.decidable.is_empty() {
            return Some(None);
        }
        let make = || self.sample.passing(&self.decidable, rows).map(Rc::new);
        self.filters.get_or_make(rows.id(), make).map(Some)
    }

    fn from_scan(scan: Rc<Scan>) -> Option<Self> {
        let sample = scan.sample.clone().ok().filter(|sample| !sample.is_clustered())?;
        let (rows, growth, decidable) = (sample.rows.clone(), sample.change.growth(), sample.decidable_clauses());
        if !rows.are_all_judged() || !sample.is_in_sight(&decidable) {
            return None;
        }
        let scale = scan.selectivity_beyond(&decidable).of_rows(1.0);
        Some(Self { rel: scan.rel, rows, scale, growth, scan, sample, decidable, filters: Memo::default() })
    }

    /// `rows` also have an index's count, or the partitions' own estimates, in them.
    fn allow_for_change(&mut self, rows: RowEstimate) {
        let older = self.scan.rows(self.scan.estimate_as_sampled(&self.scan.predicate.all()).selectivity);
        let hits_per_row = self.rows.coverage() / self.growth;
        match SideChange::between(rows.value * hits_per_row, older.value * hits_per_row) {
            SideChange::None => {}
            SideChange::Scaled(factor) => {
                self.scale = self.scale.times(rows.with_value(factor)).widened(Uncertainty::of_change(factor))
            }
            SideChange::Replaced => {
                self.scale = rows.with_value(rows.value / self.table_rows()).widened(Uncertainty::JOIN_INDEPENDENCE);
                self.decidable.clear();
            }
        }
    }

    fn passes_nothing(&self) -> bool {
        self.rows.coverage() >= 1.0 && self.filter(&self.rows).flatten().is_some_and(|passing| passing.count() == 0)
    }
}
