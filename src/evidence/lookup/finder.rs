//! Finds the rows that have a given key and pass their table's filters: through an index if there is one, and otherwise in
//! the samples of the table's old and new rows.

use super::sampled_keys::SampledKeys;
use super::{KeyedTable, Place};
use crate::evidence::index::{Condition, IndexAccess, IndexScan};
use crate::evidence::{Budget, HeapRow, ReadyFilter, RowFilter, Sources, Stored, TableReader};
use crate::pg::access::{BTree, RowPosition};
use crate::pg::nodes::{Column, Evaluator, KeyHasher, Order, Value};
use crate::pg::planning::{Index, IndexColumn};
use crate::pg::server::guard;
use rowcast_core::effort::MAX_ENTRIES;
use rowcast_core::join::{Lookup, Question, extend_key_hash};
use rowcast_core::scan::draws::even_order;
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::rc::Rc;

/// The table in which keys are looked up, as all its partitions.
pub struct InnerTable {
    leaves: Vec<(KeyedTable, Access)>,
    /// There is one for each part of the key that is looked for.
    hashers: Vec<KeyHasher>,
    pub(super) question: Question,
}

enum Access {
    Index(IndexedKey, RowFilter),
    Samples(SampledKeys),
}

struct IndexedKey {
    scan: IndexScan,
    /// The position in the key of each of the scan's join keys.
    indexed: Vec<usize>,
    /// The parts of the key that the index does not serve, which are compared by their hashes.
    rest: Vec<(usize, KeyHasher)>,
}

/// Lasts for one shield.
pub(super) struct Finder<'a> {
    table: &'a InnerTable,
    /// There is a probe for each leaf that has an index.
    probes: Vec<Probe<'a>>,
    known: FxHashMap<u64, Answer>,
    /// The matches that have passed so far, each with the number that it stands for. Only indexes give any.
    pub found: Vec<(Place, f64)>,
    /// The heap page of one index entry for each look-up so far that has met any, whether or not its row passes.
    pub pages: Vec<u32>,
}

struct Answer {
    lookup: Lookup,
    found: Vec<(Place, f64)>,
    page: Option<u32>,
}

struct Probe<'a> {
    leaf: &'a KeyedTable,
    key: &'a IndexedKey,
    tree: BTree,
    heap: &'a TableReader<'a>,
    filter: ReadyFilter<'a>,
    rows: Vec<RowPosition>,
}

impl InnerTable {
    /// `wanted` are the columns whose values will be looked for. `None` unless each leaf can answer the question.
    pub fn new(sources: &Sources, leaves: Vec<KeyedTable>, wanted: &[Column], question: Question) -> Option<Self> {
        let with_access = |leaf: KeyedTable| {
            let access = match IndexedKey::best(sources, &leaf, wanted) {
                Some(key) => Access::Index(
                    key,
                    RowFilter::new(&sources.budget, leaf.predicate.rel, leaf.predicate.clauses.iter().copied()),
                ),
                None => Access::Samples(SampledKeys::of(&leaf).filter(|keys| keys.can_answer(question))?),
            };
            Some((leaf, access))
        };
        let leaves: Vec<_> = leaves.into_iter().map(with_access).collect::<Option<_>>()?;
        let hashers = wanted.iter().map(|column| KeyHasher::of(column.type_oid, column.collation));
        (!leaves.is_empty()).then_some(Self { leaves, hashers: hashers.collect::<Option<_>>()?, question })
    }

    /// Looks at about `checks` of the rows that have each of `keys`.
    pub fn look_up(&self, budget: &Budget, keys: &[Vec<Value>], checks: usize) -> Option<Vec<Lookup>> {
        let look_up = || self.with_finder(|finder| keys.iter().map(|key| finder.look_up(key, checks)).collect());
        budget.heap_rows.spend_buffers(|| Evaluator::shielded(look_up)).ok()?
    }

    /// The index of the first leaf that has one.
    pub fn index(&self) -> Option<Index> {
        self.indexed().next().map(|(_, key, _)| key.scan.access.index)
    }

    pub fn are_all_indexed(&self) -> bool {
        self.indexed().count() == self.leaves.len()
    }

    /// Each leaf, with the positions of its clauses that are not run on the rows that are found.
    pub fn unjudged(&self) -> impl Iterator<Item = (&KeyedTable, Vec<usize>)> {
        self.leaves.iter().map(|(leaf, access)| {
            let mut clauses = leaf.predicate.all();
            clauses.retain(|&clause| match access {
                Access::Index(_, filter) => filter.unjudged().contains(&leaf.predicate.clauses[clause]),
                Access::Samples(keys) => !keys.judged.contains(&clause),
            });
            (leaf, clauses)
        })
    }

    /// Call inside a shield.
    pub(super) fn with_finder<R>(&self, work: impl FnOnce(&mut Finder) -> R) -> Option<R> {
        TableReader::with_all(self.indexed().map(|(leaf, ..)| leaf.predicate.rel), |heaps| {
            let probes = self.indexed().zip(heaps).map(|((leaf, key, filter), heap)| {
                Some(Probe { leaf, key, tree: key.scan.open()?, heap, filter: filter.prepare(), rows: Vec::new() })
            });
            let probes = probes.collect::<Option<_>>()?;
            Some(work(&mut Finder {
                table: self,
                probes,
                known: FxHashMap::default(),
                found: Vec::new(),
                pages: Vec::new(),
            }))
        })?
    }

    fn indexed(&self) -> impl Iterator<Item = (&KeyedTable, &IndexedKey, &RowFilter)> {
        self.leaves.iter().filter_map(|(leaf, access)| match access {
            Access::Index(key, filter) => Some((leaf, key, filter)),
            Access::Samples(_) => None,
        })
    }
}

impl IndexedKey {
    /// Picks the index that serves most of the key. `None` unless one holds all rows, and has a part of the key after any
    /// columns that filters fix.
    fn best(sources: &Sources, leaf: &KeyedTable, wanted: &[Column]) -> Option<Self> {
        let (conditions, own) =
            (Condition::of_conjuncts(&leaf.predicate, &leaf.predicate.all_conjuncts()), leaf.key.columns());
        let key_part = |column: IndexColumn| {
            let part = own.iter().position(|&own| column.expr.as_column() == Some(own))?;
            let order = Order::of(wanted[part].type_oid, wanted[part].collation)
                .filter(|it| it.has_same_equality(column.order))?;
            Some((column.expr, (part, order.input_type)))
        };
        let through = |index: Index| {
            let (joined, (indexed, types)): (Vec<_>, (Vec<_>, Vec<_>)) =
                index.btree_columns().filter_map(key_part).unzip();
            let access = IndexAccess::of(index, &conditions, &joined, 1).filter(|access| access.is_joined)?;
            let is_served = |&part: &usize| access.joined_keys().any(|key| indexed[key] == part);
            let hashed = |part: usize| Some((part, KeyHasher::of(own[part].type_oid, own[part].collation)?));
            let rest = (0..own.len()).filter(|part| !is_served(part)).map(hashed).collect::<Option<_>>()?;
            Some(Self { scan: IndexScan::new(sources, Rc::new(access), &types)?, indexed, rest })
        };
        let keys = leaf.predicate.rel.indexes().filter(|index| !index.is_partial()).filter_map(through);
        keys.max_by_key(|Self { scan, rest, .. }| {
            (Reverse(rest.len()), scan.access.index.is_unique(), scan.access.fixed_columns, scan.access.served.count())
        })
    }
}

impl Finder<'_> {
    /// Looks at about `checks` of the rows that have `key`.
    pub fn look_up(&mut self, key: &[Value], checks: usize) -> Lookup {
        let InnerTable { leaves, hashers, question } = self.table;
        let hashes: Vec<u64> = hashers.iter().zip(key).map(|(hasher, &value)| hasher.hash(value)).collect();
        let hash = hashes.iter().copied().fold(0, extend_key_hash);
        let Answer { lookup, found, page } = self.known.entry(hash).or_insert_with(|| {
            let (checks, mut found) = (checks.div_ceil(self.probes.len().max(1)).max(2), Vec::new());
            let mut probes = self.probes.iter_mut();
            let in_leaf = |(leaf, (_, access)): (usize, &(KeyedTable, Access))| match access {
                Access::Samples(keys) => Some(keys.look_up(hash)),
                Access::Index(..) => {
                    let (lookup, passed) = probes.next()?.look_up(key, &hashes, checks, *question);
                    found.extend(passed.into_iter().map(|row| ((leaf, row), lookup.entries / lookup.checked)));
                    Some(lookup)
                }
            };
            let lookup = leaves.iter().enumerate().filter_map(in_leaf).reduce(Lookup::plus).unwrap_or_default();
            let rows = self.probes.first().map_or(&[][..], |probe| &probe.rows);
            Answer { lookup, found, page: rows.get(hash as usize % rows.len().max(1)).map(|row| row.page) }
        });
        self.found.extend_from_slice(found);
        self.pages.extend(*page);
        *lookup
    }
}

impl Probe<'_> {
    fn look_up(
        &mut self,
        key: &[Value],
        hashes: &[u64],
        checks: usize,
        question: Question,
    ) -> (Lookup, Vec<RowPosition>) {
        /// Whether a row has any match is worth this many times the checks.
        const PERSISTENCE: usize = 4;
        let joined: Vec<Value> = self.key.indexed.iter().map(|&part| key[part]).collect();
        let tests = self.key.scan.key_tests(&joined);
        self.rows.clear();
        let (mut lookup, mut passed) = (Lookup::default(), Vec::new());
        match self.tree.list(&tests, &mut self.rows, MAX_ENTRIES) {
            Ok(()) => lookup.entries = self.rows.len() as f64,
            Err(_) => {
                (lookup.entries, self.rows) =
                    self.tree.spread(&[tests], PERSISTENCE * checks, checks / 8 + 2).unwrap_or_else(|| guard::abandon())
            }
        }
        // A key's entries are in the order of their rows, so each key starts elsewhere, or none would reach the newest.
        let (count, start) = (self.rows.len(), (hashes[0] >> 32) as usize);
        for at in even_order(count).take(PERSISTENCE * checks).map(|at| (start + at) % count) {
            lookup.checked += 1.0;
            if self.passes(self.rows[at], hashes) {
                lookup.passed += 1.0;
                passed.push(self.rows[at]);
            }
            if lookup.checked >= checks as f64 && (lookup.passed > 0.0 || question == Question::Fanout) {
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
        let mut has_key = |row: HeapRow| {
            self.key.rest.iter().all(|&(part, hasher)| {
matches!(self.leaf.key.value(row, part, &mut bytes), Stored::Value(value) if hasher.hash(value) == hashes[part])
})
        };
        // A row that is too wide to judge gets the benefit of the doubt.
        self.heap.read_live(position, |row| has_key(row) && self.filter.passes(row) != Some(false)) == Some(true)
    }
}
