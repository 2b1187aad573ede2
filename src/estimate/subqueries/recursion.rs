//! The size of a recursive query. Postgres takes each to have ten levels, and each level ten times the first one's rows.
//!
//! The number of levels may follow from a counter, such as `depth + 1` with `depth < 5`. Their rows come from following the
//! first rows through the table that the step joins. The step's other joins are taken to keep each row once.

use crate::estimate::join::{Descent, descend};
use crate::estimate::level::{Level, Levels};
use crate::estimate::scan::{Input, InputSource};
use crate::pg::nodes::{Column, Evaluator, Expr, ExprKind, Layout, Value};
use crate::pg::planning::{InitPlan, Recursion, Rel, Shape, Statistics};
use rowcast_core::recursion::{Limits, RecursionSize};
use rowcast_core::{Estimate, Method, Uncertainty};

/// Running a counter this far takes about a millisecond. One that goes further is taken to go ten times as far.
const MOST_COUNTED_LEVELS: usize = 10_000;

impl Levels {
    /// If `rel` is the work table of a recursive query, estimates that query, and returns the rows of an average level.
    pub fn size_recursion(&self, level: &Level, rel: Rel) -> Option<Input> {
        let recursion = rel.recursion()?;
        let seed_rows = recursion.seed.result_rows()?;
        let levels = self.counted_levels(rel, recursion);
        let (table, size) = match self.descent(rel, recursion, levels) {
            Some(descent) => (Some(descent.table), descend(&level.scans, &descent)?),
            None => {
                let levels = levels.filter(|_| !rel.query.has_several_base_rels())?;
                let is_sure =
                    recursion.seed.is_bare_select() && rel.filters().len() == 1 && levels <= MOST_COUNTED_LEVELS;
                let uncertainty = if is_sure { Uncertainty::EXACT } else { Uncertainty::UNIFORMITY };
                let rows = Estimate::new(seed_rows * levels as f64, uncertainty, Method::Logic);
                (None, RecursionSize { rows, levels, followed_levels: levels })
            }
        };
        let RecursionSize { rows, levels, followed_levels } = size;
        let whole = Input { rows, source: InputSource::Recursion { table, levels, followed_levels } };
        self.of(recursion.whole).result.get_or_init(|| whole);
        let each = rows.with_value(rows.value / levels as f64).widened(Uncertainty::UNIFORMITY);
        Some(Input { rows: each, source: InputSource::WorkTable { levels } })
    }

    /// The fewest levels that a column allows which the step both tests and computes from itself.
    fn counted_levels(&self, work_table: Rel, recursion: Recursion) -> Option<usize> {
        let of_filter = |filter: Expr| {
            let [counter] = filter.columns()?[..] else { return None };
            let next =
                work_table.query.plain_output(counter.number).filter(|next| next.columns() == Some(vec![counter]))?;
            let all_filters = work_table.filters().into_iter().map(|filter| filter.expr);
            let test =
                Expr::all_of(&all_filters.filter(|filter| filter.columns() == Some(vec![counter])).collect::<Vec<_>>());
            let test =
                self.of(work_table.query).scans.context.likely().whole_form_of(work_table.query, test.into()).expr;
            let (first, _) = *self.seed_values(recursion, counter.number)?.first()?;
            let is_counter = next.as_column().is_none() && next.can_run_at_plan_time() && test.can_run_at_plan_time();
            is_counter.then(|| Evaluator::shielded(|| count_levels(counter, first?, next, test)).ok())??
        };
        work_table.filters().into_iter().filter_map(|filter| of_filter(filter.expr)).min()
    }

    /// `None` unless the step equates a column of the work table with one of a table, and hands on another of that table.
    fn descent(&self, work_table: Rel, recursion: Recursion, levels: Option<usize>) -> Option<Descent> {
        let query = work_table.query;
        let links = query.lookup_keys(&query.base_rels());
        links.iter().filter(|link| link.needs == [work_table.id()]).find_map(|link| {
            let (table, key, carried) = (query.rel(link.rel)?, link.expr.as_column()?, link.other_side.as_column()?);
            let output = query.plain_output(carried.number).filter(|_| table.table().is_some())?;
            let equal =
                links.iter().filter(|other| other.rel == table.id() && other.other_side.equals(output.uncast()));
            let mut candidates = [output].into_iter().chain(equal.map(|other| other.expr)).filter_map(Expr::as_column);
            let next = candidates.find(|next| next.relation == table.id() && *next != key)?;
            // With a counter among its columns, a row that comes again is no repeat.
            let drops_repeats = recursion.drops_repeats && levels.is_none();
            let distinct = Some(Statistics::of(query, output, None))
                .filter(|it| drops_repeats && it.exist())
                .map(|it| it.distinct());
            let limits = Limits { levels, drops_repeats, table_rows: distinct.unwrap_or(table.tuples()).max(1.0) };
            Some(Descent { table, key, next, first: self.seed_values(recursion, carried.number)?, limits })
        })
    }

    /// Some of the values in one column of the first level, each with the rows that it stands for.
    fn seed_values(&self, Recursion { seed, .. }: Recursion, column: i16) -> Option<Vec<(Option<Value>, f64)>> {
        let output = seed.plain_output(column)?;
        if let ExprKind::Constant(value) = output.uncast().kind() {
            return Some(vec![(value, seed.result_rows()?)]);
        }
        let results = self.results_of(InitPlan { query: seed, shape: Shape::Array, output })?;
        // A seed that was read whole knows its size better than its estimate does.
        let each = if results.scale > 1.0 { seed.result_rows()? / results.constants.len() as f64 } else { 1.0 };
        let value = |constant: &Expr| {
            if let ExprKind::Constant(value) = constant.uncast().kind() { Some((value, each)) } else { None }
        };
        results.constants.iter().map(value).collect::<Option<Vec<_>>>().filter(|values| !values.is_empty())
    }
}

/// Call inside a shield.
fn count_levels(counter: Column, first: Value, next: Expr, test: Expr) -> Option<usize> {
    let layout =
        Some(Layout::of(counter.type_oid)).filter(|layout| layout.type_oid == Layout::of(next.type_oid()).type_oid)?;
    let (mut next, mut test) = (Evaluator::new(next, &[counter]), Evaluator::new(test, &[counter]));
    let mut bytes = layout.accept(first)?.to_bytes()?;
    for levels in 1..=MOST_COUNTED_LEVELS {
        test.set(0, Some(layout.load(&bytes)));
        next.set(0, Some(layout.load(&bytes)));
        if !test.passes() {
            return Some(levels);
        }
        let following = next.value(layout)?.to_bytes()?;
        if following == bytes {
            return None;
        }
        bytes = following;
    }
    Some(10 * MOST_COUNTED_LEVELS)
}
