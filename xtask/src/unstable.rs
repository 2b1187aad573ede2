//! Postgres from Debian's unstable and experimental suites, for a version or an extension that nothing else offers.
//!
//! The packages are unpacked into a directory of their own, with all the libraries that they need, and are never installed. Their
//! programs are then pointed at that directory's C library, so they run on an older system without a `chroot`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::Uid;
use pg_test::CommandExt;

use crate::system;
use crate::workspace::{self, progress};

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
const MIRROR: &str = "http://deb.debian.org/debian";

/// Fetches this version with some `extensions`, named as in `postgresql-18-pgvector`, once. Returns its `pg_config`.
pub fn postgres(major: u32, extensions: &[&str]) -> Result<PathBuf> {
    let root = root_of(major, extensions);
    let programs = root.join(format!("usr/lib/postgresql/{major}/bin"));
    if !has_postgres(major, extensions) {
        progress(format!("Downloading Postgres {major} from Debian's unstable suite into {}", root.display()));
        system::require_program("patchelf", "patchelf")?;
        if !Path::new(KEYRING).exists() {
            system::install_packages(&["debian-archive-keyring"])?;
        }
        if root.exists() {
            fs::remove_dir_all(&root)?;
        }
        fs::create_dir_all(&root)?;
        unpack_packages(major, extensions, &root)?;
        use_own_libraries(&programs, &root)?;
        name_control_files(&root.join(format!("usr/share/postgresql/{major}/extension")))?;
        Command::new("chmod").arg("a+rX").args(root.parent()).run()?;
        Command::new("chmod").args(["-R", "a+rX,ug-s"]).arg(&root).run()?;
        fs::write(root.join(system::RECEIPT), "")?;
    }
    Ok(programs.join("pg_config"))
}

pub fn has_postgres(major: u32, extensions: &[&str]) -> bool {
    root_of(major, extensions).join(system::RECEIPT).exists()
}

fn root_of(major: u32, extensions: &[&str]) -> PathBuf {
    // Root's servers run as another user, who may have no way into the checkout.
    let cache = if Uid::effective().is_root() {
        "/var/cache/rowcast".into()
    } else {
        workspace::target_dir().join("downloads")
    };
    cache.join([&[&*format!("debian-postgresql-{major}")], extensions].concat().join("+"))
}

fn unpack_packages(major: u32, extensions: &[&str], root: &Path) -> Result<()> {
    let state = tempfile::tempdir()?;
    let directory = state.path().display();
    let source = |suite| format!("deb [signed-by={KEYRING}] {MIRROR} {suite} main\n");
    fs::write(state.path().join("sources.list"), source("unstable") + &source("experimental"))?;
    // A version stays in the experimental suite until it is released. Nothing else is taken from there.
    let preference = format!("Package: src:postgresql-{major}\nPin: release a=experimental\nPin-Priority: 500\n");
    fs::write(state.path().join("preferences"), preference)?;
    fs::write(state.path().join("status"), "")?;
    for needed in ["lists/partial", "archives/partial", "preferences.d"] {
        fs::create_dir_all(state.path().join(needed))?;
    }
    let options = [
        format!("Dir::Etc={directory}"),
        format!("Dir::State={directory}"),
        format!("Dir::Cache={directory}"),
        format!("Dir::State::status={directory}/status"),
        "APT::Sandbox::User=root".into(),
        // A mirror may be a snapshot. Its signature is checked all the same.
        "Acquire::Check-Valid-Until=false".into(),
    ];
    let apt = |program: &str| {
        let mut command = Command::new(program);
        command.current_dir(state.path().join("archives")).args(options.iter().flat_map(|option| ["-o", option]));
        command
    };
    apt("apt-get").args(["update", "--error-on=any"]).read()?;

    let server = format!("postgresql-{major}");
    let mut download = apt("apt-get");
    download.args(["install", "--yes", "--download-only", "--no-install-recommends"]);
    download.arg(&server).args(extensions.iter().map(|name| format!("{server}-{name}"))).read()?;
    // The headers' package would bring a whole compiler along.
    apt("apt-get").arg("download").arg(format!("postgresql-server-dev-{major}")).read()?;

    for entry in fs::read_dir(state.path().join("archives"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|it| it == "deb") {
            Command::new("dpkg-deb").arg("--extract").arg(path).arg(root).run()?;
        }
    }
    Ok(())
}

/// A package that has `postgis-3.control` leaves it to `update-alternatives` to offer that as `postgis.control`.
fn name_control_files(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        let versioned = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".control")?.rsplit_once('-'));
        if let Some((name, _)) = versioned.filter(|(_, version)| version.parse::<u32>().is_ok()) {
            fs::copy(&path, directory.join(format!("{name}.control")))?;
        }
    }
    Ok(())
}

fn use_own_libraries(programs: &Path, root: &Path) -> Result<()> {
    let libraries = root.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
    let system_loader = Command::new("patchelf").arg("--print-interpreter").arg(programs.join("postgres")).read()?;
    let loader = libraries.join(Path::new(&system_loader).file_name().context("postgres names no loader")?);
    ensure!(loader.exists(), "the packages have no \"{}\"", loader.display());
    for entry in fs::read_dir(programs)? {
        let program = entry?.path();
        if fs::read(&program)?.starts_with(b"\x7fELF") {
            // Unlike a RUNPATH, an RPATH also serves the modules that the server loads.
            let mut patchelf = Command::new("patchelf");
            patchelf.arg("--set-interpreter").arg(&loader).args(["--force-rpath", "--set-rpath"]).arg(&libraries);
            patchelf.arg(program).run()?;
        }
    }
    Ok(())
}
