//! `cargo xtask bench`: the figures in the manual, as Markdown on standard output.

mod accuracy;
mod analyze;
mod application;
mod chart;
mod data_set;
mod dives;
mod feedback;
mod footprint;
mod growth;
mod joins;
mod measure;
mod nodes;
mod overhead;
mod regret;
mod report;
mod servers;
mod stats;
mod tpcds;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use pg_test::CommandExt;

use crate::postgres::PostgresChoice;
use crate::{extension, workspace};

#[derive(clap::Args)]
pub struct Options {
    /// What to measure [default: everything]
    suites: Vec<Suite>,
    #[command(flatten)]
    postgres: PostgresChoice,
    /// accuracy: also measure STATS, from this clone of Nathaniel-Han/End-to-End-CardEst-Benchmark
    #[arg(long, value_name = "DIR")]
    stats: Option<PathBuf>,
    /// accuracy: do not plan the joins before ANALYZE, so that those without a foreign key have no link
    #[arg(long)]
    unseen_joins: bool,
    /// Timed runs on each side [default: 1 for tpcds, 5 for analyze and regret, 15 for application and feedback, 50 for overhead]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// overhead: the length of one pgbench run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    seconds: u16,
    /// tpcds: the scale factor
    #[arg(long, default_value_t = 0.2)]
    scale: f64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// q-errors and planning time on real data; draws docs/q-error.svg
    Accuracy,
    /// pgbench, new connections, partitions and table growth, beside a server without the library
    Overhead,
    /// A help desk's short statements, its ANALYZE, temporary tables and the idle worker, beside a server without the library
    Application,
    /// What summaries take on disk, in the WAL and in memory, beside a server without the library
    Footprint,
    /// What feedback adds to the statements whose rows it counts
    Feedback,
    /// Planning time of an index dive as the table grows
    Dives,
    /// Accuracy, planning time and pages read from a cold cache, from 1 to 30 million rows
    Growth,
    /// The time and space that summaries take
    Analyze,
    /// Planning time of 12-table joins
    Joins,
    /// How far the first plans of joins are from the fastest that any of a dozen settings gives
    Regret,
    /// Run time of TPC-DS, in three passes
    Tpcds,
    /// The core's inner loops, without a server
    Kernels,
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(clone) = &options.stats {
        stats::check_clone(clone)?;
    }
    let suites = if options.suites.is_empty() { Suite::value_variants() } else { &options.suites };
    let postgres = options.postgres.find()?;
    let installation = extension::private_installation(&postgres)?;
    let rounds = |default| usize::from(options.rounds.unwrap_or(default));
    report::describe_machine(&postgres)?;
    for suite in suites {
        match suite {
            Suite::Accuracy => accuracy::run(&installation, options),
            Suite::Overhead => overhead::run(&installation, rounds(50), options.seconds),
            Suite::Application => application::run(&installation, rounds(15)),
            Suite::Footprint => footprint::run(&installation),
            Suite::Feedback => feedback::run(&installation, rounds(15)),
            Suite::Dives => dives::run(&installation),
            Suite::Growth => growth::run(&installation),
            Suite::Analyze => analyze::run(&installation, rounds(5)),
            Suite::Joins => joins::run(&installation),
            Suite::Regret => regret::run(&installation, rounds(5)),
            Suite::Tpcds => tpcds::run(&installation, options.scale, rounds(1)),
            Suite::Kernels => workspace::cargo("bench --package rowcast-core").run(),
        }?;
    }
    Ok(())
}
