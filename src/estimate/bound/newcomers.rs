//! Tests a bound that rests on statistics, where the rows that drive the statement are newer than those.
//!
//! The statistics know how many partners the commonest key had. A tenant that was imported since may have far more.
//!
//! ```text
//! one tenant by its name, and none had over 50 orders     it lies on a new page, and the index has 20,000 for it: not short
//! ```

use super::Bound;
use super::condition::{Condition, ConditionSet};
use super::key::KeyUse;
use super::probe;
use crate::estimate::context::Context;
use crate::pg::access::{BTree, Heap, KeyTest, NotListed, RowPosition, Snapshot, Table};
use crate::pg::nodes::{self, Layout, Order};
use crate::pg::planning::{Index, LookupKey, Rel};
use crate::pg::server::shield;
use crate::summary::{self, Change};
use rowcast_core::effort::{self, MOST_ENTRIES};
use rowcast_core::scan::draws::even_order;

/// An import has many rows alike, so a few show it.
const MOST_TESTED_ROWS: usize = 2;

impl Bound {
    /// Whether the rows of `driver`, of which there are at most `driving_rows`, are new and lead beyond the bound.
    pub(super) fn is_outgrown(&self, context: &Context, driver: Rel, driving_rows: f64, keys: &[LookupKey]) -> bool {
        let count = self.scan_of(driver).and_then(|scan| scan.counts.first());
        let is_news =
            |count: &probe::KeyCount| effort::is_news_to_statistics(count.rows.len() as f64, count.stock_rows);
        // Postgres takes a key that its statistics lack to have a partner, and so expects one row of an anti join.
        if count.is_some_and(is_news) && context.query.has_anti_join() {
            return true;
        }
        let is_first_step = |key: &&LookupKey| key.needs == [driver.id()];
        let partner = |key: &LookupKey| context.query.rel(key.rel).filter(|&partner| partner != driver);
        // Only the first step can be tested at little cost, so any news before a later one ends the bound.
        let has_later_step_in_doubt = keys.iter().any(|key| {
            !keys.iter().filter(is_first_step).any(|first| first.rel == key.rel)
                && partner(key).is_some_and(|partner| has_grown_much(partner) && to_many_index(partner, key).is_some())
        });
        if has_later_step_in_doubt && count.is_some_and(is_news) {
            return true;
        }
        keys.iter().filter(is_first_step).any(|key| {
            let partner = partner(key).filter(|&partner| has_later_step_in_doubt || has_grown_much(partner));
            let Some(index) = partner.and_then(|partner| to_many_index(partner, key)) else { return false };
            let usual = index.rel.tuples() / driver.tuples().max(1.0);
            self.most_partners_of_new_rows(context, driver, key, index).is_some_and(|most| {
                effort::outgrows(driving_rows * most, self.work)
                    || has_later_step_in_doubt && effort::is_news_to_statistics(most, usual)
            })
        })
    }

    /// `None` if the driver has no new rows, or if they or the index may not be read.
    fn most_partners_of_new_rows(&self, context: &Context, driver: Rel, key: &LookupKey, index: Index) -> Option<f64> {
        let (from, to, column) = (key.other_side.as_column()?, key.expr.as_column()?, index.btree_columns().next()?);
        let rows = self.new_rows(context, driver).filter(|rows| !rows.is_empty())?;
        let may_read = context.settings().uses_samples && driver.may_read([from]) && index.rel.may_read([to]);
        if !may_read || !summary::may_sample(driver.table()?, [from.number].into_iter()) || Snapshot::active().is_none()
        {
            return None;
        }
        let own = Order::of(from.type_oid, from.collation).filter(|own| own.has_same_equality(column.order))?;
        let comparator = Order::of(to.type_oid, column.collation)
            .and(column.order.comparator(column.order.input_type, own.input_type))?;
        let table = Table::open_planned(driver.table()?)?;
        let (heap, tree) = (Heap::new(&table)?, BTree::open_planned(index.oid())?);
        let (layout, mut bytes) = (Layout::of(from.type_oid), Vec::new());
        let partners = |position: RowPosition| {
            heap.read_live(position, |row| {
                row.get(from.number, layout).filter(|&value| layout.store(value, &mut bytes))
            })??;
            let bounds = Some([(nodes::Bound::Included(layout.load(&bytes)), Some(&comparator)); 2]);
            let (test, mut entries) =
                (KeyTest { bounds, descending: column.descending, nulls_first: column.nulls_first }, Vec::new());
            match tree.add_few_rows(&[test], &mut entries, MOST_ENTRIES) {
                Ok(()) => Some(entries.len() as f64),
                Err(NotListed::Wide(share)) => Some((share * index.entries()).max(MOST_ENTRIES as f64)),
                Err(NotListed::TreeChanged) => None,
            }
        };
        // The statement's other filters may reject a row before it reads the key, which can be damaged.
        let most = || shield::attempt(|| rows.into_iter().filter_map(partners).reduce(f64::max));
        context.budgets().dive_buffers.spend_buffers(most).ok()?
    }

    /// A few of the driver's rows that lie on or after the last page that its statistics knew.
    fn new_rows(&self, context: &Context, driver: Rel) -> Option<Vec<RowPosition>> {
        let old_pages = Change::since_statistics(driver.table()?, driver.size()?)?.then.pages;
        let mut rows = match self.scan_of(driver).and_then(|scan| scan.counts.first()) {
            Some(count) => count.rows.clone(),
            None => {
                let conditions: Vec<_> =
                    driver.filters().into_iter().take(ConditionSet::CAPACITY).map(Condition::of).collect();
                let mut keys = driver.indexes().filter_map(|index| KeyUse::of(index, &conditions, &[]));
                let (key, mut rows) = (keys.find(KeyUse::is_unique)?, Vec::new());
                probe::add_rows(context, &key, &conditions, &mut rows).ok()?;
                rows
            }
        };
        rows.retain(|row| row.page.saturating_add(1) >= old_pages);
        Some(even_order(rows.len()).take(MOST_TESTED_ROWS).map(|at| rows[at]).collect())
    }
}

fn has_grown_much(rel: Rel) -> bool {
    let change = rel.table().zip(rel.size()).and_then(|(table, now)| Change::since_statistics(table, now));
    change.is_some_and(|change| effort::could_hide_large_key(change.now.rows - change.then.rows))
}

/// One that starts with the key's column, unless that is unique.
fn to_many_index(partner: Rel, key: &LookupKey) -> Option<Index> {
    let starts_with_key = |index: &Index| {
        !index.is_partial() && index.btree_columns().next().is_some_and(|first| first.expr.equals(key.expr))
    };
    let is_to_one = |index: Index| index.is_unique() && index.key_count() == 1;
    let mut indexes = partner.indexes().filter(starts_with_key);
    indexes.next().filter(|&first| !is_to_one(first) && !indexes.any(is_to_one))
}
