//! Finds the rows that have a given key and pass their table's filters: through an index if there is one, and otherwise in
//! the samples of the table's old and new rows.

use super::roots::open_tables;
use super::sampled_keys::SampledKeys;
use super::{Leaf, Place};
use crate::estimate::scan::{ReadyFilter, RowFilter, Scan, Scans};
use crate::pg::access::{BTree, Heap, KeyTest, Row, RowPosition};
use crate::pg::nodes::{Bound, Column, Comparator, KeyHasher, Layout, Order, Value};
use crate::pg::planning::{Index, IndexColumn};
use rowcast_core::effort::MOST_ENTRIES;
use rowcast_core::join::{Lookup, Question, extend_key_hash};
use rowcast_core::scan::draws::even_order;
use rowcast_core::{Estimate, Selectivity};
use rustc_hash::FxHashMap;

pub(super) struct Partners {
    leaves: Vec<(Leaf, Access)>,
    /// For each part of the key that is looked for.
    hashers: Vec<KeyHasher>,
    question: Question,
}

enum Access {
    Index(IndexedKey, RowFilter),
    Samples(SampledKeys),
}

struct IndexedKey {
    index: Index,
    /// Its leading columns, each with what it must hold.
    columns: Vec<(IndexColumn, Wanted)>,
    /// The other parts, which are compared by their hashes.
    rest: Vec<(usize, Column, Layout, KeyHasher)>,
}

enum Wanted {
    /// The part of the key at this position.
    Part(usize, Comparator),
    /// The value that a filter gives it.
    Fixed,
}

/// Lasts for one shield.
pub(super) struct Finder<'a> {
    partners: &'a Partners,
    /// For each leaf that has an index.
    probes: Vec<Probe<'a>>,
    known: FxHashMap<u64, (Lookup, Vec<(Place, f64)>)>,
    /// The partners that have passed so far, each with the number that it stands for. Only indexes give any.
    pub found: Vec<(Place, f64)>,
}

struct Probe<'a> {
    scan: &'a Scan,
    key: &'a IndexedKey,
    tree: BTree,
    heap: Heap<'a>,
    filter: ReadyFilter,
    rows: Vec<RowPosition>,
}

impl Partners {
    /// `wanted` are the columns whose values will be looked for. `None` unless each leaf can answer the question.
    pub fn new(scans: &Scans, leaves: Vec<Leaf>, wanted: &[Column], question: Question) -> Option<Self> {
        let with_access = |leaf: Leaf| {
            let rel = leaf.scan.rel;
            let keys = rel.indexes().filter_map(|index| IndexedKey::of(index, &leaf, wanted));
            let access = match keys
                .max_by_key(|key| (std::cmp::Reverse(key.rest.len()), key.index.is_unique(), key.columns.len()))
            {
                Some(key) => Access::Index(key, RowFilter::new(&scans.context, rel, leaf.scan.clauses.iter().copied())),
                None => Access::Samples(SampledKeys::of(&leaf).filter(|keys| keys.can_answer(question))?),
            };
            Some((leaf, access))
        };
        let leaves: Vec<_> = leaves.into_iter().map(with_access).collect::<Option<_>>()?;
        let hashers = wanted.iter().map(|column| KeyHasher::of(column.type_oid, column.collation));
        (!leaves.is_empty()).then_some(Self { leaves, hashers: hashers.collect::<Option<_>>()?, question })
    }

    /// That of the first leaf that has one.
    pub fn index(&self) -> Option<Index> {
        self.indexed().next().map(|(_, key, _)| key.index)
    }

    pub fn are_all_indexed(&self) -> bool {
        self.indexed().count() == self.leaves.len()
    }

    /// The share that passes the filters that are not run. All leaves have the same ones, so the largest speaks for them.
    pub fn unjudged(&self, scans: &Scans) -> Estimate {
        let rows = |leaf: &Leaf| scans.rows(leaf.scan.rel).value;
        match self.leaves.iter().max_by(|a, b| rows(&a.0).total_cmp(&rows(&b.0))) {
            Some((leaf, Access::Index(_, filter))) => leaf.scan.share_of_unjudged(filter),
            Some((_, Access::Samples(keys))) => keys.unjudged,
            None => Estimate::proven(Selectivity::ALL),
        }
    }

    /// Call inside a shield.
    pub fn with_finder<R>(&self, work: impl FnOnce(&mut Finder) -> R) -> Option<R> {
        let tables = open_tables(self.indexed().map(|(leaf, ..)| leaf))?;
        let probes = self.indexed().zip(&tables).map(|((leaf, key, filter), table)| {
            let (tree, heap) = (BTree::open_planned(key.index.oid())?, Heap::new(table)?);
            Some(Probe { scan: &leaf.scan, key, tree, heap, filter: filter.prepare(), rows: Vec::new() })
        });
        Some(work(&mut Finder {
            partners: self,
            probes: probes.collect::<Option<_>>()?,
            known: FxHashMap::default(),
            found: Vec::new(),
        }))
    }

    fn indexed(&self) -> impl Iterator<Item = (&Leaf, &IndexedKey, &RowFilter)> {
        self.leaves.iter().filter_map(|(leaf, access)| match access {
            Access::Index(key, filter) => Some((leaf, key, filter)),
            Access::Samples(_) => None,
        })
    }
}

impl IndexedKey {
    /// `None` unless the index holds all rows of the scan, and its leading columns that filters do not fix start with one
    /// of the key's.
    fn of(index: Index, Leaf { scan, key: own }: &Leaf, wanted: &[Column]) -> Option<Self> {
        let serve = |column: IndexColumn| {
            let is_readable = || column.expr.as_column().is_some_and(|column| scan.rel.may_read([column]));
            if scan.test_of_fixed(column).is_some() && is_readable() {
                return Some((column, Wanted::Fixed));
            }
            let part = own.iter().position(|&own| column.expr.as_column() == Some(own))?;
            let (order, wanted) = (column.order, Order::of(wanted[part].type_oid, wanted[part].collation)?);
            // The comparison of ranges or arrays calls that of what they hold, so the column's own type must be trusted too.
            Order::of(own[part].type_oid, column.collation).filter(|_| wanted.has_same_equality(order))?;
            Some((column, Wanted::Part(part, order.comparator(order.input_type, wanted.input_type)?.inside_shield())))
        };
        let is_usable = !index.is_partial() && !index.is_hypothetical();
        let columns: Vec<_> = index.btree_columns().filter(|_| is_usable).map_while(serve).collect();
        let is_served =
            |part: usize| columns.iter().any(|column| matches!(column.1, Wanted::Part(served, _) if served == part));
        let rest = (0..own.len()).filter(|&part| !is_served(part)).map(|part| {
            let Column { type_oid, collation, .. } = own[part];
            Some((part, own[part], Layout::of(type_oid), KeyHasher::of(type_oid, collation)?))
        });
        let rest = rest.collect::<Option<_>>()?;
        (0..own.len()).any(is_served).then_some(Self { index, columns, rest })
    }
}

impl Finder<'_> {
    /// Looks at about `checks` of the rows that have `key`.
    pub fn look_up(&mut self, key: &[Value], checks: usize) -> Lookup {
        let Partners { leaves, hashers, question } = self.partners;
        let hashes: Vec<u64> = hashers.iter().zip(key).map(|(hasher, &value)| hasher.hash(value)).collect();
        let hash = hashes.iter().copied().fold(0, extend_key_hash);
        let (lookup, found) = self.known.entry(hash).or_insert_with(|| {
            let (checks, mut found) = (checks.div_ceil(self.probes.len().max(1)).max(2), Vec::new());
            let mut probes = self.probes.iter_mut();
            let in_leaf = |(leaf, (_, access)): (usize, &(Leaf, Access))| match access {
                Access::Samples(keys) => Some(keys.look_up(hash)),
                Access::Index(..) => {
                    let (lookup, passed) = probes.next()?.look_up(key, &hashes, checks, *question);
                    found.extend(passed.into_iter().map(|row| ((leaf, row), lookup.entries / lookup.checked)));
                    Some(lookup)
                }
            };
            (leaves.iter().enumerate().filter_map(in_leaf).reduce(Lookup::plus).unwrap_or_default(), found)
        });
        self.found.extend_from_slice(found);
        *lookup
    }
}

impl<'a> Probe<'a> {
    fn look_up(
        &mut self,
        key: &[Value],
        hashes: &[u64],
        checks: usize,
        question: Question,
    ) -> (Lookup, Vec<RowPosition>) {
        /// Whether a row has any partner is worth this many times the checks.
        const PERSISTENCE: usize = 4;
        let test = |(column, wanted): &'a (IndexColumn, Wanted)| match wanted {
            Wanted::Fixed => self.scan.test_of_fixed(*column),
            Wanted::Part(part, comparator) => {
                let bounds = Some([(Bound::Included(key[*part]), Some(comparator)); 2]);
                Some(KeyTest { bounds, descending: column.descending, nulls_first: column.nulls_first })
            }
        };
        let tests: Vec<KeyTest> = self.key.columns.iter().map_while(test).collect();
        self.rows.clear();
        let (mut lookup, mut passed) = (Lookup::default(), Vec::new());
        match self.tree.add_few_rows(&tests, &mut self.rows, MOST_ENTRIES) {
            Ok(()) => lookup.entries = self.rows.len() as f64,
            Err(_) => (lookup.entries, self.rows) = self.tree.spread(&[tests], PERSISTENCE * checks, checks / 8 + 2),
        }
        // A key's entries are in the order of their rows, so each key starts elsewhere, or none would reach the newest.
        let (count, start) = (self.rows.len(), (hashes[0] >> 32) as usize);
        for at in even_order(count).take(PERSISTENCE * checks).map(|at| (start + at) % count) {
            lookup.checked += 1.0;
            if self.passes(self.rows[at], hashes) {
                lookup.passed += 1.0;
                passed.push(self.rows[at]);
            }
            if lookup.checked >= checks as f64 && (lookup.passed > 0.0 || question == Question::HowManyPartners) {
                break;
            }
        }
        (lookup, passed)
    }

    fn passes(&mut self, position: RowPosition, hashes: &[u64]) -> bool {
        if self.filter.passes_all_rows() && self.key.rest.is_empty() {
            return self.heap.is_live(position);
        }
        // A value that is too wide to store equals no key that is looked for, and is never fetched.
        let mut bytes = Vec::new();
        let mut has_key = |row: &Row| {
            self.key.rest.iter().all(|&(part, column, layout, hasher)| {
                row.get(column.number, layout).is_some_and(|value| {
                    layout.store(value, &mut bytes) && hasher.hash(layout.load(&bytes)) == hashes[part]
                })
            })
        };
        // A row that is too wide to judge gets the benefit of the doubt.
        self.heap.read_live(position, |row| has_key(row) && self.filter.passes(row) != Some(false)) == Some(true)
    }
}
