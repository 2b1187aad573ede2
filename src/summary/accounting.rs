//! Counts what builds cost, for `rowcast.counters` and the log.

use crate::pg::server::{message, process, shared_memory};
use crate::settings;
use rowcast_core::feedback::{DatabaseCounters, Memory};
use std::time::Instant;

pub struct Meter {
    started: Instant,
    buffers: usize,
    wal_bytes: u64,
}

impl Meter {
    pub fn start() -> Self {
        Self { started: Instant::now(), buffers: process::buffers_used(), wal_bytes: process::wal_bytes_written() }
    }

    /// Call once something is stored. `report` says what, and is `None` for a sample of new rows, which counts as no build.
    pub fn stop(self, report: Option<&str>) {
        let (took, wal_bytes) = (self.started.elapsed(), process::wal_bytes_written() - self.wal_bytes);
        let (builds, building) = (report.is_some().into(), took.as_micros() as u64);
        if let Some(memory) = shared_memory::FEEDBACK.words().map(Memory::new) {
            memory.count(
                process::database().to_u32(),
                DatabaseCounters { builds, building, wal_bytes, ..Default::default() },
            );
        }
        if let Some(report) = report.filter(|_| settings::logs_build(took)) {
            let (milliseconds, buffers) = (took.as_millis(), process::buffers_used() - self.buffers);
            message::log(&format!(
                "built the summary of {report}; {milliseconds} ms, {buffers} buffers, {wal_bytes} bytes of WAL"
            ));
        }
    }
}
