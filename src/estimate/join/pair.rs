//! Two relations that equalities join directly.
//!
//! Postgres takes the key to be independent of both sides' filters. That is only the prior here: joining the two samples,
//! with the filters applied, shows whether the rows that pass have more matches than the others, or fewer.
//!
//! ```text
//! 1% of customers are gold, and there are 10 purchases for each customer     the statistics: 1% of purchases
//! 40% of the sampled purchases lead to a gold customer                       the estimate: 40%
//! ```

use super::JoinNote;
use super::histogram::{HistogramMatch, look_up_keys};
use super::listed::match_list;
use super::residual::overlap_of_key_filters;
use super::sampling::Sampler;
use crate::estimate::context::Trace;
use crate::estimate::equality::{equates_columns, equates_known_columns, knows_distinct};
use crate::estimate::scan::Scans;
use crate::evidence::{JoinKey, KeyPart, common_hasher};
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, EquivalenceClass, Query, Rel, RelId, Statistics};
use rowcast_core::join::{ClassSelectivity, Edge};
use rowcast_core::{Estimate, Method, Observation, Selectivity, Uncertainty, weigh};

/// What goes with an edge of the join graph, which has its selectivity.
pub struct Pair {
    pub rels: [Rel; 2],
    /// Equivalent keys, the longest first. Empty if the samples cannot be joined.
    pub keys: Vec<JoinKey>,
    /// The matches with a histogram, where only one side has a sample.
    pub(super) lookups: Vec<HistogramMatch>,
    /// A pair with a `UNION ALL` has no `keys` to tell its unique side by.
    unique_beside_union: Option<Rel>,
    /// The samples were joined through a link, or to a whole table.
    pub(super) is_linked: bool,
    pub(super) trace: Trace<JoinNote>,
}

/// What can be observed of a pair before the join search. Each source that applies is weighed against the belief so far.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// The two samples are joined on their key columns.
    Samples,
    /// One side is a list that the query spells out, and its values are estimated as a filter of the other.
    List,
    /// The keys are expressions, which are computed on both samples.
    ComputedKeys,
    /// One side's sampled keys are looked up in the other's MCVs and histogram.
    Histogram,
}

impl Pair {
    pub(super) fn estimate(sampler: &Sampler, classes: &[EquivalenceClass], rels: [Rel; 2]) -> (Self, Edge) {
        let (scans, query, ids) = (&*sampler.scans, rels[0].query, rels.map(Rel::id));
        let mut equalities = query.implied_equalities(rels[0], rels[1]);
        equalities.retain(|&clause| class_of(classes, clause).is_some());
        let selectivity = |&clause: &Clause| {
            Some(ClassSelectivity {
                class: class_of(classes, clause)?,
                selectivity: selectivity_by_statistics(query, clause),
            })
        };
        let selectivities: Vec<ClassSelectivity> = equalities.iter().filter_map(selectivity).collect();
        let mut pair = Self {
            rels,
            keys: keys(query, classes, ids, &equalities),
            lookups: Vec::new(),
            unique_beside_union: None,
            is_linked: false,
            trace: scans.context.trace(),
        };

        let is_unique = |rel: &Rel| {
            let mut keys = selectivities.iter().filter_map(|it| classes[it.class].member_in(rel.id()));
            keys.any(|key| Statistics::of(query, key, None).is_unique())
        };
        pair.unique_beside_union = pair.has_union().then(|| rels.into_iter().find(is_unique)).flatten();

        let (mut selectivity, mut observed) = (pair.prior(scans, &equalities, &selectivities), Vec::new());
        for source in [Source::Samples, Source::List, Source::ComputedKeys, Source::Histogram] {
            // Once rows have been observed and leave little doubt, a further source could not pay for its planning time.
            let is_settled = !observed.is_empty() && selectivity.uncertainty.is_narrow();
            if let Some(posterior) =
                (!is_settled).then(|| pair.observe(source, sampler, &equalities, selectivity)).flatten()
            {
                selectivity = posterior;
                observed.push(source);
            }
        }
        let is_sampled = observed.contains(&Source::Samples);
        let is_current = observed.iter().any(|source| matches!(source, Source::List | Source::ComputedKeys));
        let unique_side = pair.unique_side().map(Rel::id);
        (
            pair,
            Edge { rels: ids, classes: selectivities, selectivity, is_sampled, unique_side, is_current, older: None },
        )
    }

    /// The side in which a unique index allows each row of the other one match at most.
    pub fn unique_side(&self) -> Option<Rel> {
        let Some(key) = self.keys.last() else { return self.unique_beside_union };
        (0..2)
            .find(|&side| key.starting_at(self.rels[1 - side].id()).is_to_one(self.rels[0].query))
            .map(|side| self.rels[side])
    }

    fn has_union(&self) -> bool {
        self.rels.iter().any(|rel| rel.is_parent() && rel.table().is_none())
    }

    /// What the statistics and the foreign keys say.
    fn prior(&self, scans: &Scans, equalities: &[Clause], selectivities: &[ClassSelectivity]) -> Estimate {
        let query = self.rels[0].query;
        let referenced =
            query.foreign_key_target(self.rels.map(Rel::id), selectivities.len()).and_then(|id| query.rel(id));
        let of_keys = match referenced {
            // Each row meets exactly one of the referenced table's.
            Some(referenced) => Selectivity::new(1.0 / referenced.tuples().max(1.0)),
            None if selectivities.len() > 1 => {
                Edge::composite_selectivity(selectivities, self.rels[0].tuples().max(self.rels[1].tuples()).max(1.0))
            }
            None => Edge::independent_selectivity(selectivities),
        };
        let overlap: f64 =
            equalities.iter().filter_map(|&clause| overlap_of_key_filters(scans, clause, &self.trace)).product();
        let selectivity = Selectivity::new(of_keys.get() * overlap);
        self.trace.note(|| JoinNote::ByStatistics { equalities: equalities.into(), selectivity });
        match self.unique_side() {
            // However the other side is filtered, each of its rows is likely to find its one match.
            Some(unique) if unique.filters().is_empty() => {
                Estimate::new(selectivity, Uncertainty::COLUMN, Method::Statistics)
            }
            _ if equalities.iter().all(|clause| equates_known_columns(query, clause.expr)) => {
                Estimate::new(selectivity, Uncertainty::UNIFORMITY, Method::Statistics)
            }
            _ => Estimate::guess(selectivity),
        }
    }

    /// Weighs what the source shows against the `belief`. `None` if it does not apply to this pair.
    fn observe(
        &mut self,
        source: Source,
        sampler: &Sampler,
        equalities: &[Clause],
        belief: Estimate,
    ) -> Option<Estimate> {
        let (scans, [a, b]) = (&sampler.scans, self.rels);
        // A look-up by a unique key has one row, which no sample of its table is likely to hold.
        let may_sample = !self.rels.iter().any(|rel| scans.is_unique_lookup(rel.id()));
        match source {
            Source::Samples => {
                let (sample, all_pairs) =
                    (sampler.sample_pair(&self.keys, [a.id(), b.id()])?, scans.rows(a).value * scans.rows(b).value);
                let rows = sample.estimate(all_pairs * belief.value.get());
                self.is_linked = sample.unlinked.is_empty();
                self.trace.note(|| JoinNote::Sampled { sample, rows: rows.value });
                Some(rows.with_value(Selectivity::new(rows.value / all_pairs)))
            }
            Source::List => {
                let found = [[a, b], [b, a]]
                    .into_iter()
                    .find_map(|rels| match_list(scans, rels, equalities, &self.trace))?
                    .selectivity;
                Some(weigh(Estimate::guess(belief.value), Observation::of(found), found.method))
            }
            // The keys of a `UNION ALL` are plain columns, but no one table's sample holds them.
            Source::ComputedKeys
                if may_sample && (self.has_union() || !equalities.iter().all(|&clause| equates_columns(clause))) =>
            {
                let join = sampler.join_computed(
                    if a.tuples() >= b.tuples() { [a, b] } else { [b, a] },
                    equalities,
                    belief,
                )?;
                self.trace.note(|| JoinNote::Computed(equalities.into(), join));
                Some(join.selectivity)
            }
            // A list's histogram holds the very values that were estimated as a filter.
            Source::Histogram
                if may_sample
                    && self
                        .rels
                        .iter()
                        .all(|&rel| scans.constant_relation(rel).is_none_or(|_| !rel.is_unfiltered())) =>
            {
                self.lookups =
                    equalities.iter().filter_map(|&clause| look_up_keys(sampler, clause, &self.trace)).collect();
                // The columns of one key mostly tell the same story, so their corrections do not multiply.
                let factor = self.lookups.iter().map(|lookup| lookup.factor).reduce(f64::max)?;
                Some(belief.with_value(Selectivity::new(belief.value.get() * factor)))
            }
            Source::ComputedKeys | Source::Histogram => None,
        }
    }
}

/// Postgres guesses 200 distinct values for `week - 52` or `id::text`, which have as many as their columns.
pub(super) fn selectivity_by_statistics(query: Query, equality: Clause) -> Selectivity {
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

/// The pair's keys. With `a.tenant = 7 AND b.tenant = 7` the planner drops `a.tenant = b.tenant`, but a foreign key and its
/// link include the column. So the key comes with such columns, and without them.
fn keys(query: Query, classes: &[EquivalenceClass], ids: [RelId; 2], equalities: &[Clause]) -> Vec<JoinKey> {
    let Some(key) = JoinKey::of(query, ids[0], equalities) else { return Vec::new() };
    let fixed = classes.iter().filter(|class| class.has_constant).filter_map(|class| {
        let [from, to] = ids.map(|id| class.member_in(id)?.as_column());
        Some(KeyPart { from: from?, to: to? }).filter(|&part| common_hasher(part).is_some())
    });
    let longer: Vec<_> = fixed.chain(key.parts().iter().copied()).collect();
    let longer = (longer.len() > key.parts().len()).then(|| JoinKey::checked(query, longer)).flatten();
    longer.into_iter().chain([key]).collect()
}
