//! Building the extension, and putting its files in place.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use pg_test::{CommandExt, Installation, PgConfig};
use tempfile::NamedTempFile;

use crate::postgres::missing_headers;
use crate::workspace::{self, progress};
use crate::{system, toolchain};

#[derive(Clone, Copy)]
pub enum Profile {
    Release,
    /// Less optimised, and only for tests.
    Quick,
}

impl Profile {
    fn name(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Quick => "quick",
        }
    }
}

/// A build for one major version of Postgres.
pub struct Extension {
    library: PathBuf,
    /// The checkout that has its SQL and its control file.
    source: PathBuf,
}

impl Extension {
    pub fn build(postgres: &PgConfig) -> Result<Self> {
        Self::build_with(postgres, Profile::Release)
    }

    pub fn build_with(postgres: &PgConfig, profile: Profile) -> Result<Self> {
        system::require_build_tools()?;
        progress(format!("Building rowcast for Postgres {} (the first build takes minutes)", postgres.major));
        cargo_for(postgres, profile, "build")?.run()?;
        Ok(Self {
            library: target_dir_for(postgres).join(profile.name()).join("librowcast.so"),
            source: workspace::root(),
        })
    }

    /// Builds what an earlier commit released, without optimising it.
    pub fn of_commit(commit: &str, postgres: &PgConfig) -> Result<Self> {
        let directory = workspace::target_dir().join("releases");
        let (source, library) = (directory.join(commit), directory.join(format!("{commit}-pg{}.so", postgres.major)));
        if !library.exists() {
            progress(format!("Building commit {commit} for Postgres {}", postgres.major));
            fs::create_dir_all(&source)?;
            // New times on the files keep Cargo from taking one commit's build for another's.
            let export = r#"git archive --output "$1/source.tar" "$0" && tar --touch -xf "$1/source.tar" -C "$1""#;
            Command::new("sh").args(["-c", export, commit]).arg(&source).current_dir(workspace::root()).run()?;
            let mut cargo = cargo_with(postgres, "build", "dev")?;
            cargo.current_dir(&source).env("CARGO_TARGET_DIR", &directory).run()?;
            fs::copy(directory.join("debug/librowcast.so"), &library)?;
        }
        Ok(Self { library, source })
    }

    pub fn library(&self) -> &Path {
        &self.library
    }

    pub fn install_into(&self, postgres: &PgConfig) -> Result<()> {
        self.copy_to(&postgres.library_dir, &postgres.extension_dir())
    }

    pub fn in_copy_of(&self, postgres: &PgConfig) -> Result<Installation> {
        let installation = Installation::copy_of(postgres)?;
        self.install_into(installation.config())?;
        Ok(installation)
    }

    pub fn copy_to(&self, library_dir: &Path, extension_dir: &Path) -> Result<()> {
        replace_file(&self.library, &library_dir.join("rowcast.so"), 0o755)?;
        for entry in fs::read_dir(self.source.join("sql"))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with("rowcast--") && name.ends_with(".sql") {
                replace_file(&entry.path(), &extension_dir.join(name), 0o644)?;
            }
        }
        // Last, so that the extension is on offer only once it is whole.
        replace_file(&self.source.join("rowcast.control"), &extension_dir.join("rowcast.control"), 0o644)
    }
}

/// A private copy of `postgres` with a fresh release build of rowcast in it.
pub fn private_installation(postgres: &PgConfig) -> Result<Installation> {
    Extension::build(postgres)?.in_copy_of(postgres)
}

/// Builds the libraries that only the tests load, and puts them into `installation`.
pub fn add_test_libraries(postgres: &PgConfig, profile: Profile, installation: &Installation) -> Result<()> {
    cargo_for(postgres, profile, "build --examples")?.run()?;
    ["neighbour", "steady_analyze"].into_iter().try_for_each(|name| {
        let library = target_dir_for(postgres).join(profile.name()).join(format!("examples/lib{name}.so"));
        replace_file(&library, &installation.config().library_dir.join(format!("{name}.so")), 0o755)
    })
}

/// A Cargo command on the extension. Lints take the same profile as builds, so that they share their build scripts.
pub fn cargo_for(postgres: &PgConfig, profile: Profile, command: &str) -> Result<Command> {
    cargo_with(postgres, command, profile.name())
}

fn cargo_with(postgres: &PgConfig, command: &str, profile: &str) -> Result<Command> {
    let features = format!("--no-default-features --features pg{}", postgres.major);
    let mut cargo = toolchain::cargo(&format!("{command} --profile {profile} --package rowcast {features}"))?;
    cargo.env("PGRX_PG_CONFIG_PATH", &postgres.program).env("CARGO_TARGET_DIR", target_dir_for(postgres));
    cargo.envs(missing_headers(postgres)?.map(|directory| ("C_INCLUDE_PATH", directory)));
    Ok(cargo)
}

/// One directory per version, so that switching between them rebuilds nothing.
fn target_dir_for(postgres: &PgConfig) -> PathBuf {
    workspace::target_dir().join(format!("pg{}", postgres.major))
}

/// Renames into place: writing over a library would crash every backend that has it mapped.
fn replace_file(source: &Path, target: &Path, mode: u32) -> Result<()> {
    let contents = fs::read(source).with_context(|| format!("could not read \"{}\"", source.display()))?;
    let write = || -> std::io::Result<()> {
        let directory = target.parent().unwrap_or(Path::new("."));
        fs::create_dir_all(directory)?;
        let staged = NamedTempFile::new_in(directory)?;
        fs::write(&staged, contents)?;
        staged.as_file().set_permissions(Permissions::from_mode(mode))?;
        staged.as_file().sync_all()?;
        staged.persist(target)?;
        Ok(())
    };
    write().map_err(|error| {
        let is_denied = error.kind() == std::io::ErrorKind::PermissionDenied;
        let advice = if is_denied { "; run this as root, or install what `cargo xtask package` makes" } else { "" };
        anyhow::Error::new(error).context(format!("could not write \"{}\"{advice}", target.display()))
    })
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    #[test]
    fn a_process_that_has_the_old_file_open_keeps_it() -> anyhow::Result<()> {
        let directory = tempfile::tempdir()?;
        let (source, target) = (directory.path().join("built"), directory.path().join("installed"));
        fs::write(&source, "new")?;
        fs::write(&target, "old")?;
        let opened = File::open(&target)?;
        super::replace_file(&source, &target, 0o755)?;
        assert_eq!(std::io::read_to_string(opened)?, "old");
        assert_eq!(fs::read_to_string(target)?, "new");
        Ok(())
    }
}
