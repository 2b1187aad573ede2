//! The size of a table in a short statement, for which no summary is read.
//!
//! An index has counted the rows of some filters. Postgres's own estimate stands for the others, merged where they
//! share a column. If those look selective, they are run on a few of the counted rows.
//!
//! ```text
//! 100 entries for the account, and Postgres expects 99% not to be deleted            99 rows
//! the same, and it guesses 0.5% for a jsonb field; 6 of 25 drawn rows pass           about 23 rows
//! ```

use super::Scan;
use crate::estimate::bound::BoundedScan;
use crate::estimate::context::Context;
use crate::evidence::NoSample;
use crate::evidence::index::ConditionSet;
use crate::pg::planning::{Clause, Rel};
use rowcast_core::effort::{self, Scrutiny};
use rowcast_core::scan::Tally;
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// What the other filters have made of rows that were drawn from a key range.
#[derive(Clone, Copy)]
pub struct Drawn {
    pub tally: Tally,
    /// The estimate for the filters that could not be run.
    pub unjudged: Estimate,
}

pub struct BoundedSize {
    /// Set if some filters share a column.
    pub merged: Option<Rc<Scan>>,
    /// The filters that no index has counted.
    pub others: Vec<Clause>,
    /// The fraction of the counted rows, or else of the table, that the statistics expect to pass those.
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
            Scan::new(context, (rel, rel.tuples()), clauses, Some(NoSample::ShortStatement)).map(Rc::new)
        });
        let merged = merged.flatten();

        let prior = match &merged {
            Some(merged) => merged.conditional(&served.positions().collect::<Vec<_>>()),
            None => stock_selectivity(rel, &others),
        };
        let narrowing = scan.counts.iter().map(|count| count.narrowing).fold(Selectivity::ALL, Selectivity::min);
        let prior = prior.given(narrowing);
        let mut size = Self { merged, others, expected: prior.value, drawn: None };
        let Some((rows, _)) = count.filter(|_| !prior.value.is_impossible()) else {
            let factors = scan
                .conditions
                .iter()
                .filter_map(|condition| context.likely().outer_factors.get(&condition.clause.written));
            return (factors.fold(prior.of_rows(rel.tuples()), RowEstimate::times), size);
        };

        let entries = rows.len() as f64;
        size.drawn =
            scan.counts.iter().find_map(|count| count.scan.as_ref()).and_then(|range| {
                match effort::scrutiny(rows.len(), prior.value.get()) {
                    Scrutiny::None => None,
                    Scrutiny::Liveness if range.are_alive(&rows) => None,
                    Scrutiny::Liveness | Scrutiny::Filters => {
                        let tids = effort::draw_order(rows.len()).map(|at| rows[at]);
                        let found = range.draw(context.budget(), &size.others, tids, effort::ENOUGH_DRAWN_HITS)?;
                        Some(Drawn { tally: found.tally, unjudged: stock_selectivity(rel, &found.unjudged) })
                    }
                }
            });
        let selectivity = match size.drawn {
            Some(Drawn { tally, unjudged }) => {
                // It is not known which filter the predicate stands for, so those that were not run get the benefit.
                let unjudged = unjudged.given(narrowing);
                let of_judged = prior.given(unjudged.value).value;
                tally.estimate(Some(Estimate::guess(of_judged)), entries).times(unjudged)
            }
            None => prior,
        };
        (Estimate { method: Method::Index, ..selectivity.of_rows(entries) }, size)
    }
}

fn stock_selectivity(rel: Rel, clauses: &[Clause]) -> Estimate {
    if clauses.is_empty() {
        return Estimate::proven(Selectivity::ALL);
    }
    Estimate::new(rel.query.stock_selectivity(rel, clauses.iter().copied()), Uncertainty::INDEPENDENCE, Method::Default)
}
