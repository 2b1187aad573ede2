//! The files, with a script that puts them into any Postgres of their version.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use pg_test::{CommandExt, PgConfig, Scratch};

use super::{Contents, trial};
use crate::workspace::VERSION;

/// Puts what the tarball holds into `directory`.
pub fn lay_out(contents: &Contents, directory: &Path) -> Result<()> {
    contents.lay_out(directory, ["lib", "extension", "LICENSE"])?;
    fs::write(directory.join("install.sh"), contents.fill(include_str!("../../package/install.sh")))?;
    Ok(fs::set_permissions(directory.join("install.sh"), Permissions::from_mode(0o755))?)
}

pub(super) fn make(contents: &Contents, directory: &Path) -> Result<Option<PathBuf>> {
    let (stage, name) =
        (Scratch::new()?, format!("rowcast-{VERSION}-pg{}-linux-{}", contents.major, std::env::consts::ARCH));
    lay_out(contents, &stage.path().join(&name))?;
    let tarball = directory.join(format!("{name}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "-czf"]).arg(&tarball).arg(name).current_dir(stage.path()).run()?;
    Ok(Some(tarball))
}

pub(super) fn check(tarball: &Path, postgres: &PgConfig) -> Result<()> {
    trial::check_install(postgres, |target, scratch| {
        Command::new("tar").arg("-xzf").arg(tarball).arg("--strip-components=1").current_dir(scratch).run()?;
        Command::new(scratch.join("install.sh")).arg(&target.program).read().map(drop)
    })
}
