//! Running other programs, and waiting for them.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// Generous, so that a busy machine does not fail a test.
const PATIENCE: Duration = Duration::from_secs(120);

/// Ways to run a command that turn its failure into an error.
pub trait CommandExt {
    /// Runs it with its output on the terminal.
    fn run(&mut self) -> Result<()>;
    /// Runs it quietly and returns what it printed, less the final newline. An error carries all of its output.
    fn read(&mut self) -> Result<String>;
}

impl CommandExt for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("could not start `{}`", command_line(self)))?;
        ensure!(status.success(), "`{}` failed ({status})", command_line(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.output().with_context(|| format!("could not start `{}`", command_line(self)))?;
        let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        ensure!(output.status.success(), "`{}` failed ({})\n{stdout}{stderr}", command_line(self), output.status);
        Ok(stdout.trim_end().to_owned())
    }
}

/// Polls until `condition` holds; `what` completes "gave up waiting until ...".
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !condition()? {
        ensure!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep(Duration::from_millis(25));
    }
    Ok(())
}

fn command_line(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}
