//! The main functions of the background processes, which Postgres finds by their names.

use crate::pg::Oid;
use crate::pg::server::worker;
use crate::summary::{launcher, refresh};
use pgrx::pg_sys::Datum;

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn rowcast_launcher_main(_: Datum) {
    // SAFETY: the start of a background process.
    unsafe { worker::run(Oid::INVALID, launcher::launch_workers) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn rowcast_worker_main(database: Datum) {
    // SAFETY: the start of a background process.
    unsafe { worker::run((database.value() as u32).into(), refresh::make_round) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn rowcast_requested_worker_main(database: Datum) {
    // SAFETY: the start of a background process.
    unsafe { worker::run((database.value() as u32).into(), refresh::serve_requests) }
}
