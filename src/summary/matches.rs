//! Finds the matches of sampled rows in another table, by one scan or by one index probe for each key.

use super::edges::Edge;
use super::keys::{KeyColumn, KeyedRows};
use super::pace::Pace;
use super::source::{OpenMember, Source};
use crate::pg::Oid;
use crate::pg::access::{BTree, Heap, KeyTest, Lock, RowPosition, Snapshot, Table, TableKind, catalog};
use crate::pg::nodes::{Bound, KeyHasher};
use crate::pg::server::{guard, progress};
use rowcast_core::join::{extend_key_hash, key_hashes};
use rowcast_core::sample::Value;
use rowcast_core::scan::Precision;
use rustc_hash::FxHashMap;

/// A larger table is probed through an index, and gets no link without one. This is 256 MB.
const MAX_SCANNED_PAGES: usize = 32_768;
const MAX_PROBES: usize = 200_000;
/// A probe reads about four pages, but only estimates the count of a common key. So it must be clearly cheaper.
const PAGES_PER_PROBE: usize = 16;

/// A member of the source, and a row in it.
pub type Place = (usize, RowPosition);

/// One element for each sampled row.
pub struct RowMatches {
    pub counts: Vec<u32>,
    /// The places of one match.
    pub places: Vec<Option<Place>>,
}

struct KeyPart<'a> {
    own: &'a KeyColumn,
    /// A position among the source's columns.
    other: usize,
    other_hasher: KeyHasher,
}

#[derive(Clone, Copy)]
struct Found {
    /// A sampled row with this key.
    row: usize,
    count: u32,
    place: Option<Place>,
}

/// Whether matches in this table can be found without probing an index.
pub fn may_scan(table: Oid) -> bool {
    let pages = |member| Table::open(member, Lock::TryRead).map_or(0, |member| member.pages() as usize);
    catalog::family(table).into_iter().map(pages).sum::<usize>() <= MAX_SCANNED_PAGES
}

pub fn find_matches(
    set: &KeyedRows,
    edge: &Edge,
    source: &Source,
    snapshot: Snapshot,
    pace: &Pace,
) -> Option<RowMatches> {
    let (mut key, mut hashed) = (Vec::new(), Vec::new());
    for &(from, to) in &edge.key {
        let own = set.columns.iter().find(|key| key.source.column.number == from && key.data.rows() == set.rows)?;
        let other = source.columns.iter().position(|column| column.column.number == to)?;
        let [own_hasher, other_hasher] = [&own.source, &source.columns[other]]
            .map(|side| KeyHasher::of(side.column.type_oid, side.column.collation));
        let (own_hasher, other_hasher) = own_hasher.zip(other_hasher).filter(|(own, other)| own.agrees_with(*other))?;
        pace.step();
        hashed.push((&own.data, own.hashes(own_hasher)));
        key.push(KeyPart { own, other, other_hasher });
    }
    let hashes = key_hashes(&hashed, set.rows);
    let unfound = |(row, hash): (usize, &Option<u64>)| Some(((*hash)?, Found { row, count: 0, place: None }));
    let mut found: FxHashMap<u64, Found> = hashes.iter().enumerate().filter_map(unfound).collect();

    let members = &source.members;
    let search = Search { source, key: &key, snapshot, pace };
    let is_scanned = members.iter().map(|member| member.pages as usize).sum::<usize>() <= MAX_SCANNED_PAGES;
    let has_too_many_probes = !is_scanned && members.len() * found.len() > MAX_PROBES;
    if has_too_many_probes || members.iter().any(|member| member.kind != TableKind::Heap) {
        return None;
    }
    for (position, member) in members.iter().enumerate() {
        let member = source.open_member(member).ok()?;
        let heap = member.heap().ok()?;
        let prefers_probes = !is_scanned || PAGES_PER_PROBE * found.len() < heap.pages() as usize;
        if !prefers_probes || search.probe(position, &member, &heap, &mut found).is_none() {
            if !is_scanned {
                return None;
            }
            search.scan(position, &member, &heap, &mut found);
        }
    }
    let of_row = |hash: &Option<u64>| hash.map_or((0, None), |hash| (found[&hash].count, found[&hash].place));
    let (counts, places) = hashes.iter().map(of_row).unzip();
    Some(RowMatches { counts, places })
}

struct Search<'a> {
    source: &'a Source<'a>,
    key: &'a [KeyPart<'a>],
    snapshot: Snapshot,
    pace: &'a Pace<'a>,
}

impl Search<'_> {
    fn scan(
        &self,
        member: usize,
        OpenMember { numbers, .. }: &OpenMember,
        heap: &Heap,
        found: &mut FxHashMap<u64, Found>,
    ) {
        let mut bytes = Vec::new();
        for page in 0..heap.pages() {
            self.pace.step();
            progress::pages(page as usize, heap.pages() as usize);
            let slots = heap.visible_slots(page, self.snapshot);
            guard::in_scratch_memory(|| {
                heap.read(page, &slots, |at, row| {
                    let hash = self.key.iter().try_fold(0, |hash, part| {
                        let layout = self.source.columns[part.other].layout;
                        let value = row.get(numbers[part.other], layout)?;
                        // The hash function would fetch a value from the TOAST table itself, and might wait for that.
                        let value = layout.store(value, &mut bytes).then(|| layout.load(&bytes))?;
                        Some(extend_key_hash(hash, part.other_hasher.hash(value)))
                    });
                    if let Some(found) = hash.and_then(|hash| found.get_mut(&hash)) {
                        (found.count, found.place) =
                            (found.count + 1, Some((member, RowPosition { page, slot: slots[at] })));
                    }
                });
            });
        }
    }

    /// A key with many entries gets an estimated count, which includes dead rows. `None` without a fitting index.
    fn probe(&self, member: usize, open: &OpenMember, heap: &Heap, found: &mut FxHashMap<u64, Found>) -> Option<()> {
        const MAX_CHECKED_ENTRIES: usize = 4;
        let OpenMember { table, numbers, .. } = open;
        let (index, columns) = table.indexes().into_iter().find_map(|oid| {
            let index = BTree::open(oid, Lock::TryRead)?;
            let leading = index.leading_columns().into_iter().take(self.key.len()).map(|(number, order, test)| {
                let part = self.key.iter().find(|part| numbers[part.other] == number && !part.own.is_hashed)?;
                let own_order = part.own.source.order.filter(|own| own.has_same_equality(order))?;
                Some((part, order.comparator(order.input_type, own_order.input_type)?, test))
            });
            let columns = leading.collect::<Option<Vec<_>>>().filter(|columns| columns.len() == self.key.len())?;
            Some((index, columns))
        })?;
        let mut counted = Vec::with_capacity(found.len());
        for found in found.values() {
            self.pace.step();
            let tests = columns.iter().map(|(part, comparator, test)| {
                let Value::Entry(entry) = part.own.data.value(found.row) else { return None };
                let bound = (
                    Bound::Included(part.own.source.layout.load(part.own.data.dictionary.get(entry))),
                    Some(comparator),
                );
                Some(KeyTest { bounds: Some([bound; 2]), ..*test })
            });
            let tests = tests.collect::<Option<Vec<_>>>()?;
            let between = Precision::Full.pages_between_ends();
            let (entries, mut positions) =
                guard::in_scratch_memory(|| index.spread(&[tests], MAX_CHECKED_ENTRIES, between))?;
            if entries > MAX_CHECKED_ENTRIES as f64 {
                positions.clear();
            }
            let visible: Vec<_> =
                positions.iter().filter_map(|&position| heap.visible_version(position, self.snapshot)).collect();
            let count = if positions.is_empty() { entries as u32 } else { visible.len() as u32 };
            counted.push((count, visible.first().map(|&position| (member, position))));
        }
        // Nothing is added before all keys are counted, since the caller reads the whole table instead if one cannot be.
        for (found, (count, place)) in found.values_mut().zip(counted) {
            (found.count, found.place) = (found.count + count, place.or(found.place));
        }
        Some(())
    }
}
