//! The project's commands: `cargo xtask --help`.

mod bench;
mod demo;
mod extension;
mod layers;
mod package;
mod postgres;
mod sqlsmith;
mod system;
mod test;
mod toolchain;
mod unstable;
mod workspace;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::extension::Extension;
use crate::postgres::PostgresChoice;

/// Builds, tests, installs, packages and measures rowcast. Each command first installs the tools that it lacks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Show estimates with and without rowcast on a throw-away server
    Demo(PostgresChoice),
    /// Check formatting and lints, then run the core's tests and the server tests
    Test(test::Options),
    /// Make a release build and install it into a Postgres
    Install {
        /// The pg_config of that Postgres [default: the one on PATH]
        #[arg(long, value_name = "PATH")]
        pg_config: Option<PathBuf>,
        /// Only put the files into this directory, with an install.sh that needs no Rust
        #[arg(long, value_name = "DIR")]
        stage: Option<PathBuf>,
    },
    /// Make a .deb, an RPM, a tarball, a PGXN distribution and an OCI image
    Package(package::Options),
    /// Send random statements to a throw-away server, and report what only rowcast breaks
    Sqlsmith(sqlsmith::Options),
    /// Measure the figures in the manual, and print them as Markdown
    Bench(bench::Options),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Demo(postgres) => demo::run(&postgres),
        Task::Test(options) => test::run(&options),
        Task::Install { pg_config, stage } => install(pg_config, stage),
        Task::Package(options) => package::run(&options),
        Task::Sqlsmith(options) => sqlsmith::run(&options),
        Task::Bench(options) => bench::run(&options),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn install(pg_config: Option<PathBuf>, stage: Option<PathBuf>) -> Result<()> {
    let is_in_use = |directory: &PathBuf| directory.read_dir().is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!stage.as_ref().is_some_and(is_in_use), "--stage needs a new or an empty directory");
    let postgres = postgres::at(&pg_config.unwrap_or_else(|| "pg_config".into()))?;
    let extension = Extension::build(&postgres)?;
    if let Some(directory) = stage {
        return package::tarball::lay_out(&package::Contents::of(&extension, &postgres)?, &directory);
    }
    extension.install_into(&postgres)?;
    println!("Installed rowcast into Postgres {} ({}).", postgres.major, postgres.library_dir.display());
    println!("Add rowcast to shared_preload_libraries, restart the server, and run: CREATE EXTENSION rowcast;");
    Ok(())
}

#[test]
fn the_command_line_is_consistent() {
    <Task as clap::CommandFactory>::command().debug_assert();
}
