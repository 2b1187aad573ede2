//! Holds a server process of the test's own cluster still, so that a race between two processes always has the same winner.

use std::fs;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait_until;

/// The process goes on when this is dropped.
pub struct Suspended(Pid);

impl Suspended {
    /// Stops the process inside a system call. One that is stopped between two might hold a lock that others need.
    pub fn while_asleep(pid: i32) -> Result<Self> {
        loop {
            let process = Self(Pid::from_raw(pid));
            kill(process.0, Signal::SIGSTOP)?;
            wait_until("the process has stopped", || Ok(process.status("State:")?.starts_with('T')))?;
            // The kernel reports -1 for a process that is in no system call.
            if !fs::read_to_string(format!("/proc/{pid}/syscall"))?.starts_with("-1") {
                return Ok(process);
            }
        }
    }

    /// Whether it has been sent `SIGUSR1`, by which Postgres's processes interrupt each other.
    pub fn has_pending_signal(&self) -> Result<bool> {
        Ok(u64::from_str_radix(&self.status("ShdPnd:")?, 16)? >> (Signal::SIGUSR1 as u32 - 1) & 1 == 1)
    }

    fn status(&self, field: &str) -> Result<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0))?;
        let value = status.lines().find_map(|line| line.strip_prefix(field));
        Ok(value.with_context(|| format!("the kernel reports no {field}"))?.trim().to_owned())
    }
}

impl Drop for Suspended {
    fn drop(&mut self) {
        _ = kill(self.0, Signal::SIGCONT);
    }
}
