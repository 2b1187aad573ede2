//! A summary as the planner sees it. Parts are read when first needed, and checked before they are trusted.

use super::cache::{Key, cached};
use super::models;
use super::resident::Resident;
use super::restriction::{Judge, Restriction};
use super::shared::{Sharing, shared};
use super::store::Store;
use super::usage::Noted;
use crate::pg::access::{Lock, Stamp, Table, catalog};
use crate::pg::nodes::{Column, Comparator, Layout, Value};
use crate::pg::server::message::warn;
use crate::pg::server::{guard, process};
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::change::Positions;
use rowcast_core::model::{AskedRanges, RangeModel, StringModel};
use rowcast_core::sample::{self, Bitmap, Codes};
use rowcast_core::shared::InPlace;
use rowcast_core::summary::{ColumnEntry, FormatError, Header, Link, Origin, Part, PartNumber, RowSet, Use};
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
                Some(Rc::new(Summary::new(&table, stamp, header)))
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
    pub(super) sharing: Sharing,
    noted: Noted,
}

impl Summary {
    pub(super) fn new(table: &Table, stamp: Stamp, header: Header) -> Self {
        let sharing = if table.is_temporary() { Sharing::Private } else { Sharing::Shared };
        let (has_foreign_rows, noted) = Default::default();
        Self { table: table.oid(), stamp, header, resident: None, has_foreign_rows, sharing, noted }
    }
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

    /// Whether a model could know more than the sample does.
    pub fn may_have_models(&self) -> bool {
        self.sharing == Sharing::Shared
            && models::could_help(self.header.table_rows, self.header.row_sets[0].rows as usize)
    }

    /// The model for a conjunction that had too few hits. The next build trains on it.
    pub fn range_model(&self, asked: AskedRanges) -> Option<Rc<RangeModel>> {
        self.note(Use::Ranges(asked));
        self.model(self.header.range_model?)
    }

    /// The model for a pattern that had too few hits. If the column has none, the next build trains one.
    pub fn string_model(&self, column: ColumnNumber) -> Option<Rc<StringModel>> {
        self.note(Use::Pattern(column));
        self.model(self.header.string_models.iter().find(|model| model.0 == column)?.1)
    }

    /// The TIDs that the rows of the table's own sample had.
    pub fn positions(&self) -> Option<Rc<Positions>> {
        let fits = |positions: &Positions| positions.rows() == self.header.row_sets[0].rows as usize;
        match &self.resident {
            Some(resident) => Some(Rc::clone(&resident.positions)),
            None => self.part(self.origin()?.positions, 0, fits),
        }
    }

    /// `None` also if the summary was built for another table, or too many transactions ago.
    pub(super) fn origin(&self) -> Option<&Origin> {
        let origin = self.header.origin.as_ref().filter(|origin| origin.version == self.stamp.version)?;
        origin.horizon.is_usable(process::next_transaction()).then_some(origin)
    }

    pub(super) fn has_column(&self, number: ColumnNumber) -> bool {
        self.header.row_sets[0].columns.iter().any(|entry| entry.number == number && !entry.has_hashes())
    }

    pub(super) fn sample_id(&self) -> u64 {
        self.header.sample_id(self.stamp.build)
    }

    /// Records a use on which the next summary's contents may depend.
    fn note(&self, used: Use) {
        let matters = match used {
            // Most tables have room for all their columns, and thousands of small ones must not fill the file.
            Use::Column(_) => {
                self.header.upkeep.as_ref().is_none_or(|it| !it.abridged.is_empty() || it.usage.has(&used))
            }
            Use::Link(_) | Use::LinkedColumn { .. } => true,
            Use::Pattern(_) | Use::Ranges(_) => self.may_have_models(),
        };
        if matters && self.sharing == Sharing::Shared {
            self.noted.note(self.table, used);
        }
    }

    fn model<T: Part>(&self, part: PartNumber) -> Option<Rc<T>> {
        cached(Key::Part { build: self.stamp.build, part, type_oid: 0 }, || {
            let model: T = self.decode(part, |_| true)?;
            let bytes = model.size_in_bytes();
            Some((model, bytes))
        })
    }

    fn part<T: Part + InPlace>(&self, part: PartNumber, type_oid: u32, fits: impl FnOnce(&T) -> bool) -> Option<Rc<T>> {
        shared(Key::Part { build: self.stamp.build, part, type_oid }, self.sharing, || self.decode(part, fits))
    }

    fn decode<T: Part>(&self, part: PartNumber, fits: impl FnOnce(&T) -> bool) -> Option<T> {
        let failure = Key::UnreadablePart { build: self.stamp.build, part };
        if cached::<()>(failure.clone(), || None).is_some() {
            return None;
        }
        // It is gone if a newer build has just replaced it, or if the table whose rows it showed was forgotten.
        let value = Store::open()?.read(self.table, part).and_then(|(stamp, bytes)| {
            let is_ours = self.header.vouches_for(part, &bytes) || stamp == self.stamp;
            let decoded = is_ours.then(|| T::decode(&bytes))?;
            let checked = decoded.and_then(|value| fits(&value).then_some(value).ok_or(FormatError::Malformed));
            checked.map_err(|error| warn_once(self.table, self.stamp.build, error)).ok()
        });
        if value.is_none() {
            cached(failure, || Some(((), 0)));
        }
        value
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

    /// Whether what is derived from these rows is the same in every connection.
    pub fn sharing(&self) -> Sharing {
        if self.restriction.is_some() { Sharing::Private } else { self.summary.sharing }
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
        self.summary.note(match self.set {
            0 => Use::Column(column.number),
            _ => Use::LinkedColumn { table: self.of_table.table.to_u32(), column: column.number },
        });
        let layout = Layout::of(column.type_oid);
        let (data, part) = self.data(column, column.number, |entry| layout.fits(entry))?;
        Some(SampledColumn { data, layout, part })
    }

    /// False if the column has been excluded since these rows, or what is cached of them, were stored.
    pub fn may_show(&self, column: Column) -> bool {
        self.of_table.has_column(column.number)
    }

    /// The rows with the hashes of a join key as their values. `None` unless it is stored in that form.
    pub fn hashed_key(&self, column: Column) -> Option<Rc<sample::Column>> {
        let hashes = self.data(column, -column.number, |hash| hash.len() == size_of::<u64>())?.0;
        if self.set == 0 {
            self.summary.note(Use::Column(-column.number));
        }
        Some(hashes)
    }

    /// Each row's number of matches in the table that `others` are of; or each row's match, with those rows.
    pub fn link(&self, others: &Self, key: &[(ColumnNumber, ColumnNumber)]) -> Option<(Rc<Codes>, Option<Self>)> {
        let other = &others.summary;
        if other.coverage() < 1.0 {
            self.summary.note(Use::Link(other.table.to_u32()));
        }
        let is_it = |link: &&Link| {
            link.table == other.table.to_u32() && link.table_version == other.stamp.version && link.key == key
        };
        let is_permitted = || key.iter().all(|&(from, to)| self.of_table.has_column(from) && other.has_column(to));
        let link = self.contents().links.iter().find(is_it).filter(|_| is_permitted())?;
        let codes = self.summary.part(link.part, 0, |codes: &Codes| codes.rows() == self.count())?;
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

    /// The part of `column` that the header lists under this `number`.
    fn data(
        &self,
        column: Column,
        number: i16,
        fits: impl Fn(&[u8]) -> bool,
    ) -> Option<(Rc<sample::Column>, PartNumber)> {
        let (type_oid, collation) = (column.type_oid.to_u32(), column.collation.to_u32());
        let is_it = |entry: &&ColumnEntry| entry.is_same_column(ColumnEntry { number, type_oid, collation, part: 0 });
        let part = self.contents().columns.iter().find(is_it).filter(|_| self.may_show(column))?.part;
        let fits = |data: &sample::Column| data.rows() <= self.count() && data.dictionary.iter().all(&fits);
        let data = match &self.summary.resident {
            Some(resident) => Rc::clone(resident.columns.get(part as usize)?),
            None => self.summary.part(part, if number == column.number { type_oid } else { 0 }, fits)?,
        };
        Some((self.restriction.as_ref().map(|restriction| restriction.apply(part, &data)).unwrap_or(data), part))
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
