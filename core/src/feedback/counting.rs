//! Which executions of a statement have their rows counted. Counting costs a few percent, so it is done where it can teach.
//!
//! ```text
//! all intervals are narrow, and it has never run long         never
//! its last four counted runs held no surprise                 one run in eight, and after one that is much slower
//! otherwise                                                   every run
//! ```

use super::learn::{Execution, Probe};
use super::memory::{Memory, Owner};
use bytemuck::{Pod, Zeroable};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const CALM_RUNS: u8 = 4;
/// A statement stops being known as long after this many counted runs that were quick without the help of feedback.
const RUNS_TO_FORGET: u8 = 64;

/// What one execution took.
#[derive(Clone, Copy, Debug, Default)]
pub struct RunCost {
    pub microseconds: u64,
    pub buffers: u64,
}

/// What is known of a statement's earlier runs. It is one word, and a statement that falls on another's simply replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct CountingHistory {
    /// Tells this statement from others that fall on the same word.
    tag: [u8; 3],
    /// The two lowest bits are flags, and the others the magnitude of its latest counted run.
    flags: u8,
    /// A checksum of the exact keys of that run, which changes with its constants.
    digest: u16,
    calm_runs: u8,
    quick_runs: u8,
}

impl RunCost {
    #[inline]
    pub fn is_long(self) -> bool {
        self.microseconds >= 100_000
    }

    /// Planning it again would take a good part of that time.
    pub(super) fn is_quick(self) -> bool {
        self.microseconds < 10_000
    }

    pub(super) fn is_trifling(self) -> bool {
        self.magnitude() <= CountingHistory::TRIFLING_MAGNITUDE
    }

    /// The logarithm of its time, to the base 2.
    fn magnitude(self) -> u8 {
        (self.microseconds + 1).ilog2().min(31) as u8
    }

    /// It read more than a statement can whose work is bounded. Waiting for a lock makes a statement long, but not large.
    fn is_large(self) -> bool {
        self.buffers >= 20_000
    }
}

impl CountingHistory {
    /// A calm statement is counted once in this many runs.
    pub const CALM_INTERVAL: u32 = 8;
    const LONG: u8 = 1;
    const LARGE: u8 = 2;
    /// Below a quarter of a millisecond, no estimate could save more than counting costs.
    const TRIFLING_MAGNITUDE: u8 = 7;

    pub fn has_run_long(self) -> bool {
        self.flags & Self::LONG != 0
    }

    /// Whether a long run has read more buffers than a short statement can.
    pub fn has_run_large(self) -> bool {
        self.flags & Self::LARGE != 0
    }

    /// Whether a run of a plan with these probes is unlikely to teach anything.
    pub fn is_calm(self, probes: &[Probe]) -> bool {
        self.calm_runs >= CALM_RUNS && (self.magnitude() <= Self::TRIFLING_MAGNITUDE || self.digest == digest(probes))
    }

    fn magnitude(self) -> u8 {
        self.flags >> 2
    }

    fn after(mut self, cost: RunCost) -> Self {
        if cost.is_long() {
            self.flags |= Self::LONG | if cost.is_large() { Self::LARGE } else { 0 };
            self.quick_runs = 0;
        }
        self
    }
}

fn digest(probes: &[Probe]) -> u16 {
    probes.iter().fold(0, |sum, probe| sum.wrapping_add(probe.question.fingerprint.key.exact as u16))
}

impl Memory<'_> {
    #[inline]
    pub fn counting_history(&self, owner: Owner, statement: u32) -> CountingHistory {
        let (word, blank) = self.word_of(owner, statement);
        Some(bytemuck::cast::<_, CountingHistory>(word.load(Relaxed)))
            .filter(|known| known.tag == blank.tag)
            .unwrap_or(blank)
    }

    /// Says whether the run is the first of its kind that was long, or large.
    pub fn note_uncounted_run(&self, owner: Owner, statement: u32, cost: RunCost) -> bool {
        let before = self.counting_history(owner, statement);
        let mut after = before.after(cost);
        let is_news = after.flags != before.flags;
        // It took over four times as long as the latest counted run, so something may have changed.
        if is_news || cost.magnitude() > before.magnitude().max(CountingHistory::TRIFLING_MAGNITUDE) + 2 {
            after.calm_runs = 0;
        }
        if after != before {
            self.set_history(owner, statement, after);
        }
        is_news
    }

    pub(super) fn note_counted_run(&self, execution: &Execution, probes: &[Probe], is_surprising: bool) {
        let Execution { owner, statement, cost, .. } = *execution;
        let mut known = self.counting_history(owner, statement).after(cost);
        let is_quick_unaided = cost.is_quick() && !probes.iter().any(|probe| probe.uses_feedback);
        known.quick_runs = if is_quick_unaided { (known.quick_runs + 1).min(RUNS_TO_FORGET) } else { 0 };
        let flags = if known.quick_runs < RUNS_TO_FORGET {
            known.flags & (CountingHistory::LONG | CountingHistory::LARGE)
        } else {
            0
        };
        known.flags = cost.magnitude() << 2 | flags;
        known.calm_runs = if is_surprising { 0 } else { (known.calm_runs + 1).min(CALM_RUNS) };
        self.set_history(owner, statement, CountingHistory { digest: digest(probes), ..known });
    }

    /// Forgets this for all databases, whose statements cannot be told apart here. Their next runs are merely counted
    /// again.
    pub fn forget_counting_history(&self) {
        self.counting.iter().for_each(|word| word.store(0, Relaxed));
    }

    fn set_history(&self, owner: Owner, statement: u32, history: CountingHistory) {
        self.word_of(owner, statement).0.store(bytemuck::cast(history), Relaxed);
    }

    /// Every statement that is planned comes here, so this is one multiplication and no full hash.
    #[inline]
    fn word_of(&self, owner: Owner, statement: u32) -> (&AtomicU64, CountingHistory) {
        let who = owner.database.rotate_left(20) ^ owner.role.rotate_left(10) ^ owner.caller;
        let hash = (u64::from(who) << 32 | u64::from(statement ^ who)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let [_, _, tag @ .., _, _, _] = hash.to_le_bytes();
        (
            &self.counting[(hash >> 48) as usize % self.counting.len()],
            CountingHistory { tag, ..CountingHistory::zeroed() },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: Owner = Owner { database: 1, role: 10, caller: 10 };

    #[test]
    fn a_statement_is_calm_until_a_run_is_much_slower_and_long_until_many_are_quick() {
        let words: Vec<AtomicU64> = (0..Memory::WORDS).map(|_| AtomicU64::new(0)).collect();
        let (memory, taking) = (Memory::new(&words), |microseconds| RunCost { microseconds, buffers: 0 });
        let execution =
            Execution { owner: OWNER, statement: 7, query_id: 0, cost: taking(1000), minute: 0, is_first: true };
        let count = |runs| (0..runs).for_each(|_| memory.note_counted_run(&execution, &[], false));
        let known = || memory.counting_history(OWNER, 7);
        count(CALM_RUNS);
        assert!(!memory.note_uncounted_run(OWNER, 7, taking(3000)) && known().is_calm(&[]));
        assert!(!memory.note_uncounted_run(OWNER, 7, taking(9000)) && !known().is_calm(&[]));
        assert!(
            memory.note_uncounted_run(OWNER, 7, taking(200_000))
                && !memory.note_uncounted_run(OWNER, 7, taking(200_000))
        );
        assert!(!known().has_run_large() && !memory.counting_history(Owner { role: 11, ..OWNER }, 7).has_run_long());
        count(RUNS_TO_FORGET - 1);
        assert!(known().has_run_long());
        count(1);
        assert!(!known().has_run_long());
    }
}
