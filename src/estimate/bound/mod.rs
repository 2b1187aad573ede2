//! Bounds the work of a query level, so that a short statement is spared all other evidence. The core's `effort` has the
//! limits, and the reasons for them.
//!
//! Follow `reply r JOIN agent g ON g.id = r.agent_id WHERE r.ticket_id = 42` through the files:
//!
//! | File | Step |
//! |---|---|
//! | `evidence::index` | The filter fixes the first column of an index on `reply`. |
//! | `probe` | One descent finds 3 entries for it. |
//! | `leaf` | With `reply` at hand, the join fixes a unique key of `agent`, so each reply has at most one match. |
//! | `search` | That reaches both tables within 6 rows, and no other index looks as good to Postgres. The level is short. |
//! | `stale_fanout` | Had a step rested on statistics that are older than the replies, an index would have been asked for it too. |
//!
//! It runs for every statement, so it reads clauses as they are, and builds none of the formulas of `evidence::predicate`.

mod leaf;
mod probe;
mod search;
mod stale_fanout;

pub use probe::KeyCount;

use crate::evidence::index::{Condition, ConditionSet};
use crate::pg::access::RowPosition;
use crate::pg::planning::{Index, Rel, RelId};
use rowcast_core::effort::Work;
use rustc_hash::FxHashSet;
use std::borrow::Cow;
use std::rc::Rc;

/// Exists only for a query level that is short.
pub struct Bound {
    pub work: Work,
    /// A LIMIT stops the joins. If it may not stop the scan that drives them, that is not among `scans`.
    pub is_by_limit: bool,
    /// The index by which it stops that scan, if that has filters. Another with the same order may pass over any number of rows.
    pub ordered_index: Option<Index>,
    /// The tables that only look-ups keep within the bound, each with a relation that gives it keys.
    pub looked_up: Vec<[RelId; 2]>,
    /// The tables whose filters need no sample.
    scans: Vec<BoundedScan>,
}

pub struct BoundedScan {
    pub rel: Rel,
    /// One for each filter.
    pub conditions: Rc<[Condition]>,
    /// Set if the filters give each column of this unique index one value.
    pub unique_lookup: Option<Index>,
    /// The entries of each key range that was counted, smallest first.
    pub counts: Vec<KeyCount>,
    /// The indexes by which a join could reach it too, but not within the bound. Each comes with the most rows of one look-up.
    pub unbounded_lookups: Vec<(Index, f64)>,
}

impl Bound {
    /// Whether it owes nothing to statistics, as each of `rels` has a counted range or a unique key.
    pub fn is_counted(&self, rels: &[Rel]) -> bool {
        let is_counted = |scan: &BoundedScan| scan.unique_lookup.is_some() || !scan.counts.is_empty();
        !self.is_by_limit && self.scans.len() == rels.len() && self.scans.iter().all(is_counted)
    }

    /// `None` for a relation that is to be estimated in full.
    pub fn scan_of(&self, rel: Rel) -> Option<&BoundedScan> {
        self.scans.iter().find(|scan| scan.rel == rel)
    }
}

impl BoundedScan {
    /// The rows that are in all counted ranges, and the conditions that those are sure to pass. `None` without a count.
    pub fn rows_in_all_ranges(&self) -> Option<(Cow<'_, [RowPosition]>, ConditionSet)> {
        let (smallest, others) = self.counts.split_first()?;
        let (mut rows, mut served) = (Cow::from(&smallest.rows), smallest.served);
        for other in others {
            let members: FxHashSet<RowPosition> = other.rows.iter().copied().collect();
            rows.to_mut().retain(|row| members.contains(row));
            served = served.union(other.served);
        }
        Some((rows, served))
    }
}
