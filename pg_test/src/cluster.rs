//! Throw-away servers.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::log::LINE_PREFIX;
use crate::scratch::run_as_server_user;
use crate::{CommandExt, Installation, LogWatch, Scratch, Session, literal, wait_until};

/// The setting that loads rowcast into every backend.
pub const PRELOAD: (&str, &str) = ("shared_preload_libraries", "rowcast");
/// Beside [`PRELOAD`], it makes Postgres's own statistics the same in every run.
pub const STEADY_ANALYZE: (&str, &str) = ("session_preload_libraries", "steady_analyze");

const LOG_FILE: &str = "server.log";
const SUPERUSER: &str = "postgres";
/// Only names the socket file: each cluster has a directory of its own and listens on no network.
const PORT: u16 = 5432;

/// A server on a Unix socket, stopped and removed when it is dropped or this process ends.
///
/// Dropping it panics if its log has a crash or an internal error that [`Self::watch`] was not told to expect.
pub struct Cluster {
    // Declared first, so that the server stops before its installation is removed.
    directory: Scratch,
    installation: Installation,
    watch: LogWatch,
}

impl Cluster {
    /// Creates and starts a cluster. `fsync` and `autovacuum` are off unless `settings` turn them on.
    pub fn start(installation: &Installation, settings: &[(&str, &str)]) -> Result<Self> {
        let cluster = Self::create(installation, settings)?;
        cluster.resume()?;
        Ok(cluster)
    }

    /// Creates a cluster without starting it.
    pub fn create(installation: &Installation, settings: &[(&str, &str)]) -> Result<Self> {
        let cluster = Self::empty(installation)?;
        // Checksums are named because their default differs between versions, and pg_upgrade wants them alike.
        let options = ["--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8", "--data-checksums", "--no-sync"];
        cluster.command("initdb")?.args(options).args(["--username", SUPERUSER]).read()?;
        cluster.listen_on_own_socket()?;
        cluster.configure(&[
            ("fsync", "off"),
            ("autovacuum", "off"),
            ("timezone", "UTC"),
            ("log_line_prefix", LINE_PREFIX),
        ])?;
        cluster.configure(settings)?;
        Ok(cluster)
    }

    /// Adds settings to `postgresql.conf`, for the next [`Self::reload`] or [`Self::restart`].
    pub fn configure(&self, settings: &[(&str, &str)]) -> Result<()> {
        let mut file = OpenOptions::new().append(true).open(self.data_dir().join("postgresql.conf"))?;
        for (name, value) in settings {
            writeln!(file, "{name} = {}", literal(value))?;
        }
        Ok(())
    }

    /// Starts a stopped cluster.
    pub fn resume(&self) -> Result<()> {
        self.pg_ctl(&["start"])
    }

    pub fn stop(&self) -> Result<()> {
        self.pg_ctl(&["stop", "--mode=fast"])
    }

    pub fn restart(&self) -> Result<()> {
        self.pg_ctl(&["restart", "--mode=fast"])
    }

    pub fn reload(&self) -> Result<()> {
        self.pg_ctl(&["reload"])
    }

    pub fn promote(&self) -> Result<()> {
        self.pg_ctl(&["promote"])
    }

    /// Ends a backend of this cluster with `kill -9`, and waits until the server has recovered from the crash.
    pub fn kill_backend(&self, pid: i32) -> Result<()> {
        let listed = format!("SELECT EXISTS (SELECT FROM pg_stat_activity WHERE pid = {pid})");
        ensure!(self.connect("postgres")?.boolean(&listed)?, "process {pid} is not a backend of this cluster");
        let starts = || Ok::<_, anyhow::Error>(self.log()?.matches("database system is ready to accept").count());
        let starts_before = starts()?;
        self.watch.expect(&format!("(PID {pid}) was terminated by signal 9"));
        kill(Pid::from_raw(pid), Signal::SIGKILL)?;
        wait_until("the server has recovered", || Ok(starts()? > starts_before && self.connect("postgres").is_ok()))
    }

    /// Starts a streaming replica of this cluster, with the same settings.
    pub fn standby(&self) -> Result<Self> {
        let standby = Self::empty(&self.installation)?;
        let options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata"];
        self.command("pg_basebackup")?.args(options).arg(standby.data_dir()).read()?;
        standby.listen_on_own_socket()?;
        standby.resume()?;
        Ok(standby)
    }

    /// Waits until this standby has replayed all that `primary` has committed so far.
    pub fn catch_up_with(&self, primary: &Self) -> Result<()> {
        let position = primary.connect("postgres")?.text("SELECT pg_current_wal_lsn()")?;
        let mut session = self.connect("postgres")?;
        let replayed = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        wait_until("the standby has caught up", || session.boolean(&replayed))
    }

    /// Stops this cluster, runs `pg_upgrade` from it into a new cluster of `installation`, and starts that one.
    pub fn upgrade_to(self, installation: &Installation, settings: &[(&str, &str)]) -> Result<Self> {
        self.stop()?;
        let upgraded = Self::create(installation, settings)?;
        let mut pg_upgrade = upgraded.command("pg_upgrade")?;
        pg_upgrade.arg("--old-bindir").arg(&self.installation.config().bin_dir);
        pg_upgrade.arg("--old-datadir").arg(self.data_dir()).arg("--new-datadir").arg(upgraded.data_dir());
        // pg_upgrade only points at its logs, and they go with the cluster.
        let mut logs = Command::new("sh");
        logs.args(["-c", "tail -n 15 pg_upgrade_output.d/*/log/*"]).current_dir(upgraded.data_dir());
        pg_upgrade.arg("--no-sync").read().with_context(|| logs.read().unwrap_or_default())?;
        upgraded.resume()?;
        Ok(upgraded)
    }

    /// Connects as the superuser.
    pub fn connect(&self, database: &str) -> Result<Session> {
        self.connect_as(SUPERUSER, database)
    }

    pub fn connect_as(&self, user: &str, database: &str) -> Result<Session> {
        let mut config = postgres::Config::new();
        config.host_path(self.directory()).port(PORT).user(user).dbname(database);
        Session::connect(config).with_context(|| format!("could not connect to database \"{database}\" as \"{user}\""))
    }

    /// Connects as the superuser and creates the extension.
    pub fn connect_with_rowcast(&self, database: &str) -> Result<Session> {
        let mut session = self.connect(database)?;
        session.execute("CREATE EXTENSION IF NOT EXISTS rowcast")?;
        Ok(session)
    }

    /// For `CREATE SUBSCRIPTION` and client programs.
    pub fn connection_string(&self, database: &str) -> String {
        format!("host={} port={PORT} user={SUPERUSER} dbname={database}", self.directory().display())
    }

    /// A program of the installation (or, failing that, of `PATH`) that is aimed at this cluster alone.
    /// It runs as the server's user, in [`Self::directory`].
    pub fn command(&self, program: &str) -> Result<Command> {
        let installed = self.installation.config().bin_dir.join(program);
        let mut command = if installed.exists() { Command::new(installed) } else { Command::new(program) };
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PG")) {
            command.env_remove(name);
        }
        command
            .current_dir(self.directory())
            .env("HOME", self.directory())
            .env("LC_ALL", "C.UTF-8")
            .env("PGDATA", self.data_dir())
            .env("PGHOST", self.directory())
            .env("PGPORT", PORT.to_string())
            .env("PGUSER", SUPERUSER);
        run_as_server_user(&mut command)?;
        Ok(command)
    }

    /// Everything that the server has logged.
    pub fn log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.log_file())?).into_owned())
    }

    pub fn watch(&self) -> &LogWatch {
        &self.watch
    }

    /// Holds the socket, the data and the log. Client programs may write here.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory().join("data")
    }

    pub fn installation(&self) -> &Installation {
        &self.installation
    }

    fn empty(installation: &Installation) -> Result<Self> {
        let directory = Scratch::for_server()?;
        let watch = LogWatch::new(directory.path().join(LOG_FILE), None);
        Ok(Self { directory, installation: installation.clone(), watch })
    }

    fn listen_on_own_socket(&self) -> Result<()> {
        self.configure(&[
            ("listen_addresses", ""),
            ("port", &PORT.to_string()),
            ("unix_socket_directories", &self.directory().to_string_lossy()),
        ])
    }

    pub(crate) fn log_file(&self) -> PathBuf {
        self.directory().join(LOG_FILE)
    }

    fn pg_ctl(&self, arguments: &[&str]) -> Result<()> {
        let mut command = self.command("pg_ctl")?;
        command.args(arguments).args(["--wait", "--timeout=120", "--log"]).arg(self.log_file());
        command.read().with_context(|| format!("the server logged:\n{}", self.log().unwrap_or_default()))?;
        Ok(())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.watch.check();
    }
}
