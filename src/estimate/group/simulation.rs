//! Some groups that stand for all of a level's, each with its size and its sampled rows. The core's `groups` has the arithmetic.
//!
//! They are told apart in the sample of the largest table whose columns give the keys. The other joins are taken to repeat all
//! rows of a group as they repeat its sampled ones.

use super::sampled::SampledValues;
use crate::estimate::equality::knows_distinct;
use crate::estimate::group::count::{MIN_ROWS, keys_in};
use crate::estimate::group::sampled::sampled_values;
use crate::estimate::join::look_up_values;
use crate::estimate::level::Level;
use crate::evidence::RowSample;
use crate::pg::nodes::Expr;
use crate::pg::planning::Rel;
use rowcast_core::Uncertainty;
use rowcast_core::distinct::contained_fraction;
use rowcast_core::groups::{self, SampledGroups, SimulatedGroup};
use rowcast_core::join::{Question, extend_key_hash};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// Only so many tables are tried, from the largest.
const MAX_TABLES: usize = 3;
/// Columns that determine the keys stand for them if they have at most this many times the groups.
const MAX_SURPLUS: f64 = 1.5;
/// The sizes are scaled to the estimate of the joins if they miss it by more than this factor.
const MAX_MISMATCH: f64 = 1.25;

pub(in crate::estimate) struct Simulation {
    pub groups: Vec<SimulatedGroup>,
    /// `None` if no sample tells the groups apart.
    pub identity: Option<Identity>,
    /// What the sizes err by, besides being only so many.
    pub uncertainty: Uncertainty,
}

/// A group's sampled rows are positions in this sample. One without any is padded with NULLs by an outer join.
pub(in crate::estimate) struct Identity {
    pub table: Rel,
    pub sample: Rc<RowSample>,
    /// The sampled rows of each group that has several.
    pub repeated: Vec<Vec<u32>>,
}

/// Simulates about this many `groups` by `keys`. Call once the level's joins are planned.
pub(in crate::estimate) fn simulate(level: &Level, keys: &[Expr], groups: f64) -> Option<Simulation> {
    let rows = level.joined_rows()?;
    let wanted = groups::worth_simulating(rows);
    let Some((table, values, own_groups)) = identifying_table(level, keys, groups) else {
        let groups = groups::without_identity(rows, groups, wanted);
        let uncertainty = if keys.is_empty() { Uncertainty::COLUMN } else { Uncertainty::JOIN_INDEPENDENCE };
        return keys.iter().all(|&key| knows_distinct(level.query, key)).then_some(Simulation {
            groups,
            identity: None,
            uncertainty,
        });
    };
    let (sample, mut seen) = (Rc::clone(&values.sample), values.rows_by_group());
    let repeated = seen.iter().filter(|rows| rows.len() > 1).cloned().collect();
    let coverage = values.count as f64 / sample.population;
    let known_sizes = sizes_by_index(level, table, &values, &seen).unwrap_or_default();
    let results =
        |rows: &[u32]| rows.iter().map(|&at| f64::from(sample.rows[at as usize].weight.max(1.0))).sum::<f64>();
    seen.sort_by_cached_key(|rows| std::cmp::Reverse(results(rows) as u64));
    let mut simulated = groups::simulate(SampledGroups { seen, coverage, groups: own_groups, known_sizes }, wanted);
    simulated.iter_mut().for_each(|group| group.rows *= results(&group.sampled) / group.sampled.len() as f64);

    let padded = if table.is_optional() { groups * (1.0 - contained_fraction(groups, own_groups)) } else { 0.0 };
    let factor = (rows - padded).max(1.0) / simulated.iter().map(|group| group.rows * group.weight).sum::<f64>();
    let is_mismatched = factor.max(1.0 / factor) > MAX_MISMATCH && level.joins().is_some();
    simulated
        .iter_mut()
        .for_each(|group| group.rows = (group.rows * if is_mismatched { factor } else { 1.0 }).round().max(1.0));
    simulated.extend((padded >= 1.0).then(|| SimulatedGroup { rows: 1.0, weight: padded, sampled: Vec::new() }));
    let uncertainty = match coverage {
        _ if is_mismatched => Uncertainty::UNIFORMITY,
        1.0.. => Uncertainty::EXACT,
        _ if coverage * rows >= groups => Uncertainty::COLUMN,
        _ => Uncertainty::UNIFORMITY,
    };
    Some(Simulation { groups: simulated, identity: Some(Identity { table, sample, repeated }), uncertainty })
}

/// The table that tells the groups apart, with its values of the keys and the groups that it has.
fn identifying_table(level: &Level, keys: &[Expr], groups: f64) -> Option<(Rel, SampledValues, f64)> {
    let mut rels = Some(level.query.base_rels()).filter(|_| !keys.is_empty())?;
    let links = level.lookup_keys();
    rels.sort_by(|a, b| b.tuples().total_cmp(&a.tuples()));
    let is_alone = rels.len() == 1;
    let identify = |table: Rel| {
        let is_semi_joined = table.is_on_a_right_side() && !table.is_optional();
        let own_keys = keys_in(table, keys, links).filter(|_| !is_semi_joined)?;
        let values = sampled_values(level, table, &own_keys, MIN_ROWS)?;
        let own_groups = if is_alone { groups } else { values.combinations()?.value };
        (own_groups <= MAX_SURPLUS * groups).then_some((table, values, own_groups))
    };
    rels.into_iter().take(MAX_TABLES).find_map(identify)
}

/// The sizes of some of the groups that were `seen`. `None` unless the sample is thin, and an index on the key counts nearly just
/// the rows that are grouped.
fn sizes_by_index(level: &Level, table: Rel, values: &SampledValues, seen: &[Vec<u32>]) -> Option<Vec<f64>> {
    /// They take about 500 buffers, and give a fraction of a third to within 15%.
    const LOOKUPS: usize = 96;
    const THIN_COUNT: usize = 4;
    const MIN_GROUPED_FRACTION: f64 = 0.9;
    let ([(key, data)], RowSample { rows: weighted, population, .. }) = (&values.columns[..], &*values.sample) else {
        return None;
    };
    let is_thin = values.count < THIN_COUNT * seen.len() && *population > (THIN_COUNT * values.count) as f64;
    let column = key.as_column().filter(|_| is_thin && *population >= MIN_GROUPED_FRACTION * table.tuples())?;
    // Groups with many sampled rows come early, so the picks are spread over all.
    let picks = seen.iter().step_by(seen.len().div_ceil(LOOKUPS));
    let keys: Vec<_> =
        picks.filter_map(|rows| Some(vec![data.value_in(weighted[rows[0] as usize].row as usize)?])).collect();
    let (lookups, _) = look_up_values(&level.scans, table, [&[column]; 2], &keys, Question::WhetherAny)?;
    Some(lookups.iter().filter(|lookup| lookup.passed > 0.0).map(|lookup| lookup.entries).collect())
}

impl SampledValues {
    /// The positions of the sampled rows that have each combination of values, in the order of their first rows.
    fn rows_by_group(&self) -> Vec<Vec<u32>> {
        let (mut groups, mut positions) = (Vec::<Vec<u32>>::new(), FxHashMap::default());
        for (at, weighted) in (0..).zip(&self.sample.rows[..self.count]) {
            let codes = self.columns.iter().map(|(_, column)| u64::from(column.data.code(weighted.row as usize)));
            let position = *positions.entry(codes.fold(0, extend_key_hash)).or_insert(groups.len());
            groups.resize_with(groups.len().max(position + 1), Vec::new);
            groups[position].push(at);
        }
        groups
    }
}
