//! The equi-joins worth preparing for: foreign keys, and those that any connection has planned.
//!
//! Planning may not write to tables, so seen joins are lines in a file of the data directory. They are only hints: a
//! line that is lost, torn or about a dropped table does no harm.

use super::files::File;
use crate::pg::access::{Lock, Table, catalog};
use crate::pg::{ColumnNumber, Oid};
use once_cell::unsync::OnceCell;
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::fmt;

/// Each database keeps at most this many. When the file is full, the next ANALYZE keeps the newer half.
const MAX_SEEN_EDGES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub from: Oid,
    pub to: Oid,
    /// Pairs of a column of `from` and one of `to`, sorted.
    pub key: Vec<(ColumnNumber, ColumnNumber)>,
}

impl Edge {
    pub fn new(from: Oid, to: Oid, key: impl IntoIterator<Item = (ColumnNumber, ColumnNumber)>) -> Self {
        let mut key: Vec<_> = key.into_iter().collect();
        key.sort_unstable();
        key.dedup();
        Self { from, to, key }
    }

    pub fn reversed(&self) -> Self {
        Self::new(self.to, self.from, self.key.iter().map(|&(from, to)| (to, from)))
    }

    /// A hash that is the same in every release, as summaries store it.
    pub fn fingerprint(&self) -> u64 {
        rowcast_core::summary::checksum(self.to_string().as_bytes())
    }

    /// Notes that a query has this join.
    pub fn record(self) {
        thread_local!(static RECORDED: RefCell<FxHashSet<Edge>> = RefCell::default());
        let is_new = RECORDED.with_borrow_mut(|recorded| {
            if recorded.len() >= MAX_SEEN_EDGES {
                recorded.clear();
            }
            recorded.insert(self.clone())
        });
        if is_new {
            self.append(MAX_SEEN_EDGES);
        }
    }

    /// Records a join that is only likely. Guesses fill at most a quarter of the file, and so push no planned join out.
    pub(super) fn record_guess(self) {
        self.append(MAX_SEEN_EDGES / 4);
    }

    fn append(&self, max_lines: usize) {
        let (line, known) = (self.to_string().min(self.reversed().to_string()), File::SeenJoins.read());
        if known.lines().count() < max_lines && known.lines().all(|known| known != line) {
            File::SeenJoins.append(&line);
        }
    }

    fn parse(line: &str) -> Option<Self> {
        let mut words = line.strip_suffix(';')?.split(' ');
        let [from, to] = [words.next()?, words.next()?].map(|word| word.parse::<u32>().ok());
        let pair = |word: &str| word.split_once('=').and_then(|(from, to)| from.parse().ok().zip(to.parse().ok()));
        let key: Vec<_> = words.map(pair).collect::<Option<_>>()?;
        (!key.is_empty()).then_some(Self::new(from?.into(), to?.into(), key))
    }
}

impl fmt::Display for Edge {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.from.to_u32(), self.to.to_u32())?;
        self.key.iter().try_for_each(|(from, to)| write!(formatter, " {from}={to}"))?;
        formatter.write_str(";")
    }
}

/// The edges of one database, read once for a whole command.
#[derive(Default)]
pub struct Edges {
    seen: OnceCell<Vec<Edge>>,
    foreign_keys: OnceCell<Vec<[Oid; 2]>>,
}

impl Edges {
    /// Those that start at `table`, each once: foreign keys, and then seen joins from the newest.
    pub fn from(&self, table: Oid) -> Vec<Edge> {
        let mut referencing: Vec<Oid> = self
            .foreign_keys
            .get_or_init(catalog::foreign_key_tables)
            .iter()
            .filter(|pair| pair.contains(&table))
            .map(|pair| pair[0])
            .collect();
        referencing.dedup();
        let declared = referencing.into_iter().filter_map(|oid| Table::open(oid, Lock::TryRead)).flat_map(|from| {
            from.foreign_keys()
                .into_iter()
                .filter(|key| catalog::ancestors(key.0).is_empty())
                .map(move |(to, key)| Edge::new(from.oid(), to, key))
        });
        let seen = self.seen().iter().rev().filter(|edge| edge.from == table || edge.to == table).cloned();
        let mut edges = Vec::new();
        for edge in declared.chain(seen).flat_map(|edge| [edge.reversed(), edge]) {
            if edge.from == table && !edges.contains(&edge) {
                edges.push(edge);
            }
        }
        edges
    }

    pub fn seen(&self) -> &[Edge] {
        self.seen.get_or_init(|| {
            let file = File::SeenJoins.read();
            let mut edges: Vec<_> = file.lines().filter_map(Edge::parse).collect();
            edges.retain(|edge| catalog::is_table(edge.from) && catalog::is_table(edge.to));
            if file.lines().count() >= MAX_SEEN_EDGES {
                edges.drain(..edges.len().saturating_sub(MAX_SEEN_EDGES / 2));
                File::SeenJoins.replace(&edges.iter().map(|edge| format!("{edge}\n")).collect::<String>());
            }
            edges
        })
    }
}
