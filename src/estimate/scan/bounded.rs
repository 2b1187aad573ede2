//! The size of a table in a short statement, for which no summary is read.
//!
//! An index has counted the rows of some filters. Postgres's own estimate stands for the others, merged where they
//! share a column. If those look selective, they are run on a few of the counted rows.
//!
//! ```text
//! 100 entries for the account, and Postgres expects 99% not to be deleted            99 rows
//! the same, and it guesses 0.5% for a jsonb field; 6 of 25 drawn rows pass           about 23 rows
//! ```

use super::draws::{self, Drawn};
use super::row_filter::RowFilter;
use super::{NoSample, Scan};
use crate::estimate::bound::{BoundedScan, ConditionSet};
use crate::estimate::context::Context;
use crate::pg::planning::Clause;
use rowcast_core::effort::{self, Scrutiny};
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

pub struct BoundedSize {
    /// Set if some filters share a column.
    pub merged: Option<Rc<Scan>>,
    /// The filters that no index has counted.
    pub others: Vec<Clause>,
    /// The share of the counted rows, or else of the table, that the statistics expect to pass those.
    pub expected: Selectivity,
    pub drawn: Option<Drawn>,
}

impl BoundedSize {
    pub(super) fn estimate(context: &Context, scan: &BoundedScan) -> (RowEstimate, Self) {
        let (rel, count) = (scan.rel, scan.rows_in_all_ranges());
        let served = count.as_ref().map_or(ConditionSet::default(), |(_, served)| *served);
        let positions = || 0..scan.conditions.len();
        let others: Vec<Clause> =
            positions().filter(|&at| !served.contains(at)).map(|at| scan.conditions[at].clause).collect();
        let needs_merging = |at: usize| {
            let rest = positions().filter(|&other| other != at).map(|other| &scan.conditions[other]);
            !served.contains(at) && scan.conditions[at].needs_merging(rel.query, rest)
        };
        let merged = positions().any(needs_merging).then(|| {
            let clauses = scan.conditions.iter().map(|condition| condition.clause).collect();
            Scan::new(context, rel, clauses, |_| Err(NoSample::ShortStatement)).map(Rc::new)
        });
        let merged = merged.flatten();

        let prior = match &merged {
            Some(merged) => {
                let all = merged.estimate_without_dives(&merged.all()).share;
                let counted: Vec<usize> = positions().filter(|&at| served.contains(at)).collect();
                let of_counted = merged.estimate_without_dives(&counted).share.value;
                if all.value.is_impossible() {
                    all
                } else {
                    all.with_value(Selectivity::new(all.value.get() / of_counted.get()))
                }
            }
            None if others.is_empty() => Estimate::proven(Selectivity::ALL),
            None => {
                let share = rel.query.stock_selectivity(rel, others.iter().copied());
                Estimate::new(share, Uncertainty::INDEPENDENCE, Method::Default)
            }
        };
        let narrowing = scan.counts.iter().map(|count| count.narrowing).fold(Selectivity::ALL, Selectivity::min);
        let prior = match prior.value.is_impossible() {
            true => prior,
            false => prior.with_value(Selectivity::new(prior.value.get() / narrowing.get())),
        };
        let mut size = Self { merged, others, expected: prior.value, drawn: None };
        let Some((rows, _)) = count.filter(|_| !prior.value.is_impossible()) else {
            let factors = scan
                .conditions
                .iter()
                .filter_map(|condition| context.likely().outer_factors.get(&condition.clause.written));
            return (factors.fold(prior.of_rows(rel.tuples()), RowEstimate::times), size);
        };

        let entries = rows.len() as f64;
        size.drawn = match effort::scrutiny(rows.len(), prior.value.get()) {
            Scrutiny::None => None,
            Scrutiny::Liveness if draws::are_alive(rel, &rows) => None,
            Scrutiny::Liveness | Scrutiny::Filters => {
                let filter = RowFilter::for_range(context, rel, size.others.iter().copied());
                let drawn = effort::draw_order(rows.len()).map(|at| rows[at]);
                let tally = draws::draw(rel, &filter, drawn, effort::ENOUGH_DRAWN_HITS);
                tally.map(|tally| Drawn { tally, unjudged: filter.unjudged_share() })
            }
        };
        let share = match size.drawn {
            Some(Drawn { tally, unjudged }) => {
                // It is not known which filter the predicate stands for, so those that were not run get the benefit.
                let unjudged = unjudged.with_value(Selectivity::new(unjudged.value.get() / narrowing.get()));
                let of_judged = Selectivity::new(prior.value.get() / unjudged.value.get());
                tally.estimate(Some(Estimate::guess(of_judged)), entries).times(unjudged)
            }
            None => prior,
        };
        (Estimate { method: Method::Index, ..share.of_rows(entries) }, size)
    }
}
