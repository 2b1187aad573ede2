//! Random predicates against SQL's three-valued logic, run row by row over small tables.

use fastrand::Rng;
use rowcast_core::logic::Comparison::{self, *};
use rowcast_core::logic::{Cell, CellSet, ColumnStatistics, Combination, Distribution, Formula, probability};
use rowcast_core::sample::ColumnBuilder;

const COLUMNS: usize = 3;
/// The constants are 1, 3 and 5, so values from 0 to 6 reach every cell.
const CONSTANTS: u8 = 3;
const TOLERANCE: f64 = 1e-9;

type Value = Option<u8>;

#[derive(Clone, Debug)]
enum Predicate {
    Compare(usize, Comparison, u8),
    IsNull(usize),
    Not(Box<Predicate>),
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
}
use Predicate::{And, Compare, IsNull, Not, Or};

fn not(predicate: &Predicate) -> Predicate {
    Not(Box::new(predicate.clone()))
}

impl Predicate {
    fn draw(random: &mut Rng, columns: usize, depth: u32) -> Self {
        let parts =
            |random: &mut Rng| (0..random.usize(2..4)).map(|_| Self::draw(random, columns, depth - 1)).collect();
        match random.u32(..if depth == 0 { 4 } else { 12 }) {
            0 => IsNull(random.usize(..columns)),
            1..4 => {
                let comparison = [Less, AtMost, Equal, NotEqual, AtLeast, Greater][random.usize(..6)];
                Compare(random.usize(..columns), comparison, random.u8(..CONSTANTS))
            }
            4..6 => not(&Self::draw(random, columns, depth - 1)),
            6..9 => And(parts(random)),
            _ => Or(parts(random)),
        }
    }

    fn evaluate(&self, row: &[Value]) -> Option<bool> {
        match self {
            Compare(column, comparison, rank) => {
                let order = row[*column]?.cmp(&(2 * rank + 1));
                Some(match comparison {
                    Less => order.is_lt(),
                    AtMost => order.is_le(),
                    Equal => order.is_eq(),
                    NotEqual => order.is_ne(),
                    AtLeast => order.is_ge(),
                    Greater => order.is_gt(),
                })
            }
            IsNull(column) => Some(row[*column].is_none()),
            Not(inner) => inner.evaluate(row).map(|truth| !truth),
            And(parts) | Or(parts) => {
                let decisive = matches!(self, Or(_));
                let truths: Vec<_> = parts.iter().map(|part| part.evaluate(row)).collect();
                match truths.contains(&Some(decisive)) {
                    true => Some(decisive),
                    false => (!truths.contains(&None)).then_some(!decisive),
                }
            }
        }
    }

    /// Holds where the predicate is `truth`, as opposed to its opposite or NULL.
    fn formula(&self, truth: bool) -> Formula {
        match self {
            Compare(column, comparison, rank) => {
                let comparison = if truth { *comparison } else { comparison.negated() };
                Formula::test(*column, CellSet::comparing(comparison, u32::from(*rank)))
            }
            IsNull(column) => Formula::test(*column, if truth { CellSet::null() } else { CellSet::not_null() }),
            Not(inner) => inner.formula(!truth),
            And(parts) => Formula::connect(truth, parts.iter().map(|part| part.formula(truth))),
            Or(parts) => Formula::connect(!truth, parts.iter().map(|part| part.formula(truth))),
        }
    }
}

/// Its rows are all combinations of its columns' values, which makes the columns exactly independent.
struct Table {
    columns: [Vec<Value>; COLUMNS],
}

impl Table {
    fn draw(random: &mut Rng) -> Self {
        let column = |_| (0..random.usize(1..10)).map(|_| random.u8(..2 * CONSTANTS + 2).checked_sub(1)).collect();
        Self { columns: std::array::from_fn(column) }
    }

    fn true_fraction(&self, predicate: &Predicate) -> f64 {
        let [first, second, third] = &self.columns;
        let rows = first.iter().flat_map(|&a| second.iter().flat_map(move |&b| third.iter().map(move |&c| [a, b, c])));
        let passing = rows.filter(|row| predicate.evaluate(row) == Some(true)).count();
        passing as f64 / (first.len() * second.len() * third.len()) as f64
    }

    /// What ANALYZE would find if every value were among the most common.
    fn distributions(&self) -> Vec<Distribution> {
        let describe = |values: &Vec<Value>| {
            let each = 1.0 / values.len() as f64;
            Distribution::from_statistics(&ColumnStatistics {
                null_fraction: each * values.iter().filter(|value| value.is_none()).count() as f64,
                distinct: values.len() as f64,
                common: values.iter().flatten().map(|&value| (Cell::from_index(u32::from(value) + 1), each)).collect(),
                constants: CONSTANTS.into(),
                ..ColumnStatistics::default()
            })
        };
        self.columns.iter().map(describe).collect()
    }
}

/// Columns with a histogram and one common value, whose shares are fractions that no small table has.
fn histograms(random: &mut Rng) -> Vec<Distribution> {
    let describe = |_| {
        let mut positions: Vec<f64> = (0..CONSTANTS).map(|_| 0.1 + 0.8 * random.f64()).collect();
        positions.sort_by(f64::total_cmp);
        Distribution::from_statistics(&ColumnStatistics {
            null_fraction: 0.3 * random.f64(),
            distinct: f64::from(random.u32(20..1000)),
            common: vec![(Cell::from_index(random.u32(1..8)), 0.1 + 0.3 * random.f64())],
            positions: Some(positions),
            constants: CONSTANTS.into(),
            ..ColumnStatistics::default()
        })
    };
    (0..COLUMNS).map(describe).collect()
}

fn estimate(predicate: &Predicate, columns: &[Distribution]) -> f64 {
    probability(&predicate.formula(true), columns, Combination::Independent).expect("within the budget").get()
}

fn for_each_seed(check: impl Fn(&mut Rng, [Predicate; 3])) {
    for seed in 0..500 {
        let mut random = Rng::with_seed(seed);
        let predicates = std::array::from_fn(|_| Predicate::draw(&mut random, COLUMNS, 2));
        check(&mut random, predicates);
    }
}

#[test]
fn estimates_equal_brute_force_on_independent_columns() {
    for_each_seed(|random, [a, b, c]| {
        let (table, predicate) = (Table::draw(random), Or(vec![And(vec![a, b]), c]));
        let (estimate, truth) = (estimate(&predicate, &table.distributions()), table.true_fraction(&predicate));
        assert!((estimate - truth).abs() < TOLERANCE, "{estimate} is not {truth}: {predicate:?}");
    });
}

#[test]
fn exactly_the_unsatisfiable_is_impossible() {
    let every_cell = || (0..2 * CONSTANTS + 2).map(|value| value.checked_sub(1)).collect();
    let table = Table { columns: std::array::from_fn(|_| every_cell()) };
    for_each_seed(|random, predicates| {
        let predicate = And(predicates.to_vec());
        let is_impossible = estimate(&predicate, &Table::draw(random).distributions()) == 0.0;
        assert_eq!(is_impossible, table.true_fraction(&predicate) == 0.0, "{predicate:?}");
    });
}

#[test]
fn equivalent_formulas_get_equal_estimates() {
    let and = |a: &Predicate, b: &Predicate| And(vec![a.clone(), b.clone()]);
    let or = |a: &Predicate, b: &Predicate| Or(vec![a.clone(), b.clone()]);
    for_each_seed(|random, [a, b, c]| {
        let columns = histograms(random);
        for (law, left, right) in [
            ("repetition", and(&a, &a), a.clone()),
            ("commutation", or(&a, &b), or(&b, &a)),
            ("absorption by AND", and(&a, &or(&a, &b)), a.clone()),
            ("absorption by OR", or(&a, &and(&a, &b)), a.clone()),
            ("distribution of AND", and(&a, &or(&b, &c)), or(&and(&a, &b), &and(&a, &c))),
            ("distribution of OR", or(&a, &and(&b, &c)), and(&or(&a, &b), &or(&a, &c))),
            ("De Morgan", not(&and(&a, &b)), or(&not(&a), &not(&b))),
        ] {
            let (one, other) = (estimate(&left, &columns), estimate(&right, &columns));
            assert!((one - other).abs() < TOLERANCE, "{law}: {one} is not {other}: {left:?}");
        }
    });
}

#[test]
fn a_conjunct_never_raises_an_estimate_and_a_disjunct_never_lowers_one() {
    for_each_seed(|random, [a, b, _]| {
        let columns = histograms(random);
        let (alone, both) = (estimate(&a, &columns), vec![a, b]);
        assert!(estimate(&And(both.clone()), &columns) <= alone + TOLERANCE, "{both:?}");
        assert!(estimate(&Or(both.clone()), &columns) >= alone - TOLERANCE, "{both:?}");
    });
}

#[test]
fn dictionary_codes_select_the_rows_that_pass() {
    for_each_seed(|random, _| {
        let values: Vec<Value> = (0..random.usize(1..200)).map(|_| random.u8(..8).checked_sub(1)).collect();
        let mut builder = ColumnBuilder::new(values.len());
        values.iter().enumerate().for_each(|(row, value)| value.iter().for_each(|&value| builder.set(row, &[value])));
        let column = builder.finish(0..values.len(), usize::MAX, Ord::cmp);
        let entries_below = |limit: u8| column.dictionary.iter().filter(|entry| entry[0] < limit).count();
        let equal: Vec<_> =
            (0..CONSTANTS).map(|rank| entries_below(2 * rank + 1)..entries_below(2 * rank + 2)).collect();

        let predicate = Predicate::draw(random, 1, 3);
        if let Formula::In(_, cells) = predicate.formula(true) {
            let passing = (0..values.len()).filter(|&row| predicate.evaluate(&[values[row]]) == Some(true));
            assert!(column.in_cells(&cells, &equal).ones().eq(passing), "{predicate:?}");
        }
    });
}
