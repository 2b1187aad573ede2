//! What each statement's runs took, by whose plan they had, for people to read. Nothing is planned by it.
//!
//! A saving is the difference of two means that were both timed. Runs from before rowcast was turned on are the best baseline,
//! since they had all values, as the runs after them have. Without any, only a trial of Postgres's plan has timed the other side.
//!
//! ```text
//! 200 observed runs of 50 ms, and then 1,000 runs of 2 ms        48 s saved
//! 1,000 runs of 2 ms, with a plan that differs                    unknown; the plans' rows suggest 30 s
//! ```

use super::history::{Comparison, State};
use super::memory::{Memory, Owner, worth_at};
use super::slots::Label;
use bytemuck::{Pod, Zeroable};
use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

/// Who decides whose plan a statement gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Its history does.
    Auto,
    /// These two are a DBA's choices.
    Rowcast,
    Stock,
    /// It gets Postgres's plan, which is now and then compared with rowcast's.
    Observe,
}

/// Whose plan a run had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlanKind {
    /// It had Postgres's, as rowcast only observed or was told to leave it.
    Baseline,
    /// It had Postgres's, where rowcast's differs.
    Rival,
    /// It had rowcast's, where Postgres's differs.
    Changed,
    /// It had rowcast's, which had not been compared.
    Uncompared,
    Same,
}

#[derive(Clone, Copy, Debug)]
pub struct LedgerRun {
    pub owner: Owner,
    pub statement: StatementId,
    pub mode: Mode,
    pub state: State,
    /// Its rivals and its changed runs may have had values of quite different sizes.
    pub has_mixed_values: bool,
    pub plan: PlanKind,
    /// This includes planning. `estimating` is the part of it that rowcast added.
    pub microseconds: u64,
    pub estimating: u64,
    pub comparison: Option<Comparison>,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct StatementId {
    /// Postgres's own, or 0 if it computes none. Then the number of the statement's hash tells it from others.
    pub query_id: u64,
    pub number: u64,
    /// A hash that a dump and restore leave unchanged, or 0.
    pub shape: u64,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
struct Timing {
    calls: u64,
    microseconds: u64,
}

/// Each field only grows, so connections add to it without a lock.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
struct Totals {
    /// One for each [`PlanKind`].
    timings: [Timing; 5],
    estimating: u64,
    comparisons: u64,
    differences: u64,
    /// What Postgres's plan was expected to take beyond rowcast's, in the comparisons that could tell.
    expected_gains: Timing,
    mixed_runs: u64,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct StatementRecord {
    totals: Totals,
    /// The latest run's, as a position in [`Self::STATES`].
    state: u64,
    role: u64,
    pub id: StatementId,
}

/// A database's running totals, which no reset and no eviction of a statement lowers. Times are in microseconds.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct DatabaseCounters {
    pub changed_calls: u64,
    pub estimating: u64,
    pub builds: u64,
    pub building: u64,
    pub wal_bytes: u64,
}

impl Mode {
    /// Undoes `as u32`.
    pub fn from_number(number: u32) -> Self {
        [Self::Auto, Self::Rowcast, Self::Stock, Self::Observe].get(number as usize).copied().unwrap_or(Self::Auto)
    }
}

impl Timing {
    fn mean(self) -> Option<f64> {
        (self.calls > 0).then(|| self.microseconds as f64 / self.calls as f64)
    }
}

impl StatementRecord {
    pub const STATES: [&str; 5] = ["active", "resting", "reverted", "observed", "stock"];
    /// Comparing an observed statement may take this fraction of its time.
    pub const OBSERVING_FRACTION: f64 = 0.01;

    pub fn role(&self) -> u32 {
        self.role as u32
    }

    pub fn state(&self) -> &'static str {
        Self::STATES.get(self.state as usize).unwrap_or(&Self::STATES[0])
    }

    pub fn calls(&self) -> u64 {
        self.totals.timings.iter().map(|timing| timing.calls).sum()
    }

    pub fn estimating(&self) -> f64 {
        self.totals.estimating as f64
    }

    /// The runs that had another plan than Postgres's or, until rowcast is in charge, that would have had. Those that were not
    /// compared count as the others do. `None` if no run was compared.
    pub fn changed_calls(&self) -> Option<f64> {
        let Totals { comparisons, differences, .. } = self.totals;
        let unknown = self.timing(if self.live().calls > 0 { PlanKind::Uncompared } else { PlanKind::Baseline }).calls;
        let share = (comparisons > 0 || unknown == 0).then(|| differences as f64 / comparisons.max(1) as f64)?;
        Some(self.timing(PlanKind::Changed).calls as f64 + (share * unknown as f64).round())
    }

    /// The mean microseconds of a run without rowcast, and with it.
    pub fn means(&self) -> [Option<f64>; 2] {
        let [baseline, rival, changed, _, same] = self.totals.timings.map(Timing::mean);
        match baseline {
            Some(_) => [baseline, self.live().mean()],
            None if self.totals.differences == 0 => [same, self.live().mean()],
            None => [rival, changed.or(self.timing(PlanKind::Uncompared).mean())],
        }
    }

    /// In microseconds, and negative for a loss. `None` unless both sides were timed on runs that are alike.
    pub fn saved(&self) -> Option<f64> {
        let gain = || Some(self.means()[0]? - self.means()[1]?);
        let (has_baseline, Totals { comparisons, differences, .. }) =
            (self.timing(PlanKind::Baseline).calls > 0, self.totals);
        if self.live().calls == 0 {
            None
        } else if differences == 0 && (comparisons > 0 || !has_baseline) {
            // Where the plan has never changed, a difference between the means is the load's doing.
            self.changed_calls().map(|_| -self.estimating())
        } else if has_baseline {
            Some(gain()? * self.live().calls as f64)
        } else {
            Some(gain().filter(|_| self.totals.mixed_runs == 0)? * self.changed_calls()?)
        }
    }

    /// What rowcast's rows say that the changed runs save, or would. `None` if the plans could not be set against each other.
    pub fn estimated_saving(&self) -> Option<f64> {
        // Rows are a rough guide to time, and no plan saves more than Postgres's has taken.
        let runs = if self.live().calls > 0 { self.live().calls } else { self.calls() };
        let most = self.timing(PlanKind::Baseline).mean().map_or(f64::INFINITY, |mean| mean * runs as f64);
        Some((self.totals.expected_gains.mean()? * self.changed_calls()?).min(most))
    }

    /// Whether a statement whose history does not decide that is to be planned both ways.
    pub fn is_due_for_comparison(&self) -> bool {
        let all: u64 = self.totals.timings.iter().map(|timing| timing.microseconds).sum();
        self.totals.comparisons == 0 || self.estimating() <= Self::OBSERVING_FRACTION * all as f64
    }

    fn timing(&self, kind: PlanKind) -> Timing {
        self.totals.timings[kind as usize]
    }

    /// All runs for which rowcast was in charge.
    fn live(&self) -> Timing {
        let add = |sum: Timing, it: &Timing| Timing {
            calls: sum.calls + it.calls,
            microseconds: sum.microseconds + it.microseconds,
        };
        self.totals.timings[PlanKind::Baseline as usize + 1..].iter().fold(Timing::default(), add)
    }
}

impl LedgerRun {
    fn totals(&self) -> Totals {
        let mut totals =
            Totals { estimating: self.estimating, mixed_runs: self.has_mixed_values.into(), ..Totals::default() };
        totals.timings[self.plan as usize] = Timing { calls: 1, microseconds: self.microseconds };
        if let Some(Comparison { is_same, risk, .. }) = self.comparison {
            (totals.comparisons, totals.differences) = (1, (!is_same).into());
            if !is_same && risk.is_finite() {
                totals.expected_gains = Timing { calls: 1, microseconds: risk as u64 };
            }
        }
        totals
    }

    fn state(&self) -> u64 {
        match self.mode {
            Mode::Auto | Mode::Rowcast => self.state as u64,
            Mode::Observe => 3,
            Mode::Stock => 4,
        }
    }
}

/// As in `pg_stat_statements`, a statement belongs to the role whose privileges apply, whoever has called it.
fn key_of(owner: Owner, statement: StatementId) -> (Owner, u64) {
    let owner = Owner { caller: owner.role, ..owner };
    (owner, owner.key(if statement.query_id == 0 { statement.number } else { statement.query_id }))
}

impl Memory<'_> {
    #[inline]
    pub fn record_run(&self, run: &LedgerRun, minute: impl Fn() -> u64) {
        /// A statement's place in the table is renewed once in so many runs, which saves a look at the clock.
        const RENEWAL_INTERVAL: u64 = 16;
        let ((owner, key), totals) = (key_of(run.owner, run.statement), run.totals());
        match self.ledger.words_of(key) {
            Some(words) => {
                let (state, calls) = (&words[offset_of!(StatementRecord, state) / 8], &words[2 * run.plan as usize]);
                if state.load(Relaxed) != run.state() {
                    state.store(run.state(), Relaxed);
                }
                if calls.load(Relaxed) % RENEWAL_INTERVAL == 1 {
                    self.ledger.raise_worth(key, worth_at(minute(), true));
                }
                self.ledger.add(words, &totals);
            }
            None => self.ledger.update(key, |known| {
                let record = StatementRecord { totals, state: run.state(), role: owner.role.into(), id: run.statement };
                let label = Label { owner: owner.word(), worth: minute(), sources: Default::default() };
                known.is_none().then_some((record, label))
            }),
        }
        if run.estimating > 0 || run.plan == PlanKind::Changed {
            let changed_calls = (run.plan == PlanKind::Changed).into();
            self.count(
                owner.database,
                DatabaseCounters { changed_calls, estimating: run.estimating, ..Default::default() },
            );
        }
    }

    pub fn record_of(&self, owner: Owner, statement: StatementId) -> Option<StatementRecord> {
        self.ledger.get(key_of(owner, statement).1)
    }

    pub fn records(&self, database: u32) -> Vec<StatementRecord> {
        self.ledger.entries(|label| label.database() == database)
    }

    pub fn count(&self, database: u32, more: DatabaseCounters) {
        match self.counters.words_of(database.into()) {
            Some(words) => self.counters.add(words, &more),
            None => self.counters.update(database.into(), |known| {
                let label = Label { owner: u64::from(database) << 32, worth: 0, sources: Default::default() };
                known.is_none().then_some((more, label))
            }),
        }
    }

    pub fn counters_of(&self, database: u32) -> DatabaseCounters {
        self.counters.get(database.into()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::PlanKind::{Baseline, Changed, Rival, Same, Uncompared};
    use super::*;
    use std::sync::atomic::AtomicU64;

    const OWNER: Owner = Owner { database: 1, role: 2, caller: 3 };
    const ID: StatementId = StatementId { query_id: 7, number: 0, shape: 0 };

    /// Each element is so many runs of a kind, their time, and whether a comparison found the same plan.
    fn record(runs: &[(usize, PlanKind, u64, Option<bool>)]) -> StatementRecord {
        let words: Vec<_> = (0..Memory::WORDS).map(|_| AtomicU64::new(0)).collect();
        let memory = Memory::new(&words);
        for &(count, plan, microseconds, is_same) in runs {
            let comparison =
                is_same.map(|is_same| Comparison { is_same, risk: 300.0, overhead: 0.0, custom_costs: None });
            let (mode, estimating) =
                (if plan == Baseline { Mode::Observe } else { Mode::Auto }, u64::from(plan != Baseline));
            let state = State::Active;
            let run = LedgerRun {
                owner: OWNER,
                statement: ID,
                mode,
                state,
                has_mixed_values: false,
                plan,
                microseconds,
                estimating,
                comparison,
            };
            (0..count).for_each(|_| memory.record_run(&run, || 0));
        }
        memory.record_of(Owner { caller: 9, ..OWNER }, ID).unwrap()
    }

    #[test]
    fn observed_runs_show_what_would_change_and_are_the_baseline_afterwards() {
        let observed = [(1, Baseline, 500, Some(false)), (1, Baseline, 500, Some(true)), (98, Baseline, 500, None)];
        let before = record(&observed);
        assert_eq!((before.state(), before.changed_calls(), before.saved()), ("observed", Some(50.0), None));
        assert_eq!((before.means(), before.estimated_saving()), ([Some(500.0), None], Some(15_000.0)));
        let after = record(&[&observed[..], &[(10, Changed, 100, None), (10, Same, 300, None)]].concat());
        assert_eq!((after.state(), after.calls(), after.changed_calls()), ("active", 120, Some(10.0)));
        assert_eq!((after.means(), after.saved()), ([Some(500.0), Some(200.0)], Some(6000.0)));
    }

    #[test]
    fn a_saving_is_unknown_until_both_plans_have_run() {
        assert_eq!([record(&[(2, Uncompared, 100, None)])].map(|it| (it.changed_calls(), it.saved())), [(None, None)]);
        let changed = [(2, Uncompared, 900, None), (8, Changed, 100, Some(false))];
        assert_eq!([record(&changed)].map(|it| (it.changed_calls(), it.saved())), [(Some(10.0), None)]);
        assert_eq!(record(&[&changed[..], &[(3, Rival, 60, None)]].concat()).saved(), Some(-400.0));
    }

    #[test]
    fn a_statement_whose_plan_never_differs_has_lost_its_estimating() {
        assert_eq!(record(&[(2, Uncompared, 900, None), (4, Same, 100, Some(true))]).saved(), Some(-6.0));
    }
}
