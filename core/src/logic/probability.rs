//! The probability of a formula, by splitting on one variable at a time.

use super::{CellSet, Distribution, Formula, Variable};
use crate::Selectivity;
use rustc_hash::FxHashMap;

/// How filters that share no variable combine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Combination {
    /// The product.
    Independent,
    /// Exponential backoff from the most selective: s1 * s2^(1/2) * s3^(1/4) ...
    Backoff,
    /// The smallest.
    Full,
}

impl Combination {
    pub fn and(self, mut selectivities: Vec<Selectivity>) -> Selectivity {
        selectivities.sort_by(|a, b| a.get().total_cmp(&b.get()));
        match (self, selectivities.first()) {
            (_, None) => Selectivity::ALL,
            (_, Some(&least)) if self == Self::Full || least.is_impossible() => least,
            (Self::Backoff, _) => Selectivity::new(
                selectivities.iter().rev().fold(1.0, |weaker: f64, selectivity| selectivity.get() * weaker.sqrt()),
            ),
            _ => selectivities.into_iter().product(),
        }
    }

    /// The selectivity of a disjunction, by De Morgan's law.
    pub fn or(self, selectivities: Vec<Selectivity>) -> Selectivity {
        let largest = selectivities.iter().copied().fold(Selectivity::IMPOSSIBLE, Selectivity::max);
        if largest.is_impossible() {
            return largest;
        }
        self.and(selectivities.into_iter().map(Selectivity::complement).collect()).complement().max(largest)
    }
}

/// The leaves that one estimate may visit: a few milliseconds' worth.
const LEAF_BUDGET: usize = 200_000;

/// Exact if the variables are independent and `combination` says so. `None` once the budget is spent. Unknown tests
/// must have been settled.
pub fn probability(formula: &Formula, variables: &[Distribution], combination: Combination) -> Option<Selectivity> {
    Expansion { variables, combination, known: FxHashMap::default(), budget: LEAF_BUDGET }.of(formula)
}

/// Groups the positions of `parts` so that no two groups share a variable. Both levels are in order of position.
pub fn connected_groups(parts: &[impl AsRef<[Variable]>]) -> Vec<Vec<usize>> {
    fn leader(leaders: &mut [usize], mut part: usize) -> usize {
        while leaders[part] != part {
            leaders[part] = leaders[leaders[part]];
            part = leaders[part];
        }
        part
    }
    let mut leaders: Vec<usize> = (0..parts.len()).collect();
    let mut first_use = vec![None; parts.iter().flat_map(AsRef::as_ref).max().map_or(0, |last| last + 1)];
    for (part, variables) in parts.iter().enumerate() {
        for variable in variables.as_ref() {
            let first = *first_use[*variable].get_or_insert(part);
            let (a, b) = (leader(&mut leaders, first), leader(&mut leaders, part));
            leaders[a.max(b)] = a.min(b);
        }
    }
    let mut groups = vec![Vec::new(); parts.len()];
    for part in 0..parts.len() {
        groups[leader(&mut leaders, part)].push(part);
    }
    groups.retain(|group| !group.is_empty());
    groups
}

struct Expansion<'a> {
    variables: &'a [Distribution],
    combination: Combination,
    known: FxHashMap<Formula, Selectivity>,
    budget: usize,
}

impl Expansion<'_> {
    fn of(&mut self, formula: &Formula) -> Option<Selectivity> {
        let (all, parts) = match formula {
            Formula::Never => return Some(Selectivity::IMPOSSIBLE),
            Formula::Always => return Some(Selectivity::ALL),
            Formula::In(variable, cells) => return Some(self.variables[*variable].selectivity(cells)),
            Formula::Unknown(..) => return None,
            Formula::And(parts) => (true, parts),
            Formula::Or(parts) => (false, parts),
        };
        if let Some(&selectivity) = self.known.get(formula) {
            return Some(selectivity);
        }
        let groups = connected_groups(&parts.iter().map(Formula::variables).collect::<Vec<_>>());
        let selectivity = if groups.len() == 1 {
            self.split(formula)?
        } else {
            let selectivities = groups.iter().map(|group| match group[..] {
                [only] => self.of(&parts[only]),
                _ => self.of(&Formula::connect(all, group.iter().map(|&part| parts[part].clone()))),
            });
            let selectivities = selectivities.collect::<Option<_>>()?;
            if all { self.combination.and(selectivities) } else { self.combination.or(selectivities) }
        };
        self.known.insert(formula.clone(), selectivity);
        Some(selectivity)
    }

    /// Sums over the classes of cells that the most tested variable's tests cannot tell apart.
    fn split(&mut self, formula: &Formula) -> Option<Selectivity> {
        let mut tests = Vec::new();
        formula.for_each_leaf(&mut |leaf| {
            if let Formula::In(variable, cells) = leaf {
                tests.push((*variable, cells));
            }
        });
        tests.sort_by_key(|test| test.0);
        let max_tested = tests.chunk_by(|a, b| a.0 == b.0).rev().max_by_key(|same| same.len())?;
        let variable = max_tested[0].0;

        let mut edges = vec![0, CellSet::OPEN_END];
        edges.extend(max_tested.iter().flat_map(|test| test.1.runs()).flat_map(|run| [run.start, run.end]));
        edges.sort_unstable();
        edges.dedup();
        self.budget = self.budget.checked_sub(edges.len() * tests.len())?;

        let mut outcomes: Vec<_> = edges.windows(2).map(|run| (given(formula, variable, run[0]), run)).collect();
        outcomes.sort_unstable();
        let (mut total, mut all_classes) = (Selectivity::IMPOSSIBLE, 0.0);
        for class in outcomes.chunk_by(|a, b| a.0 == b.0) {
            let cells = CellSet::from_runs(class.iter().map(|(_, run)| run[0]..run[1]));
            let selectivity = self.variables[variable].selectivity(&cells);
            all_classes += selectivity.get();
            total = total.plus(selectivity * self.of(&class[0].0)?);
        }
        // Guessed selectivities of ranges need not add up to 1.
        Some(total * Selectivity::new(1.0 / all_classes))
    }
}

fn given(formula: &Formula, variable: Variable, cell: u32) -> Formula {
    formula.map_leaves(&mut |leaf| match leaf {
        Formula::In(tested, cells) if *tested == variable => Formula::constant(cells.contains(cell)),
        other => other.clone(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::logic::Comparison;

    #[test]
    fn backoff_halves_each_exponent() {
        let selectivities = || [0.1, 0.01].map(Selectivity::new).to_vec();
        let rows =
            [Combination::Independent, Combination::Full, Combination::Backoff].map(|c| c.and(selectivities()).get());
        assert_eq!(rows.map(|selectivity| (1000.0 * selectivity).round()), [1.0, 10.0, 3.0]);
        assert!((Combination::Backoff.or(selectivities()).get() - (1.0 - 0.9 * 0.99_f64.sqrt())).abs() < 1e-12);
    }

    #[test]
    fn gives_up_past_the_budget() {
        let arms = 5000;
        let even = Distribution::from_fractions(&vec![1e-4; 2 * arms + 2], 0.0, 1e4);
        let equal = |variable, rank| Formula::test(variable, CellSet::comparing(Comparison::Equal, rank as u32));
        let pairs = Formula::or((0..arms).map(|rank| Formula::and([equal(0, rank), equal(1, rank)])));
        let variables = [even.clone(), even];
        assert_eq!(probability(&pairs, &variables, Combination::Independent), None);
        let list = Formula::or((0..arms).map(|rank| equal(0, rank)));
        assert!((probability(&list, &variables, Combination::Independent).unwrap().get() - 0.5).abs() < 1e-6);
    }
}
