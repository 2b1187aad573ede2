//! Follows the rows of one table that are mostly new through a chain of joins, each time from the matches found before.
//!
//! A pair's own figure is for any of its rows. Those that a new tenant leads to may join quite differently.
//!
//! ```text
//! a ticket has 1.6 messages on average, but the 300 of the imported tenant have 50 each     15,000 rows, not 480
//! ```

use super::{Direction, Outcome};
use crate::estimate::context::Trace;
use crate::estimate::join::{JoinNote, Joins};
use crate::estimate::scan::Scans;
use crate::evidence::JoinKey;
use crate::evidence::lookup::{Place, StoredRows};
use crate::pg::planning::{Rel, RelId};
use rowcast_core::join::{Attachment, JoinGraph, Matching, Question, TreeNode, resample};
use rowcast_core::{Memo, RowEstimate, Selectivity};
use std::rc::Rc;

/// The matches that are followed on from each join.
const MAX_REACHED_ROWS: usize = 96;

pub struct ChainSample {
    /// The table that it starts from.
    driver: RelId,
    hops: Memo<JoinKey, Option<Rc<Hop>>>,
    /// The first hop that led to each table.
    arrivals: Memo<RelId, Rc<Hop>>,
}

struct Hop {
    /// The tables from the driver up to the one that it leads to.
    path: Vec<RelId>,
    outcome: Outcome,
    reached: Vec<Place>,
    trace: Trace<JoinNote>,
}

impl ChainSample {
    /// `None` unless there are joins enough for a chain, and one table has a narrow filter that mostly new rows pass.
    pub fn new(scans: &Scans, rels: &[Rel], graph: &JoinGraph) -> Option<Self> {
        const MAX_FRACTION: f64 = 0.25;
        /// The rows, or their matches, must outnumber what the sample knows by this factor.
        const MIN_SURPLUS: f64 = 2.5;
        let fraction = |rel: Rel| Some(scans.rows(rel).value / scans.known_scan(rel.id())?.table_rows);
        let is_new = |rel: Rel| {
            let scan = scans.scan(rel).filter(|_| rel.table().is_some() && !rel.filters().is_empty())?;
            let older = scan.rows(scan.estimate_as_sampled(&scan.predicate.all()).selectivity);
            let mut edges = graph.edges_of(rel.id()).iter().map(|&edge| &graph.edges[edge]);
            let has_surplus = scans.rows(rel).value > MIN_SURPLUS * older.value
                || edges.any(|edge| {
                    edge.older.is_some_and(|older| edge.selectivity.value.get() > MIN_SURPLUS * older.get())
                });
            (has_surplus && fraction(rel)? <= MAX_FRACTION).then_some((rel.id(), fraction(rel)?))
        };
        let changed =
            rels.iter().filter(|rel| rels.len() > 2 && !rel.is_left_alone() && scans.changed_fraction(**rel) > 0.0);
        let (driver, _) = changed.filter_map(|&rel| is_new(rel)).min_by(|a, b| a.1.total_cmp(&b.1))?;
        // The statistics know nothing of where such rows lead.
        scans.context.budget().raise_stakes(rels.iter().map(|rel| rel.tuples()).sum());
        Some(Self { driver, hops: Memo::default(), arrivals: Memo::default() })
    }

    /// How the rows match along `key` that a join of `members` reaches. `None` unless the chain leads there through them.
    pub fn matching(
        &self,
        scans: &Scans,
        key: &JoinKey,
        members: &[RelId],
        surviving: Selectivity,
        trace: &Trace<JoinNote>,
    ) -> Option<Matching> {
        let from = key.relations()[0];
        let is_on_the_way = |hop: Rc<Hop>| hop.path.iter().all(|rel| members.contains(rel));
        if from != self.driver && !self.arrivals.get(&from).is_some_and(is_on_the_way) {
            return None;
        }
        let hop = self.hop(scans, key, Question::WhetherAny)?;
        trace.append(&hop.trace);
        hop.outcome.matching(surviving, None)
    }

    /// Whether `key` is one of its later steps.
    pub fn has_gone_on_along(&self, key: &JoinKey) -> bool {
        self.hops.get(key).flatten().is_some_and(|hop| hop.path.len() > 2)
    }

    /// `None` if the chain has not reached the key's first table, or its rows cannot be followed.
    fn hop(&self, scans: &Scans, key: &JoinKey, question: Question) -> Option<Rc<Hop>> {
        let [from, to] = key.relations();
        let before = if from == self.driver { None } else { Some(self.arrivals.get(&from)?) };
        self.hops.get_or_make(key.clone(), || {
            let reached = before.as_ref().map(|hop| &hop.reached[..]);
            let (direction, trace) =
                (Direction { reached, ..Direction::new(scans, key.clone())? }, scans.context.trace());
            let outcome = direction.probe(question, 1.0, StoredRows::InDoubt, &trace)?;
            let found = outcome.strata.iter().flat_map(|stratum| {
                let each = stratum.fraction / stratum.probed.rows().max(1) as f64;
                stratum.found.iter().map(move |&(place, weight)| (place, each * weight))
            });
            let reached = resample(&found.collect::<Vec<_>>(), MAX_REACHED_ROWS);
            let path = [before.as_ref().map_or(&[from][..], |hop| &hop.path), &[to]].concat();
            let hop = Rc::new(Hop { path, outcome, reached, trace });
            self.arrivals.get_or_make(to, || Rc::clone(&hop));
            Some(hop)
        })
    }
}

/// The `rels` that the chain leads through, and the rows of their inner join. `None` unless it takes two steps.
pub(in crate::estimate::join) fn along_chain(
    joins: &Joins,
    rels: &[RelId],
    trace: &Trace<JoinNote>,
) -> Option<(Vec<RelId>, RowEstimate)> {
    let (chain, graph) =
        (joins.chain.as_ref().filter(|chain| rels.len() > 2 && rels.contains(&chain.driver))?, joins.graph());
    let rows_of = |rel| Some(joins.scans.rows(joins.scans.context.query.rel(rel)?));
    let key_from = |rel, edge: usize| Some(joins.pairs[edge].keys.first()?.starting_at(rel));
    let (mut rows, mut tree) = (rows_of(chain.driver)?, Vec::<TreeNode>::new());
    let whole = graph.tree_of_keys(rels, chain.driver, |edge| !joins.pairs[edge].keys.is_empty());
    for node in whole.chunk_by(|_, next| next.attachment.is_some()).next()? {
        let Some(Attachment { parent, edge }) = node.attachment else {
            tree.push(*node);
            continue;
        };
        let (from, expected) = (whole[parent].rel, graph.edges[edge].selectivity.of_rows(rows_of(node.rel)?.value));
        let Some(own_parent) = tree.iter().position(|earlier| earlier.rel == from) else { continue };
        if parent > 0 {
            // The first step is the pair's own, so its rows are followed only once a second needs them.
            let first = whole[parent].attachment.filter(|to| to.parent == 0);
            first.and_then(|to| chain.hop(&joins.scans, &key_from(chain.driver, to.edge)?, Question::Fanout));
            let hop = key_from(from, edge).and_then(|key| chain.hop(&joins.scans, &key, Question::Fanout));
            let Some(hop) = hop.filter(|hop| hop.path.iter().all(|rel| rels.contains(rel))) else { continue };
            trace.append(&hop.trace);
            rows = rows.times(hop.outcome.fanout(expected, |_| 0.3));
        } else {
            rows = rows.times(expected);
        }
        tree.push(TreeNode { rel: node.rel, attachment: Some(Attachment { parent: own_parent, edge }) });
    }
    tree.iter().find(|node| node.attachment.is_some_and(|to| to.parent > 0))?;
    let mut part: Vec<RelId> = tree.iter().map(|node| node.rel).collect();
    part.sort_unstable();
    Some((part, rows.with_value(rows.value * graph.left_out_selectivity(&tree).get())))
}
