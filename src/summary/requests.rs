//! How ANALYZE asks the worker to finish summaries at once: it adds their tables to a file, and wakes the launcher.
//!
//! A request that is lost only delays them until the next round, since each summary also says that it is unfinished.

use super::files::File;
use crate::pg::Oid;
use crate::pg::server::worker;
use std::cell::RefCell;

thread_local!(static UNSENT: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) });

/// Until the commit, the worker could neither see the summaries nor lock their tables.
pub(super) fn send_at_commit(tables: Vec<Oid>) {
    UNSENT.with_borrow_mut(|unsent| unsent.extend(tables));
}

/// Call when a transaction has committed. It raises no error.
pub fn send() {
    let tables = UNSENT.take();
    if tables.is_empty() {
        return;
    }
    let lines: Vec<String> = tables.iter().map(|table| table.to_u32().to_string()).collect();
    if File::Requests.append(&lines.join("\n")) {
        worker::wake_launcher();
    }
}

/// Call when a transaction ends in any other way.
pub fn withdraw() {
    UNSENT.take();
}

/// The tables of this database that were asked for since the last call.
pub(super) fn take() -> Vec<Oid> {
    let mut tables: Vec<u32> = File::Requests.take().lines().filter_map(|line| line.parse().ok()).collect();
    tables.sort_unstable();
    tables.dedup();
    tables.into_iter().map(Oid::from).collect()
}
