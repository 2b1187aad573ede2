//! The Rust that builds the extension. pgrx needs a newer one than these commands do, so that is fetched if it is missing.

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, bail};
use pg_test::CommandExt;

use crate::system;
use crate::workspace::{self, progress};

/// The `rust-version` of the extension's own package.
const NEEDED: (u32, u32) = (1, 96);

/// Makes sure of it, and returns the directory with its programs. `None` if the present Rust will do.
pub fn fetch() -> Result<Option<&'static PathBuf>> {
    static PROGRAMS: OnceLock<Option<PathBuf>> = OnceLock::new();
    if PROGRAMS.get().is_none() {
        _ = PROGRAMS.set(find_programs()?);
    }
    Ok(PROGRAMS.get().and_then(Option::as_ref))
}

/// [`workspace::cargo`], with a Rust that is new enough for the extension.
pub fn cargo(arguments: &str) -> Result<Command> {
    let Some(programs) = fetch()? else { return Ok(workspace::cargo(arguments)) };
    let mut cargo = workspace::cargo_at(programs.join("cargo"), arguments);
    let path = env::var_os("PATH").unwrap_or_default();
    // Cargo looks for `cargo-clippy` in its home first, unless that is on PATH, and would find the older one there.
    let home = env::var_os("CARGO_HOME").map(|home| PathBuf::from(home).join("bin"));
    let directories = [programs.clone()].into_iter().chain(env::split_paths(&path)).chain(home);
    cargo.env("PATH", env::join_paths(directories)?).env_remove("RUSTUP_TOOLCHAIN").env_remove("CARGO");
    Ok(cargo)
}

fn find_programs() -> Result<Option<PathBuf>> {
    let present = workspace::cargo("--version").read()?;
    if parse_version(&present).with_context(|| format!("could not read the version \"{present}\""))? >= NEEDED {
        return Ok(None);
    }
    let version = format!("{}.{}", NEEDED.0, NEEDED.1);
    let conda = [&*format!("rust={version}")];
    let of_rustup = || {
        let cargo = Command::new("rustup")
            .args(["which", "--toolchain", &version, "cargo"])
            .env("RUSTUP_AUTO_INSTALL", "0")
            .read();
        Some(PathBuf::from(cargo.ok()?).parent()?.to_owned())
    };
    if let Some(programs) =
        of_rustup().filter(|it| ["cargo-clippy", "rustfmt"].iter().all(|name| it.join(name).exists()))
    {
        return Ok(Some(programs));
    }
    if !system::has_conda_packages(&conda) {
        progress(format!("Installing Rust {version} beside your own, which stays the default"));
        let mut rustup = Command::new("rustup");
        rustup.args([
            "toolchain",
            "install",
            &version,
            "--no-self-update",
            "--profile=minimal",
            "--component=clippy,rustfmt",
        ]);
        match rustup.read() {
            Ok(_) => return of_rustup().context("rustup does not find what it has installed").map(Some),
            Err(_) if system::has_program("micromamba") => {}
            Err(error) => bail!(
                "the extension needs Rust {version}: install that, or rustup or micromamba to fetch it\n{error:#}"
            ),
        }
    }
    Ok(Some(system::conda_packages(&conda)?.join("bin")))
}

/// Reads "cargo 1.95.0 (f2d3ce0bd 2026-03-21)".
fn parse_version(text: &str) -> Option<(u32, u32)> {
    let mut numbers = text.strip_prefix("cargo ")?.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

#[test]
fn the_needed_version_is_the_one_that_the_extension_declares() {
    assert_eq!(parse_version("cargo 1.100.0-nightly (f2d3ce0bd 2026-03-21)"), Some((1, 100)));
    let declared = format!("rust-version = \"{}.{}\"", NEEDED.0, NEEDED.1);
    assert_eq!(
        include_str!("../../Cargo.toml").lines().find(|line| line.starts_with("rust-version")),
        Some(&*declared)
    );
}
