//! `cargo xtask package`: a .deb and a tarball, and proof that each way of installing works.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pg_test::{Cluster, CommandExt, Installation, PgConfig, Scratch};

use crate::extension::Extension;
use crate::postgres::{self, PostgresChoice};
use crate::system;
use crate::workspace::{self, VERSION, progress};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    postgres: PostgresChoice,
    /// Also install from each package and from a fresh clone of HEAD, and see each fix an estimate
    #[arg(long)]
    check: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let postgres = options.postgres.find()?;
    let packages = Packages::make(&Extension::build(&postgres)?, &postgres, &workspace::target_dir().join("packages"))?;
    if options.check {
        packages.check(&postgres)?;
        check_clone(&postgres)?;
    }
    for path in packages.deb.iter().chain([&packages.tarball]) {
        println!("{}", path.display());
    }
    Ok(())
}

/// The quick part of `package --check`. The packages are thrown away.
pub fn make_and_check(extension: &Extension, postgres: &PgConfig) -> Result<()> {
    let directory = Scratch::new()?;
    Packages::make(extension, postgres, directory.path())?.check(postgres)
}

struct Packages {
    /// Absent on a system without dpkg.
    deb: Option<PathBuf>,
    tarball: PathBuf,
}

impl Packages {
    fn make(extension: &Extension, postgres: &PgConfig, output_dir: &Path) -> Result<Self> {
        fs::create_dir_all(output_dir)?;
        progress("Packaging");
        let deb = if system::has_program("dpkg-deb") {
            Some(make_deb(extension, postgres.major, output_dir)?)
        } else {
            progress("Leaving out the .deb, which needs dpkg-deb");
            None
        };
        Ok(Self { deb, tarball: make_tarball(extension, postgres.major, output_dir)? })
    }

    fn check(&self, postgres: &PgConfig) -> Result<()> {
        check_install("the tarball", postgres, |target, scratch| {
            Command::new("tar")
                .arg("-xzf")
                .arg(&self.tarball)
                .arg("--strip-components=1")
                .current_dir(scratch)
                .run()?;
            Command::new(scratch.join("install.sh")).arg(&target.program).read().map(drop)
        })?;
        let Some(deb) = &self.deb else { return Ok(()) };
        check_install("the .deb", postgres, |target, scratch| {
            // Unpacked by hand, because dpkg would install into the system's Postgres.
            Command::new("dpkg-deb").arg("--extract").arg(deb).arg(scratch).run()?;
            let [library_dir, extension_dir] = debian_directories(scratch, postgres.major);
            for (from, to) in [(library_dir, target.library_dir.clone()), (extension_dir, target.extension_dir())] {
                Command::new("cp").arg("-Rp").arg(from.join(".")).arg(to).run()?;
            }
            Ok(())
        })
    }
}

fn make_deb(extension: &Extension, major: u32, output_dir: &Path) -> Result<PathBuf> {
    let stage = Scratch::new()?;
    let name = format!("postgresql-{major}-rowcast");
    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let [library_dir, extension_dir] = debian_directories(stage.path(), major);
    extension.copy_to(&library_dir, &extension_dir)?;

    let documents = stage.path().join("usr/share/doc").join(&name);
    fs::create_dir_all(&documents)?;
    fs::copy(workspace::root().join("LICENSE"), documents.join("copyright"))?;

    let oldest_minor = postgres::oldest_minor(major)?;
    // The library needs no newer C library than the one it was linked with.
    let libc = Command::new("getconf").arg("GNU_LIBC_VERSION").read()?.replace("glibc ", "");
    let control = [
        &format!("Package: {name}"),
        &format!("Version: {VERSION}"),
        &format!("Architecture: {architecture}"),
        "Maintainer: the rowcast authors",
        &format!("Depends: postgresql-{major} (>= {major}.{oldest_minor}), libc6 (>= {libc}), libgcc-s1"),
        "Section: database",
        "Priority: optional",
        "Description: right row estimates for the PostgreSQL planner",
        " Corrects the planner's row estimates, with no patched server and nothing to",
        " declare per query or per column.",
    ];
    fs::create_dir(stage.path().join("DEBIAN"))?;
    fs::write(stage.path().join("DEBIAN/control"), control.join("\n") + "\n")?;

    let deb = output_dir.join(format!("{name}_{VERSION}_{architecture}.deb"));
    make_readable(stage.path())?;
    Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(stage.path()).arg(&deb).read()?;
    Ok(deb)
}

fn debian_directories(root: &Path, major: u32) -> [PathBuf; 2] {
    [root.join(format!("usr/lib/postgresql/{major}/lib")), root.join(format!("usr/share/postgresql/{major}/extension"))]
}

fn make_tarball(extension: &Extension, major: u32, output_dir: &Path) -> Result<PathBuf> {
    let stage = Scratch::new()?;
    let name = format!("rowcast-{VERSION}-pg{major}-linux-{}", std::env::consts::ARCH);
    let top = stage.path().join(&name);
    extension.copy_to(&top.join("lib"), &top.join("extension"))?;
    fs::copy(workspace::root().join("LICENSE"), top.join("LICENSE"))?;
    let script = include_str!("../install.sh")
        .replace("@MAJOR@", &major.to_string())
        .replace("@OLDEST_MINOR@", &postgres::oldest_minor(major)?.to_string());
    fs::write(top.join("install.sh"), script)?;
    fs::set_permissions(top.join("install.sh"), Permissions::from_mode(0o755))?;

    let tarball = output_dir.join(format!("{name}.tar.gz"));
    make_readable(stage.path())?;
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "-czf"]).arg(&tarball).arg(name).current_dir(stage.path()).run()?;
    Ok(tarball)
}

/// Keeps the builder's umask out of the package.
fn make_readable(directory: &Path) -> Result<()> {
    Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(directory).run()
}

/// Slow, because the clone builds from nothing.
fn check_clone(postgres: &PgConfig) -> Result<()> {
    system::require_program("git", "git")?;
    check_install("a clone", postgres, |target, scratch| {
        let url = format!("file://{}", workspace::root().display());
        Command::new("git").args(["clone", "--quiet", &url]).arg(scratch).run()?;
        let mut install = workspace::cargo("xtask install --pg-config");
        install.arg(&target.program).current_dir(scratch).env_remove("CARGO_TARGET_DIR").run()
    })
}

/// Has `install` put rowcast into a private copy of `postgres`, given an empty directory to work in.
fn check_install(
    source: &str,
    postgres: &PgConfig,
    install: impl FnOnce(&PgConfig, &Path) -> Result<()>,
) -> Result<()> {
    progress(format!("Installing from {source}"));
    let installation = Installation::copy_of(postgres)?;
    install(installation.config(), Scratch::new()?.path())
        .and_then(|()| check_estimate(&installation))
        .with_context(|| format!("rowcast does not work when installed from {source}"))
}

fn check_estimate(installation: &Installation) -> Result<()> {
    const QUERY: &str = "SELECT * FROM ticket WHERE queue IN (7, 8) AND queue = 7";
    let cluster = Cluster::start(installation, &[])?;
    let mut session = cluster.connect("postgres")?;
    session
        .execute("CREATE TABLE ticket AS SELECT g % 50 AS queue FROM generate_series(1, 10000) g; ANALYZE ticket")?;
    let before = session.q_error(QUERY)?;
    session.execute("CREATE EXTENSION rowcast")?;
    let after = session.q_error(QUERY)?;
    ensure!(before > 10.0 && after < 1.1, "CREATE EXTENSION took a q-error of {before:.1} to {after:.1}");
    Ok(())
}
