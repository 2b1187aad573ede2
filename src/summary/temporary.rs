//! The summaries of temporary tables. Only this connection can use them, so they stay in its memory and cost no WAL.
//!
//! They follow transactions as stored summaries do: a rollback brings back the earlier one.

use super::cache::{evict_build, note_change};
use crate::pg::Oid;
use crate::pg::access::{Stamp, StoredPart, Table};
use crate::pg::server::process;
use crate::settings;
use rowcast_core::summary::PartNumber;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

struct Kept {
    stamp: Stamp,
    built_at: i64,
    parts: Vec<StoredPart>,
}

/// What the tables had before one (sub)transaction first changed their summaries.
struct UndoLog {
    depth: i32,
    earlier: FxHashMap<Oid, Option<Rc<Kept>>>,
}

#[derive(Default)]
struct Memory {
    summaries: FxHashMap<Oid, Rc<Kept>>,
    /// The logs stand from the outermost transaction inwards.
    undo_logs: Vec<UndoLog>,
}

thread_local!(static MEMORY: RefCell<Memory> = RefCell::default());

pub(super) fn read(table: Oid, part: PartNumber) -> Option<(Stamp, Vec<u8>)> {
    MEMORY.with_borrow(|memory| {
        let kept = memory.summaries.get(&table)?;
        let part = kept.parts.get(part as usize).filter(|part| !part.bytes.is_empty())?;
        Some((kept.stamp, part.bytes.clone()))
    })
}

pub(super) fn tables() -> Vec<Oid> {
    MEMORY.with_borrow(|memory| memory.summaries.keys().copied().collect())
}

/// Once all together are larger than `rowcast.cache_size`, the oldest of the others make room.
pub(super) fn write(table: &Table, parts: Vec<StoredPart>) {
    let kept = Kept { stamp: Stamp::new(table), built_at: process::now(), parts };
    replace(table.oid(), Some(kept));
    MEMORY.with_borrow_mut(|Memory { summaries, .. }| {
        let mut bytes: usize = summaries.values().map(|kept| kept.bytes()).sum();
        while bytes > settings::cache_bytes()
            && let Some((&oldest, kept)) =
                summaries.iter().filter(|(other, _)| **other != table.oid()).min_by_key(|(_, kept)| kept.built_at)
        {
            bytes -= kept.bytes();
            summaries.remove(&oldest);
            note_change(Some(oldest));
        }
    });
}

/// Removes the summary of `table`, and says whether it had one.
pub(super) fn remove_summary(table: Oid) -> bool {
    let is_there = MEMORY.with_borrow(|memory| memory.summaries.contains_key(&table));
    if is_there {
        replace(table, None);
    }
    is_there
}

/// Empties the parts of all summaries that show rows of `table`.
pub(super) fn remove_copies(table: Oid) {
    let is_copy = |part: &StoredPart| part.source == table && !part.bytes.is_empty();
    let holders: Vec<(Oid, Rc<Kept>)> = MEMORY.with_borrow(|memory| {
        let holders = memory.summaries.iter().filter(|(_, kept)| kept.parts.iter().any(is_copy));
        holders.map(|(&holder, kept)| (holder, Rc::clone(kept))).collect()
    });
    for (holder, kept) in holders {
        let mut parts = kept.parts.clone();
        parts.iter_mut().filter(|part| is_copy(part)).for_each(|part| part.bytes = Vec::new());
        replace(holder, Some(Kept { parts, ..*kept }));
    }
}

/// `depth` is that of the subtransaction that commits, or 0 for the whole transaction.
pub fn commit(depth: i32) {
    MEMORY.with_borrow_mut(|memory| {
        let Some(log) = memory.undo_logs.pop_if(|log| log.depth >= depth) else { return };
        if depth > 0 {
            let outer = memory.undo_log(depth - 1);
            log.earlier.into_iter().for_each(|(table, earlier)| _ = outer.entry(table).or_insert(earlier));
        }
    });
}

/// `depth` is that of the subtransaction that aborts, or 0 for the whole transaction.
pub fn roll_back(depth: i32) {
    MEMORY.with_borrow_mut(|memory| {
        while let Some(log) = memory.undo_logs.pop_if(|log| log.depth >= depth) {
            log.earlier.into_iter().for_each(|(table, earlier)| _ = memory.set(table, earlier));
        }
    });
}

fn replace(table: Oid, kept: Option<Kept>) {
    let depth = process::transaction_depth();
    MEMORY.with_borrow_mut(|memory| {
        let earlier = memory.set(table, kept.map(Rc::new));
        memory.undo_log(depth).entry(table).or_insert(earlier);
    });
}

impl Kept {
    fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.bytes.len()).sum()
    }
}

impl Memory {
    /// Returns what the table had before.
    fn set(&mut self, table: Oid, kept: Option<Rc<Kept>>) -> Option<Rc<Kept>> {
        note_change(Some(table));
        let earlier = match kept {
            Some(kept) => self.summaries.insert(table, kept),
            None => self.summaries.remove(&table),
        };
        earlier.inspect(|earlier| evict_build(earlier.stamp.build))
    }

    fn undo_log(&mut self, depth: i32) -> &mut FxHashMap<Oid, Option<Rc<Kept>>> {
        if self.undo_logs.last().is_none_or(|log| log.depth < depth) {
            self.undo_logs.push(UndoLog { depth, earlier: FxHashMap::default() });
        }
        &mut self.undo_logs.last_mut().expect("one was just added").earlier
    }
}
