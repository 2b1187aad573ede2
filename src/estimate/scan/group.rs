//! Clauses that share a column or expression, merged into one formula, with what the statistics say of it.
//!
//! Within a formula, different columns are taken as independent. Tests of one column are combined exactly.
//!
//! ```text
//! a IN (1, 2) AND a < 5, where a has ten equally frequent values     Postgres: 20% of 50%     merged: 20%
//! ```

use super::evaluation::Effort;
use super::matches::Matches;
use super::pattern::PatternTest;
use super::{SampleCount, Scan};
use crate::estimate::context::Trace;
use crate::estimate::translate::Basis;
use crate::pg::planning::Index;
use crate::settings::Contradiction;
use once_cell::unsync::OnceCell;
use rowcast_core::feedback::Recalled;
use rowcast_core::logic::{CellSet, Distribution, Formula, Variable, probability, settle_unknowns};
use rowcast_core::scan::Tally;
use rowcast_core::{Estimate, Selectivity, Uncertainty};
use rustc_hash::FxHashSet;

pub struct Group {
    /// Positions among the scan's clauses, ascending.
    pub clauses: Vec<usize>,
    pub formula: Formula,
    pub variables: Vec<Variable>,
    /// Other clauses contradicted this one, and `rowcast.contradiction` had them dropped.
    pub is_kept_first: bool,
    /// Set if the group is one LIKE or regular expression on a column.
    pub pattern: Option<PatternTest>,
    /// The scan's sampled rows that pass, if their dictionary codes can tell.
    pub(super) matches: Option<Matches>,
    /// By the statistics. `None` inside if the formula is too large to work out.
    belief: OnceCell<Option<Estimate>>,
    /// `None` inside unless that is a guess, and earlier executions know better.
    taught: OnceCell<Option<Box<(Estimate, Recalled)>>>,
    /// Of the group by itself, with full effort. `None` inside if the sample cannot judge it.
    pub(super) full_count: OnceCell<Option<SampleCount>>,
    /// The same from just a glance.
    pub(super) rough_count: OnceCell<Option<SampleCount>>,
}

impl Group {
    pub(super) fn new(scan: &Scan, mut clauses: Vec<usize>) -> Self {
        let of = |clauses: &[usize]| Formula::and(clauses.iter().map(|&clause| scan.logic.formulas[clause].clone()));
        let (mut formula, mut is_kept_first) = (of(&clauses), false);
        if formula == Formula::Never && scan.context.settings().contradiction == Contradiction::KeepFirst {
            let is_equality =
                |&&clause: &&usize| matches!(&scan.logic.formulas[clause], Formula::In(_, cells) if cells.is_list());
            if let Some(&first) = clauses.iter().find(is_equality) {
                (clauses, is_kept_first) = (vec![first], true);
                formula = of(&clauses);
            }
        }
        let pattern = match clauses[..] {
            [only] if scan.sample.is_ok() => PatternTest::of(scan.clauses[only].expr),
            _ => None,
        };
        let mut group = Self {
            variables: formula.variables(),
            clauses,
            formula,
            is_kept_first,
            pattern,
            matches: None,
            belief: OnceCell::new(),
            taught: OnceCell::new(),
            full_count: OnceCell::new(),
            rough_count: OnceCell::new(),
        };
        group.matches = scan.sample.as_ref().ok().and_then(|sample| scan.matches(&group, &sample.rows));
        group
    }

    /// The positions of all their clauses, which tell one set of groups from any other.
    pub(super) fn clauses_of<'a>(groups: impl Iterator<Item = &'a Self>) -> Vec<usize> {
        groups.flat_map(|group| group.clauses.iter().copied()).collect()
    }

    /// What the statistics say, or earlier executions in the place of a guess. It is the prior for the sample's hits.
    pub fn belief(&self, scan: &Scan) -> Estimate {
        self.taught(scan).map_or_else(|| self.untaught_belief(scan), |taught| taught.0)
    }

    pub fn recalled(&self, scan: &Scan) -> Option<Recalled> {
        self.taught(scan).map(|taught| taught.1)
    }

    pub(super) fn untaught_belief(&self, scan: &Scan) -> Estimate {
        self.worked_out(scan).unwrap_or_else(|| Estimate::guess(self.stock_share(scan)))
    }

    /// Whether the formula has too many cases to work out, so that Postgres's estimate stands.
    pub fn is_too_large(&self, scan: &Scan) -> bool {
        self.worked_out(scan).is_none()
    }

    /// The best that is known of this group by itself, without spending any budget.
    pub fn best_known(&self, scan: &Scan) -> Estimate {
        if self.matches.is_some() {
            return scan.marginal(self, Effort::Glance, &Trace::off()).share;
        }
        let count = self.full_count.get().or(self.rough_count.get()).copied().flatten();
        count.map_or_else(|| self.belief(scan), |count| count.share)
    }

    /// The variable and its cells, if the group tests just one against constants.
    pub(super) fn as_cells(&self) -> Option<(Variable, &CellSet)> {
        match &self.formula {
            Formula::In(variable, cells) => Some((*variable, cells)),
            _ => None,
        }
    }

    /// A set of cells is never empty, so it needs no look at the statistics.
    pub fn is_impossible(&self, scan: &Scan) -> bool {
        self.as_cells().is_none() && self.belief(scan).value.is_impossible()
    }

    pub(super) fn contradicts_statistics(&self, scan: &Scan) -> bool {
        let tally =
            |matches: &Matches| Tally { hits: matches.passing.count(), undecided: 0, trials: matches.passing.rows() };
        self.matches.as_ref().is_some_and(|matches| tally(matches).contradicts(self.belief(scan)))
    }

    /// Its clauses, without those that repeat an earlier one.
    pub fn distinct_clauses(&self, scan: &Scan) -> Vec<usize> {
        let mut seen = FxHashSet::default();
        self.clauses.iter().copied().filter(|&clause| seen.insert(&scan.logic.formulas[clause])).collect()
    }

    fn taught(&self, scan: &Scan) -> Option<&(Estimate, Recalled)> {
        let recall = || scan.recall_filter(self, Some(self.untaught_belief(scan)).filter(|belief| belief.is_guess())?);
        self.taught.get_or_init(|| recall().map(Box::new)).as_deref()
    }

    fn worked_out(&self, scan: &Scan) -> Option<Estimate> {
        *self.belief.get_or_init(|| {
            let basis = self.variables.iter().map(|&variable| scan.described(variable).basis).max();
            let share = if self.is_best_left_to_postgres(scan, basis) {
                self.stock_share(scan)
            } else {
                self.probability(scan)?
            };
            let Some(basis) = basis.filter(|_| !share.is_impossible()) else { return Some(Estimate::proven(share)) };
            // A value that is not known yet is taken to be an average one.
            let belief = if self.formula.has_unknowns() { basis.min(Basis::Uniformity) } else { basis }.estimate(share);
            let assumes_independence = self.variables.len() > 1 && basis != Basis::Guess;
            Some(if assumes_independence {
                Estimate { uncertainty: Uncertainty::INDEPENDENCE, ..belief }
            } else {
                belief
            })
        })
    }

    fn stock_share(&self, scan: &Scan) -> Selectivity {
        scan.rel
            .query
            .stock_selectivity(scan.rel, self.distinct_clauses(scan).into_iter().map(|clause| scan.clauses[clause]))
    }

    fn probability(&self, scan: &Scan) -> Option<Selectivity> {
        if let Some((variable, cells)) = self.as_cells() {
            return Some(scan.described(variable).distribution.share(cells));
        }
        // Distributions are looked up by the variable's number, so those of other groups' variables are placeholders.
        let distribution = |variable| match self.variables.contains(&variable) {
            true => scan.described(variable).distribution.clone(),
            false => Distribution::truth(Selectivity::ALL),
        };
        let mut distributions = (0..self.variables.last().map_or(0, |last| last + 1)).map(distribution).collect();
        let settled = self.formula.has_unknowns().then(|| settle_unknowns(&self.formula, &mut distributions));
        probability(settled.as_ref().unwrap_or(&self.formula), &distributions, scan.context.settings().combination())
    }

    /// With nothing to merge and no evidence, Postgres's guesses stand, such as its 0.5% for a range with two ends.
    /// So does its estimate of a formula over columns for which `CREATE STATISTICS` knows more than independence.
    fn is_best_left_to_postgres(&self, scan: &Scan, basis: Option<Basis>) -> bool {
        let [variable] = self.variables[..] else { return self.has_declared_pair(scan) };
        let variable = &scan.logic.variables[variable];
        match &self.formula {
            _ if variable.is_opaque => false,
            Formula::In(_, cells) if basis == Some(Basis::Guess) => {
                let is_closed_range =
                    |run: std::ops::Range<u32>| run.start > 1 && run.end != CellSet::OPEN_END && run.len() > 1;
                variable.mentions == self.clauses.len() && self.distinct_clauses(scan).len() == 1
                    || cells.runs().len() == 1 && cells.runs().all(is_closed_range)
            }
            // In a subplan that runs for each outer row, a third of the table would cost the index scan. So it would in a generic
            // plan, and the statement would then be planned anew for each execution.
            Formula::And(parts) => {
                let is_indexed =
                    || scan.rel.indexes().flat_map(Index::key_expressions).any(|key| key.equals(variable.expr));
                (variable.meets_runtime_value || is_indexed())
                    && parts.len() == 2
                    && parts.iter().all(Formula::is_unknown_bound)
            }
            _ => false,
        }
    }

    /// Whether one `CREATE STATISTICS` object has two of its columns.
    fn has_declared_pair(&self, scan: &Scan) -> bool {
        if !scan.rel.has_extended_statistics() {
            return false;
        }
        let columns: Vec<_> = self
            .variables
            .iter()
            .filter_map(|&variable| scan.logic.variables[variable].expr.columns())
            .flatten()
            .collect();
        (1..columns.len())
            .any(|later| (0..later).any(|earlier| scan.rel.declares_statistics_on(&[columns[earlier], columns[later]])))
    }
}
