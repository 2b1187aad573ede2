//! What statements have asked of a table's summary, which decides what the next one holds.

use crate::model::AskedRanges;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Use {
    /// A column of the table's own sample, or with its number negated, the hashes that stand in for it in joins.
    Column(i16),
    /// A link to this table, from any set of rows.
    Link(u32),
    /// A column of the rows that a link refers to.
    LinkedColumn { table: u32, column: i16 },
    /// A pattern on this column had too few hits.
    Pattern(i16),
    /// This conjunction had too few hits.
    Ranges(AskedRanges),
}

/// Each use with the time when it was last recorded, in Postgres's microseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage(BTreeMap<Use, i64>);

impl Usage {
    /// A model learns no better from more, and each costs a line in a file.
    pub const MAX_ASKED_RANGES: usize = 512;

    pub fn record(&mut self, used: Use, time: i64) {
        self.0.entry(used).and_modify(|known| *known = time.max(*known)).or_insert(time);
    }

    /// Those of `self` and `other` that were recorded at `oldest` or later.
    pub fn merged(&self, other: &Self, oldest: i64) -> Self {
        let mut merged = Self::default();
        let mut recent: Vec<_> = self.iter().chain(other.iter()).filter(|&(_, time)| time >= oldest).collect();
        recent.sort_by_key(|&(_, time)| std::cmp::Reverse(time));
        let mut asked = 0;
        for (used, time) in recent {
            asked += usize::from(matches!(used, Use::Ranges(_)) && !merged.has(used));
            if asked <= Self::MAX_ASKED_RANGES || !matches!(used, Use::Ranges(_)) {
                merged.record(used.clone(), time);
            }
        }
        merged
    }

    /// Without the ranges that `trained` lacks, for a summary whose model stays as it is.
    #[must_use]
    pub fn with_ranges_of(mut self, trained: &Self) -> Self {
        self.0.retain(|used, _| !matches!(used, Use::Ranges(_)) || trained.has(used));
        self
    }

    pub fn has(&self, used: &Use) -> bool {
        self.0.contains_key(used)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Use, i64)> {
        self.0.iter().map(|(used, &time)| (used, time))
    }

    /// The uses that `other` lacks.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Use> {
        self.0.keys().filter(|used| !other.has(used))
    }

    pub fn asked_ranges(&self) -> Vec<AskedRanges> {
        self.0
            .keys()
            .filter_map(|used| if let Use::Ranges(asked) = used { Some(asked.clone()) } else { None })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_use_lasts_from_the_latest_time_that_either_side_knows() {
        let (mut stored, mut recorded) = (Usage::default(), Usage::default());
        [(1, 10), (2, 10), (3, 30)].into_iter().for_each(|(column, time)| stored.record(Use::Column(column), time));
        [(2, 40), (3, 25), (4, 5)].into_iter().for_each(|(column, time)| recorded.record(Use::Column(column), time));
        assert!(stored.merged(&recorded, 20).iter().eq([(&Use::Column(2), 40), (&Use::Column(3), 30)]));
    }
}
