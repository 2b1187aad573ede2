//! Looks for an order in which all of a level's relations are reached within a few rows. It always takes the relation
//! that adds the fewest, and asks an index only when that index's turn has come.

use super::Bound;
use super::leaf::{Leaf, Offer};
use crate::estimate::bound::stale_fanout;
use crate::estimate::context::Context;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Index, LookupKey, Query, Rel, RelId, Statistics};
use rowcast_core::effort::{self, Work};

/// A level with more relations takes Postgres milliseconds to plan.
const MAX_RELS: usize = 16;
/// Each partition takes a descent of its own.
const MAX_LEAVES: usize = 16;

/// A relation in FROM.
struct Member {
    rel: Rel,
    /// Itself if it is a table, or else the tables under it.
    leaves: Vec<Leaf>,
    /// The most rows of the subqueries and lists that it is or has as branches.
    computed_rows: f64,
    /// Once it is reached, the most rows of the relations before it.
    loops: Option<f64>,
    /// Once it is reached, its expressions that joins to those fix.
    joined: Vec<Expr>,
}

/// The scan of a table in the order that a LIMIT wants.
#[derive(Clone, Copy)]
struct OrderedScan {
    rel: Rel,
    /// Otherwise it may pass over any number of rows, and so the table gets all evidence.
    ends_at_limit: bool,
    /// The index by which it does so, if the table has filters.
    index: Option<Index>,
}

struct Search<'a> {
    context: &'a Context,
    members: Vec<Member>,
    keys: Vec<LookupKey>,
    work: Work,
    /// The first relation, and its most rows.
    driver: Option<(Rel, f64)>,
}

impl Bound {
    /// Call once Postgres has sized `rels`. `max_rows_of` bounds the result of a subquery. `None` if the level is not
    /// known to be short.
    pub fn find(context: &Context, rels: &[Rel], max_rows_of: &dyn Fn(Query) -> Option<f64>) -> Option<Self> {
        let (query, settings) = (context.query, context.settings());
        if !settings.uses_dives || rels.len() > MAX_RELS || rels.iter().all(|rel| rel.is_left_alone()) {
            return None;
        }
        let members = rels.iter().map(|&rel| Member::new(context, rel, max_rows_of)).collect::<Option<_>>()?;
        let keys = if rels.len() > 1 { query.lookup_keys(rels) } else { Vec::new() };
        let mut search = Search { context, members, keys, work: Work::NONE, driver: None };

        let ordered = if search.take_next() { None } else { Some(search.take_ordered_scan(rels)?) };
        for _ in 1..rels.len() {
            if !search.take_next() {
                return None;
            }
        }
        let (work, (driver, driving_rows)) = (search.work, search.driver?);
        let is_subquery_join = rels.len() > 1 && query.parent().is_some();
        if is_subquery_join && !query.max_result_rows(Some(work.rows)).is_some_and(effort::is_small_result) {
            return None;
        }

        let is_looked_up = |key: &&LookupKey| {
            let is_large =
                |member: &Member| member.joined.contains(&key.expr) && effort::breaks_bound(1.0, member.rel.tuples());
            search.members.iter().any(is_large)
        };
        let looked_up =
            search.keys.iter().filter(is_looked_up).filter_map(|key| Some([key.rel, *key.needs.first()?])).collect();

        let mut scans = Vec::new();
        for member in search.members {
            let ordered_scan = ordered.filter(|ordered_scan| ordered_scan.rel == member.rel);
            for mut leaf in
                member.leaves.into_iter().filter(|_| ordered_scan.is_none_or(|ordered_scan| ordered_scan.ends_at_limit))
            {
                if ordered_scan.is_none() && !leaf.rule_out_rivals(context, driving_rows) {
                    return None;
                }
                let joined = translated(&leaf, &member.joined);
                scans.extend(leaf.into_scan(member.loops?, &joined));
            }
        }
        let bound = Self {
            work,
            is_by_limit: ordered.is_some(),
            ordered_index: ordered.and_then(|ordered_scan| ordered_scan.index),
            looked_up,
            scans,
        };
        let may_be_outgrown = rels.len() > 1 && !bound.is_by_limit;
        (!may_be_outgrown || !stale_fanout::is_outgrown(&bound, context, driver, driving_rows, &search.keys))
            .then_some(bound)
    }
}

impl Search<'_> {
    /// False if no relation can be reached within the limit.
    fn take_next(&mut self) -> bool {
        let waiting = || (0..self.members.len()).filter(|&at| self.members[at].loops.is_none());
        if let Some(single) = waiting().find(|&at| self.members[at].has_one_row(&self.joined(at))) {
            return self.take(single, 1.0);
        }
        loop {
            let waiting = (0..self.members.len()).filter(|&at| self.members[at].loops.is_none());
            let offers = waiting.filter_map(|at| Some((at, self.members[at].offers(&self.joined(at))?)));
            let rows = |(at, offers): &(usize, Vec<Offer>)| {
                self.members[*at].computed_rows + offers.iter().map(|offer| offer.rows).sum::<f64>()
            };
            let Some(best) = offers.min_by(|a, b| rows(a).total_cmp(&rows(b))) else { return false };
            if best.1.iter().all(|offer| offer.unproven.is_none()) {
                return self.take(best.0, rows(&best));
            }
            for (leaf, offer) in self.members[best.0].leaves.iter_mut().zip(best.1) {
                offer.unproven.inspect(|&choice| leaf.prove(self.context, choice));
            }
        }
    }

    /// Starts from a table whose index gives the order of a LIMIT. If the joins drop none of its rows, they run for no
    /// more than the LIMIT takes, however long the search for those is.
    fn take_ordered_scan(&mut self, rels: &[Rel]) -> Option<OrderedScan> {
        let query = self.context.query;
        let limit = query.limit_on_joins().filter(|_| query.has_only_plain_joins(rels))?;
        let ordered = rels.iter().position(|rel| rel.indexes().any(|index| index.gives_wanted_order()))?;
        let drops_no_row = |(at, rel): (usize, &Rel)| match at == ordered {
            true => !rel.is_on_a_right_side(),
            false => rel.is_on_a_right_side() || self.has_most_keys(*rel),
        };
        let leaf = if let [only] = &self.members[ordered].leaves[..] { Some(only) } else { None };
        let index = leaf.and_then(|leaf| leaf.index_ending_at(limit));
        let ends_at_limit = index.is_some() || leaf.is_some_and(Leaf::is_unfiltered);
        let saves_effort = ends_at_limit || rels.len() > 1;
        (saves_effort && rels.iter().enumerate().all(drops_no_row) && self.take(ordered, limit))
            .then_some(OrderedScan { rel: rels[ordered], ends_at_limit, index })
    }

    /// Whether it is an unfiltered table with rows enough for most of the keys that are joined to it.
    fn has_most_keys(&self, rel: Rel) -> bool {
        let query = self.context.query;
        let is_covered = |key: &LookupKey| {
            let statistics = Statistics::of(query, key.expr, query.rel(key.rel));
            effort::can_match_most(rel.tuples(), statistics.distinct(), statistics.null_fraction())
        };
        let mut joined = self.keys.iter().filter(|key| key.needs == [rel.id()]);
        rel.filters().is_empty() && rel.table().is_some() && joined.all(is_covered)
    }

    fn take(&mut self, member: usize, fan_out: f64) -> bool {
        let Some(work) = self.work.joined(fan_out) else { return false };
        self.members[member].joined = self.joined(member);
        self.members[member].loops = Some(self.work.rows);
        self.driver.get_or_insert((self.members[member].rel, fan_out));
        self.work = work;
        true
    }

    /// The expressions of a member that joins to the reached ones fix.
    fn joined(&self, member: usize) -> Vec<Expr> {
        let is_reached = |id: &RelId| self.members.iter().any(|other| other.rel.id() == *id && other.loops.is_some());
        let own = self.keys.iter().filter(|key| key.rel == self.members[member].rel.id());
        own.filter(|key| key.needs.iter().all(is_reached)).map(|key| key.expr).collect()
    }
}

impl Member {
    /// `None` if it has a part without a bound, such as a foreign table or a function.
    fn new(context: &Context, rel: Rel, max_rows_of: &dyn Fn(Query) -> Option<f64>) -> Option<Self> {
        let mut member = Self { rel, leaves: Vec::new(), computed_rows: 0.0, loops: None, joined: Vec::new() };
        member.add(context, rel, 1, max_rows_of).map(|()| member)
    }

    /// `rel` is one of this many `partitions`.
    fn add(
        &mut self,
        context: &Context,
        rel: Rel,
        partitions: usize,
        max_rows_of: &dyn Fn(Query) -> Option<f64>,
    ) -> Option<()> {
        if rel.is_parent() {
            let children = Some(rel.children()).filter(|children| self.leaves.len() + children.len() <= MAX_LEAVES)?;
            let partitions = partitions.saturating_mul(rel.partition_count().max(1));
            return children.into_iter().try_for_each(|child| self.add(context, child, partitions, max_rows_of));
        }
        match rel.table() {
            Some(_) if rel.is_foreign() => return None,
            Some(_) => self.leaves.push(Leaf::new(context, rel, partitions)?),
            None => self.computed_rows += rel.listed_rows().or_else(|| max_rows_of(rel.subquery()?))?,
        }
        Some(())
    }

    fn has_one_row(&self, joined: &[Expr]) -> bool {
        match &self.leaves[..] {
            [] => self.computed_rows <= 1.0,
            [leaf] => self.computed_rows == 0.0 && leaf.has_one_row(&translated(leaf, joined)),
            _ => false,
        }
    }

    /// One for each leaf. `None` unless all have one.
    fn offers(&self, joined: &[Expr]) -> Option<Vec<Offer>> {
        self.leaves.iter().map(|leaf| leaf.best_offer(&translated(leaf, joined))).collect()
    }
}

/// A member's expressions as those of one of its leaves. Below a parent, only columns are followed.
fn translated(leaf: &Leaf, exprs: &[Expr]) -> Vec<Expr> {
    exprs.iter().filter_map(|&expr| leaf.rel.inherited(expr)).collect()
}
