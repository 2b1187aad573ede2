//! How much WAL the worker may write in a database: a few percent of what that database writes itself.
//!
//! A table that is rewritten every minute would otherwise have its summary rewritten every minute, which can be far more. Work
//! that must wait loses little, since planning samples a table's changes by itself. Once the writes stop, the work that is
//! left is finite, and all of it is done.

use serde::{Deserialize, Serialize};

/// Vacuuming the replaced chunks writes a little more, which keeps the total below 5%.
const FRACTIONS: [f64; 2] = [0.02, 0.01];
/// So that a database with few writes still gets a summary of 1 MB every ten minutes or so.
const BYTES_PER_SECOND: [f64; 2] = [1536.0, 512.0];
/// The WAL is the whole cluster's. A database gets credit for at most this much of it for each row that it has written.
const MAX_WAL_PER_ROW: u64 = 2048;
/// Counts of rows come some seconds late, so one round without any allows a debt, and only two forgive it.
const MIN_QUIET_ROUNDS: u32 = 2;
/// Summaries that could not wait delay the others by no more than it takes to earn this.
const MAX_DEBT: f64 = 4e6;

#[derive(Clone, Copy)]
pub enum Work {
    Summaries,
    NewRows,
}

/// Running totals. Any of them may start again from 0.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub seconds: i64,
    pub wal_position: u64,
    /// The rows that the database has inserted, updated and deleted, but for those of the summaries.
    pub written_rows: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct WalAllowance {
    last: Option<Activity>,
    /// What the worker has written since then.
    own_bytes: u64,
    quiet_rounds: u32,
    /// One for each kind of [`Work`], so that neither starves the other.
    accounts: [Account; 2],
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Account {
    bytes: f64,
    is_saving: bool,
}

impl WalAllowance {
    pub fn start_round(&mut self, now: Activity) {
        let Some(last) = self.last.replace(now) else { return };
        let rows = now.written_rows.abs_diff(last.written_rows);
        let wal = now.wal_position.saturating_sub(last.wal_position + std::mem::take(&mut self.own_bytes));
        let (wal, seconds) = (wal.min(rows.saturating_mul(MAX_WAL_PER_ROW)), (now.seconds - last.seconds).max(0));
        self.quiet_rounds = if wal == 0 { (self.quiet_rounds + 1).min(MIN_QUIET_ROUNDS) } else { 0 };
        for (at, account) in self.accounts.iter_mut().enumerate() {
            // Credit fades unless some work is waiting for it, or a bulk load would pay for hours of waste.
            let is_fading = !std::mem::take(&mut account.is_saving) && account.bytes > 0.0;
            let kept = if is_fading { account.bytes / 2.0 } else { account.bytes };
            let earned = FRACTIONS[at] * wal as f64 + BYTES_PER_SECOND[at] * seconds as f64;
            account.bytes = if self.quiet_rounds == MIN_QUIET_ROUNDS { 0.0 } else { kept + earned };
        }
    }

    /// Whether work may start that is expected to write so many `bytes`. If not, the credit is saved up for it.
    pub fn covers(&mut self, work: Work, bytes: u64) -> bool {
        let account = &mut self.accounts[work as usize];
        let needed = if self.quiet_rounds == 0 { bytes as f64 } else { 0.0 };
        account.is_saving |= self.quiet_rounds < MIN_QUIET_ROUNDS && account.bytes < needed;
        !account.is_saving
    }

    pub fn spend(&mut self, work: Work, bytes: u64) {
        let account = &mut self.accounts[work as usize];
        account.bytes = (account.bytes - bytes as f64).max(-MAX_DEBT);
        self.own_bytes += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SUMMARY_BYTES: u64 = 1 << 20;

    /// Makes rounds of five seconds, in each of which the summary is due and the cluster writes `wal`. Counts the builds.
    fn builds(allowance: &mut WalAllowance, rounds: usize, wal: u64, rows: u64) -> usize {
        let round = |_: &usize| {
            let last = allowance.last.unwrap_or_default();
            let wal_position = last.wal_position + allowance.own_bytes + wal;
            allowance.start_round(Activity {
                seconds: last.seconds + 5,
                wal_position,
                written_rows: last.written_rows + rows,
            });
            let is_built = allowance.covers(Work::Summaries, SUMMARY_BYTES);
            allowance.spend(Work::Summaries, if is_built { SUMMARY_BYTES } else { 0 });
            is_built
        };
        (0..rounds).filter(round).count()
    }

    #[test]
    fn a_busy_database_pays_for_builds_in_proportion_to_its_wal() {
        assert_eq!(builds(&mut WalAllowance::default(), 101, 5 << 20, 20_000), 10);
        assert_eq!(builds(&mut WalAllowance::default(), 101, 100 << 20, 400_000), 100);
    }

    #[test]
    fn the_wal_of_other_databases_pays_for_nothing() {
        assert_eq!(builds(&mut WalAllowance::default(), 101, 100 << 20, 10), 0);
    }

    #[test]
    fn what_has_waited_is_done_once_the_writes_stop() {
        let mut allowance = WalAllowance::default();
        assert_eq!(builds(&mut allowance, 10, 50_000, 200), 0);
        let writes = [0, 200, 0, 200, 0, 0, 200];
        assert_eq!(writes.map(|rows| builds(&mut allowance, 1, 250 * rows, rows)), [1, 0, 0, 0, 0, 1, 0]);
    }
}
