//! Counts the distinct values of a B-tree's first column on some evenly spaced leaves.

use super::BTree;
use super::btree_range::KeyRange;
use crate::pg::nodes::Comparator;

impl BTree {
    /// `comparator` is for two of its values. About `leaves` are read, and dead entries count too.
    pub fn distinct_values(&self, comparator: &Comparator, leaves: usize) -> f64 {
        let range = KeyRange { tree: self, tests: &[] };
        let mut distinct = 0.0;
        for leaf in self.leaves(&[], leaves) {
            // A value counts where it ends: before another entry, before the page's upper bound, or with the index.
            let upper_bound = (leaf.page.right() != 0).then_some(0);
            let entries = leaf.slots.clone().chain(upper_bound).map(|slot| leaf.page.item(slot).0);
            let value = |entry| (leaf.page.key_columns(entry) > 0).then(|| range.value(&leaf.page, entry, 0))?;
            let values: Vec<_> = entries.map(value).chain(upper_bound.is_none().then_some(None)).collect();
            let is_end = |pair: &&[_]| match **pair {
                [Some(value), Some(next)] => comparator.compare(value, next).is_ne(),
                [value, _] => Option::is_some(&value),
                _ => false,
            };
            distinct += leaf.weight * values.windows(2).filter(is_end).count() as f64;
        }
        distinct
    }
}
