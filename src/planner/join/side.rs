//! One table of a join, with its filters as they apply to sampled rows.

use crate::pg::planning::{Clause, Rel};
use crate::planner::run::{Level, memoized};
use crate::planner::scan::Scan;
use crate::summary::Rows;
use rowcast_core::sample::Bitmap;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// `None` lets all rows pass.
pub type Filter = Option<Rc<Bitmap>>;

pub struct Side {
    pub rel: Rel,
    /// The table's own sample.
    pub rows: Rows,
    /// For the filters that samples cannot judge, and for what an index says has changed since.
    pub scale: f64,
    /// How many times larger the table is than when it was sampled.
    pub growth: f64,
    scan: Rc<Scan>,
    decidable: Vec<usize>,
    /// By build and row set.
    filters: RefCell<FxHashMap<(u64, usize), Filter>>,
}

impl Side {
    pub fn of(level: &Level, rel: Rel) -> Option<Self> {
        let scan = (!rel.is_left_alone()).then(|| level.scan(rel))??;
        let mut side = Self::from_scan(level, scan)?;
        // The planner's figure also has the indexes' word, or the partitions', in it.
        let (scan, coverage) = (&side.scan, side.rows.summary.coverage());
        let expected = scan.estimate_without_dives(level, &scan.all()).rows(scan);
        let [now, then] = [rel.rows(), expected].map(|rows| rows * coverage / side.growth);
        if (now - then).abs() > 3.0 + 4.0 * now.max(then).sqrt() + 0.1 * now.max(then)
            && !level.sizes.is_unique_lookup(rel.id())
        {
            side.scale *= now / then;
            // Rows that are mostly new have little to do with the sampled ones that pass.
            if now > 3.0 * then {
                (side.scale, side.decidable) = (rel.rows() / scan.table_rows, Vec::new());
            }
        }
        // A filter that no row of a small table passed mostly names one added since, which statistics judge better.
        let passes_nothing = || side.filter(level, &side.rows).flatten().is_some_and(|passing| passing.count() == 0);
        (coverage < 1.0 || !passes_nothing()).then_some(side)
    }

    /// The same table with more filters.
    pub fn narrowed(&self, level: &Level, more: &[Clause]) -> Option<Self> {
        let clauses = self.scan.clauses.iter().copied().chain(more.iter().map(|clause| clause.expr.into())).collect();
        Self::from_scan(level, Rc::new(level.extra_scan(self.rel, clauses)?))
    }

    pub fn unfiltered(&self) -> Self {
        Self {
            scale: 1.0,
            decidable: Vec::new(),
            filters: RefCell::default(),
            rows: self.rows.clone(),
            scan: Rc::clone(&self.scan),
            ..*self
        }
    }

    fn from_scan(level: &Level, scan: Rc<Scan>) -> Option<Self> {
        // Rows from a few pages are too alike to stand for a join.
        let sample = scan.sample.as_ref().ok().filter(|sample| !sample.is_dynamic() || sample.is_whole())?;
        let decidable = scan.decidable_clauses(level);
        let share = |clauses: &[usize]| scan.estimate_without_dives(level, clauses).selectivity.get();
        let scale =
            if decidable.len() == scan.clauses.len() { 1.0 } else { (share(&scan.all()) / share(&decidable)).min(1.0) };
        let (rows, growth) = (sample.rows.clone(), scan.table_rows / sample.rows.summary.header.table_rows.max(1.0));
        Some(Self { rel: scan.rel, rows, scale, growth, scan, decidable, filters: RefCell::default() })
    }

    /// The table's rows before filters, as it is now.
    pub fn table_rows(&self) -> f64 {
        self.scan.table_rows
    }

    /// For any rows of this table. `None` if they lack a column.
    pub fn filter(&self, level: &Level, rows: &Rows) -> Option<Filter> {
        if self.decidable.is_empty() {
            return Some(None);
        }
        let make = || self.scan.passing(level, &self.decidable, rows).map(Rc::new);
        memoized(&self.filters, (rows.summary.stamp.build, rows.set), make).map(Some)
    }
}
