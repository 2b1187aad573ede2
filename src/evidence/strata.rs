//! The samples that together stand for a table as it is today, each with its rows that pass a scan's filters.

use super::predicate::Conjunct;
use super::{FilteredSample, RowSample, SampledRows};
use crate::pg::ColumnNumber;
use crate::pg::nodes::Column;
use rowcast_core::join::WeightedRow;
use rowcast_core::limit;
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::Effort;

pub struct Strata {
    /// The stored sample comes first.
    pub parts: Vec<Stratum>,
    /// The positions of the clauses that they cannot judge.
    pub unjudged: Vec<usize>,
    /// The table has changed in ways that they do not show.
    pub are_outdated: bool,
}

#[derive(Clone)]
pub struct Stratum {
    pub rows: SampledRows,
    /// It covers the rows that were judged, which are the first ones.
    pub passing: Bitmap,
}

/// How a sample of a scan's rows deals with a filter that has to be run on each row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Want {
    /// It is run until enough rows have passed. That suits a caller that can use only a few hundred.
    Hits,
    /// It is taken to be independent of the values, so that the sample keeps all rows that pass the other filters.
    All,
}

impl Stratum {
    /// The rows of the table that each judged one stands for.
    pub fn weight(&self) -> f64 {
        self.rows.population() / self.passing.rows().max(1) as f64
    }
}

impl Strata {
    /// The strata of new rows also have the columns in `more`. `None` unless the sample shows all rows that pass.
    pub fn of(sample: &FilteredSample, more: &[ColumnNumber], want: Want) -> Option<Self> {
        if want == Want::All && !sample.rows.are_all_judged() {
            return None;
        }
        let judged = match want {
            Want::Hits => sample.partition(&sample.predicate.all_conjuncts()).0,
            Want::All => sample.predicate.conjuncts(&sample.decidable_clauses()),
        };
        let clauses = Some(Conjunct::clauses_of(&judged)).filter(|clauses| sample.is_in_sight(clauses))?;
        let passing_among = |rows: &SampledRows| match want {
            Want::Hits => Some(sample.tally_in(rows, &judged, Effort::UntilEnoughHits)?.1),
            Want::All => sample.passing(&clauses, rows),
        };
        let mut passing = sample
            .evaluated_hits
            .get(&clauses)
            .filter(|_| want == Want::Hits)
            .or_else(|| passing_among(&sample.rows))?;
        // In a small table, the one row that a subquery looks for is worth judging all.
        if sample.is_whole() && passing.rows() < sample.rows.count() && passing.count() < limit::MIN_MATCHES {
            passing = sample.passing(&clauses, &sample.rows).unwrap_or(passing);
        }
        let stratum =
            |(rows, _): &(SampledRows, f64)| Some(Stratum { passing: passing_among(rows)?, rows: rows.clone() });
        let new: Option<Vec<Stratum>> = sample.delta(more).and_then(|delta| delta.strata.iter().map(stratum).collect());
        let are_outdated = new.is_none() && !sample.is_untouched() && !sample.change.has_same_size();
        let parts =
            [Stratum { rows: sample.rows.clone(), passing }].into_iter().chain(new.into_iter().flatten()).collect();
        Some(Self { parts, unjudged: sample.predicate.others(&clauses), are_outdated })
    }

    /// One sample for each stratum, for [`RowSample::merge`]. Each has only rows that hold the `required` columns, and a
    /// population that is scaled by the selectivity of the unjudged clauses.
    pub fn into_row_samples(
        self,
        sample: &FilteredSample,
        required: &[Column],
        unjudged_selectivity: f64,
    ) -> Option<Vec<RowSample>> {
        let part = |(position, mut stratum): (usize, Stratum)| {
            // A wide column is stored for the first rows only.
            for &column in required {
                stratum.passing.truncate(stratum.rows.column(column)?.data.rows());
            }
            let rows: Vec<_> = stratum.passing.ones().map(|row| WeightedRow { row: row as u32, weight: 1.0 }).collect();
            let change = match position {
                0 if self.are_outdated => sample.change.growth(),
                0 => {
                    sample.survival(&sample.sources.budget, &stratum.passing).map_or(1.0, |it| it.unchanged_fraction())
                }
                _ => 1.0,
            };
            let population = rows.len() as f64 * stratum.weight() * change * unjudged_selectivity;
            Some(RowSample::new(stratum.rows, rows, population))
        };
        self.parts.into_iter().enumerate().map(part).collect()
    }
}
