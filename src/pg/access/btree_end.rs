//! Lists the first rows of a key range, from either end.

use super::btree_range::{KeyRange, KeyTest};
use super::{BTree, RowPosition};
use crate::pg::planning::Direction;
use rowcast_core::dive::Tree;

/// The first leaf may hold none of the range, and the next few only entries that are known to be dead.
const MOST_LEAVES: usize = 4;

impl BTree {
    /// Up to `most` of them, dead or alive, in the order of a scan, and whether those are all. A concurrent split can make
    /// it miss some.
    pub fn first_rows(&self, tests: &[KeyTest], direction: Direction, most: usize) -> (Vec<RowPosition>, bool) {
        let (range, is_forward) = (KeyRange { tree: self, tests }, direction == Direction::Forward);
        let Some(root) = self.root() else { return (Vec::new(), true) };
        let mut page = range.first_useful(root, true);
        while let Some(inner) = page.as_ref().filter(|page| page.level() > 0) {
            let mut slots = range.slots(inner, true, true);
            let slot = if is_forward { slots.next() } else { slots.next_back() };
            page = slot.and_then(|slot| range.child(inner, slot, is_forward));
        }
        let (mut rows, mut has_ended) = (Vec::new(), false);
        for _ in 0..MOST_LEAVES {
            let Some(leaf) = page.filter(|page| page.is_formatted() && !page.is_removed() && page.level() == 0) else {
                break;
            };
            let (slots, known) = (range.slots(&leaf, true, true), rows.len());
            leaf.add_rows(slots.clone(), &mut rows, usize::MAX);
            let (goes_on, sibling) = match direction {
                Direction::Forward => (slots.end >= leaf.slots().end, leaf.right()),
                Direction::Backward => {
                    rows[known..].reverse();
                    (slots.start <= leaf.slots().start, leaf.left())
                }
            };
            has_ended = !goes_on || sibling == 0;
            page = (!has_ended && rows.len() < most).then(|| self.page(sibling)).flatten();
        }
        let are_all = has_ended && rows.len() <= most;
        rows.truncate(most);
        (rows, are_all)
    }
}
