//! Index-based join sampling (Leis et al., CIDR 2017): joins some current rows of one table to another through an index. It is
//! for joins that samples cannot size, because the rows are new or the samples hold too few of them.
//!
//! `evidence::lookup` reads the outer rows, old and new ones apart, and finds their matches. The core's `join::probed` has the arithmetic.
//!
//! | File | Use |
//! |---|---|
//! | `pair`, `special` | The mean fan-out updates what the samples said of an inner join, or of any other. |
//! | `chain` | From a table whose rows are new, the matches that were found are joined on to the next table. |
//! | `recursion` | In a recursive query, they are joined on to the same table, level by level. |
//! | `search` | For a join that is no equality, sampled rows are searched for in a GiST index. |

pub(super) mod chain;
mod pair;
mod recursion;
mod search;
mod special;

pub(super) use chain::ChainSample;
pub use recursion::{Descent, descend};
pub(super) use search::known_search;
pub use search::{Searched, search_index};
pub(super) use special::matching;

use super::JoinNote;
use crate::estimate::context::Trace;
use crate::estimate::scan::{Scan, Scans, rows};
use crate::evidence::JoinKey;
use crate::evidence::lookup::{
    InnerTable, KeyedTable, Origin, OuterRows, Place, ProbedStratum, StoredRows, can_look_up,
};

use crate::pg::nodes::{Column, Value};
use crate::pg::planning::{Clause, Rel};
use rowcast_core::cost::pages::Touched;
use rowcast_core::join::{Lookup, Matching, ProbedRows, Question, mean_of_strata};
use rowcast_core::{Estimate, RowEstimate, Selectivity};
use std::rc::Rc;

/// A smaller change of either side leaves the samples' figure as good as followed rows could make it.
pub(super) const MIN_CHANGED_FRACTION: f64 = 0.02;
/// Each partition takes a look-up of its own for each row.
const MAX_LEAVES: usize = 64;

struct Outcome {
    strata: Vec<ProbedStratum>,
    /// The selectivity of the other table's filters that could not be run.
    unjudged: Estimate,
}

/// A pair of tables, seen from the one whose rows are followed.
struct Direction<'a> {
    scans: &'a Scans,
    key: JoinKey,
    rels: [Rel; 2],
    /// Set if fewer rows will do than the size of a join needs.
    max_rows: Option<usize>,
    /// Set if not any rows of the first table are to be followed, but these, which another join has led to.
    reached: Option<&'a [Place]>,
    /// A scan of the inner table with more filters than its own.
    narrowed: Option<Rc<Scan>>,
}

/// The matches of these `values` of `key`, whose first table's sample holds them. `None` without an index to find them by.
pub(super) fn look_up_keys(scans: &Scans, key: &JoinKey, values: &[Vec<Value>]) -> Option<Vec<Lookup>> {
    /// This many checks see all matches of most keys, and show a filter that passes a few percent of the others'.
    const CHECKS: usize = 96;
    let inner = Direction::new(scans, key.clone())?.inner(Question::Fanout)?;
    inner.index().and_then(|_| inner.look_up(scans.context.budget(), values, CHECKS))
}

/// The heap pages of the key's second table that the look-ups of all passing rows of its first touch. It follows rows only
/// if that `may_pay` and none have been followed yet.
pub fn pages_of_lookups(scans: &Scans, key: &JoinKey, may_pay: bool) -> Option<Touched> {
    /// These show how wide a stretch of the table the matches lie in.
    const ROWS: usize = 32;
    const BUFFERS_PER_ROW: usize = 8;
    if may_pay && scans.touched_pages.get(key).is_none() {
        scans.touched_pages.set(key.clone(), None);
        let direction = Direction { max_rows: Some(ROWS), ..Direction::new(scans, key.clone())? };
        // The stakes took look-ups for cheap, but at Postgres's price for them the plan would read the whole table.
        scans.context.budget().reserve_heap_rows(ROWS * BUFFERS_PER_ROW);
        direction.inner(Question::Fanout)?.index()?;
        direction.probe(Question::Fanout, 1.0, StoredRows::InDoubt, &Trace::off());
    }
    scans.touched_pages.get(key)?
}

/// The rows of `table` whose `key` columns have these `values` of the `wanted` ones, and the fraction of them that is
/// expected to pass the filters that could not be run.
pub fn look_up_values(
    scans: &Scans,
    table: Rel,
    [key, wanted]: [&[Column]; 2],
    values: &[Vec<Value>],
    question: Question,
) -> Option<(Vec<Lookup>, Selectivity)> {
    const CHECKS: usize = 2;
    let inner = inner_table(scans, table, [key, wanted], question)?;
    Some((inner.look_up(scans.context.budget(), values, CHECKS)?, unjudged_selectivity(scans, &inner).value))
}

/// The fraction of these `rows` of the key's first table that have a match, and the matches that were found.
pub(super) fn fraction_matched(scans: &Scans, key: &JoinKey, rows: &[Place]) -> Option<(f64, Vec<Place>)> {
    let direction = Direction { reached: Some(rows), ..Direction::new(scans, key.clone())? };
    let outcome = direction.probe(Question::WhetherAny, 1.0, StoredRows::InDoubt, &Trace::off())?;
    let ProbedStratum { probed, found, .. } = outcome.strata.first()?;
    let fraction = outcome.unjudged.value.get() * (1.0 - probed.seen().1 as f64 / probed.rows() as f64);
    Some((fraction, found.iter().map(|&(place, _)| place).collect()))
}

/// The mean number of matches along `key` that also pass `filter`, where `expected` is the prior. The key's second table has no
/// partitions.
pub(super) fn fanout_passing(scans: &Scans, key: &JoinKey, filter: Clause, expected: f64) -> Option<f64> {
    let direction = Direction::new(scans, key.clone()).filter(|it| !it.rels[1].is_parent() && may_probe(scans))?;
    let narrowed = Some(scans.narrowed_scan(direction.rels[1], filter)?);
    let outcome =
        Direction { narrowed, ..direction }.probe(Question::Fanout, expected, StoredRows::InDoubt, &Trace::off())?;
    Some(outcome.fanout(Estimate::guess(expected), |_| 1.0).value)
}

impl<'a> Direction<'a> {
    fn new(scans: &'a Scans, key: JoinKey) -> Option<Self> {
        let [outer, inner] = key.relations().map(|id| scans.context.query.rel(id).filter(|rel| !rel.is_left_alone()));
        Some(Self { scans, key, rels: [outer?, inner?], max_rows: None, reached: None, narrowed: None })
    }

    fn has_changed(&self) -> bool {
        self.rels.iter().any(|&rel| self.scans.changed_fraction(rel) >= MIN_CHANGED_FRACTION)
    }

    fn max_rows(&self, fanout: f64) -> usize {
        let most = || ProbedRows::max_rows(self.scans.rows(self.rels[0]).value * fanout.max(1.0));
        self.max_rows.or(self.reached.map(<[Place]>::len)).unwrap_or_else(most)
    }

    /// Rows are expected to have `fanout`. `None` unless some were followed.
    fn probe(&self, question: Question, fanout: f64, old_rows: StoredRows, trace: &Trace<JoinNote>) -> Option<Outcome> {
        let inner = self.inner(question)?;
        // Looking sampled rows up in an unchanged table's sample would only count the same evidence twice.
        let adds_nothing = inner.index().is_none() && self.scans.changed_fraction(self.rels[1]) == 0.0;
        let old_rows = if adds_nothing { StoredRows::Settled } else { old_rows };
        let leaves = leaves_of(self.scans, self.rels[0], &self.key.from())?;
        let outer = match self.reached {
            Some(reached) => OuterRows::reached(self.scans.context.budget(), leaves, reached)?,
            None => {
                let of_leaf = |(at, leaf): (usize, &KeyedTable)| {
                    let (scan, rel) = (self.scans.scan(leaf.predicate.rel), leaf.predicate.rel);
                    scan.into_iter()
                        .flat_map(move |scan| rows::candidates(&scan, self.scans.rows(rel).value))
                        .map(move |part| (at, part))
                };
                let candidates: Vec<_> = leaves.iter().enumerate().flat_map(of_leaf).collect();
                OuterRows::drawn(self.scans.context.budget(), leaves, &candidates, old_rows)?
            }
        };
        let strata = outer.probe(self.scans.context.budget(), &inner, self.max_rows(fanout))?;
        let probed_strata = || strata.iter().filter(|stratum| stratum.probed.rows() > 0);
        for ProbedStratum { origin, probed, .. } in probed_strata() {
            let (rels, index) = (self.rels, inner.index());
            trace.note(|| JoinNote::ProbedRows { rels, origin: *origin, index, probed: probed.clone() });
        }
        probed_strata().next()?;
        if self.reached.is_none() && !self.rels[1].is_parent() && strata.iter().all(|it| it.probed.rows() > 0) {
            let touched = |stratum: &ProbedStratum| Touched::of_draw(stratum.pages.clone(), stratum.probed.entries());
            if let Some(touched) = strata.iter().map(touched).collect::<Option<Vec<_>>>() {
                self.scans.touched_pages.set(self.key.clone(), touched.into_iter().reduce(Touched::plus));
            }
        }
        Some(Outcome { unjudged: unjudged_selectivity(self.scans, &inner), strata })
    }

    fn inner(&self, question: Question) -> Option<InnerTable> {
        let (key, wanted) = (self.key.to(), self.key.from());
        let Some(scan) = &self.narrowed else {
            return inner_table(self.scans, self.rels[1], [&key, &wanted], question);
        };
        let table = KeyedTable::new(&scan.predicate, scan.sample.as_ref().ok(), &key)?;
        InnerTable::new(self.scans.context.sources(), vec![table], &wanted, question)
            .filter(|inner| inner.unjudged().all(|(_, clauses)| clauses.is_empty()))
    }
}

/// Prepares to look values of the `wanted` columns up in the `key` columns of `table`.
fn inner_table(scans: &Scans, table: Rel, [key, wanted]: [&[Column]; 2], question: Question) -> Option<InnerTable> {
    if !may_probe(scans) || table.is_left_alone() || !can_look_up(scans.context.budget()) {
        return None;
    }
    InnerTable::new(scans.context.sources(), leaves_of(scans, table, key)?, wanted, question)
}

fn may_probe(scans: &Scans) -> bool {
    let settings = scans.context.settings();
    settings.uses_dives && settings.uses_samples
}

/// The selectivity of the filters that are not run on the rows that are found. All leaves have the same ones, so the largest
/// speaks for them.
fn unjudged_selectivity(scans: &Scans, inner: &InnerTable) -> Estimate {
    let rows = |leaf: &KeyedTable| scans.rows(leaf.predicate.rel).value;
    let largest = inner.unjudged().max_by(|a, b| rows(a.0).total_cmp(&rows(b.0)));
    let of_leaf = |(leaf, clauses): (&KeyedTable, Vec<usize>)| {
        Some(rows::unjudged_selectivity(&*scans.scan(leaf.predicate.rel)?, &clauses))
    };
    largest.and_then(of_leaf).unwrap_or(Estimate::proven(Selectivity::ALL))
}

/// `None` unless all are tables whose `key` columns may be read.
fn leaves_of(scans: &Scans, rel: Rel, key: &[Column]) -> Option<Vec<KeyedTable>> {
    let keyed = |leaf: Rel| {
        let (scan, own) = (scans.scan(leaf)?, key.iter().map(|&column| leaf.inherited_column(column)));
        KeyedTable::new(&scan.predicate, scan.sample.as_ref().ok(), &own.collect::<Option<Vec<_>>>()?)
    };
    let leaves = rel.leaves();
    if leaves.len() > MAX_LEAVES {
        return None;
    }
    leaves.into_iter().map(keyed).collect()
}

impl Outcome {
    /// The mean number of a row's matches, where so many were `expected`. That holds for the rows of each origin with
    /// the chance that `trust` gives.
    fn fanout(&self, expected: RowEstimate, trust: impl Fn(Origin) -> f64) -> RowEstimate {
        let expected = expected.with_value(expected.value / self.unjudged.value.get());
        let mean = |ProbedStratum { origin, fraction, probed, .. }: &ProbedStratum| match probed.rows() {
            0 => (*fraction, expected),
            _ => (*fraction, probed.fanout(expected.unless_changed(trust(*origin)))),
        };
        mean_of_strata(&self.strata.iter().map(mean).collect::<Vec<_>>()).times(self.unjudged)
    }

    /// The matching if a further `surviving` fraction of all pairs is kept. The `older` figures stand for the rows that were
    /// not followed.
    fn matching(&self, surviving: Selectivity, older: Option<Matching>) -> Option<Matching> {
        let of_stratum = |stratum: &ProbedStratum| {
            let matching = match (stratum.probed.matching(surviving * self.unjudged.value), older) {
                (Some(probed), Some(older)) if stratum.origin != Origin::New => probed.unless_confirming(older),
                (probed, older) => probed.or(older)?,
            };
            Some((stratum.fraction, matching))
        };
        let known: Vec<(f64, Matching)> = self.strata.iter().filter_map(of_stratum).collect();
        let covered: f64 = known.iter().map(|(fraction, _)| fraction).sum();
        let known: Vec<_> = known.into_iter().map(|(fraction, matching)| (fraction / covered, matching)).collect();
        (covered > 0.5).then(|| Matching::of_strata(&known))
    }
}
