//! The source, as the PostgreSQL Extension Network distributes it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use pg_test::{CommandExt, PgConfig, Scratch};
use serde_json::{Value, json};

use super::{Contents, DESCRIPTION, MAINTAINER, SUMMARY, has_tool, make_readable, trial};
use crate::workspace::{self, VERSION, progress};
use crate::{postgres, system};

pub fn make(_: &Contents, directory: &Path) -> Result<Option<PathBuf>> {
    let Ok(tracked) = Command::new("git").args(["ls-files", "-z"]).current_dir(workspace::root()).read() else {
        progress("Leaving out the PGXN distribution, which is made from a Git checkout");
        return Ok(None);
    };
    if !has_tool("zip", "zip", "the PGXN distribution") {
        return Ok(None);
    }
    let (stage, name) = (Scratch::new()?, format!("rowcast-{VERSION}"));
    let top = stage.path().join(&name);
    for file in tracked.split('\0').filter(|file| workspace::root().join(file).is_file()) {
        fs::create_dir_all(top.join(file).parent().unwrap_or(&top))?;
        fs::copy(workspace::root().join(file), top.join(file))?;
    }
    fs::write(top.join("Makefile"), include_str!("../../package/Makefile"))?;
    fs::write(top.join("META.json"), serde_json::to_string_pretty(&metadata()?)? + "\n")?;
    make_readable(stage.path())?;

    // It is made in the stage, as `zip` would add to an older archive.
    let file = format!("{name}.zip");
    Command::new("zip").args(["--quiet", "--recurse-paths", &file, &name]).current_dir(stage.path()).run()?;
    fs::copy(stage.path().join(&file), directory.join(&file))?;
    Ok(Some(directory.join(file)))
}

pub fn check(distribution: &Path, postgres: &PgConfig) -> Result<()> {
    system::require_program("pgxn", "pgxnclient")?;
    system::require_program("make", "make")?;
    trial::check_install(postgres, |target, _| {
        let mut pgxn = Command::new("pgxn");
        pgxn.args(["install", "--pg_config"])
            .arg(&target.program)
            .arg(distribution)
            .env_remove("CARGO_TARGET_DIR")
            .run()
    })
}

fn metadata() -> Result<Value> {
    let oldest = postgres::supported_majors()[0];
    let description = format!("{DESCRIPTION} It is built with Rust, for whichever glibc the machine has.");
    Ok(json!({
        "name": "rowcast",
        "version": VERSION,
        "abstract": SUMMARY,
        "description": description,
        "maintainer": MAINTAINER,
        "license": "postgresql",
        "provides": {
            "rowcast": { "file": "sql/rowcast--0.1.0.sql", "docfile": "README.md", "version": VERSION, "abstract": SUMMARY },
        },
        "prereqs": { "runtime": { "requires": { "PostgreSQL": format!("{oldest}.{}.0", postgres::oldest_minor(oldest)?) } } },
        "tags": ["planner", "statistics", "cardinality estimation", "performance"],
        "meta-spec": { "version": "1.0.0", "url": "https://pgxn.org/meta/spec.txt" },
    }))
}
