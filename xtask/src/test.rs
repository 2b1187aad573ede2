//! `cargo xtask test`: the checks and builds first, then each version's server tests.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use pg_test::{CommandExt, Installation, PgConfig, Scratch};

use crate::extension::{Extension, Profile};
use crate::workspace::{cargo, progress};
use crate::{extension, layers, package, postgres, system, toolchain, unstable};

/// Every release must open what these commits have stored.
const RELEASED_COMMITS: [&str; 2] = ["dfa5b23", "72d2fba"];
/// Debian's unstable suite has these extensions for this version of Postgres.
const NEIGHBOURS: (u32, [&str; 5]) = (18, ["hypopg", "pg-hint-plan", "pgvector", "postgis-3", "timescaledb"]);

#[derive(clap::Args)]
pub struct Options {
    /// A major version to test, fetched if it is missing; may be repeated [default: the one on PATH, else the distribution's 15, else 18]
    #[arg(long, value_name = "MAJOR")]
    pg: Vec<u32>,
    /// The pg_config of a Postgres to test
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,
    /// Test every supported version
    #[arg(long, conflicts_with = "pg")]
    all: bool,
    /// Also lint, build and install for each supported version that is not tested
    #[arg(long, conflicts_with = "filter")]
    build_all: bool,
    /// Also build the released commits, and upgrade from them
    #[arg(long)]
    releases: bool,
    /// Test a Postgres that has TimescaleDB, PostGIS, pgvector and pg_hint_plan, from Debian's unstable suite
    #[arg(long)]
    neighbours: bool,
    /// Run only the server tests with this in their name, and no other check
    filter: Option<String>,
}

/// One build of the extension.
struct Target {
    postgres: PgConfig,
    profile: Profile,
}

pub fn run(options: &Options) -> Result<()> {
    let majors = if options.all { postgres::supported_majors() } else { options.pg.clone() };
    let named = options.pg_config.iter().map(|program| postgres::at(program));
    let with_neighbours = options.neighbours.then(|| postgres::at(&unstable::postgres(NEIGHBOURS.0, &NEIGHBOURS.1)?));
    let mut versions =
        majors.into_iter().map(postgres::of_version).chain(named).chain(with_neighbours).collect::<Result<Vec<_>>>()?;
    if versions.is_empty() {
        versions.push(postgres::any()?);
    }
    system::require_build_tools()?;
    versions.iter().for_each(install_hypopg_if_offered);

    let tested = versions.len();
    for major in postgres::supported_majors().into_iter().filter(|_| options.build_all) {
        if versions.iter().all(|postgres| postgres.major != major) {
            versions.push(postgres::of_version(major)?);
        }
    }
    // A release build takes minutes to link, so only the first version of a whole run gets one.
    let profile = |at| if at == 0 && options.filter.is_none() { Profile::Release } else { Profile::Quick };
    let targets: Vec<_> =
        versions.into_iter().enumerate().map(|(at, postgres)| Target { postgres, profile: profile(at) }).collect();
    if options.filter.is_none() {
        check_and_build(&targets)?;
    }
    for (at, target) in targets.iter().enumerate() {
        let extension = Extension::build_with(&target.postgres, target.profile)?;
        if at < tested {
            test_on_server(target, &extension, &targets, options)?;
        }
        if options.filter.is_none() {
            package::make_and_check(&extension, &target.postgres)?;
        }
    }
    progress("All tests passed");
    Ok(())
}

fn check_and_build(targets: &[Target]) -> Result<()> {
    const DENY_WARNINGS: [&str; 4] = ["--all-targets", "--", "--deny", "warnings"];
    system::require_rust_component("clippy", "clippy")?;
    progress("Checking formatting");
    cargo("fmt --all --check").run()?;
    progress("Checking that imports point down");
    layers::check()?;
    toolchain::fetch()?;

    let check_core = || {
        progress("Linting and testing the core and the tools");
        cargo("clippy --workspace --exclude rowcast").args(DENY_WARNINGS).run()?;
        cargo("test --package rowcast-core").run()?;
        cargo("test --package xtask").run()?;
        cargo("test --package pg_test --no-run").run()
    };
    let check_extension = |Target { postgres, profile }: &Target| {
        progress(format!("Linting and building the extension for Postgres {}", postgres.major));
        extension::cargo_for(postgres, *profile, "clippy")?.args(DENY_WARNINGS).run()?;
        extension::cargo_for(postgres, *profile, "build")?.run()
    };
    // Making the bindings and linking each keep just one core busy for minutes, so the first version is built beside the rest.
    std::thread::scope(|scope| {
        let builds =
            [&targets[..1], &targets[1..]].map(|part| scope.spawn(|| part.iter().try_for_each(check_extension)));
        check_core()?;
        builds.into_iter().try_for_each(|build| build.join().map_err(|_| anyhow!("a build has panicked"))?)
    })
}

fn test_on_server(target: &Target, extension: &Extension, targets: &[Target], options: &Options) -> Result<()> {
    let Target { postgres, profile } = target;
    let installation = extension.in_copy_of(postgres)?;
    extension::add_test_libraries(postgres, *profile, &installation)?;
    let mut tests = cargo("test --package pg_test");
    tests.args(&options.filter).env(Installation::UNDER_TEST, &installation.config().program);

    // `pg_upgrade` starts from the newest earlier version that is at hand, or else from this one.
    let earlier = targets.iter().filter(|other| other.postgres.major < postgres.major);
    let origin = earlier.max_by_key(|other| other.postgres.major).unwrap_or(target);
    let older = Extension::build_with(&origin.postgres, origin.profile)?.in_copy_of(&origin.postgres)?;
    tests.env(Installation::OLDER, &older.config().program);

    let (mut lacking, releases) = (installation.lacks()?, Scratch::new()?);
    ensure!(!options.releases || origin.postgres.major <= 18, "the releases need Postgres 18 or older: add --pg 18");
    for commit in RELEASED_COMMITS.into_iter().filter(|_| options.releases) {
        let directory = releases.path().join(commit);
        Extension::of_commit(commit, &origin.postgres)?
            .copy_to(&directory.join("lib"), &directory.join("extension"))?;
    }
    lacking.extend((!options.releases).then_some("releases"));
    tests.env(Installation::RELEASES, releases.path()).env(Installation::LACKS, lacking.join(" "));

    // Many tests wait for a worker or a restart, so one more than there are cores can run.
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        tests.env("RUST_TEST_THREADS", (std::thread::available_parallelism()?.get() + 1).to_string());
    }
    progress(format!("Testing on Postgres {}.{}", postgres.major, postgres.minor));
    // An error names its statement, which a backtrace would only bury. Panics keep theirs.
    tests.env("RUST_LIB_BACKTRACE", "0").run()
}

/// The tests run rowcast beside hypopg, which only the distribution's Postgres can get.
fn install_hypopg_if_offered(postgres: &PgConfig) {
    let package = format!("postgresql-{}-hypopg", postgres.major);
    let is_lacking =
        postgres.library_dir.starts_with("/usr/lib/postgresql") && !postgres.library_dir.join("hypopg.so").exists();
    if is_lacking && system::offers_package(&package) && system::install_packages(&[&package]).is_err() {
        progress("Leaving out the tests with hypopg");
    }
}
