//! Fresh databases on one cluster that the tests of a process share.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, anyhow};
use once_cell::sync::Lazy;

use crate::{Cluster, Installation, LogWatch, PRELOAD, STEADY_ANALYZE, Session};

/// Never dropped: its directory's janitor stops it when the process ends.
static SHARED_CLUSTER: Lazy<Result<Cluster>> = Lazy::new(|| {
    // Parallel plans print per-worker row counts, which would hide the estimate under test.
    // With feedback, a test that runs its query would pass whatever the estimator under test does.
    let settings = [
        PRELOAD,
        STEADY_ANALYZE,
        ("max_parallel_workers_per_gather", "0"),
        ("jit", "off"),
        ("rowcast.enable_feedback", "off"),
    ];
    Cluster::start(&Installation::under_test()?, &settings)
});

/// A new database with rowcast preloaded and created, and a superuser's [`Session`] in it.
///
/// Roles and server settings are shared with other tests. To restart or crash a server, start a [`Cluster`].
/// Dropping it panics if the server has crashed meanwhile, or has logged an internal error in this database.
pub struct Database {
    cluster: &'static Cluster,
    name: String,
    session: Session,
    watch: LogWatch,
}

impl Database {
    pub fn new() -> Result<Self> {
        Self::with_options("")
    }

    /// Takes options of `CREATE DATABASE`, such as `ENCODING 'LATIN1' LOCALE 'C'`.
    pub fn with_options(options: &str) -> Result<Self> {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let cluster = SHARED_CLUSTER.as_ref().map_err(|error| anyhow!("{error:#}"))?;
        let name = format!("test_{}", CREATED.fetch_add(1, Ordering::Relaxed));
        cluster.connect("postgres")?.execute(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"))?;
        let watch = LogWatch::new(cluster.log_file(), Some(&name));
        Ok(Self { cluster, session: cluster.connect_with_rowcast(&name)?, name, watch })
    }

    /// Turns feedback on, for this connection and for new ones. No statement rests, so each plan shows what was learned.
    pub fn enable_feedback(&mut self) -> Result<()> {
        self.enable_history()?;
        self.set_everywhere("rowcast.effort = always")
    }

    /// Turns feedback on as it is by default, when statements may also rest or be reverted.
    pub fn enable_history(&mut self) -> Result<()> {
        self.set_everywhere("rowcast.enable_feedback = on")
    }

    fn set_everywhere(&mut self, setting: &str) -> Result<()> {
        self.session.execute(&format!("ALTER DATABASE {} SET {setting}; SET {setting}", self.name))
    }

    /// Opens another connection as the superuser.
    pub fn connect(&self) -> Result<Session> {
        self.cluster.connect(&self.name)
    }

    pub fn connect_as(&self, user: &str) -> Result<Session> {
        self.cluster.connect_as(user, &self.name)
    }

    pub fn cluster(&self) -> &'static Cluster {
        self.cluster
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn watch(&self) -> &LogWatch {
        &self.watch
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.watch.check();
    }
}

impl Deref for Database {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl DerefMut for Database {
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.session
    }
}
