//! A package for the layout of Debian and of PGDG's APT repository.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use pg_test::{CommandExt, PgConfig, Scratch};

use super::{Contents, has_tool, make_readable, trial};
use crate::workspace::VERSION;

pub fn make(contents: &Contents, directory: &Path) -> Result<Option<PathBuf>> {
    if !has_tool("dpkg-deb", "dpkg", "the .deb") {
        return Ok(None);
    }
    let (stage, name) = (Scratch::new()?, format!("postgresql-{}-rowcast", contents.major));
    let [library_dir, extension_dir] = directories(contents.major);
    contents.lay_out(stage.path(), [&library_dir, &extension_dir, &format!("usr/share/doc/{name}/copyright")])?;
    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let control = contents.fill(include_str!("../../package/control")).replace("@ARCHITECTURE@", &architecture);
    fs::create_dir(stage.path().join("DEBIAN"))?;
    fs::write(stage.path().join("DEBIAN/control"), control)?;
    make_readable(stage.path())?;

    let deb = directory.join(format!("{name}_{VERSION}_{architecture}.deb"));
    Command::new("dpkg-deb").args(["--root-owner-group", "-Zgzip", "--build"]).arg(stage.path()).arg(&deb).read()?;
    Ok(Some(deb))
}

/// It is unpacked by hand, because dpkg would install into the system's Postgres.
pub fn check(deb: &Path, postgres: &PgConfig) -> Result<()> {
    trial::check_unpacked(postgres, directories(postgres.major), |scratch| {
        Command::new("dpkg-deb").arg("--extract").arg(deb).arg(scratch).run()
    })
}

fn directories(major: u32) -> [String; 2] {
    [format!("usr/lib/postgresql/{major}/lib"), format!("usr/share/postgresql/{major}/extension")]
}
