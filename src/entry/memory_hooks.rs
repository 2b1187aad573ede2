//! The hooks by which the postmaster sets up shared memory, and saves feedback's at a clean shutdown.

use crate::feedback::{self, file};
use crate::pg::server::guard::{entry, survive_bugs};
use crate::pg::server::shared_memory::{CACHE, FEEDBACK};
use crate::settings;
use pgrx::pg_sys::{self, Datum};
use rowcast_core::feedback::Memory;
use rowcast_core::shared::Arena;
use std::ffi::c_int;

static mut REQUEST: pg_sys::shmem_request_hook_type = None;
static mut STARTUP: pg_sys::shmem_startup_hook_type = None;

/// Call once, while the library is being preloaded.
pub fn install() {
    // SAFETY: the postmaster has one thread, and the callbacks last as long as the process.
    unsafe {
        REQUEST = (&raw mut pg_sys::shmem_request_hook).replace(Some(request));
        STARTUP = (&raw mut pg_sys::shmem_startup_hook).replace(Some(startup));
    }
}

// SAFETY of all below: Postgres calls each from a frame of its own, and none holds anything to drop when it calls a predecessor.

unsafe extern "C-unwind" fn request() {
    unsafe {
        if let Some(previous) = REQUEST {
            previous();
        }
        entry(|| {
            FEEDBACK.request(Memory::WORDS);
            CACHE.request(settings::shared_cache_bytes() / 8);
        });
    }
}

unsafe extern "C-unwind" fn startup() {
    unsafe {
        if let Some(previous) = STARTUP {
            previous();
        }
        entry(|| {
            FEEDBACK.create(|all| all);
            CACHE.create(Arena::control_words);
            survive_bugs(|| feedback::memory().inspect(file::load));
            // The postmaster's children do not inherit this.
            pg_sys::on_shmem_exit(Some(shutdown), Datum::null());
        });
    }
}

/// After a crash the code is not 0, and the memory may be damaged.
unsafe extern "C-unwind" fn shutdown(code: c_int, _: Datum) {
    if code == 0 {
        unsafe { entry(|| _ = survive_bugs(|| feedback::memory().inspect(file::save))) };
    }
}
