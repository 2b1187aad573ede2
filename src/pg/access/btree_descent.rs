//! The one descent of a B-tree: from the root to the leaves of a key range, level by level.
//!
//! It runs for nearly every statement, so it searches each page in place, as Postgres does. It never holds two locks. Where a
//! page was split or deleted between two of them, it starts once more from the metapage, and then gives up.

use super::btree_page::{Page, Root};
use super::btree_range::KeyRange;
use crate::pg::planning::Direction;
use rowcast_core::dive;
use std::ops::Range;

/// Which of the range's pages are read on each level.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    /// All of them, unless a level has more than this many. A descent that succeeds has then missed no entry.
    Whole { max_pages: usize },
    /// Both ends, and so many evenly spaced pages between them. It gives up rather than read more than `max_pages` in all.
    Sampled { between: usize, max_pages: usize },
    /// The one page at which a scan in this direction starts.
    Endpoint(Direction),
}

#[derive(Clone, Copy, PartialEq)]
pub enum NotListed {
    /// Holds the fraction of the index that the range takes up, to within a factor of about 2.
    Wide(f64),
    TreeChanged,
    /// A page is damaged, or the keys cannot be compared.
    Unreadable,
}

/// Collects what a descent finds in the leaves.
pub(super) trait LeafVisitor {
    /// Called under the leaf's lock with the `slots` that lie in the range. The leaf stands for `weight` leaves. Returning false
    /// ends the descent, as that of a range that is too wide.
    fn visit(&mut self, leaf: &Page, slots: Range<usize>, weight: f64) -> bool;

    /// Called before the descent starts again.
    fn reset(&mut self);
}

impl KeyRange<'_> {
    /// Returns the number of pages that it has read.
    pub fn descend(&self, extent: Extent, visitor: &mut dyn LeafVisitor) -> Result<usize, NotListed> {
        let index = self.tree.index.raw();
        // SAFETY: the index is an open B-tree, so it has a metapage.
        let cached = unsafe { Page::remembered_root(index) };
        match cached.map(|root| self.descend_from(root, true, extent, visitor)) {
            None | Some(Err(NotListed::TreeChanged)) => {
                visitor.reset();
                let root = unsafe { Page::look_at(index, 0, Page::root) };
                root.map_or(Ok(1), |root| Ok(1 + self.descend_from(root, false, extent, visitor)?))
            }
            Some(result) => result,
        }
    }

    /// A root that `may_be_old` must first show that it still is one.
    fn descend_from(
        &self,
        root: Root,
        may_be_old: bool,
        extent: Extent,
        visitor: &mut dyn LeafVisitor,
    ) -> Result<usize, NotListed> {
        let (mut pages, mut children) = (vec![(root.block, 1.0)], Vec::new());
        let (mut pages_read, mut fraction_per_page) = (0, 1.0);
        for level in (0..=root.level).rev() {
            let too_wide = NotListed::Wide(fraction_per_page * pages.len() as f64);
            match extent {
                Extent::Whole { max_pages } if pages.len() > max_pages => return Err(too_wide),
                Extent::Whole { .. } => {}
                Extent::Sampled { between, max_pages } => {
                    pages = dive::thin_between_ends(pages, between);
                    if pages_read + pages.len() > max_pages {
                        return Err(too_wide);
                    }
                }
                Extent::Endpoint(Direction::Forward) => pages.truncate(1),
                Extent::Endpoint(Direction::Backward) => pages = Vec::from_iter(pages.pop()),
            }
            let mut fanout = 1;
            for (position, &(block, weight)) in pages.iter().enumerate() {
                let (is_first, next) = (position == 0, pages.get(position + 1));
                let read = |page: &Page| {
                    let is_old_root = may_be_old && level == root.level && page.has_siblings();
                    if is_old_root || !page.is_live_at(level) || is_first && self.is_after(page) {
                        return Err(NotListed::TreeChanged);
                    }
                    let slots = self.slots(page, is_first, next.is_none());
                    if level > 0 {
                        children.extend(slots.map(|slot| (page.child(slot), weight)));
                        fanout = fanout.max(page.slots().len());
                        return Ok(());
                    }
                    // A split since the parent was read has moved entries to a leaf that is not among `pages`.
                    let is_split = || match next {
                        Some(&(sibling, _)) => page.right() != sibling,
                        None => slots.end == page.slots().end && self.goes_beyond(page),
                    };
                    if matches!(extent, Extent::Whole { .. }) && is_split() {
                        return Err(NotListed::TreeChanged);
                    }
                    if visitor.visit(page, slots, weight) { Ok(()) } else { Err(too_wide) }
                };
                // SAFETY: the index is open.
                unsafe { Page::look_at(self.tree.index.raw(), block, read) }?;
            }
            pages_read += pages.len();
            fraction_per_page /= fanout as f64;
            std::mem::swap(&mut pages, &mut children);
            children.clear();
        }
        Ok(pages_read)
    }
}
