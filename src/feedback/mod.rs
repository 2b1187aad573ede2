//! The server's side of feedback: its shared memory and file, and the plans and executions whose rows this connection counts.
//! What the counts mean is in the core's `feedback`.

pub mod choices;
pub mod file;
pub mod history;
pub mod ledger;
pub mod observations;
mod stock_estimates;
pub mod watches;
pub mod writes;

use crate::pg::Oid;
use crate::pg::access::catalog;
use crate::pg::server::{process, shared_memory};
use rowcast_core::feedback::{Memory, Owner};
use std::time::SystemTime;

/// `None` unless the library was preloaded.
#[inline]
pub fn memory() -> Option<Memory<'static>> {
    shared_memory::FEEDBACK.words().map(Memory::new)
}

#[inline]
pub fn owner() -> Owner {
    let [role, caller] = process::roles().map(Oid::to_u32);
    Owner { database: database(), role, caller }
}

/// The minutes since 1970.
pub fn minute() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() / 60)
}

/// Drops what is known of the table, and of the tables that it is a partition of.
pub fn forget_table(table: Oid) {
    if let Some(memory) = memory() {
        let tables: Vec<u32> = catalog::ancestors(table).into_iter().chain([table]).map(Oid::to_u32).collect();
        memory.forget_objects(database(), &tables);
    }
}

pub fn forget_function(function: Oid) {
    memory().inspect(|memory| memory.forget_objects(database(), &[function.to_u32()]));
}

/// What the current role has learned in this database.
pub fn forget_own() {
    memory().inspect(|memory| memory.forget_role(database(), owner().caller));
}

/// All that is known in this database. Says how many facts that were.
pub fn reset() -> usize {
    memory().inspect(Memory::forget_counting_history).map_or(0, |memory| memory.forget_databases(|it| it == database()))
}

pub fn forget_database(dropped: Oid) {
    memory().inspect(|memory| _ = memory.forget_databases(|it| it == dropped.to_u32()));
}

pub fn database() -> u32 {
    process::database().to_u32()
}
