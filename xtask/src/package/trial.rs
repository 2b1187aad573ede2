//! Tries one way of installing on a private copy of Postgres.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pg_test::{Cluster, CommandExt, Installation, PRELOAD, PgConfig, Scratch, wait_until};

use crate::system;
use crate::workspace::{self, progress};

/// Slow, because the clone builds from nothing.
pub fn check_clone(postgres: &PgConfig) -> Result<()> {
    system::require_program("git", "git")?;
    progress("Installing from a clone");
    let install = |target: &PgConfig, scratch: &Path| {
        let url = format!("file://{}", workspace::root().display());
        Command::new("git").args(["clone", "--quiet", &url]).arg(scratch).run()?;
        let mut install = workspace::cargo("xtask install --pg-config");
        install.arg(&target.program).current_dir(scratch).env_remove("CARGO_TARGET_DIR").run()
    };
    check_install(postgres, install).context("rowcast does not work from a clone")
}

/// Has `unpack` fill an empty directory, in which the library and the extension's files must then be at these `places`.
pub fn check_unpacked(
    postgres: &PgConfig,
    places: [String; 2],
    unpack: impl FnOnce(&Path) -> Result<()>,
) -> Result<()> {
    check_install(postgres, |target, scratch| {
        unpack(scratch)?;
        let copy =
            |(from, to): (&String, _)| Command::new("cp").arg("-Rp").arg(scratch.join(from).join(".")).arg(to).run();
        places.iter().zip([target.library_dir.clone(), target.extension_dir()]).try_for_each(copy)
    })
}

/// Has `install` put rowcast into a private copy of `postgres`, given an empty directory to work in.
pub fn check_install(postgres: &PgConfig, install: impl FnOnce(&PgConfig, &Path) -> Result<()>) -> Result<()> {
    let installation = Installation::copy_of(postgres)?;
    install(installation.config(), Scratch::new()?.path())?;
    check_estimate(&installation, &[])
}

pub fn check_estimate(installation: &Installation, settings: &[(&str, &str)]) -> Result<()> {
    const QUERY: &str = "SELECT * FROM ticket WHERE queue IN (7, 8) AND queue = 7";
    let cluster = Cluster::start(installation, &[settings, &[PRELOAD]].concat())?;
    let mut session = cluster.connect("postgres")?;
    session
        .execute("CREATE TABLE ticket AS SELECT g % 50 AS queue FROM generate_series(1, 10000) g; ANALYZE ticket")?;
    let before = session.q_error(QUERY)?;
    session.execute("CREATE EXTENSION rowcast")?;
    let after = session.q_error(QUERY)?;
    ensure!(before > 10.0 && after < 1.1, "CREATE EXTENSION took a q-error of {before:.1} to {after:.1}");
    // The server looks for the library once more, by its name, to start the worker.
    let is_running = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type LIKE 'rowcast%')";
    wait_until("the worker runs", || session.boolean(is_running))
}
