//! Which executions of a statement have their rows counted. Counting costs a few percent, so it is done where it can teach.
//!
//! ```text
//! all intervals are narrow, and it has never run long         never
//! its last four counted runs held no surprise                 one run in eight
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
pub struct Effort {
    pub microseconds: u64,
    pub buffers: u64,
}

/// What is known of a statement's earlier runs. It is one word, and a statement that falls on another's simply replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Attention {
    /// Tells this statement from others that fall on the same word.
    tag: [u8; 3],
    flags: u8,
    /// Of the topics of its latest counted run, and so of its constants.
    digest: u16,
    calm_runs: u8,
    quick_runs: u8,
}

impl Effort {
    #[inline]
    pub fn is_long(self) -> bool {
        self.microseconds >= 100_000
    }

    /// Planning it again would take a good part of that time.
    pub(super) fn is_quick(self) -> bool {
        self.microseconds < 10_000
    }

    /// No estimate could have saved it more than counting costs.
    fn is_trifling(self) -> bool {
        self.microseconds < 200
    }

    /// It read more than a statement can whose work is bounded. Waiting for a lock makes a statement long, but not large.
    fn is_large(self) -> bool {
        self.buffers >= 20_000
    }
}

impl Attention {
    /// A calm statement is counted once in this many runs.
    pub const CALM_INTERVAL: u32 = 8;
    const LONG: u8 = 1;
    const LARGE: u8 = 2;
    const TRIFLING: u8 = 4;

    pub fn has_run_long(self) -> bool {
        self.flags & Self::LONG != 0
    }

    /// Whether a bound on its work has been seen to be wrong, if it had one.
    pub fn has_run_large(self) -> bool {
        self.flags & Self::LARGE != 0
    }

    /// Whether a run of a plan with these probes is unlikely to teach anything.
    pub fn is_calm(self, probes: &[Probe]) -> bool {
        self.calm_runs >= CALM_RUNS && (self.flags & Self::TRIFLING != 0 || self.digest == digest(probes))
    }

    fn after(mut self, effort: Effort) -> Self {
        if effort.is_long() {
            self.flags |= Self::LONG | if effort.is_large() { Self::LARGE } else { 0 };
            self.quick_runs = 0;
        }
        self
    }
}

fn digest(probes: &[Probe]) -> u16 {
    probes.iter().fold(0, |sum, probe| sum.wrapping_add(probe.question.topic.key.exact as u16))
}

impl Memory<'_> {
    #[inline]
    pub fn attention(&self, owner: Owner, statement: u32) -> Attention {
        let (word, blank) = self.word_of(owner, statement);
        Some(bytemuck::cast::<_, Attention>(word.load(Relaxed))).filter(|known| known.tag == blank.tag).unwrap_or(blank)
    }

    /// For a long run whose rows were not counted. Says whether that is news for the statement's next plan.
    pub fn note_long_run(&self, owner: Owner, statement: u32, effort: Effort) -> bool {
        let before = self.attention(owner, statement);
        let after = before.after(effort);
        // A statement that is always long, and always as foreseen, stays calm.
        let is_news = after.flags != before.flags || before.flags & Attention::TRIFLING != 0;
        let calm_runs = if is_news { 0 } else { after.calm_runs };
        self.set_attention(owner, statement, Attention { calm_runs, ..after });
        is_news
    }

    pub(super) fn note_counted_run(&self, execution: &Execution, probes: &[Probe], is_surprising: bool) {
        let Execution { owner, statement, effort, .. } = *execution;
        let mut known = self.attention(owner, statement).after(effort);
        let is_quick_unaided = effort.is_quick() && !probes.iter().any(|probe| probe.is_taught);
        known.quick_runs = if is_quick_unaided { (known.quick_runs + 1).min(RUNS_TO_FORGET) } else { 0 };
        known.flags &= if known.quick_runs < RUNS_TO_FORGET { !Attention::TRIFLING } else { 0 };
        known.flags |= if effort.is_trifling() { Attention::TRIFLING } else { 0 };
        known.calm_runs = if is_surprising { 0 } else { (known.calm_runs + 1).min(CALM_RUNS) };
        self.set_attention(owner, statement, Attention { digest: digest(probes), ..known });
    }

    /// Of all databases, whose statements cannot be told apart here. Their next runs are merely counted again.
    pub fn forget_attention(&self) {
        self.statements.iter().for_each(|word| word.store(0, Relaxed));
    }

    fn set_attention(&self, owner: Owner, statement: u32, attention: Attention) {
        self.word_of(owner, statement).0.store(bytemuck::cast(attention), Relaxed);
    }

    /// Every statement that is planned comes here, so this is one multiplication and no full hash.
    #[inline]
    fn word_of(&self, owner: Owner, statement: u32) -> (&AtomicU64, Attention) {
        let who = owner.database.rotate_left(20) ^ owner.role.rotate_left(10) ^ owner.caller;
        let hash = (u64::from(who) << 32 | u64::from(statement ^ who)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let [_, _, tag @ .., _, _, _] = hash.to_le_bytes();
        (&self.statements[(hash >> 48) as usize % self.statements.len()], Attention { tag, ..Attention::zeroed() })
    }
}
