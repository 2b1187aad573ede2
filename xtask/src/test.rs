//! `cargo xtask test`: the checks and builds first, then each version's server tests.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use pg_test::{CommandExt, Installation, PgConfig};

use crate::extension::{Extension, Profile};
use crate::workspace::{cargo, progress};
use crate::{extension, layers, package, postgres, system};

#[derive(clap::Args)]
pub struct Options {
    /// A major version to test, fetched if it is missing; may be repeated [default: the one on PATH, else 15]
    #[arg(long, value_name = "MAJOR")]
    pg: Vec<u32>,
    /// The pg_config of a Postgres to test
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,
    /// Run only the server tests with this in their name, and no other check
    filter: Option<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let named = options.pg_config.iter().map(|program| postgres::at(program));
    let mut versions =
        options.pg.iter().map(|major| postgres::of_version(*major)).chain(named).collect::<Result<Vec<_>>>()?;
    if versions.is_empty() {
        versions.push(postgres::any()?);
    }
    system::require_build_tools()?;

    versions.iter().try_for_each(install_hypopg_if_offered)?;
    if options.filter.is_none() {
        check_and_build(&versions)?;
    }
    for postgres in &versions {
        let profile = profile_for(postgres, &versions);
        let extension = Extension::build_with(postgres, profile)?;
        test_on_server(postgres, &extension, profile, options.filter.as_deref())?;
        if options.filter.is_none() {
            package::make_and_check(&extension, postgres)?;
        }
    }
    progress("All tests passed");
    Ok(())
}

/// A release build takes minutes to link, so only the first version is tested with one.
fn profile_for(postgres: &PgConfig, versions: &[PgConfig]) -> Profile {
    if postgres.major == versions[0].major { Profile::Release } else { Profile::Quick }
}

fn check_and_build(versions: &[PgConfig]) -> Result<()> {
    const DENY_WARNINGS: [&str; 4] = ["--all-targets", "--", "--deny", "warnings"];
    system::require_rust_component("clippy", "clippy")?;
    progress("Checking formatting");
    cargo("fmt --all --check").run()?;
    progress("Checking that imports point down");
    layers::check()?;

    let check_core = || {
        progress("Linting and testing the core and the tools");
        cargo("clippy --workspace --exclude rowcast").args(DENY_WARNINGS).run()?;
        cargo("test --package rowcast-core").run()?;
        cargo("test --package xtask").run()?;
        cargo("test --package pg_test --no-run").run()
    };
    let check_extension = |postgres: &PgConfig| {
        progress(format!("Linting and building the extension for Postgres {}", postgres.major));
        let profile = profile_for(postgres, versions);
        extension::cargo_for(postgres, profile, "clippy")?.args(DENY_WARNINGS).run()?;
        extension::cargo_for(postgres, profile, "build")?.run()
    };
    // Making the bindings and linking each keep just one core busy for minutes, so all of this runs side by side.
    std::thread::scope(|scope| {
        let builds: Vec<_> = versions.iter().map(|postgres| scope.spawn(|| check_extension(postgres))).collect();
        check_core()?;
        builds.into_iter().try_for_each(|build| build.join().map_err(|_| anyhow!("a build has panicked"))?)
    })
}

fn test_on_server(postgres: &PgConfig, extension: &Extension, profile: Profile, filter: Option<&str>) -> Result<()> {
    let installation = extension.in_copy_of(postgres)?;
    extension::add_test_libraries(postgres, profile, &installation)?;
    let older = match postgres.major {
        18 => installation_to_upgrade_from()?,
        _ => None,
    };
    progress(format!("Testing on Postgres {}.{}", postgres.major, postgres.minor));
    let mut tests = cargo("test --package pg_test");
    tests.args(filter).env(Installation::UNDER_TEST, &installation.config().program).env_remove(Installation::OLDER);
    tests.env(Installation::LACKS, installation.lacks()?.join(" "));
    // Many tests wait for a worker or a restart, so one more than there are cores can run.
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        tests.env("RUST_TEST_THREADS", (std::thread::available_parallelism()?.get() + 1).to_string());
    }
    // An error names its statement, which a backtrace would only bury. Panics keep theirs.
    tests.env("RUST_LIB_BACKTRACE", "0");
    if let Some(older) = &older {
        tests.env(Installation::OLDER, &older.config().program);
    }
    tests.run()
}

fn installation_to_upgrade_from() -> Result<Option<Installation>> {
    match postgres::of_version(15) {
        Ok(older) => extension::private_installation(&older).map(Some),
        Err(error) => {
            progress(format!("Leaving out the pg_upgrade test, which needs Postgres 15: {error:#}"));
            Ok(None)
        }
    }
}

/// The tests run rowcast beside hypopg, which only the distribution's Postgres can get.
fn install_hypopg_if_offered(postgres: &PgConfig) -> Result<()> {
    let package = format!("postgresql-{}-hypopg", postgres.major);
    let is_lacking =
        postgres.library_dir.starts_with("/usr/lib/postgresql") && !postgres.library_dir.join("hypopg.so").exists();
    if is_lacking && system::offers_package(&package) { system::install_packages(&[&package]) } else { Ok(()) }
}
