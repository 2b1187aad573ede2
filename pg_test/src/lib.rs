//! Throw-away PostgreSQL servers for rowcast's tests, demo and benchmarks.
//!
//! An [`Installation`] is a private copy of Postgres with rowcast added, a [`Cluster`] is a server made from one, and
//! a [`Session`] is a connection to it. Most tests need only a [`Database`] on the shared cluster.

mod cluster;
mod database;
mod installation;
mod log;
mod process;
mod scratch;
mod session;
mod suspended;

pub use anyhow::Result;
pub use cluster::{Cluster, PRELOAD, STEADY_ANALYZE};
pub use database::Database;
pub use installation::{Installation, PgConfig};
pub use log::LogWatch;
pub use process::{CommandExt, wait_until};
pub use scratch::Scratch;
pub use session::{ServerError, Session, literal, q_error};

pub use suspended::Suspended;
