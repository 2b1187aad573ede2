//! Clauses that share variables, merged into one formula, with what the statistics and the sample say of it.

use super::Scan;
use super::matches::Matches;
use super::pattern::PatternTest;
use crate::api::settings::{self, Contradiction, Correlation};
use crate::planner::reasoning::{Method, Notes, listed};
use rowcast_core::Selectivity;
use rowcast_core::blend::Prior;
use rowcast_core::logic::{CellSet, Combination, Distribution, Formula, Variable, probability, settle_unknowns};
use rustc_hash::FxHashSet;
use serde_json::json;
use std::cell::OnceCell;

pub struct Group {
    /// Positions among the scan's clauses, ascending.
    pub clauses: Vec<usize>,
    pub formula: Formula,
    pub variables: Vec<Variable>,
    /// Its other clauses contradicted this one, and were dropped.
    is_kept_first: bool,
    belief: OnceCell<Belief>,
    /// Set if the group is one LIKE or regular expression on a column.
    pub pattern: Option<PatternTest>,
    /// The scan's sampled rows, if their codes can tell.
    pub matches: Option<Matches>,
    /// With the sample's own hits.
    pub marginal: OnceCell<super::Estimate>,
}

/// What the statistics say of a group.
#[derive(Clone, Copy)]
pub struct Belief {
    pub selectivity: Selectivity,
    pub method: Method,
    is_too_large: bool,
}

pub fn combination() -> Combination {
    match settings::CORRELATION.get() {
        Correlation::Partial => Combination::Backoff,
        Correlation::Full => Combination::Full,
        _ => Combination::Independent,
    }
}

impl Group {
    pub fn new(scan: &Scan, mut clauses: Vec<usize>) -> Self {
        let of = |clauses: &[usize]| Formula::and(clauses.iter().map(|&clause| scan.logic.formulas[clause].clone()));
        let (mut formula, mut is_kept_first) = (of(&clauses), false);
        if formula == Formula::Never && settings::CONTRADICTION.get() == Contradiction::KeepFirst {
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
        let (variables, belief, marginal) = (formula.variables(), OnceCell::new(), OnceCell::new());
        let mut group = Self { clauses, formula, variables, is_kept_first, belief, pattern, matches: None, marginal };
        group.matches = scan.sample.as_ref().ok().and_then(|sample| scan.matches(&group, &sample.rows));
        group
    }

    pub fn belief(&self, scan: &Scan) -> Belief {
        *self.belief.get_or_init(|| {
            let mut method =
                self.variables.iter().map(|&variable| scan.described(variable).method).max().unwrap_or(Method::Logic);
            if self.formula.has_unknowns() {
                method = method.min(Method::Uniform);
            }
            let stock = || {
                scan.rel.query.stock_selectivity(
                    scan.rel,
                    scan.distinct_clauses(&self.clauses).into_iter().map(|clause| scan.clauses[clause]),
                )
            };
            match if self.is_best_left_to_postgres(scan, method) { Some(stock()) } else { self.probability(scan) } {
                Some(selectivity) if selectivity.is_impossible() => {
                    Belief { selectivity, method: Method::Logic, is_too_large: false }
                }
                Some(selectivity) => Belief { selectivity, method, is_too_large: false },
                None => Belief { selectivity: stock(), method: Method::Default, is_too_large: true },
            }
        })
    }

    pub fn is_impossible(&self, scan: &Scan) -> bool {
        self.as_cells().is_none() && self.belief(scan).selectivity.is_impossible()
    }

    fn probability(&self, scan: &Scan) -> Option<Selectivity> {
        if let Some((variable, cells)) = self.as_cells() {
            return Some(scan.described(variable).distribution.share(cells));
        }
        let own = |variable| {
            if self.variables.contains(&variable) {
                scan.described(variable).distribution.clone()
            } else {
                Distribution::truth(Selectivity::ALL)
            }
        };
        let mut distributions = (0..self.variables.last().map_or(0, |last| last + 1)).map(own).collect();
        let settled = self.formula.has_unknowns().then(|| settle_unknowns(&self.formula, &mut distributions));
        probability(settled.as_ref().unwrap_or(&self.formula), &distributions, combination())
    }

    /// The variable and its cells, if the group tests just one against constants.
    pub fn as_cells(&self) -> Option<(Variable, &CellSet)> {
        match &self.formula {
            Formula::In(variable, cells) => Some((*variable, cells)),
            _ => None,
        }
    }

    pub fn prior(&self, scan: &Scan) -> Prior {
        let Belief { selectivity, method, .. } = self.belief(scan);
        match self.variables[..] {
            _ if method == Method::Default => Prior::of_guess(selectivity),
            [only] if scan.described(only).is_complete => Prior::of_frequencies(selectivity),
            [_] => Prior::of_column(selectivity),
            _ => Prior::of_product(selectivity),
        }
    }

    /// Whether the sample is further from one column's statistics than chance or a coarse histogram can explain.
    pub fn contradicts_statistics(&self, scan: &Scan) -> bool {
        let belief = self.belief(scan);
        let Some(matches) =
            self.matches.as_ref().filter(|_| belief.method == Method::Statistics && self.variables.len() == 1)
        else {
            return false;
        };
        let (rows, hits) = (matches.yes.rows() as f64, matches.yes.count() as f64);
        let expected = belief.selectivity.get() * rows;
        (hits - expected).abs() > (0.02 * rows).max(30.0) && hits.max(expected) > 1.5 * hits.min(expected)
    }

    pub fn to_sql(&self, scan: &Scan) -> String {
        match self.clauses[..] {
            [only]
                if self.pattern.is_some()
                    || self.formula.has_unknowns()
                    || self.belief(scan).is_too_large
                    || self.variables.is_empty() =>
            {
                scan.clause_to_sql(only)
            }
            _ => scan.logic.to_sql(&self.formula, scan.rel.query),
        }
    }

    pub fn explain(&self, scan: &Scan, notes: &Notes) {
        if !notes.are_wanted() {
            return;
        }
        let Belief { selectivity, method, is_too_large } = self.belief(scan);
        let written = || listed(self.clauses.iter().map(|&clause| scan.clause_to_sql(clause)));
        let mentions = || self.variables.iter().map(|&variable| scan.logic.variables[variable].mentions).sum::<usize>();
        let facts =
            |text| (text, json!({ "filter": self.to_sql(scan), "selectivity": selectivity.get(), "method": method }));
        if selectivity.is_impossible() {
            return notes.add("contradiction", || facts(format!("No row can pass {}.", written())));
        }
        if self.is_kept_first {
            notes.say("contradiction", || format!("Other filters contradict {}, which counts alone.", written()));
        } else if is_too_large {
            notes.say("limit", || format!("{} is too large to merge.", written()));
        } else if self.clauses.len() > 1 || mentions() > self.formula.size() {
            notes.add("merge", || facts(format!("Merged {} into {}.", written(), self.to_sql(scan))));
        }
        let source = match method {
            Method::Statistics => "The statistics give",
            Method::Uniform => "Taking all values as equally likely gives",
            Method::Logic => "Logic alone gives",
            _ => "Postgres's own estimate is",
        };
        notes.add("statistics", || facts(format!("{source} {} for {}.", selectivity, self.to_sql(scan))));
    }

    /// With nothing to merge and no evidence, Postgres's guesses stand, such as its 0.5% for a range with two ends.
    /// So does its estimate of a formula over columns for which `CREATE STATISTICS` knows more than independence.
    fn is_best_left_to_postgres(&self, scan: &Scan, method: Method) -> bool {
        let Self { formula, variables, .. } = self;
        let [variable] = &variables[..] else {
            let columns = || {
                variables
                    .iter()
                    .filter_map(|&variable| scan.logic.variables[variable].expr.columns())
                    .flatten()
                    .collect::<Vec<_>>()
            };
            let is_declared_pair = |columns: Vec<_>| {
                (1..columns.len())
                    .any(|at| (0..at).any(|earlier| scan.rel.declares_statistics_on(&[columns[earlier], columns[at]])))
            };
            return scan.rel.has_extended_statistics() && is_declared_pair(columns());
        };
        let variable = &scan.logic.variables[*variable];
        match formula {
            _ if variable.is_opaque => false,
            Formula::In(_, cells) if method == Method::Default => {
                let is_closed_range =
                    |run: std::ops::Range<u32>| run.start > 1 && run.end != CellSet::OPEN_END && run.len() > 1;
                variable.mentions == self.clauses.len() && scan.distinct_clauses(&self.clauses).len() == 1
                    || cells.runs().len() == 1 && cells.runs().all(is_closed_range)
            }
            // In a subplan that runs for each outer row, a third of the table would cost the index scan.
            Formula::And(parts) => {
                variable.meets_runtime_value && parts.len() == 2 && parts.iter().all(Formula::is_unknown_bound)
            }
            _ => false,
        }
    }
}

impl Scan {
    /// Without those that repeat an earlier one.
    pub(super) fn distinct_clauses(&self, clauses: &[usize]) -> Vec<usize> {
        let mut seen = FxHashSet::default();
        clauses.iter().copied().filter(|&clause| seen.insert(&self.logic.formulas[clause])).collect()
    }

    pub fn clause_to_sql(&self, clause: usize) -> String {
        self.clauses[clause].expr.to_sql(self.rel.query)
    }
}
