//! The size of a recursive query. Postgres takes each to have ten levels, and each level ten times the first one's rows.
//!
//! The number of levels may follow from a counter, such as `depth + 1` with `depth < 5`. Their rows come from following the
//! first rows through the table that the step joins. The step's other joins are taken to keep each row once.

use crate::estimate::equality::equates_columns;
use crate::estimate::join::{Descent, descend};
use crate::estimate::level::{Level, Levels};
use crate::estimate::scan::{Input, InputSource};
use crate::estimate::subquery::init_plan;
use crate::pg::nodes::{Column, Evaluator, Expr, ExprKind, Layout, Value};
use crate::pg::planning::{Clause, InitPlan, Recursion, Rel, Shape, Statistics};
use rowcast_core::recursion::{Limits, RecursionSize};
use rowcast_core::{Estimate, Method, Uncertainty};

/// Running a counter this far takes about a millisecond.
const MAX_COUNTED_LEVELS: usize = 10_000;
const MAX_PATH_LEVELS: usize = 64;
/// Postgres expects about this many rows for each of the first level.
const GUESSED_GROWTH: f64 = 100.0;

/// What ends a recursion, besides running out of rows.
#[derive(Clone, Copy)]
struct Ending {
    /// The limit on levels, from a counter.
    levels: Option<usize>,
    /// A test of each new row against its path, as guards against cycles are.
    has_guard: bool,
    /// Any other test of the level before, such as one of a running cost.
    has_unknown_test: bool,
}

/// If `rel` is the work table of a recursive query, estimates that query, and returns the rows of an average level.
pub fn work_table(all: &Levels, level: &Level, rel: Rel) -> Option<Input> {
    let recursion = rel.recursion()?;
    let seed_rows = recursion.seed.result_rows()?;
    let ending = ending(all, level, rel, recursion);
    let (table, size) = match descent(all, rel, recursion, ending) {
        Some(descent) => (Some(descent.table), descend(&level.scans, &descent)?),
        None => {
            let levels = ending.levels.filter(|_| !rel.query.has_several_base_rels())?;
            let is_sure = recursion.seed.is_bare_select() && levels <= MAX_COUNTED_LEVELS;
            let uncertainty = if is_sure { Uncertainty::EXACT } else { Uncertainty::UNIFORMITY };
            let rows = Estimate::new(seed_rows * levels as f64, uncertainty, Method::Logic);
            (None, RecursionSize { rows, levels, followed_levels: levels })
        }
    };
    // Where a test may end it sooner, this is only an upper bound, and of use only below Postgres's guess.
    if ending.has_unknown_test && size.rows.value > GUESSED_GROWTH * seed_rows {
        return None;
    }
    let doubt = if ending.has_unknown_test || ending.has_guard { Uncertainty::UNIFORMITY } else { Uncertainty::EXACT };
    let size = RecursionSize { rows: size.rows.widened(doubt), ..size };
    let RecursionSize { rows, levels, followed_levels } = size;
    let whole = Input { rows, source: InputSource::Recursion { table, levels, followed_levels } };
    all.of(recursion.whole).result.set(Some(whole));
    let each = rows.with_value(rows.value / levels as f64).widened(Uncertainty::UNIFORMITY);
    Some(Input { rows: each, source: InputSource::WorkTable { levels } })
}

fn ending(all: &Levels, level: &Level, work_table: Rel, recursion: Recursion) -> Ending {
    let is_equality = |clause: &Clause| equates_columns(*clause);
    let has_guard = !work_table.other_join_clauses().iter().all(is_equality);
    let mut ending = Ending { levels: None, has_guard, has_unknown_test: false };
    for filter in work_table.filters() {
        let test = level.scans.context.likely().whole_form_of(level.query, filter).expr;
        match (counted_levels(all, level, recursion, test), test.kind()) {
            (Some(levels), _) => ending.levels = Some(ending.levels.map_or(levels, |known| known.min(levels))),
            // A NULL key finds nothing anyway.
            (None, ExprKind::NullTest { is_null: false, .. }) => {}
            // A CYCLE clause comes to `NOT is_cycle`.
            (None, ExprKind::Not(mark)) if mark.as_column().is_some() => ending.has_guard = true,
            (None, _) => ending.has_unknown_test = true,
        }
    }
    ending
}

/// The levels that `test` allows, if it compares a constant with a column that the step computes from itself, or with the
/// length of an array that the step appends to.
fn counted_levels(all: &Levels, level: &Level, recursion: Recursion, test: Expr) -> Option<usize> {
    let (ExprKind::Operator { left, right, .. }, &[counter]) = (test.kind(), &test.columns()?[..]) else {
        return None;
    };
    let next = level.query.plain_output(counter.number).filter(|next| next.as_column().is_none())?;
    let read = next.columns().filter(|read| read.contains(&counter))?;
    let max_levels = match next.element_type() {
        Some(_) => MAX_PATH_LEVELS,
        None if read.len() > 1 || left.as_column().or(right.as_column()).is_none() => return None,
        None if Layout::of(counter.type_oid).is_by_value() => MAX_COUNTED_LEVELS,
        None => MAX_COUNTED_LEVELS / 10,
    };
    let budget = &level.scans.context.budget().expression_calls;
    if budget.is_spent() || ![next, test].iter().all(|expr| expr.can_run_at_plan_time() && expr.relative_weight() == 1)
    {
        return None;
    }
    let first = seed_values(all, recursion, counter.number)?.first()?.0?;
    let levels = Evaluator::shielded(|| count_levels(counter, first, [next, test], max_levels)).ok().flatten();
    budget.spend(2 * levels.unwrap_or(max_levels).min(max_levels));
    levels.filter(|&levels| levels <= max_levels || next.element_type().is_none())
}

/// `None` unless the step equates a column of the work table with one of a table, and hands on another of that table.
fn descent(
    all: &Levels,
    work_table: Rel,
    recursion: Recursion,
    Ending { levels, has_guard, .. }: Ending,
) -> Option<Descent> {
    let query = work_table.query;
    let links = query.lookup_keys(&query.base_rels());
    links.iter().filter(|link| link.needs == [work_table.id()]).find_map(|link| {
        let (table, key, carried) = (query.rel(link.rel)?, link.expr.as_column()?, link.other_side.as_column()?);
        let output = query.plain_output(carried.number).filter(|_| table.table().is_some())?;
        let equal = links.iter().filter(|other| other.rel == table.id() && other.other_side.equals(output.uncast()));
        let mut candidates = [output].into_iter().chain(equal.map(|other| other.expr)).filter_map(Expr::as_column);
        let next = candidates.find(|next| next.relation == table.id() && *next != key)?;
        // With a counter among its columns, a row that comes again is no repeat. A guard is taken to allow one path to each key.
        let drops_repeats = (recursion.drops_repeats || has_guard) && levels.is_none();
        let distinct = Some(Statistics::of(query, output, None))
            .filter(|it| drops_repeats && !has_guard && it.exist())
            .map(|it| it.distinct());
        let limits = Limits { levels, drops_repeats, table_rows: distinct.unwrap_or(table.tuples()).max(1.0) };
        Some(Descent { table, key, next, first: seed_values(all, recursion, carried.number)?, limits })
    })
}

/// Some of the values in one column of the first level, each with the rows that it stands for.
fn seed_values(all: &Levels, Recursion { seed, .. }: Recursion, column: i16) -> Option<Vec<(Option<Value>, f64)>> {
    let output = seed.plain_output(column)?;
    if let ExprKind::Constant(value) = output.uncast().kind() {
        return Some(vec![(value, seed.result_rows()?)]);
    }
    let results = init_plan::results_of(all, InitPlan { query: seed, shape: Shape::Array, output })?;
    // A seed that was read whole knows its size better than its estimate does.
    let each = if results.scale > 1.0 { seed.result_rows()? / results.constants.len() as f64 } else { 1.0 };
    let value = |constant: &Expr| {
        if let ExprKind::Constant(value) = constant.uncast().kind() { Some((value, each)) } else { None }
    };
    results.constants.iter().map(value).collect::<Option<Vec<_>>>().filter(|values| !values.is_empty())
}

/// Call inside a shield. Any other column that `next` reads is NULL. A counter that passes `max_levels` is taken to go ten
/// times as far.
fn count_levels(counter: Column, first: Value, [next, test]: [Expr; 2], max_levels: usize) -> Option<usize> {
    let layout =
        Some(Layout::of(counter.type_oid)).filter(|layout| layout.type_oid == Layout::of(next.type_oid()).type_oid)?;
    let read = next.columns()?;
    let position = read.iter().position(|&column| column == counter)?;
    let (mut next, mut test) = (Evaluator::new(next, &read), Evaluator::new(test, &[counter]));
    let mut bytes = layout.accept(first)?.to_bytes()?;
    for levels in 1..=max_levels {
        test.set(0, Some(layout.load(&bytes)));
        next.set(position, Some(layout.load(&bytes)));
        if !test.passes() {
            return Some(levels);
        }
        bytes = next.value(layout)?.to_bytes().filter(|following| *following != bytes)?;
    }
    Some(10 * max_levels)
}
