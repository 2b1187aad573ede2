//! Joins on expressions, ranges and arrays. Each operand is computed on sampled rows of its own side, and the core's
//! `join::computed` tests all pairs of those.
//!
//! ```text
//! lower(u.email) = s.email     Postgres: 0.5% of all pairs     4,096 users and all 900 subscribers: 31 pairs
//! ```

use super::sampling::Sampler;
use crate::estimate::scan::row_sample::row_sample;
use crate::evidence::{ConstantRelation, RowSample, SampledColumn, Want, column_of, compute, rows_to_compute};
use crate::pg::nodes::{Column, Evaluator, Expr, ExprKind, KeyHasher, Order, Value};
use crate::pg::planning::{Clause, Rel, Statistics};
use rowcast_core::distinct::combinations;
use rowcast_core::join::{PairCount, PairTest, SetTest, count_pairs};
use rowcast_core::logic::Comparison;
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty, weigh};
use std::rc::Rc;

/// The most rows of a side whose operands are all plain columns, which need no call.
const MAX_ROWS: usize = 8192;
/// Fewer rows are taken where their values are wide, as long arrays are.
const MAX_BYTES: usize = 256 << 10;
/// A value that was too wide to store matches nothing, so there may be only this fraction of them.
const MAX_WIDE_FRACTION: f64 = 0.05;

#[derive(Clone, Copy)]
pub struct ComputedJoin {
    pub rels: [Rel; 2],
    pub count: PairCount,
    /// The selectivity of the pairs of rows that pass their own filters.
    pub selectivity: Estimate,
    /// Whether the rows that were tried are all that each side has.
    pub(super) is_whole: [bool; 2],
    /// How many rows of the second side have each key, if the first clause is an equality.
    pub(super) rows_per_key: Option<f64>,
}

/// A clause as a test of one value from each side.
struct Split {
    operands: [Expr; 2],
    test: Test,
}

#[derive(Clone, Copy)]
enum Test {
    /// A test of two sets, with each side's hasher, which is for its elements if it is an array.
    Sets(SetTest, [KeyHasher; 2]),
    Ranks(Comparison, [Order; 2]),
}

/// Some rows of one side that pass its filters.
struct Picked {
    source: Source,
    rows: Vec<u32>,
    /// The rows that they stand for.
    population: f64,
    is_whole: bool,
}

enum Source {
    Sample(RowSample),
    List(Rc<ConstantRelation>),
}

impl Sampler {
    /// `None` unless each clause compares a value of one side with one of the other, and both have samples or are listed.
    pub(super) fn join_computed(&self, rels: [Rel; 2], clauses: &[Clause], prior: Estimate) -> Option<ComputedJoin> {
        let splits: Vec<Split> = clauses.iter().map(|clause| Split::of(clause.expr, rels)).collect::<Option<_>>()?;
        let max_rows = rels.map(|rel| self.scans.rows(rel).value).into_iter().fold(1.0, f64::max);
        let pick = |side: usize| self.pick(rels[side], splits.iter().map(|split| split.operands[side]), max_rows);
        let sides = [pick(0)?, pick(1)?];
        let (mut tests, mut rows_per_key) = (Vec::new(), None);
        for split in &splits {
            let column = |side: usize| sides[side].values_of(self, split.operands[side], split.order(side));
            let columns = [column(0)?, column(1)?];
            if tests.is_empty() && matches!(split.test, Test::Sets(..)) && split.operands[1].element_type().is_none() {
                let Picked { rows, population, .. } = &sides[1];
                rows_per_key = Some(population / combinations(&[&columns[1].data], rows.iter().copied(), *population));
            }
            tests.push(Evaluator::shielded(|| split.on(&columns, &sides)).ok()??);
        }

        // A row meets itself in two samples of one table far more often than it meets any other row.
        let weight = |a: usize, b: usize| match [&sides[0].source, &sides[1].source] {
            [Source::Sample(first), Source::Sample(second)]
                if first.origin(sides[0].rows[a]) == second.origin(sides[1].rows[b]) =>
            {
                (first.rows.len() as f64 / first.population).min(1.0)
            }
            _ => 1.0,
        };
        let count = count_pairs(&tests, [0, 1].map(|side| sides[side].rows.len()), weight);
        let is_whole = [0, 1].map(|side| sides[side].is_whole && count.rows[side] == sides[side].rows.len());
        let changed = rels.map(|rel| self.scans.changed_fraction(rel)).into_iter().fold(0.0, f64::max);
        let selectivity =
            weigh(prior, count.observation(is_whole), Method::Sample).widened(Uncertainty::UNIFORMITY.diluted(changed));
        let most =
            splits.iter().flat_map(|split| [0, 1].map(|side| self.most_selectivity(split, rels, side))).flatten();
        let selectivity = selectivity.with_value(most.fold(selectivity.value, Selectivity::min));
        Some(ComputedJoin { rels, count, selectivity, is_whole, rows_per_key })
    }

    /// Where this side of an equality is unique, each row of the other has one match at most.
    fn most_selectivity(&self, split: &Split, rels: [Rel; 2], side: usize) -> Option<Selectivity> {
        let is_equality =
            matches!(split.test, Test::Sets(..)) && split.operands.iter().all(|it| it.element_type().is_none());
        (is_equality && Statistics::of(self.query(), split.operands[side], None).is_unique())
            .then(|| Selectivity::new(1.0 / self.scans.rows(rels[side]).value))
    }

    /// Picks as many rows as the `operands` may be run on, in a join whose larger side has `max_rows`.
    fn pick(&self, rel: Rel, operands: impl Iterator<Item = Expr> + Clone, max_rows: f64) -> Option<Picked> {
        let computed = operands.clone().filter(|operand| operand.as_column().is_none());
        let mut wanted = computed
            .map(|operand| rows_to_compute(self.scans.context.budget(), operand, max_rows))
            .fold(MAX_ROWS, usize::min);
        let (source, mut rows, population): (_, Vec<u32>, _) =
            match self.scans.constant_relation(rel).filter(|_| rel.is_unfiltered()) {
                Some(constant_relation) => {
                    let count = constant_relation.rows();
                    (Source::List(constant_relation), (0..count as u32).collect(), count as f64)
                }
                None => {
                    let read = operands.map(Expr::columns).collect::<Option<Vec<_>>>()?.concat();
                    if rel.is_left_alone() {
                        return None;
                    }
                    let sample = row_sample(&self.scans, rel, &read, Want::All)?;
                    let data: Vec<_> =
                        read.iter().map(|&column| Some(sample.column(column)?.data)).collect::<Option<_>>()?;
                    let width: usize = data
                        .iter()
                        .map(|data| data.dictionary.size_in_bytes() / data.dictionary.entries().max(1))
                        .sum();
                    wanted = wanted.min(MAX_BYTES / width.max(1));
                    let (rows, population) = (sample.first_rows(usize::MAX).0, sample.population);
                    (Source::Sample(sample), rows, population)
                }
            };
        // Tables of one size store their rows in the same random order, which would make rows at the same position meet.
        fastrand::Rng::with_seed(rel.id().into()).shuffle(&mut rows);
        rows.truncate(wanted);
        let is_whole = rows.len() as f64 >= population;
        let population = population.max(rows.len() as f64);
        (!rows.is_empty()).then_some(Picked { source, rows, population, is_whole })
    }
}

impl Picked {
    /// Sorted in `order`, if there is one.
    fn values_of(&self, sampler: &Sampler, operand: Expr, order: Option<Order>) -> Option<SampledColumn> {
        let is_in_order = |column: &Column| order.is_none() || order == Order::of(column.type_oid, column.collation);
        let values = match operand.as_column().filter(is_in_order) {
            Some(column) => self.column(column)?,
            None => {
                let length = *self.rows.iter().max()? as usize + 1;
                compute(
                    sampler.scans.context.budget(),
                    operand,
                    |column| self.column(column),
                    (&self.rows, length),
                    order,
                )?
            }
        };
        let wide =
            values.data.too_wide().map_or(0, |wide| self.rows.iter().filter(|&&row| wide.get(row as usize)).count());
        (wide as f64 <= MAX_WIDE_FRACTION * self.rows.len() as f64).then_some(values)
    }

    fn column(&self, column: Column) -> Option<SampledColumn> {
        match &self.source {
            Source::Sample(sample) => sample.column(column),
            Source::List(constant_relation) => {
                let constants = constant_relation.column(column.number)?;
                let value =
                    |row: usize| if let ExprKind::Constant(value) = constants.get(row)?.kind() { value } else { None };
                column_of(
                    column.type_oid,
                    constant_relation.rows(),
                    Order::of(column.type_oid, column.collation),
                    value,
                )
            }
        }
    }
}

impl Split {
    fn of(clause: Expr, rels: [Rel; 2]) -> Option<Self> {
        let (ExprKind::Operator { operator, collation, left, right }
        | ExprKind::Quantified { operator, collation, left, array: right, any: true }) = clause.kind()
        else {
            return None;
        };
        let operands = [left, right].map(Expr::uncast);
        let hashers = || {
            let hasher = |operand: Expr| KeyHasher::of(operand.element_type().unwrap_or(operand.type_oid()), collation);
            Some([hasher(operands[0])?, hasher(operands[1])?]).filter(|[first, second]| first.agrees_with(*second))
        };
        let is_equality =
            |[first, _]: &[KeyHasher; 2]| operands[0].element_type().is_none() && first.serves(operator, collation);
        let test = match (clause.as_array_test(), hashers().filter(is_equality)) {
            (Some(test), _) => Test::Sets(test, hashers()?),
            (None, Some(hashers)) => Test::Sets(SetTest::Overlaps, hashers),
            (None, None) if matches!(clause.kind(), ExprKind::Quantified { .. }) => return None,
            (None, None) => {
                let [first, second] = operands.map(|operand| Order::of(operand.type_oid(), collation));
                let orders = Some([first?, second?]).filter(|[first, second]| first.sorts_like(*second))?;
                let is_plain = |found: &(_, _, _)| (found.1, found.2) == (orders[0].input_type, orders[1].input_type);
                Test::Ranks(orders[0].comparison(operator).filter(is_plain)?.0, orders)
            }
        };
        let split = Self { operands, test };
        match operands.map(Expr::only_relation) {
            ids if ids == rels.map(|rel| Some(rel.id())) => Some(split),
            [first, second] if [second, first] == rels.map(|rel| Some(rel.id())) => Some(split.turned()),
            _ => None,
        }
    }

    fn turned(self) -> Self {
        let test = match self.test {
            Test::Sets(SetTest::Overlaps, [a, b]) => Test::Sets(SetTest::Overlaps, [b, a]),
            Test::Sets(SetTest::Contains(side), [a, b]) => Test::Sets(SetTest::Contains(1 - side), [b, a]),
            Test::Ranks(comparison, [a, b]) => Test::Ranks(comparison.commuted(), [b, a]),
        };
        Self { operands: [self.operands[1], self.operands[0]], test }
    }

    fn order(&self, side: usize) -> Option<Order> {
        if let Test::Ranks(_, orders) = self.test { Some(orders[side]) } else { None }
    }

    /// Call inside a shield.
    fn on(&self, columns: &[SampledColumn; 2], sides: &[Picked; 2]) -> Option<PairTest> {
        let rows = |side: usize| sides[side].rows.iter().map(|&row| row as usize);
        match self.test {
            Test::Sets(test, hashers) => {
                let sets = |side: usize| {
                    let is_array = self.operands[side].element_type().is_some();
                    let hashes = |value: Value| {
                        let elements =
                            if is_array { value.array_elements().unwrap_or_default() } else { vec![Some(value)] };
                        let mut hashes: Vec<u64> =
                            elements.into_iter().flatten().map(|it| hashers[side].hash(it.without_domain())).collect();
                        hashes.sort_unstable();
                        hashes.dedup();
                        hashes
                    };
                    rows(side).map(|row| columns[side].value_in(row).map_or_else(Vec::new, hashes)).collect()
                };
                Some(PairTest::Sets([0, 1].map(sets), test))
            }
            Test::Ranks(comparison, orders) => {
                // The entries of the shorter dictionary are placed among those of the other, which get the odd ranks.
                let short = usize::from(columns[1].data.dictionary.entries() < columns[0].data.dictionary.entries());
                let comparator = orders[0].comparator(orders[1 - short].input_type, orders[short].input_type)?;
                let entries = (0..columns[short].data.dictionary.entries())
                    .map(|entry| (columns[short].value(entry), &comparator));
                let places = columns[1 - short].entries_equal_to(entries);
                let rank = |side: usize, entry: usize| match side == short {
                    true => 2 * places[entry].start + usize::from(!places[entry].is_empty()),
                    false => 2 * entry + 1,
                };
                let ranks =
                    |side: usize| rows(side).map(|row| Some(rank(side, columns[side].entry(row)?) as u32)).collect();
                Some(PairTest::Ranks([0, 1].map(ranks), comparison))
            }
        }
    }
}
