//! Whether one plan serves all values of a parameter.
//!
//! A generic plan is made for the average value, and Postgres keeps it once it looks no costlier than the first five plans for
//! given values. That says nothing of the values that come later. So the plan is tried on the rarest and the commonest.
//!
//! ```text
//! one tenant has 99% of 400,000 rows, and the others 2 each; the newest 20 of a tenant are wanted
//! walking the primary key reads 400,000 rows for a small tenant, where its index holds 2      not for all values
//! walking an index on (tenant, id) reads at most 20 for any                                   for all values
//! ```

/// A plan that reads fewer rows takes a few milliseconds, so that planning for each value could hardly pay.
const MIN_ROWS: f64 = 4000.0;
/// A value stands out if it has this many times more or fewer rows than another. Sampling noise stays below that.
const MIN_SKEW: f64 = 8.0;
/// An index is preferred to a plan that reads this many times its rows, which allows for fetching them from anywhere.
const MIN_GAIN: f64 = 8.0;
/// From this fraction of a table on, reading all of it is quicker than going through an index.
const WHOLE_TABLE_FRACTION: f64 = 0.25;

/// The fractions of a table that the values of a parameter select.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub rarest: f64,
    /// What the plan was made for.
    pub planned: f64,
    pub commonest: f64,
}

/// How a plan reads a table that has a filter with such a parameter.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub table_rows: f64,
    /// The rows that are read for the planned fraction, in all loops, if nothing stops it.
    pub rows_read: f64,
    /// Set if a LIMIT stops it: after which fraction of those.
    pub stops_after: Option<f64>,
    pub key_index: KeyIndex,
    /// The fewest rows that an index of the table's other filters holds.
    pub rows_of_other_index: Option<f64>,
    /// A LIMIT could take its rows from an index, in their order.
    pub has_ordered_index: bool,
    pub is_joined: bool,
    /// A nested loop looks its rows up, so its filters decide how many outer rows a LIMIT needs.
    pub is_looked_up: bool,
    pub is_index_only: bool,
}

/// The index that could find the rows of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyIndex {
    None,
    Unused,
    Used,
}

/// The value for which another plan is much better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misfit {
    Rare,
    Common,
    /// The value would let the planner use a partial index.
    PartialIndex,
}

impl Spread {
    /// The selectivities that an equality can have. `listed` are the fractions of the MCVs, from the greatest. `None` if no
    /// value stands out.
    pub fn of_equality(planned: f64, listed: &[f64], distinct: f64, null_fraction: f64) -> Option<Self> {
        let unlisted = distinct - listed.len() as f64;
        let rest = (1.0 - null_fraction - listed.iter().sum::<f64>()).max(0.0);
        let rarest = if unlisted >= 1.0 { rest / unlisted } else { *listed.last()? };
        let commonest = *listed.first()?;
        (commonest >= MIN_SKEW * rarest).then_some(Self { rarest, planned, commonest })
    }

    /// The selectivities that a search for an element or a word can have. It may find nothing, or the commonest one.
    pub fn of_search(planned: f64, top_frequency: Option<f64>) -> Self {
        Self { rarest: 0.0, planned, commonest: top_frequency.unwrap_or(planned).max(planned) }
    }

    /// The selectivities that a range can have, which may be empty. Applications seldom send one that is far wider than usual.
    pub fn of_range(planned: f64) -> Self {
        Self { rarest: 0.0, planned, commonest: planned }
    }
}

/// Whether a scan that reads `rows_read` would gain much from a partial index of these `entries`. One that `is_correlated` runs
/// for each row of an outer query, which is not known yet, so any gain counts.
pub fn misses_partial_index(entries: f64, table_rows: f64, rows_read: f64, is_correlated: bool) -> bool {
    table_rows >= MIN_ROWS.max(MIN_GAIN * entries) && (is_correlated || rows_read >= MIN_ROWS)
}

pub fn misfit(spread: Spread, access: Access) -> Option<Misfit> {
    // For a rare value, the join could start from this table instead.
    let lengthens_walk = access.is_looked_up && access.stops_after.is_some() && spread.rarest > 0.0;
    if access.key_index == KeyIndex::Unused || access.key_index == KeyIndex::None && lengthens_walk {
        let fraction_read =
            access.stops_after.map_or(1.0, |selectivity| (selectivity * spread.planned / spread.rarest).min(1.0));
        if fraction_read * access.rows_read >= MIN_ROWS.max(MIN_GAIN * spread.rarest * access.table_rows) {
            return Some(Misfit::Rare);
        }
    }
    // A scan that a LIMIT stops ends the sooner, the more rows the value has.
    if access.stops_after.is_some() || spread.commonest <= spread.planned {
        return None;
    }
    let is_used = access.key_index == KeyIndex::Used;
    let rows = access.rows_read * spread.commonest / if is_used { spread.planned } else { 1.0 };
    let has_better_scan = access.has_ordered_index
        || access.rows_of_other_index.is_some_and(|other| MIN_GAIN * other <= rows)
        || !access.is_index_only && rows >= WHOLE_TABLE_FRACTION * access.table_rows;
    let changes_joins = access.is_joined && spread.commonest >= MIN_SKEW * spread.planned;
    (rows >= MIN_ROWS && (changes_joins || is_used && has_better_scan)).then_some(Misfit::Common)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SKEWED: Spread = Spread { rarest: 1e-5, planned: 1e-3, commonest: 0.1 };
    const BY_KEY: Access = Access {
        table_rows: 1e6,
        rows_read: 1e3,
        stops_after: None,
        key_index: KeyIndex::Used,
        rows_of_other_index: None,
        has_ordered_index: false,
        is_joined: false,
        is_looked_up: false,
        is_index_only: false,
    };

    #[test]
    fn evenly_frequent_values_have_no_spread() {
        assert!(Spread::of_equality(0.01, &[0.012, 0.011], 100.0, 0.0).is_none());
        assert!(Spread::of_equality(0.01, &[], 100.0, 0.0).is_none());
        assert_eq!(Spread::of_equality(0.5, &[0.99, 0.01], 2.0, 0.0).map(|spread| spread.rarest), Some(0.01));
    }

    #[test]
    fn a_walk_past_an_unused_index_does_not_fit_a_rare_value() {
        let walk = Access { rows_read: 1e6, stops_after: Some(0.02), key_index: KeyIndex::Unused, ..BY_KEY };
        assert_eq!(misfit(SKEWED, walk), Some(Misfit::Rare));
        assert_eq!(misfit(SKEWED, Access { key_index: KeyIndex::None, ..walk }), None);
        assert_eq!(
            misfit(SKEWED, Access { key_index: KeyIndex::None, is_looked_up: true, ..walk }),
            Some(Misfit::Rare)
        );
        assert_eq!(misfit(SKEWED, Access { stops_after: Some(0.02), has_ordered_index: true, ..BY_KEY }), None);
    }

    #[test]
    fn an_index_fits_a_common_value_unless_there_is_another_way() {
        assert_eq!(misfit(SKEWED, BY_KEY), None);
        for other in [
            Access { has_ordered_index: true, ..BY_KEY },
            Access { rows_of_other_index: Some(5000.0), ..BY_KEY },
            Access { is_joined: true, ..BY_KEY },
        ] {
            assert_eq!(misfit(SKEWED, other), Some(Misfit::Common));
        }
        assert_eq!(misfit(SKEWED, Access { rows_read: 2.0, is_joined: true, ..BY_KEY }), None);
    }
}
