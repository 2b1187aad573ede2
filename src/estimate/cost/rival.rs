//! How much longer Postgres's own plan would take than rowcast's, if rowcast's estimates are right.
//!
//! The two come from separate calls of the planner. Those number their relations alike, so each relation of Postgres's has a
//! *twin* among rowcast's, whose rows it takes. One without a twin keeps its own. The core's `work` turns rows into time.

use super::index;
use crate::estimate::level::Levels;
use crate::estimate::limit::Grounds;
use crate::pg::Oid;
use crate::pg::planning::{ChosenPath, Clause, Direction, PathKind, Query, Rel, TableAccess, Wanted};
use crate::pg::server::guard;
use rowcast_core::work::Work;

/// In microseconds. `stock` is any level of Postgres's planning. It may be generic where rowcast's is for given values.
pub fn extra_time(levels: &Levels, stock: Query) -> Option<f64> {
    let [stock, ours] = [stock, levels.all().first()?.query].map(|level| level.enclosing_levels().last());
    Some(time_of(levels, stock?, ours?) - time_of(levels, ours?, ours?))
}

fn time_of(levels: &Levels, top: Query, twin: Query) -> f64 {
    let of_level = |level: Query, twin: Query| {
        let path = level.final_rel().and_then(Rel::chosen_path);
        path.map_or(0.0, |path| Twins { levels, twin }.stopped(path, wanted_rows(twin)).total)
    };
    let (subplans, twins) = (top.subplan_levels(), twin.subplan_levels());
    let of_subplan = |(at, level): (usize, &Option<Query>)| {
        let twin = if subplans.len() == twins.len() { twins[at] } else { *level }?;
        Some(loops_of(twin) * of_level((*level)?, twin))
    };
    of_level(top, twin) + subplans.iter().enumerate().filter_map(of_subplan).sum::<f64>()
}

/// A correlated subquery is taken to run once for each row that the level around it returns.
fn loops_of(subplan: Query) -> f64 {
    let is_correlated = subplan.all_rels().flat_map(Rel::filters).any(|filter| filter.expr.has_runtime_parameters());
    subplan.parent().filter(|_| is_correlated).and_then(Query::result_rows).unwrap_or(1.0)
}

fn wanted_rows(level: Query) -> Option<f64> {
    match level.wanted_rows()? {
        Wanted::Rows(rows) => Some(rows),
        Wanted::Fraction(_) => level.result_rows(),
    }
}

#[derive(Clone, Copy)]
struct Twins<'a> {
    levels: &'a Levels,
    /// Rowcast's planning of the level that is being walked.
    twin: Query,
}

/// The scan that a path passes its rows on from: its table, and the index that it walks.
type Driver = (Option<Oid>, Option<(Oid, Direction)>);

impl Twins<'_> {
    fn stopped(self, path: ChosenPath, wanted: Option<f64>) -> Work {
        let (work, driver) = self.work(path);
        wanted.map_or(work, |wanted| work.stopped(wanted, driver.and_then(|driver| self.located_fraction(driver))))
    }

    fn work(self, path: ChosenPath) -> (Work, Option<Driver>) {
        let rel = path.rel();
        let rows = path.rows() * self.rows_of(rel).map_or(1.0, |rows| rows / rel.rows().max(1.0));
        let rows_above = |input: ChosenPath, work: Work| work.rows * path.rows() / input.rows().max(1.0);
        let sum = |parts: &mut dyn Iterator<Item = Work>| (parts.fold(Work::default(), Work::appended), None);
        guard::nested(|| match path.kind() {
            PathKind::Scan(access) if access.is_sequential => {
                (Work::of_sequential_scan(rel.tuples(), rows), Some((rel.table(), None)))
            }
            PathKind::Scan(access) => {
                let work = Work::of_index_scan(self.entries(rel, &access), rows);
                (work, access.index.map(|index| (rel.table(), Some(index))))
            }
            PathKind::Subquery(input) => {
                let twin = self.twin_of(rel).and_then(Rel::subquery).unwrap_or(input.rel().query);
                let (work, driver) = Self { twin, ..self }.work(input);
                (Work { rows, ..work }, driver)
            }
            PathKind::Append(parts) => sum(&mut parts.into_iter().map(|part| self.work(part).0)),
            PathKind::FirstRows(parts) => sum(&mut parts.into_iter().map(|part| self.stopped(part, Some(1.0)))),
            PathKind::Join { outer, inner, is_nested_loop, sorts_outer, streams_inner } => {
                let ((of_outer, driver), (of_inner, _)) = (self.work(outer), self.work(inner));
                let of_join = if streams_inner { Work::of_ordered_join } else { Work::of_join };
                match (is_nested_loop, sorts_outer) {
                    (true, _) => (Work::of_nested_loop(of_outer, of_inner, inner.keeps_rows(), rows), driver),
                    (false, true) => (of_join(of_outer.blocking(of_outer.rows), of_inner, rows), None),
                    (false, false) => (of_join(of_outer, of_inner, rows), driver),
                }
            }
            PathKind::Limit(input) => (self.stopped(input, wanted_rows(self.twin).or(Some(path.rows()))), None),
            PathKind::Blocking(input) => {
                let (work, _) = self.work(input);
                (work.blocking(if self.twin.aggregates() { path.rows() } else { rows_above(input, work) }), None)
            }
            PathKind::Streaming(input) => {
                let (work, driver) = self.work(input);
                (Work { rows: rows_above(input, work), ..work }, driver)
            }
            PathKind::Other => (Work::of_sequential_scan(rows, rows), None),
        })
    }

    /// The index entries that one loop reads. Those of the scan's own filters are estimated anew.
    fn entries(self, rel: Rel, access: &TableAccess) -> f64 {
        let correction = self.twin_of(rel).filter(|&twin| twin != rel).and_then(|twin| {
            let (filters, twins) = (rel.filters(), twin.filters());
            let is_used = |(filter, _): &(Clause, Clause)| access.conditions.contains(filter);
            let is_paired = filters.len() == twins.len();
            let (used, twins): (Vec<_>, Vec<_>) = filters.into_iter().zip(twins).filter(is_used).unzip();
            if !is_paired || used.is_empty() {
                return None;
            }
            let ours = index::selectivity_of(&self.levels.of(twin.query), twin, &twins)?;
            Some(ours.get() / rel.query.stock_selectivity(rel, used).get())
        });
        rel.tuples() * (access.fraction_read * correction.unwrap_or(1.0)).min(1.0)
    }

    /// The fraction of this scan that a LIMIT takes, if evidence has placed its rows.
    fn located_fraction(self, driver: Driver) -> Option<f64> {
        let mut known = self.levels.all().into_iter().flat_map(|level| level.limits.all());
        let scanned = known.find(|it| {
            (it.rel.table(), it.index.map(|(index, direction)| (index.oid(), direction))) == driver
                && !matches!(it.grounds, Grounds::Unknown)
        })?;
        Some(scanned.fraction)
    }

    fn rows_of(self, rel: Rel) -> Option<f64> {
        if rel.id() != 0 {
            return self.twin_of(rel).map(Rel::rows);
        }
        Some(self.levels.of(self.twin).joins()?.known_estimate(&rel.members())?.rows.value.max(1.0))
    }

    fn twin_of(self, rel: Rel) -> Option<Rel> {
        self.twin.rel(rel.id()).filter(|twin| twin.table() == rel.table())
    }
}
