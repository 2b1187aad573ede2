//! Row counts. The planner keeps one in each relation, and a copy or a fraction of it in each path.

use crate::pg::planning::{Parameterization, Rel, parallel_divisor};
use pgrx::pg_sys::{NodeTag, Path};
use rowcast_core::whole_rows;

/// Paths that exist already follow with [`update_paths`].
pub fn set_rows(rel: Rel, rows: f64) {
    let is_scan = rel.id() != 0;
    // Before version 18, a parent's size before filters is simply its size after them.
    let follows_rows = cfg!(not(feature = "since-pg18")) && is_scan && rel.is_parent();
    let rel = rel.raw();
    rel.rows = whole_rows(rows);
    if follows_rows || is_scan && rel.tuples < rel.rows {
        rel.tuples = rel.rows;
    }
}

/// Sets the rows before filters. The same fraction of them passes as before.
pub fn set_tuples(rel: Rel, tuples: f64) {
    let rel = rel.raw();
    (rel.rows, rel.tuples) = (whole_rows(rel.rows * tuples / rel.tuples.max(1.0)), whole_rows(tuples));
}

/// Paths that exist already follow with [`update_paths`].
pub fn set_rows_per_loop(parameterization: Parameterization, rows: f64) {
    // SAFETY: valid for the run.
    unsafe { (*parameterization.info).ppi_rows = whole_rows(rows.min(parameterization.rel.rows())) };
}

/// Gives each path its fraction of the relation's rows.
pub fn update_paths(rel: Rel) {
    for path in rel.serial_paths() {
        path.rows = rows_of(rel, path);
    }
    for path in rel.partial_paths() {
        path.rows = whole_rows(rows_of(rel, path) / parallel_divisor(path));
    }
}

/// Scales the paths of a relation above the joins, whose paths alone carry a row count.
pub fn scale_paths(rel: Rel, factor: f64) {
    rel.raw().rows = whole_rows(rel.rows() * factor);
    for path in rel.serial_paths().chain(rel.partial_paths()) {
        path.rows = whole_rows(path.rows * factor);
    }
}

fn rows_of(rel: Rel, path: &Path) -> f64 {
    // SAFETY: null or valid.
    match unsafe { path.param_info.as_ref() } {
        // A parameterised Append has summed its children itself.
        Some(info) if info.ppi_rows == 0.0 || path.type_ == NodeTag::T_AppendPath => path.rows.min(rel.rows()),
        Some(info) => info.ppi_rows.min(rel.rows()),
        None => rel.rows(),
    }
}
