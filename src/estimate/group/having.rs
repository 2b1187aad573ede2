//! Runs expressions over `count`, `sum`, `avg`, `min` and `max` on simulated groups: a HAVING, a column that a query above tests,
//! or the one value of a subquery.
//!
//! ```text
//! HAVING count(*) > 500     Postgres: a third of 10,000 groups     40 of the simulated ones, each of which stands for itself
//! ```

use super::count::number_of_groups;
use super::simulation::Simulation;
use crate::estimate::group::count::MIN_ROWS;
use crate::estimate::group::sampled::sampled_values;
use crate::estimate::group::simulation;
use crate::estimate::level::{Level, Levels};
use crate::estimate::likely::{InitPlanValue, ValueSource};
use crate::estimate::scan::{Input, InputSource};
use crate::estimate::subquery::{columns, init_plan};
use crate::evidence::{SampledColumn, column_of, compute};
use crate::pg::nodes::{Aggregate, AggregateKind, Column, Expr, Order, Value};
use crate::pg::planning::{InitPlan, Profile, Rel, Shape};
use rowcast_core::groups::{Totals, Values};
use rowcast_core::join::{WeightedRow, resample};
use rowcast_core::{Estimate, Method, Observation, Uncertainty, profile, weigh};
use std::rc::Rc;

/// Groups that no sample tells apart count as this many, so that a rare size is not ruled out.
const TRIALS_WITHOUT_IDENTITY: f64 = 30.0;
/// The rows that stand for the statistics of a subquery's column.
const PROFILED_ROWS: usize = 1000;

/// A level's simulated groups, and which of them pass its HAVING.
pub struct Groups {
    simulation: Simulation,
    passes: Vec<bool>,
}

/// An aggregate's argument.
struct Argument {
    column: SampledColumn,
    values: Values,
    /// The rank of the value in each sampled row of the table that tells the groups apart, as far as it is known.
    ranks: Option<Vec<Option<u32>>>,
}

/// The rows that pass `filters`, of this many `groups`. `None` unless one can be run on them.
pub(in crate::estimate) fn passing_groups(
    levels: &Levels,
    level: &Level,
    keys: &[Expr],
    groups: f64,
    filters: &[Expr],
) -> Option<Input> {
    let simulation = (!filters.is_empty()).then(|| simulation::simulate(level, keys, groups))??;
    init_plan::find_values_in(levels, level, filters.into());
    let (mut passes, mut judged, mut unjudged) = (vec![true; simulation.groups.len()], Vec::new(), Vec::new());
    for &filter in filters {
        let Some(column) = evaluate(levels, level, &simulation, filter, None) else {
            unjudged.push(filter);
            continue;
        };
        judged.push(filter);
        for (group, passes) in passes.iter_mut().enumerate() {
            *passes &= column.value_in(group).and_then(Value::as_bool) == Some(true);
        }
    }
    let weights = || simulation.groups.iter().map(|group| group.weight);
    let passing = || weights().zip(&passes).filter(|(_, passes)| **passes).map(|(weight, _)| weight);
    let (selectivity, simulated) = (passing().sum::<f64>() / weights().sum::<f64>(), simulation.groups.len());
    let trials = if simulation.identity.is_some() { simulated as f64 } else { TRIALS_WITHOUT_IDENTITY };
    let observation = match simulation.identity {
        Some(_) if selectivity > 0.0 => Observation::with_effective_hits(selectivity, passing().count() as f64),
        _ => Observation::Hits { hits: selectivity * trials, exposure: trials },
    };
    let prior = Estimate::guess(level.query.stock_group_selectivity(judged.first().map(|_| &judged[..])?));
    let mut selectivity = weigh(prior, observation, Method::Sample).widened(simulation.uncertainty);
    let source = InputSource::Groups { simulated, selectivity: selectivity.value };
    if !unjudged.is_empty() {
        selectivity = selectivity.times(Estimate::guess(level.query.stock_group_selectivity(&unjudged)));
    }
    if filters.iter().any(|filter| filter.has_parameters()) {
        selectivity = selectivity.widened(Uncertainty::UNIFORMITY);
    }
    level.groups.set((), Some(Rc::new(Groups { simulation, passes })));
    Some(Input { rows: selectivity.of_rows(groups), source })
}

/// The statistics of an expression with aggregates, among the level's `rows`.
pub(in crate::estimate) fn aggregated_profile(
    levels: &Levels,
    level: &Level,
    expr: Expr,
    rows: f64,
) -> Option<Profile> {
    let groups = groups_of(levels, level)?;
    let column = evaluate(levels, level, &groups.simulation, expr, Order::of(expr.type_oid(), expr.collation()))?;
    let passing = (0..).zip(&groups.simulation.groups).filter(|&(at, _)| groups.passes[at as usize]);
    let least = passing.clone().map(|(_, group)| group.weight).reduce(f64::min)?;
    let weighted: Vec<_> =
        passing.map(|(row, group)| WeightedRow { row, weight: (group.weight / least) as f32 }).collect();
    let profile = profile::Profile::of_sample(&column.data, &weighted, rows.max(weighted.len() as f64))?;
    Some(Profile { distinct: profile.distinct.min(rows), ..profile.map(|entry| column.value(entry).to_copy()) })
}

/// The value of a subquery that aggregates all its rows into one.
pub fn simulated_value(levels: &Levels, InitPlan { query, shape, output }: InitPlan) -> Option<InitPlanValue> {
    let level = (shape == Shape::Scalar && query.aggregates()).then(|| levels.of(query))?;
    let source = ValueSource::Sample(*query.base_rels().first()?);
    let column = evaluate(levels, &level, &groups_of(levels, &level)?.simulation, output, None)?;
    let constant = output.constant_like(Some(column.value_in(0)?));
    Some(InitPlanValue::scalar(constant, source, false))
}

/// `None` if the level is short or small, or has grouping sets.
fn groups_of(levels: &Levels, level: &Level) -> Option<Rc<Groups>> {
    level.groups.get_or_make((), || {
        let rows = level.joined_rows().filter(|&rows| rows >= MIN_ROWS as f64 && level.bound().is_none())?;
        let simulation = match level.query.group_by() {
            Some(grouping) if grouping.has_sets => return None,
            Some(grouping) => {
                let keys = &grouping.keys;
                let groups = number_of_groups(levels, level, keys, rows);
                simulation::simulate(level, keys, groups)?
            }
            None => simulation::simulate(level, &[], 1.0)?,
        };
        Some(Rc::new(Groups { passes: vec![true; simulation.groups.len()], simulation }))
    })
}

/// A column with one row for each group.
fn evaluate(
    levels: &Levels,
    level: &Level,
    simulation: &Simulation,
    expr: Expr,
    order: Option<Order>,
) -> Option<SampledColumn> {
    let (context, count) = (&level.scans.context, simulation.groups.len());
    let aggregates = Some(expr.aggregates()).filter(|_| !context.budget().expression_calls.is_spent())?;
    let likely = context.likely().values_in(level.query, expr);
    let computed = expr.replacing(|node| match aggregates.iter().position(|&aggregate| aggregate == node) {
        Some(position) => Some(node.stand_in(position)),
        None => likely
            .iter()
            .find(|(parameter, value)| *parameter == node && value.scale == 1.0)
            .map(|(_, value)| node.given(value.constant)),
    });
    let data_of = |column: Column| match column.stands_in_for() {
        Some(position) => aggregate(levels, level, simulation, aggregates[position]),
        None => key_column(simulation, column),
    };
    compute(context.budget(), computed, data_of, (&(0..count as u32).collect::<Vec<_>>(), count), order)
}

fn aggregate(levels: &Levels, level: &Level, simulation: &Simulation, call: Expr) -> Option<SampledColumn> {
    let (Aggregate { kind, argument }, groups) = (call.as_plain_aggregate()?, &simulation.groups);
    let from_number = |number: f64| Value::from_number(number, call.type_oid());
    let Some(argument) = argument.filter(|argument| !is_constant_of_count(kind, *argument)) else {
        return column_of(call.type_oid(), groups.len(), None, |group| from_number(groups[group].rows));
    };
    let Argument { column, values, ranks } = read_argument(levels, level, simulation, argument, kind)?;
    column_of(call.type_oid(), groups.len(), None, |at| {
        // Each aggregate of a group draws the same rows, so that those of one argument agree.
        let (group, mut random) = (&groups[at], fastrand::Rng::with_seed(at as u64));
        let own: Vec<_> = ranks
            .iter()
            .flat_map(|ranks| group.sampled.iter().filter_map(|&at| ranks.get(at as usize).copied()))
            .collect();
        let is_padded = ranks.is_some() && group.sampled.is_empty();
        let Totals { count, distinct, sum, extremes } =
            if is_padded { Totals::default() } else { values.totals(group, &own, &mut random) };
        match kind {
            AggregateKind::Count => from_number(count),
            AggregateKind::CountDistinct => from_number(distinct),
            AggregateKind::Sum => extremes.and_then(|_| from_number(sum)),
            AggregateKind::Average => extremes.and_then(|_| from_number(sum / count)),
            AggregateKind::Least => Some(column.value(extremes?[0] as usize)),
            AggregateKind::Greatest => Some(column.value(extremes?[1] as usize)),
        }
    })
}

/// Reads an aggregate's argument from the sample of the one table that it reads, or from the statistics of a subquery's column.
fn read_argument(
    levels: &Levels,
    level: &Level,
    simulation: &Simulation,
    expr: Expr,
    kind: AggregateKind,
) -> Option<Argument> {
    let rel = level.query.rel(expr.only_relation()?)?;
    let (column, rows, distinct) = match rel.table() {
        Some(_) => {
            let mut sampled = sampled_values(level, rel, &[expr], MIN_ROWS / 4)?;
            let (distinct, rows) = (sampled.combinations()?.value, sampled.sample.rows[..sampled.count].to_vec());
            (sampled.columns.swap_remove(0).1, rows, distinct)
        }
        None => profiled_rows(levels, rel, expr)?,
    };
    let rank = |weighted: &WeightedRow| column.entry(weighted.row as usize).map(|entry| entry as u32);
    let pool =
        resample(&rows.iter().map(|row| (rank(row), f64::from(row.weight.max(1.0)))).collect::<Vec<_>>(), rows.len());
    let is_summed = matches!(kind, AggregateKind::Sum | AggregateKind::Average);
    let mut numbers = vec![0.0; column.data.dictionary.entries()];
    for entry in rows.iter().filter(|_| is_summed).filter_map(|weighted| column.entry(weighted.row as usize)) {
        if numbers[entry] == 0.0 {
            numbers[entry] = column.value(entry).as_number().filter(|number| number.is_finite())?;
        }
    }
    let identity = simulation.identity.as_ref().filter(|identity| identity.table == rel);
    let ranks: Option<Vec<_>> = identity.map(|_| rows.iter().map(rank).collect());
    let of_group =
        |group: &Vec<u32>| group.iter().filter_map(|&at| ranks.as_ref()?.get(at as usize).copied()).collect();
    let by_group: Vec<_> = identity.iter().flat_map(|identity| &identity.repeated).map(of_group).collect();
    let values = Values::new(pool, numbers, &by_group, distinct);
    Some(Argument { values: if simulation.groups.len() == 1 { values.of_one_group() } else { values }, column, ranks })
}

/// Rows that have a column's common values and the bounds of its histogram, and its number of distinct values.
fn profiled_rows(levels: &Levels, rel: Rel, expr: Expr) -> Option<(SampledColumn, Vec<WeightedRow>, f64)> {
    let own = expr.as_column()?;
    let profile = columns::column_profile(levels, rel, own.number).filter(|profile| profile.is_readable)?;
    let of_listed = profile.null_fraction + profile.common.iter().map(|common| common.frequency).sum::<f64>();
    let of_bound = (1.0 - of_listed).max(0.0) / profile.histogram.len() as f64;
    let common = profile.common.iter().map(|common| (Some(common.value), common.frequency));
    let selectivities = common
        .chain(profile.histogram.iter().map(|&bound| (Some(bound), of_bound)))
        .chain([(None, profile.null_fraction)]);
    let values: Vec<_> = selectivities
        .flat_map(|(value, selectivity)| {
            std::iter::repeat_n(value, (selectivity * PROFILED_ROWS as f64).ceil() as usize)
        })
        .collect();
    let column = column_of(own.type_oid, values.len(), Order::of(own.type_oid, own.collation), |row| values[row])?;
    let rows = (0..values.len() as u32).map(|row| WeightedRow { row, weight: 1.0 }).collect();
    (values.len() >= PROFILED_ROWS / 2 && column.data.too_wide().is_none()).then_some((column, rows, profile.distinct))
}

/// `count(1)` is `count(*)`.
fn is_constant_of_count(kind: AggregateKind, argument: Expr) -> bool {
    kind == AggregateKind::Count && argument.is_row_independent()
}

/// Each group's value, if the column belongs to the table that tells the groups apart, and may be read.
fn key_column(simulation: &Simulation, column: Column) -> Option<SampledColumn> {
    let identity = simulation.identity.as_ref().filter(|it| it.table.id() == column.relation)?;
    let sampled = identity.sample.column(column)?;
    column_of(column.type_oid, simulation.groups.len(), None, |group| {
        sampled.value_in(identity.sample.rows[*simulation.groups[group].sampled.first()? as usize].row as usize)
    })
}
