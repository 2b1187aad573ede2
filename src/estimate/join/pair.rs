//! Two relations that equalities join directly.
//!
//! Postgres takes the key to be independent of both sides' filters. That is only the prior here: joining the two samples,
//! with the filters applied, shows whether the rows that pass have more partners than the others, or fewer.
//!
//! ```text
//! 1% of customers are gold, and there are 10 purchases for each customer     the statistics: 1% of purchases
//! 40% of the sampled purchases lead to a gold customer                       the estimate: 40%
//! ```

use super::JoinNote;
use super::key::{KeyColumns, KeyPart, common_hasher, equates_known_columns};
use super::key::{equates_columns, knows_distinct};
use super::listed::match_list;
use super::one_sample::{KeyLookup, look_up_keys};
use super::residual::overlap_of_key_filters;
use super::sampling::Sampler;
use crate::estimate::context::Trace;
use crate::estimate::scan::Scans;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::Statistics;
use crate::pg::planning::{Clause, EquivalenceClass, Query, Rel, RelId};
use rowcast_core::join::{ClassShare, Edge};
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};

/// What goes with an edge of the join graph, which has its selectivity.
pub struct Pair {
    pub rels: [Rel; 2],
    /// Equivalent keys, the longest first. Empty if the samples cannot be joined.
    pub keys: Vec<KeyColumns>,
    /// Where only one side has a sample.
    pub(super) lookups: Vec<KeyLookup>,
    /// The samples were joined through a link, or to a whole table.
    pub(super) is_linked: bool,
    pub(super) trace: Trace<JoinNote>,
}

impl Pair {
    pub(super) fn estimate(sampler: &Sampler, classes: &[EquivalenceClass], rels: [Rel; 2]) -> (Self, Edge) {
        let (scans, query, ids) = (&*sampler.scans, rels[0].query, rels.map(Rel::id));
        let mut equalities = query.implied_equalities(rels[0], rels[1]);
        equalities.retain(|&clause| class_of(classes, clause).is_some());
        let share = |&clause: &Clause| {
            Some(ClassShare { class: class_of(classes, clause)?, selectivity: share_by_statistics(query, clause) })
        };
        let shares: Vec<ClassShare> = equalities.iter().filter_map(share).collect();
        let mut pair = Self {
            rels,
            keys: keys(query, classes, ids, &equalities),
            lookups: Vec::new(),
            is_linked: false,
            trace: scans.context.trace(),
        };

        let prior = pair.by_statistics(scans, &equalities, &shares);
        let all_pairs = scans.rows(rels[0]).value * scans.rows(rels[1]).value;
        let sample = sampler.sample_pair(&pair.keys, ids);
        let (is_sampled, mut is_looked_up) = (sample.is_some(), false);
        pair.is_linked = sample.as_ref().is_some_and(|sample| sample.unlinked.is_empty());
        let selectivity = match sample {
            Some(sample) => {
                let rows = sample.estimate(all_pairs * prior.get());
                pair.trace.note(|| JoinNote::Sampled { sample, rows: rows.value });
                rows.with_value(Selectivity::new(rows.value / all_pairs))
            }
            None => {
                let mut listed = [rels, [rels[1], rels[0]]]
                    .into_iter()
                    .filter_map(|rels| match_list(scans, rels, &equalities, &pair.trace));
                let selectivity =
                    listed.next().map(|found| found.selectivity).or_else(|| pair.computed(sampler, &equalities, prior));
                is_looked_up = selectivity.is_some();
                selectivity.unwrap_or_else(|| pair.without_samples(sampler, &equalities, prior))
            }
        };
        let unique_side = pair.unique_side().map(Rel::id);
        (pair, Edge { rels: ids, classes: shares, selectivity, is_sampled, unique_side, is_looked_up, older: None })
    }

    /// The side in which a unique index allows each row of the other one partner at most.
    pub fn unique_side(&self) -> Option<Rel> {
        let key = self.keys.last()?;
        (0..2)
            .find(|&side| key.starting_at(self.rels[1 - side].id()).is_to_one(self.rels[0].query))
            .map(|side| self.rels[side])
    }

    fn by_statistics(&self, scans: &Scans, equalities: &[Clause], shares: &[ClassShare]) -> Selectivity {
        let query = self.rels[0].query;
        let referenced = query.foreign_key_target(self.rels.map(Rel::id), shares.len()).and_then(|id| query.rel(id));
        let of_keys = match referenced {
            // Each row meets exactly one of the referenced table's.
            Some(referenced) => Selectivity::new(1.0 / referenced.tuples().max(1.0)),
            None if shares.len() > 1 => {
                Edge::composite_share(shares, self.rels[0].tuples().max(self.rels[1].tuples()).max(1.0))
            }
            None => Edge::independent_share(shares),
        };
        let overlap: f64 =
            equalities.iter().filter_map(|&clause| overlap_of_key_filters(scans, clause, &self.trace)).product();
        Selectivity::new(of_keys.get() * overlap)
    }

    /// For equalities of which some are between expressions.
    fn computed(&self, sampler: &Sampler, equalities: &[Clause], prior: Selectivity) -> Option<Estimate> {
        let mut rels = Some(self.rels).filter(|_| !equalities.iter().all(|&clause| equates_columns(clause)))?;
        if rels.iter().any(|rel| sampler.scans.is_unique_lookup(rel.id())) {
            return None;
        }
        rels.sort_by(|a, b| b.tuples().total_cmp(&a.tuples()));
        let join = sampler.join_computed(rels, equalities, prior)?;
        self.trace.note(|| JoinNote::Computed(equalities.into(), join));
        Some(join.selectivity)
    }

    fn without_samples(&mut self, sampler: &Sampler, equalities: &[Clause], by_statistics: Selectivity) -> Estimate {
        let (scans, query) = (&sampler.scans, self.rels[0].query);
        self.trace.note(|| JoinNote::ByStatistics { equalities: equalities.into(), share: by_statistics });
        if !self.rels.iter().any(|rel| scans.is_unique_lookup(rel.id())) {
            self.lookups = equalities.iter().filter_map(|&clause| look_up_keys(sampler, clause, &self.trace)).collect();
        }
        // The columns of one key mostly tell the same story, so their corrections do not multiply.
        let factor = self.lookups.iter().map(|lookup| lookup.factor).reduce(f64::max).unwrap_or(1.0);
        let share = Selectivity::new(by_statistics.get() * factor);
        match self.unique_side() {
            // However the other side is filtered, each of its rows is likely to find its one partner.
            Some(unique) if unique.filters().is_empty() => {
                Estimate::new(share, Uncertainty::COLUMN, Method::Statistics)
            }
            _ if equalities.iter().all(|clause| equates_known_columns(query, clause.expr)) => {
                Estimate::new(share, Uncertainty::UNIFORMITY, Method::Statistics)
            }
            _ => Estimate::guess(share),
        }
    }
}

/// Postgres guesses 200 distinct values for `week - 52` or `id::text`, which have as many as their columns.
pub(super) fn share_by_statistics(query: Query, equality: Clause) -> Selectivity {
    let by_columns = || {
        let ExprKind::Operator { left, right, .. } = equality.expr.kind() else { return None };
        if equality.expr.is_plain_comparison() || equates_known_columns(query, equality.expr) {
            return None;
        }
        let distinct = |side: Expr| {
            let known =
                [Some(side), side.underlying_column()].into_iter().flatten().find(|&it| knows_distinct(query, it))?;
            Some(Statistics::of(query, known, None).distinct())
        };
        Some(Selectivity::new(1.0 / distinct(left)?.max(distinct(right)?)))
    };
    by_columns().unwrap_or_else(|| equality.join_selectivity(query))
}

pub(super) fn class_of(classes: &[EquivalenceClass], clause: Clause) -> Option<usize> {
    let id = clause.class()?;
    classes.iter().position(|class| class.id == id)
}

/// With `a.tenant = 7 AND b.tenant = 7` the planner drops `a.tenant = b.tenant`, but a foreign key and its link include the
/// column. So the key comes with such columns, and without them.
fn keys(query: Query, classes: &[EquivalenceClass], ids: [RelId; 2], equalities: &[Clause]) -> Vec<KeyColumns> {
    let Some(key) = KeyColumns::of(query, ids[0], equalities) else { return Vec::new() };
    let fixed = classes.iter().filter(|class| class.has_constant).filter_map(|class| {
        let [from, to] = ids.map(|id| class.member_in(id)?.as_column());
        Some(KeyPart { from: from?, to: to? }).filter(|&part| common_hasher(part).is_some())
    });
    let longer: Vec<_> = fixed.chain(key.0.iter().copied()).collect();
    let longer = (longer.len() > key.0.len()).then(|| KeyColumns::checked(query, longer)).flatten();
    longer.into_iter().chain([key]).collect()
}
