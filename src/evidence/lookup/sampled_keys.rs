//! Looks keys up in the samples of a table's old and new rows, for want of an index.

use super::KeyedTable;
use crate::evidence::SampledRows;
use rowcast_core::join::{Lookup, Question};
use rowcast_core::sample::Bitmap;
use rowcast_core::shared::Array;
use std::rc::Rc;

pub(super) struct SampledKeys {
    strata: Vec<Stratum>,
    /// The positions of the clauses that the samples can judge.
    pub judged: Vec<usize>,
}

struct Stratum {
    /// The rows' hashes with their numbers, ascending.
    keys: Rc<Array<[u64; 2]>>,
    passing: Bitmap,
    coverage: f64,
    /// The fraction of its passing rows that is still there.
    survival: f64,
}

impl SampledKeys {
    /// `None` unless samples stand for all of today's rows, and hold the key.
    pub fn of(leaf: &KeyedTable) -> Option<Self> {
        let (sample, key) = (leaf.sample.as_ref().filter(|sample| !sample.is_clustered())?, leaf.key.columns());
        let judged = sample.decidable_clauses();
        let stratum = |rows: &SampledRows| {
            Some(Stratum {
                keys: rows.sorted_keys(key)?,
                passing: sample.passing(&judged, rows)?,
                coverage: rows.coverage(),
                survival: 1.0,
            })
        };
        let mut strata = vec![stratum(&sample.rows)?];
        if !sample.is_untouched() {
            let (delta, stored) =
                (sample.delta(&key.iter().map(|column| column.number).collect::<Vec<_>>())?, &mut strata[0]);
            let survival = sample.survival(&sample.sources.budget, &stored.passing)?;
            stored.survival = survival.fraction(stored.passing.count() as f64 / stored.coverage).value.get();
            strata.extend(delta.strata.iter().map(|(rows, _)| stratum(rows)).collect::<Option<Vec<_>>>()?);
        }
        Some(Self { strata, judged })
    }

    /// A key's absence from a part of the table does not show that it has no row.
    pub fn can_answer(&self, question: Question) -> bool {
        question == Question::Fanout || self.strata.iter().all(|it| it.coverage >= 1.0 && it.survival > 0.9)
    }

    pub fn look_up(&self, hash: u64) -> Lookup {
        /// A key that is not found counts as this many rows that fail, so that the look-up still tells how much was seen.
        const TRACE: f64 = 1e-6;
        let in_stratum = |Stratum { keys, passing, coverage, survival }: &Stratum| {
            let rows = &keys[keys.partition_point(|key| key[0] < hash)..keys.partition_point(|key| key[0] <= hash)];
            let passed = survival * rows.iter().filter(|key| passing.get(key[1] as usize)).count() as f64;
            let checked = (rows.len() as f64).max(TRACE);
            Lookup { entries: checked / coverage, checked, passed }
        };
        self.strata.iter().map(in_stratum).reduce(Lookup::plus).unwrap_or_default()
    }
}
