//! Keeps the worker's writes within a database's [`WalAllowance`], and stops them while vacuum cannot remove what they replace.
//!
//! A worker lives for one round, so the account is kept in a file.

use super::files::File;
use crate::pg::Oid;
use crate::pg::access::Storage;
use crate::pg::access::activity::{self, RowCounts};
use crate::pg::server::process;
use rowcast_core::summary::{Activity, WalAllowance, Work};
use serde::{Deserialize, Serialize};

/// Replaced chunks may outnumber the current ones by this many, which is 4 MB.
const MAX_EXCESS_DEAD_CHUNKS: u64 = 512;
const MAX_REMEMBERED_TABLES: usize = 64;

#[derive(Default, Serialize, Deserialize)]
pub struct Allowance {
    wal: WalAllowance,
    /// The last tables that got a summary where they had none.
    first_builds: Vec<u32>,
    /// An account that cannot be saved would never earn anything, so summaries are then built as soon as they are due.
    #[serde(skip)]
    is_unsaved: bool,
    #[serde(skip)]
    is_bloated: bool,
}

impl Allowance {
    pub fn load() -> Self {
        serde_json::from_str(&File::Allowance.read()).unwrap_or_default()
    }

    /// Call inside a transaction.
    pub fn start_round(&mut self) {
        let own_rows = Storage::counts().map_or(0, |counts| counts.written());
        self.wal.start_round(Activity {
            seconds: process::now() / 1_000_000,
            wal_position: process::wal_position(),
            written_rows: activity::rows_written_in_database().wrapping_sub(own_rows),
        });
        (self.is_bloated, self.is_unsaved) = (is_storage_bloated(), !self.save());
    }

    pub fn covers(&mut self, work: Work, bytes: u64) -> bool {
        !self.is_bloated && (self.is_unsaved || self.wal.covers(work, bytes))
    }

    /// A table's first summary does not wait. But a queue that is emptied by TRUNCATE loses its summary again and again.
    pub fn is_first_build(&self, table: Oid) -> bool {
        !self.first_builds.contains(&table.to_u32())
    }

    pub fn note_first_build(&mut self, table: Oid) {
        self.first_builds.retain(|&other| other != table.to_u32());
        self.first_builds.insert(0, table.to_u32());
        self.first_builds.truncate(MAX_REMEMBERED_TABLES);
    }

    /// Runs `write`, and pays for its WAL.
    pub fn pay_for<R>(&mut self, work: Work, write: impl FnOnce() -> R) -> R {
        let (before, result) = (process::wal_bytes_written(), write());
        self.wal.spend(work, process::wal_bytes_written() - before);
        result
    }

    pub fn save(&self) -> bool {
        File::Allowance.replace(&serde_json::to_string(self).unwrap_or_default())
    }
}

/// Whether more than half of the storage is replaced chunks, as when a long transaction holds back vacuum.
pub fn is_storage_bloated() -> bool {
    // A crash resets the count of live rows. Autovacuum goes by the recorded one, and so is sure to come before this is true.
    let live = |counts: RowCounts| counts.live.max(Storage::recorded_chunks());
    Storage::counts().is_some_and(|counts| counts.dead > live(counts) + MAX_EXCESS_DEAD_CHUNKS)
}
