//! Temporary directories that go away however this process ends.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use nix::unistd::{Uid, User};

/// Blocks until its input closes, stops the server in the directory if one runs there, and removes the directory.
///
/// The kernel closes the pipe on Ctrl-C, on `kill -9` and for a static that is never dropped, where no destructor runs.
const JANITOR: &str = r#"
read -r _
pid_file="$1/data/postmaster.pid"
if read -r pid < "$pid_file" && kill -QUIT "$pid"; then
    for _ in $(seq 200); do [ -e "$pid_file" ] || break; sleep 0.05; done
fi
rm -rf "$1" || { sleep 1; rm -rf "$1"; }
"#;

/// A directory under the system's temporary directory.
pub struct Scratch {
    path: PathBuf,
    janitor: Child,
}

impl Scratch {
    /// A directory of ours that every user can read.
    pub fn new() -> Result<Self> {
        let path = create_directory(0o755)?;
        Self::watch(path, Command::new("sh"))
    }

    /// A directory that only the server's user can enter. A server running in its `data` is stopped with it.
    pub(crate) fn for_server() -> Result<Self> {
        let path = create_directory(0o700)?;
        if let Some(user) = server_user()? {
            chown(&path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        let mut shell = Command::new("sh");
        run_as_server_user(&mut shell)?;
        Self::watch(path, shell)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn watch(path: PathBuf, mut shell: Command) -> Result<Self> {
        let janitor = shell
            .args(["-c", JANITOR, "janitor"])
            .arg(&path)
            .current_dir("/")
            // A group of its own keeps the terminal's Ctrl-C from reaching it.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("could not start sh")?;
        Ok(Self { path, janitor })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the janitor's input first.
        let _ = self.janitor.wait();
    }
}

pub(crate) fn run_as_server_user(command: &mut Command) -> Result<()> {
    if let Some(user) = server_user()? {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    Ok(())
}

/// Postgres refuses to run as root, so root hands its servers to `nobody`.
fn server_user() -> Result<Option<User>> {
    if !Uid::effective().is_root() {
        return Ok(None);
    }
    User::from_name("nobody")?.context("Postgres cannot run as root, and there is no user \"nobody\"").map(Some)
}

fn create_directory(mode: u32) -> Result<PathBuf> {
    let path = tempfile::Builder::new().prefix("rowcast-").tempdir()?.keep();
    fs::set_permissions(&path, Permissions::from_mode(mode))?;
    Ok(path)
}
