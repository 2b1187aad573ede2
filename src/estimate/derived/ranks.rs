//! `row_number`, `rank` and `dense_rank`: their values, and the rows of a window that stops at one of them.
//!
//! The first rows of a partition are taken to have as many ties as any others.
//!
//! ```text
//! 20,000 rows in 4 tiers     row_number() <= 1 keeps 1, and rank() OVER (ORDER BY tier) <= 1 keeps 5,000
//! ```

use super::Derived;
use crate::estimate::level::Level;
use crate::estimate::scan::{Input, InputSource};
use crate::pg::nodes::{Expr, Value};
use crate::pg::planning::{Profile, Query, RankLimit, Ranking, Ties};
use rowcast_core::groups::share_of_first;
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty, profile};

impl Derived {
    /// What a window keeps of its `rows`. `None` in a short level.
    pub fn rows_within_rank(
        &self,
        query: Query,
        RankLimit { ranking, last_rank }: &RankLimit,
        rows: f64,
    ) -> Option<Input> {
        let level = Some(self.levels.of(query)).filter(|level| level.bound().is_none())?;
        let (partitions, ties) = (self.partitions(&level, &ranking.partition_keys, rows), self.ties(&level, ranking));
        let most_rows = if ranking.ties == Ties::Dense { last_rank * ties } else { (last_rank / ties).ceil() * ties };
        let simulation = (!query.aggregates() && !ranking.partition_keys.is_empty())
            .then(|| self.simulate(&level, &ranking.partition_keys, partitions));
        let by_sizes = simulation.flatten().map(|it| share_of_first(&it.groups, most_rows));
        let share = Selectivity::new(by_sizes.unwrap_or(most_rows * partitions / rows));
        let is_sure = ranking.ties == Ties::Broken && (by_sizes.is_some() || ranking.partition_keys.is_empty());
        let uncertainty = if is_sure { Uncertainty::COLUMN } else { Uncertainty::UNIFORMITY };
        let method = if by_sizes.is_some() { Method::Sample } else { Method::Statistics };
        Some(Input {
            rows: Estimate::new(share.get() * rows, uncertainty, method),
            source: InputSource::Window { last_rank: *last_rank, share },
        })
    }

    /// Among the level's `rows`.
    pub(super) fn ranks(&self, level: &Level, ranking: &Ranking, rows: f64) -> Profile {
        let first_rows = self.partitions(level, &ranking.partition_keys, rows) * self.ties(level, ranking);
        profile::Profile::of_ranks(rows, first_rows).map(Value::from_bigint)
    }

    fn partitions(&self, level: &Level, keys: &[Expr], rows: f64) -> f64 {
        // Above a grouping, the window sees groups and not sampled rows.
        let sampled = (!level.query.aggregates()).then(|| self.count_groups(level, keys, rows)).flatten();
        sampled.unwrap_or_else(|| level.query.stock_groups(keys, rows))
    }

    /// The rows that share a rank, on average. Groups, which are mostly ranked by an aggregate, are taken to have none.
    fn ties(&self, level: &Level, ranking: &Ranking) -> f64 {
        let rows = level.joined_rows().filter(|_| ranking.ties != Ties::Broken && !level.query.aggregates());
        let keys = [&ranking.partition_keys[..], &ranking.order_keys].concat();
        rows.map_or(1.0, |rows| (rows / self.partitions(level, &keys, rows)).max(1.0))
    }
}
