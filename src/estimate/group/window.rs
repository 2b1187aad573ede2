//! `row_number`, `rank` and `dense_rank`: their values, and the rows of a window that stops at one of them.
//!
//! The first rows of a partition are taken to have as many ties as any others.
//!
//! ```text
//! 20,000 rows in 4 tiers     row_number() <= 1 keeps 1, and rank() OVER (ORDER BY tier) <= 1 keeps 5,000
//! ```

use super::count::number_of_groups;
use crate::estimate::group::simulation;
use crate::estimate::level::{Level, Levels};
use crate::estimate::scan::{Input, InputSource};
use crate::pg::nodes::{Expr, Value};
use crate::pg::planning::{Profile, RankLimit, Ranking, Ties};
use rowcast_core::groups::fraction_of_first;
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty, profile};

/// What a window keeps of its `rows`. `None` in a short level.
pub fn rows_within_rank(
    levels: &Levels,
    level: &Level,
    RankLimit { ranking, last_rank }: &RankLimit,
    rows: f64,
) -> Option<Input> {
    let query = level.bound().is_none().then_some(level.query)?;
    let (partitions, ties) = (partitions(levels, level, &ranking.partition_keys, rows), ties(levels, level, ranking));
    let max_rows = if ranking.ties == Ties::Dense { last_rank * ties } else { (last_rank / ties).ceil() * ties };
    let simulation = (!query.aggregates() && !ranking.partition_keys.is_empty())
        .then(|| simulation::simulate(level, &ranking.partition_keys, partitions));
    let by_sizes = simulation.flatten().map(|it| fraction_of_first(&it.groups, max_rows));
    let selectivity = Selectivity::new(by_sizes.unwrap_or(max_rows * partitions / rows));
    let is_sure = ranking.ties == Ties::Broken && (by_sizes.is_some() || ranking.partition_keys.is_empty());
    let uncertainty = if is_sure { Uncertainty::COLUMN } else { Uncertainty::UNIFORMITY };
    let method = if by_sizes.is_some() { Method::Sample } else { Method::Statistics };
    Some(Input {
        rows: Estimate::new(selectivity.get() * rows, uncertainty, method),
        source: InputSource::Window { last_rank: *last_rank, selectivity },
    })
}

/// The statistics of a rank among the level's `rows`.
pub(in crate::estimate) fn rank_profile(levels: &Levels, level: &Level, ranking: &Ranking, rows: f64) -> Profile {
    let first_rows = partitions(levels, level, &ranking.partition_keys, rows) * ties(levels, level, ranking);
    profile::Profile::of_ranks(rows, first_rows).map(Value::from_bigint)
}

fn partitions(levels: &Levels, level: &Level, keys: &[Expr], rows: f64) -> f64 {
    // Above a grouping, the window sees groups and not sampled rows.
    if level.query.aggregates() {
        level.query.stock_groups(keys, rows)
    } else {
        number_of_groups(levels, level, keys, rows)
    }
}

/// The rows that share a rank, on average. Groups, which are mostly ranked by an aggregate, are taken to have none.
fn ties(levels: &Levels, level: &Level, ranking: &Ranking) -> f64 {
    let rows = level.joined_rows().filter(|_| ranking.ties != Ties::Broken && !level.query.aggregates());
    let keys = [&ranking.partition_keys[..], &ranking.order_keys].concat();
    rows.map_or(1.0, |rows| (rows / partitions(levels, level, &keys, rows)).max(1.0))
}
