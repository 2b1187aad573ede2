//! Looks keys up in the samples of a table's old and new rows, for want of an index.

use super::Leaf;
use crate::estimate::join::layout::hashed_entries;
use crate::pg::server::guard;
use crate::summary::{Key, Rows, cached, without_keeping};
use rowcast_core::Estimate;
use rowcast_core::join::{Lookup, Question, key_hashes};
use rowcast_core::sample::Bitmap;
use std::rc::Rc;

pub(super) struct SampledKeys {
    strata: Vec<Stratum>,
    /// For the filters that the samples cannot judge.
    pub unjudged: Estimate,
}

struct Stratum {
    /// Each row's hash with its number, ascending.
    keys: Rc<Vec<(u64, u32)>>,
    passing: Bitmap,
    coverage: f64,
    /// The share of its passing rows that is still there.
    survival: f64,
}

impl SampledKeys {
    /// `None` unless samples stand for all of today's rows, and hold the key.
    pub fn of(leaf: &Leaf) -> Option<Self> {
        let scan = &leaf.scan;
        let (sample, decidable) =
            (scan.sample.as_ref().ok().filter(|sample| !sample.is_clustered())?, scan.decidable_clauses());
        let stratum = |rows: &Rows, survival| {
            let (keys, passing) = (sorted_keys(leaf, rows)?, scan.passing(&decidable, rows)?);
            Some(Stratum { keys, passing, coverage: rows.summary.coverage(), survival })
        };
        let mut strata = Vec::new();
        if scan.is_untouched() {
            strata.push(stratum(&sample.rows, 1.0)?);
        } else {
            let new_rows = scan.new_rows(&leaf.key.iter().map(|column| column.number).collect::<Vec<_>>())?;
            strata.push(stratum(&sample.rows, scan.surviving_share(&decidable)?.get())?);
            strata.extend(new_rows.strata.iter().map(|(rows, _)| stratum(rows, 1.0)).collect::<Option<Vec<_>>>()?);
        }
        Some(Self { strata, unjudged: scan.share_beyond(&decidable) })
    }

    /// That a key is not in a part of the table does not show that it has no row.
    pub fn can_answer(&self, question: Question) -> bool {
        question == Question::HowManyPartners || self.strata.iter().all(|it| it.coverage >= 1.0 && it.survival > 0.9)
    }

    pub fn look_up(&self, hash: u64) -> Lookup {
        /// A key that is not found counts as this many rows that fail, so that the look-up still tells how much was seen.
        const TRACE: f64 = 1e-6;
        let in_stratum = |Stratum { keys, passing, coverage, survival }: &Stratum| {
            let rows = &keys[keys.partition_point(|key| key.0 < hash)..keys.partition_point(|key| key.0 <= hash)];
            let passed = survival * rows.iter().filter(|key| passing.get(key.1 as usize)).count() as f64;
            let checked = (rows.len() as f64).max(TRACE);
            Lookup { entries: checked / coverage, checked, passed }
        };
        self.strata.iter().map(in_stratum).reduce(Lookup::plus).unwrap_or_default()
    }
}

/// It depends on no filter, so the connection keeps it.
fn sorted_keys(leaf: &Leaf, rows: &Rows) -> Option<Rc<Vec<(u64, u32)>>> {
    let make = || {
        let data: Vec<_> =
            leaf.key.iter().map(|&column| Some((column, rows.whole_column(column)?))).collect::<Option<_>>()?;
        let hashes = key_hashes(&hashed_entries(&data)?, rows.count());
        let mut keys: Vec<(u64, u32)> =
            hashes.into_iter().zip(0..).filter_map(|(hash, row)| Some((hash?, row))).collect();
        keys.sort_unstable();
        Some(keys)
    };
    let columns = leaf.key.iter().map(|column| column.number).collect();
    cached(Key::SortedKeys { build: rows.summary.stamp.build, columns }, || {
        let keys = without_keeping(|| guard::in_scratch_memory(make))?;
        let bytes = size_of_val(&keys[..]);
        Some((keys, bytes))
    })
}
