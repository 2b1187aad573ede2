//! Keeps the worker from spending each round on a table whose build keeps failing.
//!
//! A worker lives for one round, so this is kept in a file, with a line for each such table.

use super::files::File;
use crate::pg::Oid;
use rustc_hash::FxHashMap;

/// The wait doubles with each failure up to 2 to this power rounds, which is four hours at the default nap.
const MOST_DOUBLINGS: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Retry {
    failures: u32,
    rounds_to_skip: u32,
}

pub struct Retries(FxHashMap<Oid, Retry>);

impl Retries {
    /// Forgets all but `tables`, which are sorted.
    pub fn load(tables: &[Oid]) -> Self {
        let parse = |line: &str| {
            let numbers: Vec<u32> = line.split(' ').map(|word| word.parse().ok()).collect::<Option<_>>()?;
            let [table, failures, rounds_to_skip] = numbers[..] else { return None };
            tables.binary_search_by_key(&table, |oid| oid.to_u32()).ok()?;
            Some((table.into(), Retry { failures, rounds_to_skip }))
        };
        Self(File::Retries.read().lines().filter_map(parse).collect())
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
        retry.rounds_to_skip = (1 << retry.failures.min(MOST_DOUBLINGS)) - 1;
        self.save();
    }

    pub fn clear(&mut self, table: Oid) {
        self.0.remove(&table);
    }

    /// On a full disk the worker merely tries again sooner.
    pub fn save(&self) {
        let line = |(table, retry): (&Oid, &Retry)| {
            format!("{} {} {}\n", table.to_u32(), retry.failures, retry.rounds_to_skip)
        };
        _ = File::Retries.replace(&self.0.iter().map(line).collect::<String>());
    }
}
