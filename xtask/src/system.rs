//! Getting what the machine lacks: system packages, Rust components, and conda and Python packages.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nix::unistd::Uid;
use pg_test::CommandExt;

use crate::workspace::{self, progress};

/// An environment cannot be moved into place, so this file tells a whole one from an interrupted download.
pub const RECEIPT: &str = ".complete";

/// Makes sure of what pgrx needs to generate its bindings.
pub fn require_build_tools() -> Result<()> {
    let mut missing = Vec::new();
    if !has_program("cc") {
        missing.push("build-essential");
    }
    if !has_libclang() {
        missing.push("libclang-dev");
    }
    install_packages(&missing)?;
    require_rust_component("rustfmt", "fmt")
}

pub fn require_rust_component(component: &str, cargo_command: &str) -> Result<()> {
    if workspace::cargo(cargo_command).arg("--version").read().is_ok() {
        return Ok(());
    }
    progress(format!("Installing {component}"));
    let mut rustup = Command::new("rustup");
    rustup.args(["component", "add", component]).run().with_context(|| format!("install {component}, and try again"))
}

pub fn require_program(program: &str, debian_package: &str) -> Result<()> {
    if has_program(program) { Ok(()) } else { install_packages(&[debian_package]) }
}

/// Installs Debian packages, as root or through sudo. On other systems the error names them.
pub fn install_packages(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    ensure!(is_debian(), "install your system's equivalents of these Debian packages, and try again: {names}");
    progress(format!("Installing {names}"));
    refresh_package_lists()
        .and_then(|()| apt_get().args(["install", "--yes", "--no-install-recommends"]).args(packages).run())
        .with_context(|| format!("could not install packages; as root, run: apt-get install {names}"))
}

/// Whether this is a Debian-like system whose sources have the package.
pub fn offers_package(package: &str) -> bool {
    let is_listed = || Command::new("apt-cache").args(["show", package]).read().is_ok_and(|text| !text.is_empty());
    is_debian() && (is_listed() || (refresh_package_lists().is_ok() && is_listed()))
}

/// Installs packages of conda-forge, each given as `name` or `name=version`, once. Returns their environment.
pub fn conda_packages(requirements: &[&str]) -> Result<PathBuf> {
    let environment = conda_environment(requirements);
    if !has_conda_packages(requirements) {
        progress(format!("Downloading {}", requirements.join(", ")));
        if environment.exists() {
            fs::remove_dir_all(&environment)?;
        }
        let mut micromamba = Command::new("micromamba");
        micromamba
            .args(["create", "--yes", "--quiet", "--override-channels", "--channel", "conda-forge"])
            .args(requirements);
        micromamba.arg("--prefix").arg(&environment).read()?;
        fs::write(environment.join(RECEIPT), "")?;
    }
    Ok(environment)
}

pub fn has_conda_packages(requirements: &[&str]) -> bool {
    conda_environment(requirements).join(RECEIPT).exists()
}

fn conda_environment(requirements: &[&str]) -> PathBuf {
    workspace::target_dir().join("downloads").join(requirements.join("+").replace('=', "-"))
}

/// Unpacks Python packages, each given as `name==version`, once. Returns the directory that holds them.
pub fn python_packages(requirements: &[&str]) -> Result<PathBuf> {
    let downloads = workspace::target_dir().join("downloads");
    let directory = downloads.join(requirements.join("+").replace("==", "-"));
    if directory.exists() {
        return Ok(directory);
    }
    if Command::new("python3").args(["-m", "pip", "--version"]).read().is_err() {
        install_packages(&["python3-pip"])?;
    }
    progress(format!("Downloading {}", requirements.join(", ")));
    fs::create_dir_all(&downloads)?;
    // An interrupted download must not pass for a whole one.
    let partial = tempfile::tempdir_in(&downloads)?;
    let unpacked = partial.path().join("packages");
    let mut pip = Command::new("python3");
    pip.args(["-m", "pip", "install", "--no-deps", "--no-compile", "--target"]).arg(&unpacked).args(requirements);
    pip.read()?;
    fs::rename(unpacked, &directory)?;
    Ok(directory)
}

pub fn has_program(program: &str) -> bool {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|directory| directory.join(program).is_file())
}

fn has_libclang() -> bool {
    let lists_libclang = |ldconfig| Command::new(ldconfig).arg("-p").read().is_ok_and(|text| text.contains("libclang"));
    // Debian ships the library apart from the built-in headers that it needs.
    let has_headers = || {
        let status = Command::new("dpkg-query").args(["-W", "-f=${db:Status-Status}\n", "libclang-*dev"]).read();
        status.is_ok_and(|lines| lines.lines().any(|line| line == "installed"))
    };
    env::var_os("LIBCLANG_PATH").is_some()
        || (["ldconfig", "/sbin/ldconfig"].into_iter().any(lists_libclang) && (!is_debian() || has_headers()))
}

pub fn is_debian() -> bool {
    Path::new("/etc/debian_version").exists()
}

fn refresh_package_lists() -> Result<()> {
    apt_get().arg("update").run()
}

fn apt_get() -> Command {
    let mut command = Command::new(if Uid::effective().is_root() { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]);
    command
}
