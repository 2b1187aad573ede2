//! Numbers of distinct values that ANALYZE has got far too low.
//!
//! Its estimator takes all values to be about equally frequent, and its sample of a large table has several rows of each page.
//! A B-tree is free of both errors, and Chao's estimator on the sample is free of the first.
//!
//! ```text
//! 100 keys hold 94% of the rows, and 29,900 hold one each     ANALYZE: 2,000 keys     25 leaves of the index: 30,000
//! ```

use super::{Sample, Scans};
use crate::pg::access::{BTree, catalog};
use crate::pg::nodes::{Column, Expr, Order};
use crate::pg::planning::{Index, Rel, Statistics, SyntheticStatistics};
use crate::pg::server::guard;
use crate::summary::{Key, cached};
use rowcast_core::distinct::{combinations, corrects_statistics};

/// They give the number to within about a third, even if most pages hold just one key.
const LEAVES: usize = 24;
/// ANALYZE reads this many pages at the default statistics target. Of a smaller table its sample is a uniform one.
const ANALYZED_PAGES: u32 = 30_000;
/// With fewer distinct values, ANALYZE has seen each of them many times.
const LEAST_DISTINCT: f64 = 200.0;

#[derive(Clone, Copy)]
pub struct Recount {
    pub column: Expr,
    pub stock: f64,
    pub found: f64,
    /// `None` if the sample gave it.
    pub index: Option<Index>,
    /// What the planner gets in the place of the column's own.
    pub statistics: SyntheticStatistics,
}

impl Scans {
    /// Call before any estimate needs the number for this column of `rel`. False if ANALYZE's stands.
    pub fn recount(&self, rel: Rel, key: Expr) -> bool {
        let Some(column) = key.as_column() else { return false };
        self.recounts.get_or_make((rel.id(), column.number), || self.find_recount(rel, key.uncast(), column)).is_some()
    }

    /// `None` unless [`Self::recount`] has found one.
    pub fn known_recount(&self, rel: Rel, column: i16) -> Option<Recount> {
        self.recounts.get(&(rel.id(), column))?
    }

    pub fn recounts_of(&self, rel: Rel) -> Vec<Recount> {
        let mut own: Vec<Recount> = self.recounts.values().into_iter().flatten().collect();
        own.retain(|recount| recount.column.only_relation() == Some(rel.id()));
        own.sort_by_key(|recount| recount.column.as_column().map(|column| column.number));
        own
    }

    fn find_recount(&self, rel: Rel, key: Expr, column: Column) -> Option<Recount> {
        let (table, pages) = (rel.table().filter(|_| !rel.is_left_alone())?, rel.size()?.pages);
        let statistics = Statistics::of(rel.query, key, Some(rel));
        let (stock, is_large) = (statistics.distinct(), pages > ANALYZED_PAGES);
        let may_be_low = statistics.exist()
            && corrects_statistics(rel.tuples(), stock)
            && stock >= LEAST_DISTINCT
            && (is_large || statistics.top_share().is_some());
        if !may_be_low || !rel.may_read([column]) || catalog::has_declared_distinct(table, column.number) {
            return None;
        }
        let scan = self.scan(rel)?;
        let sample = scan.sample.as_ref().ok().filter(|sample| !sample.is_dynamic())?;
        let leads = |index: &Index| {
            !index.is_partial()
                && !index.is_hypothetical()
                && index.btree_columns().next().is_some_and(|first| first.expr.equals(key))
        };
        let index = rel.indexes().find(leads).filter(|_| self.context.settings().uses_dives);
        let count = || {
            let sampled = in_sample(sample, column)?;
            let is_in_doubt = !sample.is_whole() && (is_large || corrects_statistics(sampled, stock));
            let counted = index.filter(|_| is_in_doubt).and_then(|index| in_index(index, column));
            Some(((counted.unwrap_or(sampled), counted.is_some()), 0))
        };
        let build = sample.rows.summary.stamp.build;
        let (found, is_by_index) =
            *cached(Key::Distinct { build, column: column.number, may_dive: index.is_some() }, count)?;
        let found = Some(found.min(rel.tuples()).round()).filter(|&found| corrects_statistics(found, stock))?;
        let index = index.filter(|_| is_by_index);
        Some(Recount { column: key, stock, found, index, statistics: statistics.with_distinct(found)? })
    }
}

fn in_sample(sample: &Sample, column: Column) -> Option<f64> {
    let data = sample.rows.column(column)?.data;
    Some(combinations(&[&data], 0..data.rows() as u32, sample.change.then.rows))
}

fn in_index(index: Index, column: Column) -> Option<f64> {
    let first = index.btree_columns().next()?;
    // The comparison of ranges or arrays calls that of what they hold, so the column's own type must be trusted too.
    Order::of(column.type_oid, first.collation)?;
    let comparator =
        first.order.comparator(first.order.input_type, first.order.input_type).filter(|it| !it.is_shielded())?;
    let tree = BTree::open_planned(index.oid())?;
    Some(guard::in_scratch_memory(|| tree.distinct_values(&comparator, LEAVES)))
}
