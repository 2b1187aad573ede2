//! Tests a bound that rests on statistics, where the rows that drive the statement are newer than those.
//!
//! The statistics know how many matches the commonest key had. A tenant that was imported since may have far more.
//!
//! ```text
//! one tenant by its name, and none had over 50 orders     it lies on a new page, and the index has 20,000 for it: not short
//! ```

use super::{Bound, probe};
use crate::estimate::context::Context;
use crate::evidence::index::{Condition, ConditionSet, IndexAccess, IndexScan};
use crate::pg::access::RowPosition;
use crate::pg::nodes::Order;
use crate::pg::planning::{LookupKey, Rel};
use crate::summary::Change;
use rowcast_core::effort;
use rowcast_core::scan::draws::even_order;
use std::rc::Rc;

/// An import has many rows alike, so a few show it.
const MAX_TESTED_ROWS: usize = 2;

/// Whether the rows of `driver`, of which there are at most `driving_rows`, are new and lead beyond the bound.
pub(super) fn is_outgrown(
    bound: &Bound,
    context: &Context,
    driver: Rel,
    driving_rows: f64,
    keys: &[LookupKey],
) -> bool {
    let count = bound.scan_of(driver).and_then(|scan| scan.counts.first());
    let is_news = |count: &probe::KeyCount| effort::is_news_to_statistics(count.rows.len() as f64, count.stock_rows);
    // Postgres takes a key that its statistics lack to have a match, and so expects one row of an anti join.
    if count.is_some_and(is_news) && context.query.has_anti_join() {
        return true;
    }
    let is_first_step = |key: &&LookupKey| key.needs == [driver.id()];
    let inner = |key: &LookupKey| context.query.rel(key.rel).filter(|&inner| inner != driver);
    // Only the first step can be tested at little cost, so any news before a later one ends the bound.
    let has_later_step_in_doubt = keys.iter().any(|key| {
        !keys.iter().filter(is_first_step).any(|first| first.rel == key.rel)
            && inner(key).is_some_and(|inner| has_grown_much(inner) && to_many_index(inner, key).is_some())
    });
    if has_later_step_in_doubt && count.is_some_and(is_news) {
        return true;
    }
    keys.iter().filter(is_first_step).any(|key| {
        let inner = inner(key).filter(|&inner| has_later_step_in_doubt || has_grown_much(inner));
        let Some(access) = inner.and_then(|inner| to_many_index(inner, key)) else { return false };
        let usual = access.index.rel.tuples() / driver.tuples().max(1.0);
        max_fanout_of_new_rows(bound, context, driver, key, access).is_some_and(|most| {
            effort::outgrows(driving_rows * most, bound.work)
                || has_later_step_in_doubt && effort::is_news_to_statistics(most, usual)
        })
    })
}

/// `None` if the driver has no new rows, or if they or the index may not be read.
fn max_fanout_of_new_rows(
    bound: &Bound,
    context: &Context,
    driver: Rel,
    key: &LookupKey,
    access: IndexAccess,
) -> Option<f64> {
    let (from, column) = (key.other_side.as_column()?, access.index.btree_columns().next()?);
    let rows = new_rows(bound, context, driver).filter(|rows| !rows.is_empty())?;
    let order = Order::of(from.type_oid, from.collation).filter(|own| own.has_same_equality(column.order))?;
    IndexScan::new(context.sources(), Rc::new(access), &[order.input_type])?.max_fanout(
        context.budget(),
        (driver, from),
        &rows,
    )
}

/// A few of the driver's rows that lie on or after the last page that its statistics knew.
fn new_rows(bound: &Bound, context: &Context, driver: Rel) -> Option<Vec<RowPosition>> {
    let old_pages = Change::since_statistics(driver.table()?, driver.size()?)?.then.pages;
    let mut rows = match bound.scan_of(driver).and_then(|scan| scan.counts.first()) {
        Some(count) => count.rows.clone(),
        None => {
            let conditions = driver.filters().into_iter().take(ConditionSet::CAPACITY).map(Condition::of).collect();
            let (key, mut rows) =
                (IndexAccess::narrowing(driver, &conditions, &[]).find(IndexAccess::is_unique)?, Vec::new());
            probe::add_rows(context, &Rc::new(key), &mut rows).ok()?;
            rows
        }
    };
    rows.retain(|row| row.page.saturating_add(1) >= old_pages);
    Some(even_order(rows.len()).take(MAX_TESTED_ROWS).map(|at| rows[at]).collect())
}

fn has_grown_much(rel: Rel) -> bool {
    let change = rel.table().zip(rel.size()).and_then(|(table, now)| Change::since_statistics(table, now));
    change.is_some_and(|change| effort::could_hide_large_key(change.now.rows - change.then.rows))
}

/// An index that starts with the key's column, unless that is unique.
fn to_many_index(inner: Rel, key: &LookupKey) -> Option<IndexAccess> {
    let (conditions, joined) = (Rc::default(), [key.expr]);
    let accesses: Vec<_> =
        IndexAccess::narrowing(inner, &conditions, &joined).filter(|access| !access.index.is_partial()).collect();
    if accesses.iter().any(IndexAccess::is_unique) { None } else { accesses.into_iter().next() }
}
