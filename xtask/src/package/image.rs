//! An OCI image of one layer, with `lib/` and `share/extension/`, as CloudNativePG mounts them from an image volume.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use pg_test::{CommandExt, Installation, PgConfig, Scratch};
use serde_json::{Value, json};

use super::{Contents, SUMMARY, has_tool, make_readable, trial};
use crate::workspace::VERSION;

/// Older versions have no `extension_control_path`, and so cannot use an extension outside their own directories.
const OLDEST_MAJOR: u32 = 18;

pub fn make(contents: &Contents, directory: &Path) -> Result<Option<PathBuf>> {
    if contents.major < OLDEST_MAJOR {
        return Ok(None);
    }
    let (files, layout) = (Scratch::new()?, Scratch::new()?);
    contents.lay_out(files.path(), ["lib", "share/extension", "licenses/rowcast/LICENSE"])?;
    let blobs = layout.path().join("blobs/sha256");
    fs::create_dir_all(&blobs)?;
    let add = |kind: &str, bytes: &[u8]| add_blob(&blobs, &format!("application/vnd.oci.image.{kind}"), bytes);

    archive(files.path(), &["lib", "licenses", "share"], &files.path().join("layer.tar"))?;
    let layer = add("layer.v1.tar", &fs::read(files.path().join("layer.tar"))?)?;
    let (tag, architecture) = (format!("{VERSION}-{}", contents.major), architecture());
    let needs = format!("{SUMMARY}; needs PostgreSQL {} and glibc 2.{} or later", contents.major, contents.glibc);
    let labels = json!({
        "org.opencontainers.image.title": "rowcast",
        "org.opencontainers.image.version": VERSION,
        "org.opencontainers.image.licenses": "PostgreSQL",
        "org.opencontainers.image.description": needs,
    });
    let config = json!({
        "architecture": architecture,
        "os": "linux",
        "config": { "Labels": labels },
        "rootfs": { "type": "layers", "diff_ids": [layer["digest"]] },
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": add("config.v1+json", config.to_string().as_bytes())?,
        "layers": [layer],
        "annotations": labels,
    });
    let mut entry = add("manifest.v1+json", manifest.to_string().as_bytes())?;
    entry["annotations"] = json!({ "org.opencontainers.image.ref.name": tag });
    fs::write(layout.path().join("index.json"), json!({ "schemaVersion": 2, "manifests": [entry] }).to_string())?;
    fs::write(layout.path().join("oci-layout"), json!({ "imageLayoutVersion": "1.0.0" }).to_string())?;

    let image = directory.join(format!("rowcast-{tag}-{architecture}.oci.tar"));
    archive(layout.path(), &["oci-layout", "index.json", "blobs"], &image)?;
    Ok(Some(image))
}

/// Nothing is copied into the server's own directories. It finds the files by two settings, as it does in a pod.
pub fn check(image: &Path, postgres: &PgConfig) -> Result<()> {
    if !has_tool("umoci", "umoci", "the check of the image") {
        return Ok(());
    }
    let scratch = Scratch::new()?;
    Command::new("tar").arg("-xf").arg(image).current_dir(scratch.path()).run()?;
    let (reference, volume) = (format!(".:{VERSION}-{}", postgres.major), scratch.path().join("volume"));
    let mut umoci = Command::new("umoci");
    umoci
        .args(["raw", "unpack", "--rootless", "--image", &reference])
        .arg(&volume)
        .current_dir(scratch.path())
        .read()?;
    make_readable(scratch.path())?;
    let paths = [format!("$system:{}/share", volume.display()), format!("$libdir:{}/lib", volume.display())];
    let settings = [("extension_control_path", &*paths[0]), ("dynamic_library_path", &*paths[1])];
    trial::check_estimate(&Installation::copy_of(postgres)?, &settings)
}

/// Stores the bytes under their digest, and returns their descriptor.
fn add_blob(blobs: &Path, media_type: &str, bytes: &[u8]) -> Result<Value> {
    let unnamed = blobs.join("new");
    fs::write(&unnamed, bytes)?;
    let printed = Command::new("sha256sum").arg("new").current_dir(blobs).read()?;
    let digest = printed.split(' ').next().context("sha256sum printed nothing")?;
    fs::rename(unnamed, blobs.join(digest))?;
    Ok(json!({ "mediaType": media_type, "digest": format!("sha256:{digest}"), "size": bytes.len() }))
}

fn archive(directory: &Path, names: &[&str], file: &Path) -> Result<()> {
    let options = ["--owner=0", "--group=0", "--sort=name", "--mtime=@0", "-cf"];
    Command::new("tar").args(options).arg(file).args(names).current_dir(directory).run()
}

/// Images name processors as Go does.
fn architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    }
}
