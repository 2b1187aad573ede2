//! Where things are in the checkout, and how to call Cargo there.

use std::env;
use std::ffi::OsStr;
use std::fmt::Display;
use std::path::PathBuf;
use std::process::Command;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn root() -> PathBuf {
    // Cargo's answer at run time stays right when a built checkout is moved.
    let mut directory = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into()));
    directory.pop();
    directory
}

pub fn target_dir() -> PathBuf {
    let chosen = env::var_os("CARGO_TARGET_DIR").and_then(|directory| std::path::absolute(directory).ok());
    chosen.unwrap_or_else(|| root().join("target"))
}

/// Cargo with some space-separated arguments.
pub fn cargo(arguments: &str) -> Command {
    cargo_at(env::var_os("CARGO").unwrap_or("cargo".into()), arguments)
}

pub fn cargo_at(program: impl AsRef<OsStr>, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(root()).env("CARGO_TARGET_DIR", target_dir()).args(arguments.split(' '));
    command
}

/// Goes to standard error, which leaves standard output to the results.
pub fn progress(step: impl Display) {
    eprintln!("==> {step}");
}
