//! Starts a worker in each database after each nap, and at once where an ANALYZE has asked for one.

use super::files::{File, remove_files_of_dropped_databases};
use crate::pg::Oid;
use crate::pg::access::catalog;
use crate::pg::server::process;
use crate::pg::server::worker::{self, Task};
use crate::settings;
use std::time::{Duration, Instant, SystemTime};

pub fn is_autovacuum_on() -> bool {
    process::setting(c"autovacuum") == "on"
}

/// Whether a worker would start in this database on request. It builds both models and links, so both must be wanted.
pub(super) fn takes_requests() -> bool {
    let wants_both = settings::ENABLE_MODELS.get() && settings::ENABLE_JOINS.get();
    wants_both && is_autovacuum_on() && worker::can_launch() && catalog::is_own_database_in_use()
}

/// The launcher's whole life.
pub fn launch_workers() {
    loop {
        let mut served = Served::default();
        nap(&mut served);
        _ = worker::in_transaction("removing files", remove_files_of_dropped_databases);
        if !is_autovacuum_on() {
            continue;
        }
        for database in databases_in_use() {
            served.serve_requests();
            if !launch(database, Task::Round) {
                break;
            }
        }
    }
}

/// The files of requests that a worker was started for, each with the time of its last change. One that the worker
/// leaves in place must not start another.
#[derive(Default)]
struct Served(Vec<(Oid, SystemTime)>);

impl Served {
    /// Starts one worker for each file that is new. Says whether there was any.
    fn serve_requests(&mut self) -> bool {
        let earlier = std::mem::replace(&mut self.0, File::Requests.in_all_databases());
        let new: Vec<Oid> = self.0.iter().filter(|file| !earlier.contains(file)).map(|file| file.0).collect();
        new.iter().for_each(|&database| _ = launch(database, Task::Requests));
        !new.is_empty()
    }
}

fn nap(served: &mut Served) {
    let started = Instant::now();
    // Signals end a sleep early, and one of them may have changed the setting.
    let left =
        || Duration::from_secs_f64(process::numeric_setting(c"autovacuum_naptime")).checked_sub(started.elapsed());
    loop {
        let has_waited_for_worker = served.serve_requests();
        let Some(left) = left() else { return };
        // That wait uses up the wake-up of any request that came meanwhile.
        worker::sleep(if has_waited_for_worker { Duration::ZERO } else { left + Duration::from_millis(1) });
    }
}

/// Waits until the worker is done. False if no slot was free for it.
fn launch(database: Oid, task: Task) -> bool {
    // A round can be long, so each database is looked for again when its turn comes.
    let has_slot = !databases_in_use().contains(&database) || worker::run_worker(database, task);
    if !has_slot {
        pgrx::log!("rowcast: no free background worker slot; raise max_worker_processes");
    }
    has_slot
}

fn databases_in_use() -> Vec<Oid> {
    let databases = worker::in_transaction("listing databases", catalog::databases).unwrap_or_default();
    databases.into_iter().filter(|database| database.is_in_use).map(|database| database.oid).collect()
}
