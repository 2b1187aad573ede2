//! Counts a key range that is small, and gives up on any other after a page or two. The statement reads the same pages.

use super::condition::{Condition, ConditionSet};
use super::key::{KeyPart, KeyUse, Role};
use crate::estimate::context::Context;
use crate::estimate::policy::Policy;
use crate::pg::access::{BTree, KeyTest, NotListed, RowPosition};
use crate::pg::nodes::{Bound, Comparator, Expr, Order, Value};
use crate::pg::planning::{Index, IndexColumn};
use rowcast_core::Selectivity;
use rowcast_core::effort::MOST_ENTRIES;
use rowcast_core::logic::Comparison;

/// What one index holds for some of a table's filters, or what one for each arm of an OR do together.
pub struct KeyCount {
    pub indexes: Vec<Index>,
    /// The conditions that all these rows pass.
    pub served: ConditionSet,
    /// Those, and any others on the same columns. Postgres's index scan has them all.
    pub used: ConditionSet,
    /// Some may be dead.
    pub rows: Vec<RowPosition>,
    /// The share of the table that passes what else a partial index demands of them. The other filters imply that.
    pub narrowing: Selectivity,
    /// How many Postgres expects.
    pub stock_rows: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    /// With their rough number, if the key has just one range.
    TooManyEntries(Option<f64>),
    /// The values are not known yet or too many, or the user may not learn the count.
    CannotAsk,
}

/// Adds the rows of the key's entries to `rows`.
pub(super) fn add_rows(
    context: &Context,
    key: &KeyUse,
    conditions: &[Condition],
    rows: &mut Vec<RowPosition>,
) -> Result<(), Refusal> {
    let budget = &context.budgets().dive_buffers;
    if key.values > context.settings().max_dive_ranges as f64
        || budget.is_spent()
        || !may_count(context, key, conditions)
    {
        return Err(Refusal::CannotAsk);
    }
    // An empty list leaves no range, however many combinations the columns before it have.
    if key.values == 0.0 {
        return Ok(());
    }
    let operands = |part: &KeyPart| {
        let IndexColumn { order, expr, collation, .. } = part.column;
        let comparator = order.comparator(order.input_type, part.operand_type)?;
        // The built-in comparison of arrays, ranges or rows calls that of what they hold, which may be anyone's code.
        let is_trusted = !comparator.calls_function() || Order::of(expr.type_oid(), collation).is_some();
        Some((conditions[part.condition].values(context.query)?, is_trusted.then_some(comparator)?))
    };
    let operands: Vec<_> = key.parts.iter().map(operands).collect::<Option<_>>().ok_or(Refusal::CannotAsk)?;
    let tree = BTree::open_planned(key.index.oid()).ok_or(Refusal::CannotAsk)?;
    let mut list = |tests: &[KeyTest]| tree.add_few_rows(tests, rows, MOST_ENTRIES);
    let found = budget.spend_buffers(|| for_each_range(&key.parts, &operands, &mut Vec::new(), &mut list));
    found.map_err(|reason| match reason {
        NotListed::Wide(share) if key.values <= 1.0 => Refusal::TooManyEntries(Some(share * key.index.entries())),
        NotListed::Wide(_) | NotListed::TreeChanged => Refusal::TooManyEntries(None),
    })
}

/// An exact count tells as much as reading the rows would.
fn may_count(context: &Context, key: &KeyUse, conditions: &[Condition]) -> bool {
    let rel = key.index.rel;
    let may_read_columns = || {
        let counted = key.parts.iter().map(|part| part.column.expr).chain(key.index.predicate());
        counted.map(Expr::columns).collect::<Option<Vec<_>>>().is_some_and(|columns| rel.may_read(columns.concat()))
    };
    let are_all_visible = |policy: Policy| {
        let served = key.served.clauses(conditions).map(|clause| clause.expr);
        policy.allows_counting(&served.chain(key.index.predicate()).collect::<Vec<_>>())
    };
    // Without columns, this asks for the privilege on the whole table, which most users have. That of a parent does not
    // cover a column that only the child has, and that a predicate may test.
    !rel.is_left_alone()
        && (!key.index.is_partial() && rel.may_read([])
            || may_read_columns()
            || Policy::of(context, rel).is_some_and(are_all_visible))
}

/// Extends `tests` by each combination of the remaining parts' values, until `visit` fails.
fn for_each_range<'a>(
    parts: &[KeyPart],
    operands: &'a [(&[Value], Comparator)],
    tests: &mut Vec<KeyTest<'a>>,
    visit: &mut dyn FnMut(&[KeyTest]) -> Result<(), NotListed>,
) -> Result<(), NotListed> {
    let (Some(part), Some((values, comparator))) = (parts.first(), operands.first()) else { return visit(tests) };
    let mut go_on = |bounds, used_parts: usize| {
        tests.push(KeyTest { bounds, descending: part.column.descending, nulls_first: part.column.nulls_first });
        let result = for_each_range(&parts[used_parts..], &operands[used_parts..], tests, visit);
        tests.pop();
        result
    };
    match part.role {
        Role::IsNull => go_on(None, 1),
        Role::Fixes => {
            values.iter().try_for_each(|&value| go_on(Some([(Bound::Included(value), Some(comparator)); 2]), 1))
        }
        Role::Prefix(bounds) => go_on(Some(bounds.map(|bound| (bound, Some(comparator)))), 1),
        // The remaining parts are the ends of one range.
        Role::Limits(_) => {
            let mut ends = [(Bound::Unbounded, None); 2];
            for (part, (values, comparator)) in parts.iter().zip(operands) {
                // No row passes a comparison with NULL.
                let Some(&value) = values.first() else { return Ok(()) };
                match part.role {
                    Role::Limits(Comparison::AtLeast) => ends[0] = (Bound::Included(value), Some(comparator)),
                    Role::Limits(Comparison::Greater) => ends[0] = (Bound::Excluded(value), Some(comparator)),
                    Role::Limits(Comparison::AtMost) => ends[1] = (Bound::Included(value), Some(comparator)),
                    _ => ends[1] = (Bound::Excluded(value), Some(comparator)),
                }
            }
            go_on(Some(ends), parts.len())
        }
    }
}
