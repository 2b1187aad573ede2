//! A package for the layout of PGDG's Yum repository.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use pg_test::{CommandExt, PgConfig, Scratch};

use super::{Contents, has_tool, trial};
use crate::workspace::VERSION;

pub fn make(contents: &Contents, directory: &Path) -> Result<Option<PathBuf>> {
    if !has_tool("rpmbuild", "rpm", "the RPM") {
        return Ok(None);
    }
    let (stage, name) = (Scratch::new()?, format!("rowcast_{}", contents.major));
    let [library_dir, extension_dir] = directories(contents.major);
    let licence = format!("usr/share/licenses/{name}/LICENSE");
    contents.lay_out(&stage.path().join("SOURCES"), [&library_dir, &extension_dir, &licence])?;
    let spec = stage.path().join("rowcast.spec");
    fs::write(&spec, contents.fill(include_str!("../../package/rowcast.spec")))?;

    let file = format!("{name}-{VERSION}-1.{}.rpm", std::env::consts::ARCH);
    let macros = [
        format!("_topdir {}", stage.path().display()),
        format!("_dbpath {}/database", stage.path().display()),
        format!("_rpmdir {}", directory.display()),
        format!("_rpmfilename {file}"),
    ];
    Command::new("rpmbuild").args(macros.iter().flat_map(|it| ["--define", it])).arg("-bb").arg(spec).read()?;
    Ok(Some(directory.join(file)))
}

pub fn check(rpm: &Path, postgres: &PgConfig) -> Result<()> {
    if !has_tool("cpio", "cpio", "the check of the RPM") {
        return Ok(());
    }
    trial::check_unpacked(postgres, directories(postgres.major), |scratch| {
        let needs = Command::new("rpm")
            .arg("--dbpath")
            .arg(scratch)
            .args(["--query", "--requires", "--package"])
            .arg(rpm)
            .read()?;
        ensure!(needs.contains("glibc >= 2."), "the RPM asks for no C library:\n{needs}");
        let unpack = r#"rpm2cpio "$0" | cpio --extract --make-directories --quiet"#;
        Command::new("sh").args(["-c", unpack]).arg(rpm).current_dir(scratch).run()
    })
}

fn directories(major: u32) -> [String; 2] {
    [format!("usr/pgsql-{major}/lib"), format!("usr/pgsql-{major}/share/extension")]
}
