//! Hides the sampled rows that a role may not see.
//!
//! Those rows keep their places, so that links and positions still fit, but are NULL in every column and have no matches. So
//! no figure that is worked out from restricted rows can depend on what a hidden row holds.

use super::reader::Rows;
use rowcast_core::sample::{Bitmap, Column};
use rowcast_core::summary::PartNumber;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

/// Tells which of any rows of one table are visible. It may judge just the first ones, and `None` is that it cannot tell.
pub type Judge = Rc<dyn Fn(&Rows) -> Option<Bitmap>>;

pub(super) struct Restriction {
    pub visible: Bitmap,
    pub judge: Judge,
    /// Tells what is cached for these rows from what is cached for another role's.
    pub fingerprint: u64,
    columns: RefCell<FxHashMap<PartNumber, Rc<Column>>>,
}

impl Restriction {
    pub fn new(rows: &Rows, judge: &Judge) -> Option<Rc<Self>> {
        let (visible, mut hasher) = (judge(rows)?, DefaultHasher::new());
        visible.hash(&mut hasher);
        Some(Rc::new(Self {
            visible,
            judge: Rc::clone(judge),
            fingerprint: hasher.finish() | 1,
            columns: RefCell::default(),
        }))
    }

    pub fn apply(&self, part: PartNumber, column: &Column) -> Rc<Column> {
        Rc::clone(
            self.columns.borrow_mut().entry(part).or_insert_with(|| Rc::new(column.blanked_except(&self.visible))),
        )
    }
}
