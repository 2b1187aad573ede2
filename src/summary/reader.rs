//! A summary as the planner sees it. Parts are read when first needed, and checked before they are trusted.

use super::cache::{Key, cached};
use super::resident::Resident;
use super::restriction::{Judge, Restriction};
use super::store::Store;
use crate::pg::access::{Lock, Stamp, Table, catalog};
use crate::pg::nodes::{Column, Comparator, Layout, Value};
use crate::pg::server::message::warn;
use crate::pg::server::{guard, process};
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::change::Positions;
use rowcast_core::model::{RangeModel, StringModel};
use rowcast_core::sample::{self, Bitmap, Codes};
use rowcast_core::summary::{FormatError, Header, Link, Origin, Part, PartNumber, RowSet};
use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

/// What is known of a table until it next changes in the catalog.
pub struct TableState {
    pub summary: Option<Rc<Summary>>,
    pub has_statistics: bool,
    pub is_temporary: bool,
}

impl TableState {
    /// The caller holds a lock on the table.
    pub fn of(oid: Oid) -> Option<Rc<Self>> {
        cached(Key::Table(oid), || {
            let (table, store) = (Table::open(oid, Lock::Held)?, Store::open()?);
            let summary = store.header(&table).and_then(|(stamp, header)| {
                let header = header.map_err(|error| warn_once(oid, stamp.build, error)).ok()?;
                Some(Rc::new(Summary { table: oid, stamp, header, resident: None, has_foreign_rows: OnceCell::new() }))
            });
            let bytes = summary.as_ref().map_or(0, |summary| summary.header.size_in_bytes());
            let has_statistics =
                table.columns().iter().any(|column| catalog::has_statistics(oid, column.number, false));
            Some((Self { summary, has_statistics, is_temporary: table.is_temporary() }, bytes))
        })
    }
}

pub struct Summary {
    pub table: Oid,
    pub stamp: Stamp,
    pub header: Header,
    /// Set for a sample of today's rows, which has no stored parts.
    pub(super) resident: Option<Resident>,
    /// Looked up only for a summary whose format does not record its user mappings.
    pub(super) has_foreign_rows: OnceCell<bool>,
}

impl Summary {
    pub fn is_dynamic(&self) -> bool {
        self.resident.is_some()
    }

    pub fn own_rows(self: &Rc<Self>) -> Rows {
        Rows { summary: Rc::clone(self), set: 0, of_table: Rc::clone(self), restriction: None }
    }

    /// The fraction of the table's rows that the sample held.
    pub fn coverage(&self) -> f64 {
        (f64::from(self.header.row_sets[0].rows) / self.header.table_rows).min(1.0)
    }

    pub fn range_model(&self) -> Option<Rc<RangeModel>> {
        self.part(self.header.range_model?, |_| true)
    }

    pub fn string_model(&self, column: ColumnNumber) -> Option<Rc<StringModel>> {
        self.part(self.header.string_models.iter().find(|model| model.0 == column)?.1, |_| true)
    }

    /// The TIDs that the rows of the table's own sample had.
    pub fn positions(&self) -> Option<Rc<Positions>> {
        let fits = |positions: &Positions| positions.rows() == self.header.row_sets[0].rows as usize;
        match &self.resident {
            Some(resident) => Some(Rc::clone(&resident.positions)),
            None => self.part(self.origin()?.positions, fits),
        }
    }

    /// `None` also if the summary was built for another table, or too many transactions ago.
    pub(super) fn origin(&self) -> Option<&Origin> {
        let origin = self.header.origin.as_ref().filter(|origin| origin.version == self.stamp.version)?;
        origin.horizon.is_usable(process::next_transaction()).then_some(origin)
    }

    pub(super) fn has_column(&self, number: ColumnNumber) -> bool {
        self.header.row_sets[0].columns.iter().any(|entry| entry.number == number)
    }

    fn part<T: Part>(&self, part: PartNumber, fits: impl FnOnce(&T) -> bool) -> Option<Rc<T>> {
        let entry = cached(Key::Part { build: self.stamp.build, part }, || {
            // It is gone if a newer build has just replaced it, or if the table whose rows it showed was forgotten.
            let stored = Store::open()?.read(self.table, part).filter(|stored| stored.0 == self.stamp);
            let value = stored.and_then(|(_, bytes)| {
                let decoded =
                    T::decode(&bytes).and_then(|value| fits(&value).then_some(value).ok_or(FormatError::Malformed));
                decoded.map_err(|error| warn_once(self.table, self.stamp.build, error)).ok()
            });
            let bytes = value.as_ref().map_or(0, T::size_in_bytes);
            Some((value.map(Rc::new), bytes))
        })?;
        Option::clone(&entry)
    }
}

/// A table's own sample, or the rows of another table that it refers to.
#[derive(Clone)]
pub struct Rows {
    pub summary: Rc<Summary>,
    pub set: usize,
    /// The current summary of the table that these are rows of. Another table's summary may still hold, or have in a
    /// cache, a column that has been excluded since, so only the columns that this one has may be used.
    of_table: Rc<Summary>,
    restriction: Option<Rc<Restriction>>,
}

#[derive(Clone)]
pub struct SampledColumn {
    pub data: Rc<sample::Column>,
    pub layout: Layout,
    pub part: PartNumber,
}

impl SampledColumn {
    pub fn value(&self, entry: usize) -> Value {
        self.layout.load(self.data.dictionary.get(entry))
    }

    /// `None` if the row has NULL, or a value that was too wide to store.
    pub fn entry(&self, row: usize) -> Option<usize> {
        if let sample::Value::Entry(entry) = self.data.value(row) { Some(entry) } else { None }
    }

    /// The row's entry, as a value.
    pub fn value_in(&self, row: usize) -> Option<Value> {
        Some(self.value(self.entry(row)?))
    }

    /// The entries that equal each of some ascending constants, which come with the comparator from the column's values.
    pub fn entries_equal_to<'a>(
        &self,
        constants: impl IntoIterator<Item = (Value, &'a Comparator)>,
    ) -> Vec<Range<usize>> {
        let (dictionary, mut passed) = (&self.data.dictionary, 0);
        let equal = |(constant, comparator): (Value, &Comparator)| {
            guard::check_for_interrupts();
            let compare = |entry: &[u8]| comparator.compare(self.layout.load(entry), constant);
            let start = dictionary.partition_point(passed..dictionary.entries(), |entry| compare(entry).is_lt());
            // Different bytes can be equal, as 1.0 and 1.00 are, but seldom many of them.
            passed = (start..dictionary.entries())
                .find(|&entry| compare(dictionary.get(entry)).is_ne())
                .unwrap_or(dictionary.entries());
            start..passed
        };
        constants.into_iter().map(equal).collect()
    }
}

impl Rows {
    pub fn count(&self) -> usize {
        self.contents().rows as usize
    }

    /// Hides all rows but those that `judge` finds visible.
    pub fn restricted(&self, judge: &Judge) -> Option<Self> {
        Some(Self { restriction: Some(Restriction::new(self, judge)?), ..self.clone() })
    }

    /// Restricts other rows of this table in the same way. They stay as they are unless these are restricted.
    pub fn restrict_alike(&self, others: &Self) -> Option<Self> {
        self.restriction.as_ref().map_or(Some(others.clone()), |restriction| others.restricted(&restriction.judge))
    }

    /// Whether both are one set of rows in memory, seen through the same restriction.
    pub fn is_same_as(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.summary, &other.summary)
            && (self.set, self.restriction_fingerprint()) == (other.set, other.restriction_fingerprint())
    }

    /// `None` unless they are restricted. Past its end, no row was judged.
    pub fn visible(&self) -> Option<&Bitmap> {
        self.restriction.as_ref().map(|restriction| &restriction.visible)
    }

    /// 0 unless they are restricted.
    pub fn restriction_fingerprint(&self) -> u64 {
        self.restriction.as_ref().map_or(0, |restriction| restriction.fingerprint)
    }

    /// Whether each row is known to be visible or not.
    pub fn are_all_judged(&self) -> bool {
        self.visible().is_none_or(|visible| visible.rows() == self.count())
    }

    /// `None` if it was not sampled with the type and collation that it has now.
    pub fn column(&self, column: Column) -> Option<SampledColumn> {
        let wanted = (column.number, column.type_oid.to_u32(), column.collation.to_u32());
        let part = self
            .contents()
            .columns
            .iter()
            .find(|entry| (entry.number, entry.type_oid, entry.collation) == wanted)
            .filter(|_| self.of_table.has_column(column.number))?
            .part;
        let layout = Layout::of(column.type_oid);
        let fits = |data: &sample::Column| {
            data.rows() <= self.count() && data.dictionary.iter().all(|entry| layout.fits(entry))
        };
        let data = match &self.summary.resident {
            Some(resident) => Rc::clone(resident.columns.get(part as usize)?),
            None => self.summary.part(part, fits)?,
        };
        let data = self.restriction.as_ref().map(|restriction| restriction.apply(part, &data)).unwrap_or(data);
        Some(SampledColumn { data, layout, part })
    }

    /// Each row's number of matches in the table that `others` are of; or each row's match, with those rows.
    pub fn link(&self, others: &Self, key: &[(ColumnNumber, ColumnNumber)]) -> Option<(Rc<Codes>, Option<Self>)> {
        let other = &others.summary;
        let is_it = |link: &&Link| {
            link.table == other.table.to_u32() && link.table_version == other.stamp.version && link.key == key
        };
        let is_permitted = || key.iter().all(|&(from, to)| self.of_table.has_column(from) && other.has_column(to));
        let link = self.contents().links.iter().find(is_it).filter(|_| is_permitted())?;
        let codes = self.summary.part(link.part, |codes: &Codes| codes.rows() == self.count())?;
        let codes = self.visible().map(|visible| Rc::new(codes.blanked_except(visible))).unwrap_or(codes);
        let Some(set) = link.referenced else {
            // A number of matches includes the hidden ones.
            return others.restriction.is_none().then_some((codes, None));
        };
        let referenced = Self {
            summary: Rc::clone(&self.summary),
            set: set as usize,
            of_table: Rc::clone(other),
            restriction: None,
        };
        Some((codes, Some(others.restrict_alike(&referenced).filter(Self::are_all_judged)?)))
    }

    fn contents(&self) -> &RowSet {
        &self.summary.header.row_sets[self.set]
    }
}

fn warn_once(table: Oid, build: u64, error: FormatError) {
    thread_local!(static WARNED_BUILDS: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) });
    if !WARNED_BUILDS.with_borrow(|builds| builds.contains(&build)) {
        WARNED_BUILDS.with_borrow_mut(|builds| builds.push(build));
        warn(&format!(
            "ignoring the summary of \"{}\" because {error}; ANALYZE builds a new one",
            catalog::table_name(table)
        ));
    }
}
