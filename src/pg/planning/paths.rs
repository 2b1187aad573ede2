//! Writes row counts into relations and their paths.

use super::{Clause, Rel, RelSet};
use crate::pg::list::{items, make_list};
use pgrx::pg_sys::{self, NodeTag, ParamPathInfo, Path};

/// A way to scan a relation once for each row of some others.
#[derive(Clone, Copy)]
pub struct Parameterization {
    rel: Rel,
    info: *mut ParamPathInfo,
}

impl Parameterization {
    pub fn outer_rels(self) -> RelSet {
        // SAFETY: valid for the run, as in the other methods.
        self.rel.query.scanned(unsafe { (*self.info).ppi_req_outer })
    }

    /// The join conditions that the scan tests.
    pub fn clauses(self) -> Vec<Clause> {
        unsafe { Clause::list((*self.info).ppi_clauses) }
    }

    pub fn rows(self) -> f64 {
        unsafe { (*self.info).ppi_rows }
    }

    /// Takes effect with [`Rel::update_paths`].
    pub fn set_rows(self, rows: f64) {
        unsafe { (*self.info).ppi_rows = whole_rows(rows.min(self.rel.rows())) };
    }
}

impl Rel {
    /// Takes full effect with [`Self::update_paths`].
    pub fn set_rows(self, rows: f64) {
        let (is_scan, rel) = (self.id() != 0, self.raw());
        // Before version 18, a parent's size before filters is simply its size after them.
        let follows_rows = cfg!(not(feature = "pg18")) && is_scan && self.is_parent();
        rel.rows = whole_rows(rows);
        if follows_rows || is_scan && rel.tuples < rel.rows {
            rel.tuples = rel.rows;
        }
    }

    /// Whether it has the size that [`Self::set_rows`] would give it.
    pub fn has_rows(self, rows: f64) -> bool {
        self.rows() == whole_rows(rows)
    }

    pub fn parameterizations(self) -> Vec<Parameterization> {
        // SAFETY: a list of these.
        unsafe { items(self.raw().ppilist) }.map(|info| Parameterization { rel: self, info }).collect()
    }

    /// Gives each path its share of the relation's rows.
    pub fn update_paths(self) {
        for path in self.paths(false) {
            path.rows = self.rows_of(path);
        }
        for path in self.paths(true) {
            path.rows = whole_rows(self.rows_of(path) / workers_share(path));
        }
    }

    /// For the relations above the joins, whose paths alone carry a row count.
    pub fn scale_paths(self, factor: f64) {
        self.raw().rows = whole_rows(self.rows() * factor);
        for path in self.paths(false).chain(self.paths(true)) {
            path.rows = whole_rows(path.rows * factor);
            if path.type_ == NodeTag::T_AggPath {
                // SAFETY: the tag says so. The executor sizes its hash table by this.
                let aggregation = unsafe { &mut *(&raw mut *path).cast::<pg_sys::AggPath>() };
                aggregation.numGroups = whole_rows(aggregation.numGroups * factor);
            }
        }
    }

    /// The rows of the first path, for the relations above the joins.
    pub fn path_rows(self) -> Option<f64> {
        self.paths(false).next().map(|path| path.rows)
    }

    /// Costs the parameterised index scans again, after the relations that drive them changed size.
    pub fn redo_parameterized_scans(self) {
        let kept: Vec<_> =
            self.paths(false).filter(|path| !is_parameterized_index_scan(path)).map(|p| &raw mut *p).collect();
        if kept.len() < self.paths(false).count() && self.raw().lateral_relids.is_null() {
            self.raw().pathlist = make_list(kept);
            // SAFETY: this is the step that made them, and it discards the paths that it finds again.
            unsafe { pg_sys::create_index_paths(self.query.root, self.rel) };
        }
    }

    /// Gives the join paths that test exactly `clauses` another list to test.
    pub fn replace_join_filters(self, mut replace: impl FnMut(&[Clause]) -> Option<Vec<Clause>>) {
        for path in self.paths(false).chain(self.paths(true)) {
            if matches!(path.type_, NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath) {
                // SAFETY: all three start with a `JoinPath`. The list is shared, so it is replaced and not changed.
                unsafe {
                    let join = &mut *(&raw mut *path).cast::<pg_sys::JoinPath>();
                    if let Some(clauses) = replace(&Clause::list(join.joinrestrictinfo)) {
                        join.joinrestrictinfo = make_list(clauses.into_iter().map(Clause::node));
                    }
                }
            }
        }
    }

    pub(super) fn paths<'a>(self, partial: bool) -> impl Iterator<Item = &'a mut Path> {
        // SAFETY: lists of distinct paths.
        unsafe {
            items::<Path>(if partial { self.raw().partial_pathlist } else { self.raw().pathlist })
                .map(|path| &mut *path)
        }
    }

    fn rows_of(self, path: &Path) -> f64 {
        // SAFETY: null or valid.
        match unsafe { path.param_info.as_ref() } {
            // A parameterised Append has summed its children itself.
            Some(info) if info.ppi_rows == 0.0 || path.type_ == NodeTag::T_AppendPath => path.rows.min(self.rows()),
            Some(info) => info.ppi_rows.min(self.rows()),
            None => self.rows(),
        }
    }
}

pub(super) fn is_parameterized_index_scan(path: &Path) -> bool {
    !path.param_info.is_null() && matches!(path.type_, NodeTag::T_IndexPath | NodeTag::T_BitmapHeapPath)
}

/// By how much Postgres divides a partial path's rows: the workers, and what the leader has time for besides.
fn workers_share(path: &Path) -> f64 {
    let workers = f64::from(path.parallel_workers);
    // SAFETY: reads a setting.
    let leader = if unsafe { pg_sys::parallel_leader_participation } { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 };
    (workers + leader).max(1.0)
}

/// Postgres never plans with less than one row, nor with more than this.
fn whole_rows(rows: f64) -> f64 {
    const MOST_ROWS: f64 = 1e100;
    if rows.is_nan() { MOST_ROWS } else { rows.round().clamp(1.0, MOST_ROWS) }
}
