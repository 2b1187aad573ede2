//! Comparisons with values that the planner cannot see, such as the parameters of a generic plan.

use super::{CellSet, Distribution, Formula, Variable};
use crate::Selectivity;

/// The numbers tell different unknown values apart. They are sorted, each once.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum UnknownTest {
    OneOf(Vec<u32>),
    NoneOf(Vec<u32>),
    Above(u32),
    Below(u32),
}

/// Turns each unknown test into a yes/no variable, appended to `variables`, with the selectivity that Hive and Spark give it.
///
/// Assumes that whoever binds the values means the query to return rows: beside an equality, other tests of the same
/// column remove nothing, and two bounds form one range. So an unknown value never proves a contradiction.
pub fn settle_unknowns(formula: &Formula, variables: &mut Vec<Distribution>) -> Formula {
    let merged = merge(formula, variables);
    let mut settled: Vec<Formula> = Vec::new();
    let first = variables.len();
    merged.map_leaves(&mut |leaf| {
        let Formula::Unknown(..) = leaf else { return leaf.clone() };
        let position = settled.iter().position(|earlier| earlier == leaf).unwrap_or_else(|| {
            variables.push(Distribution::truth(selectivity(leaf, variables)));
            settled.push(leaf.clone());
            settled.len() - 1
        });
        Formula::test(first + position, CellSet::truth(true))
    })
}

fn merge(formula: &Formula, variables: &[Distribution]) -> Formula {
    let (Formula::And(parts) | Formula::Or(parts)) = formula else { return formula.clone() };
    let all = matches!(formula, Formula::And(_));
    let (mut leaves, mut merged): (Vec<_>, Vec<_>) =
        parts.iter().map(|part| merge(part, variables)).partition(|part| tested(part).is_some());
    leaves.sort_by_key(tested);
    for same_column in leaves.chunk_by(|a, b| tested(a) == tested(b)) {
        let mut tests = unite_lists(same_column, all);
        if all {
            drop_implied(&mut tests, variables);
        }
        merged.append(&mut tests);
    }
    Formula::connect(all, merged)
}

/// `a = $1 OR a = $2` is one list, and so is `a <> $1 AND a <> $2`.
fn unite_lists(tests: &[Formula], all: bool) -> Vec<Formula> {
    let (mut values, mut others) = (Vec::new(), Vec::new());
    for test in tests {
        match test {
            Formula::Unknown(_, UnknownTest::NoneOf(more)) if all => values.extend(more),
            Formula::Unknown(_, UnknownTest::OneOf(more)) if !all => values.extend(more),
            other => others.push(other.clone()),
        }
    }
    values.sort_unstable();
    values.dedup();
    if let Some(variable) = tested(&tests[0]).filter(|_| !values.is_empty()) {
        let list = if all { UnknownTest::NoneOf(values) } else { UnknownTest::OneOf(values) };
        others.push(Formula::Unknown(variable, list));
    }
    others
}

fn drop_implied(tests: &mut Vec<Formula>, variables: &[Distribution]) {
    let is_range = Formula::is_unknown_bound;
    let is_list = |test: &Formula| match test {
        Formula::In(_, cells) => cells.is_list(),
        other => matches!(other, Formula::Unknown(_, UnknownTest::OneOf(_))),
    };
    if tests.iter().any(is_list) {
        tests.retain(|test| !is_range(test));
        tests.sort_by(|a, b| selectivity(a, variables).get().total_cmp(&selectivity(b, variables).get()));
        tests.truncate(1);
        return;
    }
    let mut ranges = 0;
    tests.retain(|test| {
        ranges += usize::from(is_range(test));
        !is_range(test) || ranges == 1
    });
}

fn tested(leaf: &Formula) -> Option<Variable> {
    match leaf {
        Formula::In(variable, _) | Formula::Unknown(variable, _) => Some(*variable),
        _ => None,
    }
}

fn selectivity(leaf: &Formula, variables: &[Distribution]) -> Selectivity {
    let (column, test) = match leaf {
        Formula::In(variable, cells) => return variables[*variable].selectivity(cells),
        Formula::Unknown(variable, test) => (&variables[*variable], test),
        _ => return Selectivity::ALL,
    };
    let distinct = column.distinct();
    column.not_null()
        * match test {
            UnknownTest::OneOf(values) => Selectivity::new(values.len() as f64 / distinct),
            UnknownTest::NoneOf(values) => Selectivity::new((distinct - values.len() as f64).max(1.0) / distinct),
            UnknownTest::Above(_) | UnknownTest::Below(_) => Selectivity::UNKNOWN_RANGE,
        }
}

#[cfg(test)]
mod tests {
    use super::UnknownTest::*;
    use super::*;
    use crate::logic::{ColumnStatistics, Combination, probability};

    fn check(all: bool, tests: &[UnknownTest], expected: f64) {
        let statistics = ColumnStatistics { distinct: 20.0, ..Default::default() };
        let mut variables = vec![Distribution::from_statistics(&statistics)];
        let formula = Formula::connect(all, tests.iter().map(|test| Formula::Unknown(0, test.clone())));
        let settled = settle_unknowns(&formula, &mut variables);
        let selectivity = probability(&settled, &variables, Combination::Independent).unwrap().get();
        assert!((selectivity - expected).abs() < 1e-9, "{tests:?}: {selectivity} is not {expected}");
    }

    #[test]
    fn an_equality_counts_alone() {
        check(true, &[OneOf(vec![1]), Above(2), OneOf(vec![1, 3])], 0.05);
        check(true, &[OneOf(vec![1]), OneOf(vec![2])], 0.05);
        check(true, &[OneOf(vec![1]), NoneOf(vec![1])], 0.05);
    }

    #[test]
    fn lists_and_ranges_follow_hive() {
        check(false, &[OneOf(vec![1]), OneOf(vec![1, 2, 3])], 0.15);
        check(true, &[NoneOf(vec![1]), NoneOf(vec![2])], 0.9);
        check(true, &[Above(1), Below(2)], 1.0 / 3.0);
    }
}
