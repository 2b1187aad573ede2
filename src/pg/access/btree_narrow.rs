//! Lists the rows of a narrow key range, and gives up on a wide one after a page or two.
//!
//! It runs for nearly every statement, so it searches each page where it lies, as Postgres does. It never holds two locks,
//! and gives up where a page was split or deleted between them.

use super::btree_page::{Page, Root};
use super::btree_range::{KeyRange, KeyTest};
use super::{BTree, RowPosition};
use crate::pg::nodes::Comparator;

/// A range is wide if it spreads over more pages than this on any level of the tree.
const MOST_PAGES: usize = 5;

#[derive(Clone, Copy, PartialEq)]
pub enum NotListed {
    /// With the share of the index that it takes up, to within a factor of about 2.
    Wide(f64),
    TreeChanged,
}

/// The pages of one level that may hold keys of the range.
#[derive(Default)]
struct Stretch {
    blocks: [u32; MOST_PAGES],
    /// It may be more than `blocks` holds.
    pages: usize,
}

impl BTree {
    /// Adds the row of every entry that passes `tests`, dead or alive, to `rows`, unless those would then be more than `most`.
    pub fn add_few_rows(&self, tests: &[KeyTest], rows: &mut Vec<RowPosition>, most: usize) -> Result<(), NotListed> {
        let (range, index, known_rows) = (KeyRange { tree: self, tests }, self.index.raw(), rows.len());
        // SAFETY: the index is an open B-tree, so it has a first page.
        let remembered = unsafe { Page::remembered_root(index) };
        match remembered.map(|root| range.list(root, true, rows, most)) {
            None | Some(Err(NotListed::TreeChanged)) => {
                rows.truncate(known_rows);
                let root = unsafe { Page::look_at(index, 0, Page::root) };
                root.map_or(Ok(()), |root| range.list(root, false, rows, most))
            }
            Some(result) => result,
        }
    }
}

impl KeyRange<'_> {
    /// A root that `may_be_old` must first show that it still is one.
    fn list(&self, root: Root, may_be_old: bool, rows: &mut Vec<RowPosition>, most: usize) -> Result<(), NotListed> {
        let mut stretch = Stretch { blocks: [root.block; MOST_PAGES], pages: 1 };
        let mut share_of_page = 1.0;
        for level in (0..=root.level).rev() {
            let (mut below, mut fullest) = (Stretch::default(), 1);
            for (position, &block) in stretch.blocks[..stretch.pages].iter().enumerate() {
                let (at_low, at_high) = (position == 0, position + 1 == stretch.pages);
                self.look_at(block, &mut |page| {
                    let is_old_root = may_be_old && level == root.level && page.has_siblings();
                    let is_expected = page.is_formatted() && !page.is_removed() && page.level() == level;
                    if is_old_root || !is_expected || at_low && self.is_after(page) {
                        return Err(NotListed::TreeChanged);
                    }
                    let slots = self.slots(page, at_low, at_high);
                    if level == 0 {
                        page.add_rows(slots, rows, most);
                    } else {
                        let free = below.blocks.iter_mut().skip(below.pages);
                        free.zip(slots.clone()).for_each(|(block, slot)| *block = page.child(slot));
                        (below.pages, fullest) = (below.pages + slots.len(), fullest.max(page.slots().len()));
                    }
                    Ok(())
                })?;
                if rows.len() > most {
                    return Err(NotListed::Wide(share_of_page * stretch.pages as f64));
                }
            }
            share_of_page /= fullest as f64;
            if below.pages > MOST_PAGES {
                return Err(NotListed::Wide(share_of_page * below.pages as f64));
            }
            stretch = below;
        }
        Ok(())
    }

    fn look_at(&self, block: u32, look: &mut dyn FnMut(&Page) -> Result<(), NotListed>) -> Result<(), NotListed> {
        let mut comparators = self.tests.iter().filter_map(|test| test.bounds).flatten().filter_map(|end| end.1);
        if comparators.any(Comparator::is_shielded) {
            return look(&*self.tree.page(block).ok_or(NotListed::TreeChanged)?);
        }
        // SAFETY: the block number comes from the index itself, which never shrinks.
        unsafe { Page::look_at(self.tree.index.raw(), block, look) }
    }
}
