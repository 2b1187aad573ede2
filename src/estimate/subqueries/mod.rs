//! Finds the likely value of a subquery over one table or list, without running it.
//!
//! | Subquery | Its rows come from |
//! |---|---|
//! | `SELECT id FROM shop WHERE slug = 'x'` | an index of its filters, if that leaves few entries |
//! | `SELECT max(day) - 7 FROM sale`, or `ORDER BY day DESC LIMIT 1` | the end of an index |
//! | either, without such an index | the table's samples |
//! | `SELECT jsonb_array_elements_text(...)`, or the same in FROM | the function, if its arguments are known |
//!
//! `recursion` and `outer_rows` read the first rows of a recursive query, and the outer rows of a correlated one, in the same way.

mod outer_rows;
mod reader;
mod recursion;

use super::level::{Level, Levels};
use super::likely::{LikelyValue, ValueSource};
use super::listing::Listing;
use crate::pg::nodes::{Column, Expr, ExprKind, Layout, SetCall};
use crate::pg::planning::{InitPlan, Kept, Rel, Shape};
use reader::{Cells, Found, Reader, Sorting};

/// Of an array with more elements, so many stand for all.
const MOST_ELEMENTS: usize = 512;
/// An element that is computed takes a shield of its own.
const MOST_COMPUTED_ELEMENTS: usize = 64;

pub type Simulate<'a> = &'a dyn Fn(InitPlan) -> Option<LikelyValue>;

impl Levels {
    /// Looks for the values that the filters, join clauses, policies and function calls of `rels` take from subqueries over tables. True if
    /// any is found. `simulate` may know the value of one that aggregates.
    pub fn find_values(&self, level: &Level, rels: &[Rel], simulate: Simulate) -> bool {
        let (query, mut is_any_found) = (level.query, false);
        for rel in rels.iter().filter(|_| query.may_have_init_plans()) {
            let arguments = rel.set_calls().into_iter().flatten().flat_map(|call| call.arguments());
            let exprs = rel
                .filters()
                .into_iter()
                .chain(rel.other_join_clauses())
                .map(|filter| filter.expr)
                .chain(rel.policy().into_iter().flatten())
                .chain(arguments);
            is_any_found |= self.find_values_in(level, exprs.collect(), simulate);
        }
        is_any_found
    }

    /// The same for any expressions of the level.
    pub fn find_values_in(&self, level: &Level, exprs: Vec<Expr>, simulate: Simulate) -> bool {
        let find = |plan: InitPlan| self.value_of(plan, simulate).or_else(|| simulate(plan));
        let look_for = |&parameter: &Expr| {
            level.scans.context.likely().look_for(level.query, parameter, || find(level.query.init_plan(parameter)?))
        };
        exprs.into_iter().flat_map(Expr::subquery_values).filter(look_for).count() > 0
    }

    fn value_of(&self, plan: InitPlan, simulate: Simulate) -> Option<LikelyValue> {
        let (level, rels) = (self.of(plan.query), plan.query.base_rels());
        // A short subquery has not looked for the values of its own.
        self.find_values(&level, &rels, simulate);
        self.find_values_in(&level, vec![plan.output], simulate);
        if plan.query.aggregates() && plan.shape != Shape::Aggregated {
            return of_extremes(&level, *rels.first().filter(|_| !plan.query.has_several_base_rels())?, plan);
        }
        let Results { constants, source, is_exact, scale } = self.results_of(plan)?;
        let value =
            |constant: &Expr| if let ExprKind::Constant(value) = constant.uncast().kind() { value } else { None };
        let elements: Vec<_> = constants.iter().filter_map(value).collect();
        let (constant, is_faithful) = match plan.shape {
            // With a second row the statement fails, unless the subquery is DISTINCT.
            Shape::Scalar => {
                (constants.first().copied().unwrap_or_else(|| plan.output.constant_like(None)), constants.len() <= 1)
            }
            // The NULLs of an array are left out, which matters to `<> ALL`.
            Shape::Array => (plan.output.array_of(&elements)?, elements.len() == constants.len()),
            Shape::Aggregated => {
                (plan.output.array_of(&elements)?, elements.len() == constants.len() && !elements.is_empty())
            }
        };
        let column = rels.first().and_then(|rel| rel.table()).zip(plan.output.as_column().map(|column| column.number));
        Some(LikelyValue {
            constant,
            source,
            is_exact: is_exact && is_faithful,
            scale,
            column,
            is_array: plan.shape != Shape::Scalar,
        })
    }

    fn results_of(&self, plan: InitPlan) -> Option<Results> {
        let level = self.of(plan.query);
        match plan.query.base_rels()[..] {
            _ if plan.query.is_bare_select() => of_bare_select(&level, plan.output),
            // That list lacks the relations that the planner has proved to be empty.
            _ if plan.query.has_several_base_rels() => None,
            [rel] if rel.table().is_some() => of_table(&level, rel, plan),
            [rel] => of_list(&level, rel, plan),
            _ => None,
        }
    }
}

/// What a subquery selects, as one constant for each row.
struct Results {
    constants: Vec<Expr>,
    source: ValueSource,
    is_exact: bool,
    /// It has this many times as many rows.
    scale: f64,
}

impl Results {
    /// `outputs` have no columns left. They are for all rows, which are what they seem if `is_exact`.
    fn computed(level: &Level, outputs: impl ExactSizeIterator<Item = Expr>, is_exact: bool) -> Option<Self> {
        let computed =
            Some(outputs).filter(|outputs| outputs.len() <= MOST_ELEMENTS)?.map(|output| constant_of(level, output));
        let (constants, are_exact): (Vec<Expr>, Vec<bool>) = computed.collect::<Option<_>>()?;
        Some(Self {
            constants,
            source: ValueSource::Computed,
            is_exact: is_exact && !are_exact.contains(&false),
            scale: 1.0,
        })
    }
}

fn of_bare_select(level: &Level, output: Expr) -> Option<Results> {
    let Some((node, call)) = SetCall::within(output) else {
        return Results::computed(level, [output].into_iter(), true);
    };
    let listing = Listing::of_calls(&level.scans.context, &[call])?;
    let outputs = listing.column(1)?.iter().map(|&value| output.replacing(|other| (other == node).then_some(value)));
    Results::computed(level, outputs, listing.is_exact)
}

fn of_list(level: &Level, rel: Rel, plan: InitPlan) -> Option<Results> {
    let listing = (rel.filters().is_empty() && matches!(plan.query.kept_rows()?, Kept::All))
        .then(|| level.scans.listing(rel))??;
    Results::computed(level, (0..listing.rows()).map(|row| listing.fill_in(rel, plan.output, row)), listing.is_exact)
}

fn of_table(level: &Level, rel: Rel, plan: InitPlan) -> Option<Results> {
    let (reader, columns) = (Reader::new(&level.scans, rel)?, plan.output.columns()?);
    let most = match plan.output.as_column() {
        _ if plan.shape == Shape::Scalar => 2,
        Some(_) => MOST_ELEMENTS,
        None => MOST_COMPUTED_ELEMENTS,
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
    let outputs = found.rows.iter().take(MOST_ELEMENTS).map(|cells| filled_in(plan.output, &columns, cells));
    let scale = found.scale * (found.rows.len() as f64 / MOST_ELEMENTS as f64).max(1.0);
    Some(Results { source: found.source, scale, ..Results::computed(level, outputs, found.is_exact && scale == 1.0)? })
}

/// For an expression whose aggregates are all like `min` and `max`.
fn of_extremes(level: &Level, rel: Rel, InitPlan { query, shape, output }: InitPlan) -> Option<LikelyValue> {
    let reader = Reader::new(&level.scans, rel)
        .filter(|_| shape == Shape::Scalar && matches!(query.kept_rows(), Some(Kept::All)))?;
    let (mut extremes, mut is_exact, mut source) = (Vec::new(), true, None);
    for aggregate in output.aggregates() {
        let (argument, operator, collation) =
            aggregate.as_extreme().filter(|(argument, ..)| argument.type_oid() == aggregate.type_oid())?;
        let sorting = Sorting::of(argument, operator, collation, None)?;
        let found = reader.first_rows(&[sorting.column], sorting, 1)?;
        extremes.push((aggregate, constant_of(level, filled_in(argument, &[sorting.column], found.rows.first()?))?.0));
        // An aggregate of the user's may have an order without returning the first value in it.
        (is_exact, source) = (is_exact && found.is_exact && aggregate.is_built_in_aggregate(), Some(found.source));
    }
    let filled = output
        .replacing(|node| extremes.iter().find(|(aggregate, _)| *aggregate == node).map(|(_, constant)| *constant));
    let (constant, are_parts_exact) = constant_of(level, filled)?;
    Some(LikelyValue {
        constant,
        source: source?,
        is_exact: is_exact && are_parts_exact,
        scale: 1.0,
        column: None,
        is_array: false,
    })
}

/// `expr` for one row.
fn filled_in(expr: Expr, columns: &[Column], cells: &Cells) -> Expr {
    expr.replacing(|node| {
        let column = node.as_column().filter(|_| node.uncast() == node)?;
        let bytes = cells[columns.iter().position(|&read| read == column)?].as_ref();
        Some(node.constant_like(bytes.map(|bytes| Layout::of(column.type_oid).load(bytes))))
    })
}

fn constant_of(level: &Level, expr: Expr) -> Option<(Expr, bool)> {
    level.scans.context.likely().constant_of(level.query, expr)
}
