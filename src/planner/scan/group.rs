//! Clauses that share variables, merged into one formula, with what the statistics and the sample say of it.

use super::Scan;
use super::matches::Matches;
use super::pattern::PatternTest;
use crate::api::settings::{self, Contradiction, Correlation};
use crate::planner::reasoning::{Method, Notes, listed};
use rowcast_core::Selectivity;
use rowcast_core::blend::Prior;
use rowcast_core::logic::{CellSet, Combination, Formula, Variable, probability, settle_unknowns};
use rustc_hash::FxHashSet;
use serde_json::json;
use std::cell::OnceCell;

pub struct Group {
    /// Positions among the scan's clauses, ascending.
    pub clauses: Vec<usize>,
    pub formula: Formula,
    pub variables: Vec<Variable>,
    /// From the statistics.
    pub selectivity: Selectivity,
    pub method: Method,
    pub remark: Option<Remark>,
    /// Set if the group is one LIKE or regular expression on a column.
    pub pattern: Option<PatternTest>,
    /// The scan's sampled rows, if their codes can tell.
    pub matches: Option<Matches>,
    /// With the sample's own hits.
    pub marginal: OnceCell<super::Estimate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remark {
    KeptFirst,
    TooLarge,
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
        let (mut formula, mut remark) = (of(&clauses), None);
        if formula == Formula::Never && settings::CONTRADICTION.get() == Contradiction::KeepFirst {
            let is_equality =
                |&&clause: &&usize| matches!(&scan.logic.formulas[clause], Formula::In(_, cells) if cells.is_list());
            if let Some(&first) = clauses.iter().find(is_equality) {
                (clauses, remark) = (vec![first], Some(Remark::KeptFirst));
                formula = of(&clauses);
            }
        }
        let variables = formula.variables();
        let has_unknowns = formula.has_unknowns();
        let mut method = variables.iter().map(|&variable| scan.methods[variable]).max().unwrap_or(Method::Logic);
        if has_unknowns {
            method = method.min(Method::Uniform);
        }

        let stock = || {
            scan.rel.query.stock_selectivity(
                scan.rel,
                scan.distinct_clauses(&clauses).into_iter().map(|clause| scan.clauses[clause]),
            )
        };
        let selectivity = if is_best_left_to_postgres(scan, &formula, &variables, method) {
            Some(stock())
        } else if has_unknowns {
            let mut distributions = scan.distributions.clone();
            probability(&settle_unknowns(&formula, &mut distributions), &distributions, combination())
        } else {
            probability(&formula, &scan.distributions, combination())
        };
        let selectivity = selectivity.unwrap_or_else(|| {
            (method, remark) = (Method::Default, Some(Remark::TooLarge));
            stock()
        });
        let pattern = match clauses[..] {
            [only] if scan.sample.is_ok() => PatternTest::of(scan.clauses[only].expr),
            _ => None,
        };
        let method = if selectivity.is_impossible() { Method::Logic } else { method };
        let mut group = Self {
            clauses,
            formula,
            variables,
            selectivity,
            method,
            remark,
            pattern,
            matches: None,
            marginal: OnceCell::new(),
        };
        group.matches = scan.sample.as_ref().ok().and_then(|sample| scan.matches(&group, &sample.rows));
        group
    }

    /// The variable and its cells, if the group tests just one against constants.
    pub fn as_cells(&self) -> Option<(Variable, &CellSet)> {
        match &self.formula {
            Formula::In(variable, cells) => Some((*variable, cells)),
            _ => None,
        }
    }

    pub fn prior(&self) -> Prior {
        match self.method {
            Method::Default => Prior::of_guess(self.selectivity),
            _ if self.variables.len() == 1 => Prior::of_column(self.selectivity),
            _ => Prior::of_product(self.selectivity),
        }
    }

    /// Whether the sample is further from one column's statistics than chance or a coarse histogram can explain.
    pub fn contradicts_statistics(&self) -> bool {
        let Some(matches) =
            self.matches.as_ref().filter(|_| self.method == Method::Statistics && self.variables.len() == 1)
        else {
            return false;
        };
        let (rows, hits) = (matches.yes.rows() as f64, matches.yes.count() as f64);
        let expected = self.selectivity.get() * rows;
        (hits - expected).abs() > (0.02 * rows).max(30.0) && hits.max(expected) > 1.5 * hits.min(expected)
    }

    pub fn to_sql(&self, scan: &Scan) -> String {
        match self.clauses[..] {
            [only] if self.pattern.is_some() || self.remark.is_some() || self.variables.is_empty() => {
                scan.clause_to_sql(only)
            }
            _ => scan.logic.to_sql(&self.formula, scan.rel.query),
        }
    }

    pub fn explain(&self, scan: &Scan, notes: &Notes) {
        let written = || listed(self.clauses.iter().map(|&clause| scan.clause_to_sql(clause)));
        let mentions = || self.variables.iter().map(|&variable| scan.logic.variables[variable].mentions).sum::<usize>();
        let facts = |text| {
            (text, json!({ "filter": self.to_sql(scan), "selectivity": self.selectivity.get(), "method": self.method }))
        };
        if self.selectivity.is_impossible() {
            return notes.add("contradiction", || facts(format!("No row can pass {}.", written())));
        }
        match self.remark {
            Some(Remark::KeptFirst) => {
                notes.say("contradiction", || format!("Other filters contradict {}, which counts alone.", written()))
            }
            Some(Remark::TooLarge) => notes.say("limit", || format!("{} is too large to merge.", written())),
            None if notes.are_wanted() && (self.clauses.len() > 1 || mentions() > self.formula.size()) => {
                notes.add("merge", || facts(format!("Merged {} into {}.", written(), self.to_sql(scan))));
            }
            None => {}
        }
        let source = match self.method {
            Method::Statistics => "The statistics give",
            Method::Uniform => "Taking all values as equally likely gives",
            Method::Logic => "Logic alone gives",
            _ => "Postgres's own estimate is",
        };
        notes.add("statistics", || facts(format!("{source} {} for {}.", self.selectivity, self.to_sql(scan))));
    }
}

/// With nothing to merge and no evidence, Postgres's guesses stand, such as its 0.5% for a range with two ends.
/// So does its estimate of a formula over columns for which `CREATE STATISTICS` knows more than independence.
fn is_best_left_to_postgres(scan: &Scan, formula: &Formula, variables: &[Variable], method: Method) -> bool {
    let [variable] = variables else {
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
            variable.mentions == 1 || cells.runs().len() == 1 && cells.runs().all(is_closed_range)
        }
        // In a subplan that runs for each outer row, a third of the table would cost the index scan.
        Formula::And(parts) => {
            variable.meets_runtime_value && parts.len() == 2 && parts.iter().all(Formula::is_unknown_bound)
        }
        _ => false,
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
