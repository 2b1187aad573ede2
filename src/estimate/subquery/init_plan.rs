//! Finds the likely value of a subquery over one table or list, without running it.
//!
//! | Subquery | Its rows come from |
//! |---|---|
//! | `SELECT id FROM shop WHERE slug = 'x'` | an index of its filters, if that leaves few entries |
//! | `SELECT max(day) - 7 FROM sale`, or `ORDER BY day DESC LIMIT 1` | the end of an index |
//! | either, without such an index | the table's samples |
//! | `SELECT jsonb_array_elements_text(...)`, or the same in FROM | the function, if its arguments are known |

use super::reader::{Found, Reader, Sorting};
use crate::estimate::group::having;
use crate::estimate::level::{Level, Levels};
use crate::estimate::likely::{InitPlanValue, ValueSource};
use crate::evidence::subquery::{self, MAX_COMPUTED_ROWS, MAX_ROWS};
use crate::pg::nodes::Expr;
use crate::pg::planning::{InitPlan, Kept, Rel, Shape};
use crate::pg::server::guard;
use std::cell::Cell;

/// Looks for the values that the filters, join clauses, policies and function calls of `rels` take from subqueries over
/// tables. True if any is found.
pub fn find_values(levels: &Levels, level: &Level, rels: &[Rel]) -> bool {
    if !level.query.may_have_init_plans() {
        return false;
    }
    // A join can pass a policy's value on to another table's filters, so all policies come first.
    let mut is_any_found = rels.iter().filter(|&&rel| prove_policy(level, rel)).count() > 0;
    for rel in rels {
        let arguments = rel.set_calls().into_iter().flatten().flat_map(|call| call.arguments());
        let exprs = rel
            .filters()
            .into_iter()
            .chain(rel.other_join_clauses())
            .map(|filter| filter.expr)
            .chain(rel.policy().into_iter().flatten())
            .chain(arguments);
        is_any_found |= find_values_in(levels, level, exprs.collect());
    }
    is_any_found
}

/// Finds the values of the InitPlans in any expressions of the level.
pub fn find_values_in(levels: &Levels, level: &Level, exprs: Vec<Expr>) -> bool {
    let find =
        |plan: InitPlan| guard::nested(|| value_of(levels, plan).or_else(|| having::simulated_value(levels, plan)));
    let look_for = |&parameter: &Expr| {
        level.scans.context.likely().look_for(level.query, parameter, || find(level.query.init_plan(parameter)?))
    };
    exprs.into_iter().flat_map(Expr::subquery_values).filter(look_for).count() > 0
}

fn value_of(levels: &Levels, plan: InitPlan) -> Option<InitPlanValue> {
    let (level, rels) = (levels.of(plan.query), plan.query.base_rels());
    // A short subquery has not looked for the values of its own.
    find_values(levels, &level, &rels);
    find_values_in(levels, &level, vec![plan.output]);
    if plan.query.aggregates() && plan.shape != Shape::Aggregated {
        return of_extremes(&level, *rels.first().filter(|_| !plan.query.has_several_base_rels())?, plan);
    }
    let Results { constants, source, is_exact, scale } = results_of(levels, plan)?;
    let (constant, is_faithful) = subquery::value_of_outputs(plan, &constants)?;
    let column = rels.first().and_then(|rel| rel.table()).zip(plan.output.as_column().map(|column| column.number));
    Some(InitPlanValue {
        constant,
        source,
        is_exact: is_exact && is_faithful,
        scale,
        column,
        is_array: plan.shape != Shape::Scalar,
    })
}

pub(super) fn results_of(levels: &Levels, plan: InitPlan) -> Option<Results> {
    let level = levels.of(plan.query);
    match plan.query.base_rels()[..] {
        // That list lacks the relations that the planner has proved to be empty.
        [rel] if rel.table().is_some() && !plan.query.has_several_base_rels() => of_table(&level, rel, plan),
        _ => of_list(&level, plan),
    }
}

/// True if that has made a value known.
fn prove_policy(level: &Level, rel: Rel) -> bool {
    let (context, tests) = (&level.scans.context, rel.policy().unwrap_or_default());
    let known_values = || tests.iter().map(|&test| context.likely().values_in(rel.query, test).len()).sum::<usize>();
    let before = known_values();
    context.sources().proofs.prove_policy(rel);
    known_values() > before
}

/// What a subquery selects, as one constant for each row.
pub(super) struct Results {
    pub constants: Vec<Expr>,
    source: ValueSource,
    is_exact: bool,
    /// It has this many times as many rows.
    pub scale: f64,
}

fn of_list(level: &Level, plan: InitPlan) -> Option<Results> {
    let is_exact = Cell::new(true);
    let fold = |query, expr| {
        let (constant, has_exact_values) = level.scans.context.likely().constant_of(query, expr)?;
        is_exact.set(is_exact.get() && has_exact_values);
        Some(constant)
    };
    let constants = subquery::listed_outputs(plan, &fold)?;
    Some(Results { constants, source: ValueSource::Computed, is_exact: is_exact.get(), scale: 1.0 })
}

fn of_table(level: &Level, rel: Rel, plan: InitPlan) -> Option<Results> {
    let (reader, columns) = (Reader::new(&level.scans, rel)?, plan.output.columns()?);
    let most = match plan.output.as_column() {
        _ if plan.shape == Shape::Scalar => 2,
        Some(_) => MAX_ROWS,
        None => MAX_COMPUTED_ROWS,
    };
    let found = match plan.query.kept_rows()? {
        Kept::All if plan.shape == Shape::Scalar => reader.any_rows(&columns, most)?,
        Kept::All => reader.all_rows(&columns, most)?,
        Kept::Some(rows) => Found { is_exact: false, ..reader.any_rows(&columns, rows.min(most))? },
        Kept::First { rows, key, operator, nulls_first } => {
            let sorting = Sorting::of(key, operator, key.collation(), Some(nulls_first))?;
            // Which of several rows with the same key comes first is up to the plan.
            Found { is_exact: false, ..reader.first_rows(&columns, sorting, Some(rows).filter(|&rows| rows <= most)?)? }
        }
    };
    let output_of = |cells| constant_of(level, subquery::with_cells(plan.output, &columns, cells));
    let (constants, are_exact): (Vec<Expr>, Vec<bool>) =
        found.rows.iter().take(MAX_ROWS).map(output_of).collect::<Option<_>>()?;
    let scale = found.scale * (found.rows.len() as f64 / MAX_ROWS as f64).max(1.0);
    let is_exact = found.is_exact && scale == 1.0 && !are_exact.contains(&false);
    Some(Results { constants, source: found.source, is_exact, scale })
}

/// The value of an expression whose aggregates are all like `min` and `max`.
fn of_extremes(level: &Level, rel: Rel, InitPlan { query, shape, output }: InitPlan) -> Option<InitPlanValue> {
    let reader = Reader::new(&level.scans, rel)
        .filter(|_| shape == Shape::Scalar && matches!(query.kept_rows(), Some(Kept::All)))?;
    let (mut extremes, mut is_exact, mut source) = (Vec::new(), true, None);
    for aggregate in output.aggregates() {
        let (argument, operator, collation) =
            aggregate.as_extreme().filter(|(argument, ..)| argument.type_oid() == aggregate.type_oid())?;
        let sorting = Sorting::of(argument, operator, collation, None)?;
        let found = reader.first_rows(&[sorting.column], sorting, 1)?;
        extremes.push((
            aggregate,
            constant_of(level, subquery::with_cells(argument, &[sorting.column], found.rows.first()?))?.0,
        ));
        // An aggregate of the user's may have an order without returning the first value in it.
        (is_exact, source) = (is_exact && found.is_exact && aggregate.is_built_in_aggregate(), Some(found.source));
    }
    let filled = output
        .replacing(|node| extremes.iter().find(|(aggregate, _)| *aggregate == node).map(|(_, constant)| *constant));
    let (constant, are_parts_exact) = constant_of(level, filled)?;
    Some(InitPlanValue::scalar(constant, source?, is_exact && are_parts_exact))
}

fn constant_of(level: &Level, expr: Expr) -> Option<(Expr, bool)> {
    level.scans.context.likely().constant_of(level.query, expr)
}
