//! The part of a table that a merge join reads before the other side's keys end.
//!
//! Postgres takes that end from the histogram. One row that is newer than ANALYZE can lie far beyond it.
//!
//! ```text
//! 3,000 notes on the first 500 of a million orders, and 100 new ones on the last      Postgres: 0.05% is read      the new rows: all
//! ```

use crate::estimate::level::{CostNote, Level};
use crate::estimate::scan::row_sample::by_stratum;
use crate::evidence::{RowSample, Want};
use crate::pg::planning::{Clause, Merge, Rel};
use rowcast_core::cost;

/// `None` if Postgres's figures stand for this equality between two tables. They are only ever raised, as a sample may lack the last key.
pub fn parts_read(level: &Level, clause: Clause, rels: [Rel; 2]) -> Option<Merge> {
    let (query, scans) = (level.query, &level.scans);
    let may_outrun = |[ending, read]: [Rel; 2]| {
        cost::pays_for_finding_last_key(ending.rows(), read.tuples()) && scans.changed_fraction(ending) > 0.0
    };
    let mut merge = (may_outrun(rels) || may_outrun([rels[1], rels[0]])).then(|| clause.merge(query))??;
    let side = (0..2).find(|&side| cost::needs_new_paths(merge.ends[side], 1.0))?;
    let (key, read) = (merge.keys[1 - side].as_column()?, query.rel(merge.keys[side].only_relation()?)?);
    let ending = query.rel(key.relation).filter(|&it| it.table().is_some() && may_outrun([it, read]))?;
    let up_to_last_key = |stratum: RowSample| {
        let column = stratum.column(key)?;
        let last = stratum.rows.iter().filter_map(|it| column.entry(it.row as usize)).max()?;
        Some(merge.fraction_up_to(query, side, column.value(last))?.get())
    };
    let strata = by_stratum(scans, ending, [&[key], &[key]], Want::All)?;
    let fraction = strata.into_iter().filter_map(up_to_last_key).reduce(f64::max)?;
    if fraction < merge.ends[side] || !cost::needs_new_paths(fraction, merge.ends[side]) {
        return None;
    }
    level.costs.note(|| {
        (vec![read.id().min(ending.id()), read.id().max(ending.id())], CostNote::MergedPart { read, fraction })
    });
    merge.ends[side] = fraction;
    Some(merge)
}
