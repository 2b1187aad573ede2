//! The tables that the worker must come back to: in its next round if one was locked, and ever later if its build keeps
//! failing.
//!
//! A worker lives for one round, so this is kept in a file, with a line for each such table.

use super::files::File;
use crate::pg::Oid;
use rustc_hash::FxHashMap;

/// The wait doubles with each failure up to 2 to this power rounds, which is four hours at the default nap.
const MAX_DOUBLINGS: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Retry {
    failures: u32,
    rounds_to_skip: u32,
}

pub struct Retries(FxHashMap<Oid, Retry>);

impl Retries {
    pub fn load() -> Self {
        let parse = |line: &str| {
            let numbers: Vec<u32> = line.split(' ').map(|word| word.parse().ok()).collect::<Option<_>>()?;
            let [table, failures, rounds_to_skip] = numbers[..] else { return None };
            Some((table.into(), Retry { failures, rounds_to_skip }))
        };
        Self(File::Retries.read().lines().filter_map(parse).collect())
    }

    /// Forgets all but `tables`, which are sorted.
    pub fn keep_only(&mut self, tables: &[Oid]) {
        self.0.retain(|table, _| tables.binary_search_by_key(&table.to_u32(), |oid| oid.to_u32()).is_ok());
    }

    pub fn tables(&self) -> Vec<Oid> {
        self.0.keys().copied().collect()
    }

    /// Whether the table sits out this round. Ask once in each round.
    pub fn skips(&mut self, table: Oid) -> bool {
        let waiting = self.0.get_mut(&table).filter(|retry| retry.rounds_to_skip > 0);
        waiting.map(|retry| retry.rounds_to_skip -= 1).is_some()
    }

    /// Counts a failure in advance, as a build that ends the process could not report one.
    pub fn expect_failure(&mut self, table: Oid) {
        let retry = self.0.entry(table).or_default();
        retry.failures = retry.failures.saturating_add(1);
        retry.rounds_to_skip = (1 << retry.failures.min(MAX_DOUBLINGS)) - 1;
        self.save();
    }

    /// Keeps the table on the list, with whatever failures it has had.
    pub fn remember(&mut self, table: Oid) {
        self.0.entry(table).or_default();
    }

    /// Tries again later for a table whose build gave way to another connection, which is no failure.
    pub fn postpone(&mut self, table: Oid) {
        self.0.insert(table, Retry::default());
    }

    pub fn is_postponed(&self, table: Oid) -> bool {
        self.0.get(&table).is_some_and(|retry| retry.failures == 0)
    }

    pub fn clear(&mut self, table: Oid) {
        self.0.remove(&table);
    }

    /// False on a full disk, where the worker merely tries again sooner.
    pub fn save(&self) -> bool {
        let line = |(table, retry): (&Oid, &Retry)| {
            format!("{} {} {}\n", table.to_u32(), retry.failures, retry.rounds_to_skip)
        };
        File::Retries.replace(&self.0.iter().map(line).collect::<String>())
    }
}
