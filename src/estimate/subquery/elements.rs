//! Functions that return a row for each element of a column, such as `unnest` and `jsonb_each`. They are run on sampled rows that
//! pass the table's filters. Its joins are taken not to matter.
//!
//! ```text
//! jsonb_array_elements(tags)     Postgres: 100 rows for each     256 sampled rows give 512: 2 for each
//! ```

use crate::estimate::level::Level;
use crate::estimate::scan::{self, Input, InputSource, Scans};
use crate::evidence::index::IndexAccess;
use crate::evidence::{SampledColumn, Want, column_of, compute};
use crate::pg::nodes::{CountedCall, Evaluator, Expr, ExprKind, Order};
use crate::pg::planning::Profile;
use rowcast_core::join::WeightedRow;
use rowcast_core::{Estimate, Method, Uncertainty, profile, sample};
use std::rc::Rc;

/// A call takes about as long as the statement takes for this many of the table's rows.
const ROWS_PER_CALL: f64 = 64.0;
const MIN_CALLS: usize = 16;
const MAX_CALLS: usize = 512;
/// No further call is made once there are this many elements, and no call is run for more.
const MAX_ELEMENTS: usize = 4096;
/// A value that was too wide to store has at least Postgres's guess, and twice the elements of any other.
const MIN_ELEMENTS_OF_WIDE_VALUE: usize = 100;

/// Those of one call, each with its value in the sampled rows.
type Arguments = Vec<(Expr, SampledColumn)>;

pub struct Elements {
    /// The rows for each row of the table.
    pub input: Input,
    /// The values of the first column, unless there are several calls, of which the shorter are padded with NULLs.
    values: Option<SampledColumn>,
    /// How many the table's rows have in all.
    population: f64,
}

/// The elements of `calls` that return their rows side by side.
pub fn of_calls(level: &Level, calls: &[Expr]) -> Option<Rc<Elements>> {
    level.elements.get_or_make(*calls.first()?, || Elements::of(&level.scans, calls).map(Rc::new))
}

/// The elements of the calls in the level's select list. `None` if the level is short.
pub fn of_select_list(level: &Level) -> Option<Rc<Elements>> {
    let outputs = level.query.set_returning_outputs().filter(|_| level.bound().is_none())?;
    of_calls(level, &outputs.into_iter().flat_map(Expr::set_returning_calls).collect::<Vec<_>>())
}

impl Elements {
    /// Runs `calls` that return their rows side by side. `None` unless all are known, and read columns of one sampled table.
    fn of(scans: &Scans, calls: &[Expr]) -> Option<Self> {
        let calls: Vec<CountedCall> = calls.iter().map(|&call| CountedCall::of(call)).collect::<Option<_>>()?;
        let arguments: Vec<Vec<Expr>> = calls.iter().map(|counted| counted.call.arguments()).collect();
        let read = arguments.iter().flatten().map(|argument| argument.columns()).collect::<Option<Vec<_>>>()?.concat();
        let table = scans
            .context
            .query
            .rel(read.first()?.relation)
            .filter(|table| table.table().is_some() && !table.is_left_alone())?;
        // Some functions give a NULL argument a meaning, and cannot be run with one here.
        let has_null = arguments.iter().flatten().any(|argument| matches!(argument.kind(), ExprKind::Constant(None)));
        let is_one_row = IndexAccess::unique_lookup(table, &table.filters()).is_some();
        if has_null || is_one_row || read.iter().any(|column| column.relation != table.id()) {
            return None;
        }
        let (sample, table_rows) =
            (scan::row_sample::row_sample(scans, table, &read, Want::Hits)?, scans.rows(table).value);
        let (rows, length) = sample.first_rows(((table_rows / ROWS_PER_CALL) as usize).clamp(MIN_CALLS, MAX_CALLS));
        if rows.is_empty() || scans.context.budget().expression_calls.is_spent() {
            return None;
        }
        let values_of = |&argument: &Expr| {
            Some((
                argument,
                compute(scans.context.budget(), argument, |column| sample.column(column), (&rows, length), None)?,
            ))
        };
        let arguments: Vec<Vec<_>> =
            arguments.iter().map(|own| own.iter().map(values_of).collect()).collect::<Option<_>>()?;

        let (counts, values) = Evaluator::shielded(|| run(&calls, &arguments, &rows)).ok()?;
        let of_wide = MIN_ELEMENTS_OF_WIDE_VALUE.max(2 * counts.iter().flatten().max()?);
        let sizes = || counts.iter().map(|count| count.unwrap_or(of_wide) as f64);
        let (sum, squares, tried) =
            (sizes().sum::<f64>(), sizes().map(|size| size * size).sum::<f64>(), counts.len() as f64);
        let of_stored = counts.iter().flatten().sum::<usize>() as f64;
        // Where no row has an element, half of one is assumed.
        let each = sum.max(0.5) / tried;
        let hits = if sum > 0.0 { 1.0 / (squares / (sum * sum) - 1.0 / tried).max(1e-6) } else { 0.5 };
        let uncertainty =
            Uncertainty::of_hits(hits).and(Uncertainty::UNIFORMITY.diluted(1.0 - of_stored / sum.max(0.5)));
        let source = InputSource::Elements { table, tried: counts.len(), each };
        let input = Input { rows: Estimate::new(each, uncertainty, Method::Sample), source };
        Some(Self { input, values, population: each * table_rows })
    }

    /// The statistics of the first column, over all rows of the table.
    pub fn profile(&self) -> Option<Profile> {
        let column = self.values.as_ref().filter(|column| column.data.rows() > 0)?;
        let rows: Vec<_> = (0..column.data.rows() as u32).map(|row| WeightedRow { row, weight: 1.0 }).collect();
        let profile = profile::Profile::of_sample(&column.data, &rows, self.population.max(rows.len() as f64))?;
        Some(profile.map(|entry| column.value(entry).to_copy()))
    }
}

/// Call inside a shield. Returns the rows for each of the first `rows`, or `None` where a value is too large, and their values.
fn run(calls: &[CountedCall], arguments: &[Arguments], rows: &[u32]) -> (Vec<Option<usize>>, Option<SampledColumn>) {
    let (mut counts, mut elements, mut work) = (Vec::new(), Vec::new(), 0);
    for row in rows.iter().map(|&row| row as usize) {
        let of_call = |(position, (counted, arguments)): (usize, (&CountedCall, &Arguments))| {
            if arguments.iter().any(|(_, column)| column.data.value(row) == sample::Value::Null) {
                return Some(0);
            }
            let constant =
                |(argument, column): &(Expr, SampledColumn)| Some(argument.constant_like(Some(column.value_in(row)?)));
            let constants: Vec<Expr> = arguments.iter().map(constant).collect::<Option<_>>()?;
            let found = counted.call.run(&constants, MAX_ELEMENTS).map(|mut columns| columns.swap_remove(0));
            let count = found.as_ref().map_or(2 * MAX_ELEMENTS, Vec::len);
            elements.extend(found.filter(|_| position == 0).into_iter().flatten());
            Some(count)
        };
        let count =
            calls.iter().zip(arguments).enumerate().map(of_call).try_fold(0, |most, count| Some(most.max(count?)));
        counts.push(count);
        work += count.unwrap_or(0);
        if work >= MAX_ELEMENTS {
            break;
        }
    }
    let model = calls[0].call.models()[0];
    let value = |row: usize| if let ExprKind::Constant(value) = elements[row].kind() { value } else { None };
    let order = Order::of(model.type_oid(), model.collation());
    let values = (calls.len() == 1 && calls[0].has_same_values && order.is_some())
        .then(|| column_of(model.type_oid(), elements.len(), order, value));
    (counts, values.flatten())
}
