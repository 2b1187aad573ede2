//! `cargo xtask package`: a file for each way of installing, and proof that each works.

mod deb;
mod image;
mod pgxn;
mod rpm;
pub mod tarball;
mod trial;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pg_test::{CommandExt, PgConfig, Scratch};

use crate::extension::Extension;
use crate::postgres::{self, PostgresChoice};
use crate::workspace::{self, progress};

const SUMMARY: &str = "right row estimates for the PostgreSQL planner";
const DESCRIPTION: &str = "Corrects the planner's row estimates, with no patched server and nothing to declare.";
const MAINTAINER: &str = "the rowcast authors";
/// The minor versions of the C library in RHEL 9 and in Debian 12.
const GLIBC_OF_RHEL_9: u32 = 34;
const GLIBC_OF_DEBIAN_12: u32 = 36;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    postgres: PostgresChoice,
    /// Also install from each package and from a fresh clone of HEAD, and see each fix an estimate
    #[arg(long)]
    check: bool,
}

/// What goes into every package.
pub struct Contents<'a> {
    extension: &'a Extension,
    major: u32,
    oldest_minor: u32,
    /// The library needs glibc 2 of at least this minor version.
    glibc: u32,
}

struct Format {
    name: &'static str,
    /// Writes the package into a directory. `None` if this format has no use for the version, or this machine no tool for it.
    make: fn(&Contents, &Path) -> Result<Option<PathBuf>>,
    /// Installs it as its users would, and sees it fix an estimate.
    check: fn(&Path, &PgConfig) -> Result<()>,
    /// Installing it builds the extension from nothing, which takes minutes.
    is_source: bool,
}

const FORMATS: [Format; 5] = [
    Format { name: "the .deb", make: deb::make, check: deb::check, is_source: false },
    Format { name: "the tarball", make: tarball::make, check: tarball::check, is_source: false },
    Format { name: "the RPM", make: rpm::make, check: rpm::check, is_source: false },
    Format { name: "the image", make: image::make, check: image::check, is_source: false },
    Format { name: "the PGXN distribution", make: pgxn::make, check: pgxn::check, is_source: true },
];

pub fn run(options: &Options) -> Result<()> {
    let postgres = options.postgres.find()?;
    let (extension, directory) = (Extension::build(&postgres)?, workspace::target_dir().join("packages"));
    let packages = make_all(&extension, &postgres, &directory, |_| options.check)?;
    if options.check {
        trial::check_clone(&postgres)?;
    }
    packages.iter().for_each(|path| println!("{}", path.display()));
    Ok(())
}

/// The quick part of `package --check`. The packages are thrown away.
pub fn make_and_check(extension: &Extension, postgres: &PgConfig) -> Result<()> {
    make_all(extension, postgres, Scratch::new()?.path(), |format| !format.is_source).map(drop)
}

fn make_all(
    extension: &Extension,
    postgres: &PgConfig,
    directory: &Path,
    is_checked: impl Fn(&Format) -> bool,
) -> Result<Vec<PathBuf>> {
    let (contents, mut packages) = (Contents::of(extension, postgres)?, Vec::new());
    progress(format!("Packaging for Postgres {} and glibc 2.{} or later", contents.major, contents.glibc));
    if contents.glibc > GLIBC_OF_RHEL_9 {
        let own = minor_of_glibc(&Command::new("getconf").arg("GNU_LIBC_VERSION").read()?, "glibc 2.")?;
        ensure!(own > GLIBC_OF_DEBIAN_12, "the library calls a function that RHEL 9 lacks; `objdump -T` names it");
        progress("These packages will not run on RHEL 9. For that, make them there or on Debian 12");
    }
    fs::create_dir_all(directory)?;
    for format in &FORMATS {
        let Some(package) = (format.make)(&contents, directory)? else { continue };
        if is_checked(format) {
            progress(format!("Installing from {}", format.name));
            (format.check)(&package, postgres)
                .with_context(|| format!("rowcast does not work from {}", format.name))?;
        }
        packages.push(package);
    }
    Ok(packages)
}

impl<'a> Contents<'a> {
    pub fn of(extension: &'a Extension, postgres: &PgConfig) -> Result<Self> {
        let headers = Command::new("objdump").arg("--private-headers").arg(extension.library()).read()?;
        let (major, glibc) = (postgres.major, minor_of_glibc(&headers, "GLIBC_2.")?);
        Ok(Self { extension, major, oldest_minor: postgres::oldest_minor(major)?, glibc })
    }

    /// Puts the library, the extension's files and the licence at these three places under `root`.
    fn lay_out(&self, root: &Path, [library_dir, extension_dir, licence]: [&str; 3]) -> Result<()> {
        self.extension.copy_to(&root.join(library_dir), &root.join(extension_dir))?;
        fs::create_dir_all(root.join(licence).parent().unwrap_or(root))?;
        fs::copy(workspace::root().join("LICENSE"), root.join(licence))?;
        make_readable(root)
    }

    /// Fills in each `@NAME@` of a file in `xtask/package/`.
    fn fill(&self, template: &str) -> String {
        let values = [
            ("@VERSION@", workspace::VERSION.to_owned()),
            ("@MAJOR@", self.major.to_string()),
            ("@OLDEST_MINOR@", self.oldest_minor.to_string()),
            // A release candidate sorts before the first release, and will do as well.
            (
                "@OLDEST_RELEASE@",
                format!(
                    "{}{}",
                    self.major,
                    if self.oldest_minor > 0 { format!(".{}", self.oldest_minor) } else { "~".into() }
                ),
            ),
            ("@GLIBC_MINOR@", self.glibc.to_string()),
            ("@SUMMARY@", SUMMARY.into()),
            ("@DESCRIPTION@", DESCRIPTION.into()),
            ("@MAINTAINER@", MAINTAINER.into()),
        ];
        values.iter().fold(template.to_owned(), |text, (name, value)| text.replace(name, value))
    }
}

/// The greatest number that follows `prefix` in the text.
fn minor_of_glibc(text: &str, prefix: &str) -> Result<u32> {
    let number = |rest: &str| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    text.split(prefix).skip(1).filter_map(number).max().context("found no version of glibc")
}

/// Keeps the builder's umask out of the package.
fn make_readable(directory: &Path) -> Result<()> {
    Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(directory).run()
}

/// Whether a program is there, or could be installed. If not, it says that `what` is left out.
fn has_tool(program: &str, debian_package: &str, what: &str) -> bool {
    let outcome = crate::system::require_program(program, debian_package);
    outcome.inspect_err(|_| progress(format!("Leaving out {what}, which needs {program}"))).is_ok()
}

#[test]
fn the_newest_symbol_version_counts() {
    assert_eq!(minor_of_glibc("GLIBC_2.3.4 GLIBC_2.34\nGLIBC_2.9 GCC_4.2.0", "GLIBC_2.").unwrap(), 34);
    assert!(minor_of_glibc("musl", "GLIBC_2.").is_err());
}
