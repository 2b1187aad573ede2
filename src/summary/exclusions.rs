//! Which columns may be read at plan time. Asking the catalogs takes longer than reading a few rows, so this remembers.

use crate::pg::access::{Lock, Table, catalog};
use crate::pg::{ColumnNumber, Oid};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};

/// Past this many answers, all are forgotten.
const MAX_ANSWERS: usize = 1024;

thread_local! {
    static ANSWERS: RefCell<FxHashMap<(Oid, ColumnNumber), bool>> = RefCell::default();
    /// News can arrive during any catalog access, also while an answer is being looked up.
    static HAS_NEWS: Cell<bool> = const { Cell::new(false) };
}

/// Whether neither the table nor any of these columns is excluded. The caller holds a lock on the table.
pub fn may_sample(table: Oid, mut columns: impl Iterator<Item = ColumnNumber>) -> bool {
    columns.all(|number| {
        let known = ANSWERS.with_borrow_mut(|answers| {
            if HAS_NEWS.take() || answers.len() >= MAX_ANSWERS {
                answers.clear();
            }
            answers.get(&(table, number)).copied()
        });
        known.unwrap_or_else(|| {
            let columns = Table::open(table, Lock::Held).map_or_else(Vec::new, |table| table.columns());
            let column = columns.iter().find(|column| column.number == number);
            let answer = column.is_some() && ![None, column].into_iter().any(|part| catalog::is_excluded(table, part));
            ANSWERS.with_borrow_mut(|answers| answers.insert((table, number), answer));
            answer
        })
    })
}

/// Call when any relation changes.
pub(super) fn forget() {
    HAS_NEWS.set(true);
}
