//! Private copies of a Postgres installation, so that trying rowcast needs no root and changes nothing.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::{CommandExt, Scratch};

/// What a `pg_config` program says of its installation.
#[derive(Clone, Debug)]
pub struct PgConfig {
    pub program: PathBuf,
    pub major: u32,
    pub minor: u32,
    pub bin_dir: PathBuf,
    pub library_dir: PathBuf,
    pub share_dir: PathBuf,
    pub header_dir: PathBuf,
}

impl PgConfig {
    pub fn read(program: impl Into<PathBuf>) -> Result<Self> {
        let program = program.into();
        let questions = ["--version", "--bindir", "--pkglibdir", "--sharedir", "--includedir-server"];
        let answers = Command::new(&program).args(questions).read()?;
        let unreadable = || format!("\"{}\" does not answer like pg_config", program.display());
        let [version, bin_dir, library_dir, share_dir, header_dir] =
            <[&str; 5]>::try_from(answers.lines().collect::<Vec<_>>()).ok().with_context(unreadable)?;
        let (major, minor) = parse_version(version).with_context(unreadable)?;
        Ok(Self {
            major,
            minor,
            bin_dir: bin_dir.into(),
            library_dir: library_dir.into(),
            share_dir: share_dir.into(),
            header_dir: header_dir.into(),
            program,
        })
    }

    pub fn extension_dir(&self) -> PathBuf {
        self.share_dir.join("extension")
    }

    pub fn conda_environment(&self) -> Option<&Path> {
        self.bin_dir.parent().filter(|prefix| prefix.join("conda-meta").is_dir())
    }
}

/// A Postgres installation that may be written to, and that an unprivileged user can run.
#[derive(Clone)]
pub struct Installation {
    config: PgConfig,
    /// Held by every clone, so that the files outlive the clusters made from them.
    _files: Option<Arc<Scratch>>,
}

impl Installation {
    /// The environment variable with the `pg_config` of the installation under test.
    pub const UNDER_TEST: &str = "ROWCAST_TEST_PG_CONFIG";
    /// The environment variable with the `pg_config` of the installation to upgrade from.
    pub const OLDER: &str = "ROWCAST_TEST_OLDER_PG_CONFIG";
    /// The environment variable with a directory that has one for each released commit, with its `lib` and `extension` for that version.
    pub const RELEASES: &str = "ROWCAST_TEST_RELEASES";

    /// Copies an installation, less any rowcast that it holds.
    pub fn copy_of(source: &PgConfig) -> Result<Self> {
        let files = Scratch::new()?;
        let bin_dir = match source.conda_environment() {
            Some(environment) => clone_environment(environment, files.path())?,
            None => copy_files(source, files.path())?,
        };
        Command::new("chmod").args(["-R", "a+rX"]).arg(files.path()).read()?;

        let config = PgConfig::read(bin_dir.join("pg_config"))?;
        anyhow::ensure!(
            config.library_dir.starts_with(files.path().canonicalize()?)
                && config.share_dir.starts_with(files.path().canonicalize()?),
            "the Postgres in \"{}\" cannot be relocated",
            source.bin_dir.display()
        );
        Ok(Self { config, _files: Some(Arc::new(files)) })
    }

    /// The installation with rowcast that `cargo xtask test` prepared.
    pub fn under_test() -> Result<Self> {
        Self::from_environment(Self::UNDER_TEST)?
            .with_context(|| format!("{} is not set: run these tests with `cargo xtask test`", Self::UNDER_TEST))
    }

    /// An older version with rowcast, if the run has one, and otherwise that under test.
    pub fn older() -> Result<Self> {
        Self::from_environment(Self::OLDER)?.map_or_else(Self::under_test, Ok)
    }

    pub fn config(&self) -> &PgConfig {
        &self.config
    }

    pub fn major(&self) -> u32 {
        self.config.major
    }

    /// The environment variable that tells the tests' build what the installation under test [`Self::lacks`].
    pub const LACKS: &str = "ROWCAST_TEST_LACKS";

    /// What some tests need, and this Postgres was built or installed without.
    pub fn lacks(&self) -> Result<Vec<&'static str>> {
        const CONTRIB: [&str; 7] =
            ["auto_explain", "citext", "file_fdw", "hstore", "pg_stat_statements", "postgres_fdw", "test_decoding"];
        let has_module = |name: &str| self.config.library_dir.join(format!("{name}.so")).exists();
        let has_icu = fs::read_to_string(self.config.header_dir.join("pg_config.h"))?.contains("#define USE_ICU 1");
        let features = [
            ("contrib", CONTRIB.into_iter().all(has_module)),
            ("explain_options", self.config.header_dir.join("commands/explain_state.h").exists()),
            ("hypopg", has_module("hypopg")),
            ("icu", has_icu),
            ("neighbours", ["pg_hint_plan", "postgis-3", "timescaledb", "vector"].into_iter().all(has_module)),
            ("pgcrypto", has_module("pgcrypto")),
            ("pgvector", has_module("vector")),
        ];
        Ok(features.into_iter().filter(|(_, is_there)| !is_there).map(|(name, _)| name).collect())
    }

    fn from_environment(variable: &str) -> Result<Option<Self>> {
        let Some(program) = std::env::var_os(variable) else { return Ok(None) };
        Ok(Some(Self { config: PgConfig::read(program)?, _files: None }))
    }
}

/// Reads "PostgreSQL 15.14 (Debian ...)". A beta has no minor version, and counts as minor 0.
fn parse_version(text: &str) -> Option<(u32, u32)> {
    let leading_number = |part: &str| part.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    let version = text.strip_prefix("PostgreSQL ")?.split(' ').next()?;
    let minor = version.split_once('.').and_then(|(_, minor)| leading_number(minor));
    Some((leading_number(version)?, minor.unwrap_or(0)))
}

/// Returns the copy's directory of programs. Postgres finds its files relative to that, so each directory keeps its whole path.
fn copy_files(source: &PgConfig, root: &Path) -> Result<PathBuf> {
    let relocated = |path: &Path| root.join(path.strip_prefix("/").unwrap_or(path));

    // The programs may share /usr/bin with the rest of the system.
    let is_postgres_program =
        |name: &str| name.starts_with("pg") || ["initdb", "postgres", "psql", "vacuumdb"].contains(&name);
    copy_directory(&source.bin_dir, &relocated(&source.bin_dir), &is_postgres_program)?;
    let is_wanted = |name: &str| !name.starts_with("rowcast") && !["bitcode", "man"].contains(&name);
    for directory in [&source.library_dir, &source.share_dir].into_iter().chain(&wheel_libraries(source)) {
        copy_directory(directory, &relocated(directory), &is_wanted)?;
    }
    let headers = relocated(&source.header_dir);
    fs::create_dir_all(headers.parent().context("the header directory has no parent")?)?;
    symlink(&source.header_dir, &headers)?;
    Ok(relocated(&source.bin_dir))
}

/// Returns the clone's directory of programs. Conda writes an environment's path into them, so a copy would use the original's files.
fn clone_environment(environment: &Path, root: &Path) -> Result<PathBuf> {
    let clone = root.join("environment");
    let mut micromamba = Command::new("micromamba");
    micromamba.args(["create", "--yes", "--quiet", "--always-copy", "--clone"]).arg(environment);
    micromamba.arg("--prefix").arg(&clone).read().context("copying a Postgres from conda takes micromamba")?;
    Ok(clone.join("bin"))
}

/// A Python wheel keeps the shared libraries of PACKAGE/PREFIX/bin in PACKAGE.libs.
fn wheel_libraries(source: &PgConfig) -> Option<PathBuf> {
    Some(source.bin_dir.ancestors().nth(2)?.with_extension("libs")).filter(|directory| directory.is_dir())
}

/// Follows links, since a relative one may lead out of the copy, and skips broken ones.
fn copy_directory(from: &Path, to: &Path, is_wanted: &dyn Fn(&str) -> bool) -> Result<()> {
    fs::create_dir_all(to)?;
    fs::set_permissions(to, Permissions::from_mode(0o755))?;
    for entry in fs::read_dir(from).with_context(|| format!("could not read \"{}\"", from.display()))? {
        let name = entry?.file_name();
        let (source, target) = (from.join(&name), to.join(&name));
        if !is_wanted(&name.to_string_lossy()) {
            continue;
        }
        if source.is_dir() {
            copy_directory(&source, &target, is_wanted)?;
        } else if source.is_file() {
            fs::copy(&source, &target).with_context(|| format!("could not copy \"{}\"", source.display()))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::parse_version;

    #[test]
    fn reads_versions() {
        assert_eq!(parse_version("PostgreSQL 15.20 (Debian 15.20-0+deb12u1)"), Some((15, 20)));
        assert_eq!(parse_version("PostgreSQL 18beta2"), Some((18, 0)));
        assert_eq!(parse_version("cat (GNU coreutils) 9.1"), None);
    }
}
