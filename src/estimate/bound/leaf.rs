//! The ways to reach the rows of one table or partition, and how many each can lead to.

use super::BoundedScan;
use super::probe::{self, KeyCount, Refusal};
use crate::estimate::context::Context;
use crate::evidence::index::{Condition, ConditionSet, IndexAccess, Test};
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Index, Rel, Statistics};
use crate::summary::Change;
use once_cell::unsync::OnceCell;
use rowcast_core::Selectivity;
use rowcast_core::effort::{self, MAX_ENTRIES};
use std::rc::Rc;

/// Each arm of an OR takes a descent of its own.
const MAX_ARMS: usize = 4;

pub(super) struct Leaf {
    pub rel: Rel,
    conditions: Rc<[Condition]>,
    choices: Vec<Choice>,
    /// See [`effort::is_tiny_partition`].
    is_tiny_partition: bool,
}

/// A way to find rows by the table's own filters.
struct Choice {
    source: Source,
    served: ConditionSet,
    stock_rows: OnceCell<f64>,
    /// `None` until the index has been asked.
    count: Option<Result<KeyCount, Refusal>>,
}

enum Source {
    Index(Rc<IndexAccess>),
    /// There is one access for each arm of an OR.
    Arms(Vec<Rc<IndexAccess>>),
}

/// The most rows that a way leads to, for each row of the relations before it.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub rows: f64,
    /// Set if `rows` is only Postgres's estimate so far, for the choice at this position.
    pub unproven: Option<usize>,
}

impl Choice {
    /// The selectivity that Postgres expects of what a partial index's predicate adds to the served conditions.
    fn narrowing(&self) -> Selectivity {
        match &self.source {
            Source::Index(key) if key.index.is_partial() => key
                .index
                .rel
                .query
                .stock_selectivity(key.index.rel, key.rest_of_predicate().into_iter().map(Into::into)),
            Source::Index(_) | Source::Arms(_) => Selectivity::ALL,
        }
    }

    fn used(&self) -> ConditionSet {
        match &self.source {
            Source::Index(key) => key.used,
            Source::Arms(_) => self.served,
        }
    }
}

impl Offer {
    pub fn proven(rows: f64) -> Self {
        Self { rows, unproven: None }
    }
}

impl Leaf {
    /// `None` if it has too many filters, or a hypothetical index, whose worth only the best estimates can show.
    /// It is one of this many `partitions`, counted before pruning.
    pub fn new(context: &Context, rel: Rel, partitions: usize) -> Option<Self> {
        if rel.indexes().any(Index::is_hypothetical) {
            return None;
        }
        let filters = Some(rel.filters()).filter(|filters| filters.len() <= ConditionSet::CAPACITY)?;
        let conditions: Rc<[_]> = filters
            .into_iter()
            .filter(|filter| !filter.is_redundant())
            .map(|filter| Condition::of(context.likely().whole_form_of(rel.query, filter)))
            .collect();
        let mut choices = Vec::new();
        if !conditions.is_empty() {
            let choice = |source, served| Choice { source, served, stock_rows: OnceCell::new(), count: None };
            for key in IndexAccess::narrowing(rel, &conditions, &[]) {
                let served = key.served;
                choices.push(choice(Source::Index(Rc::new(key)), served));
            }
            for (position, condition) in conditions.iter().enumerate() {
                let mut served = ConditionSet::default();
                served.insert(position);
                choices.extend(arms_of(rel, condition).map(|arms| choice(Source::Arms(arms), served)));
            }
        }
        Some(Self { rel, conditions, choices, is_tiny_partition: effort::is_tiny_partition(rel.tuples(), partitions) })
    }

    /// Whether a unique key leads to at most one row. It takes no page and no statistics to know that.
    pub fn has_one_row(&self, joined: &[Expr]) -> bool {
        self.unique_lookup().is_some() || self.joined_keys(joined).any(|key| key.is_unique_lookup())
    }

    pub fn best_offer(&self, joined: &[Expr]) -> Option<Offer> {
        let own =
            self.choices.iter().enumerate().filter_map(|(position, choice)| match (&choice.count, &choice.source) {
                (Some(Ok(count)), _) => Some(Offer::proven(count.rows.len() as f64)),
                (None, Source::Index(key)) if key.is_unique() => self.offer_unless_overestimated(choice, key.ranges),
                (None, _) => Some(Offer { rows: self.stock_rows(choice), unproven: Some(position) }),
                (Some(Err(Refusal::CannotAsk)), Source::Index(key)) => {
                    let most = self.max_rows_by_statistics(key).filter(|&rows| rows <= effort::MAX_UNCOUNTED_ROWS)?;
                    self.offer_unless_overestimated(choice, most)
                }
                (Some(Err(_)), _) => None,
            });
        let by_join = self.joined_keys(joined).filter_map(|key| self.max_rows_by_statistics(&key));
        let is_tiny = self.rel.tuples() <= MAX_ENTRIES as f64;
        let by_reading_whole = joined.iter().filter(|_| is_tiny).filter_map(|&expr| self.greatest_fan_out(expr));
        let by_hash = self.conditions.iter().filter_map(|condition| self.max_rows_by_hash(condition));
        let by_statistics = by_join.chain(by_reading_whole).chain(by_hash);
        let whole = self.is_tiny_partition.then(|| self.rel.tuples());
        own.chain(by_statistics.chain(whole).map(Offer::proven)).min_by(|a, b| a.rows.total_cmp(&b.rows))
    }

    pub fn is_unfiltered(&self) -> bool {
        self.conditions.is_empty()
    }

    /// An index whose scan stops after `limit` rows in the wanted order, and reads next to no others. It serves all filters that
    /// matter, and Postgres rightly takes its range for wide, so that it will not sort instead.
    pub fn index_ending_at(&self, limit: f64) -> Option<Index> {
        self.choices.iter().find_map(|choice| match (&choice.source, &choice.count) {
            (Source::Index(key), Some(Err(Refusal::TooManyEntries(Some(entries))))) => {
                let is_scanned = key.index.gives_wanted_order()
                    && self.leaves_little_to_filter(key.served)
                    && effort::is_scanned_in_order(*entries, self.stock_rows(choice), limit);
                is_scanned.then_some(key.index)
            }
            _ => None,
        })
    }

    /// Whether the filters besides the `served` ones pass nearly all rows, as `deleted_at IS NULL` does, and no index serves
    /// them. Should they pass few rows of this range, any other plan would have to read all of it too.
    fn leaves_little_to_filter(&self, served: ConditionSet) -> bool {
        let others = || self.conditions.iter().enumerate().filter(move |(position, _)| !served.contains(*position));
        let is_indexed =
            |position| self.choices.iter().any(|choice| choice.served.union(choice.used()).contains(position));
        let selectivity =
            || self.rel.query.stock_selectivity(self.rel, others().map(|(_, condition)| condition.clause));
        others().next().is_none()
            || !others().any(|(position, _)| is_indexed(position)) && effort::passes_nearly_all(selectivity().get())
    }

    /// Asks the index of the choice at this position.
    pub fn prove(&mut self, context: &Context, position: usize) {
        let choice = &self.choices[position];
        let mut count = KeyCount {
            indexes: Vec::new(),
            scan: None,
            served: choice.served,
            used: choice.used(),
            rows: Vec::new(),
            narrowing: choice.narrowing(),
            stock_rows: self.stock_rows(choice),
        };
        let mut add = |key: &Rc<IndexAccess>| {
            count.indexes.push(key.index);
            probe::add_rows(context, key, &mut count.rows).map(|scan| count.scan = Some(scan))
        };
        let outcome = match &choice.source {
            Source::Index(key) => add(key),
            Source::Arms(arms) => arms.iter().try_for_each(add),
        };
        if count.indexes.len() > 1 {
            count.rows.sort_unstable();
            count.rows.dedup();
        }
        // Only single indexes are costed by their counts, so an OR that Postgres takes for large would not be used.
        let is_passed_over = count.indexes.len() > 1 && count.stock_rows > MAX_ENTRIES as f64;
        self.choices[position].count =
            Some(if is_passed_over { Err(Refusal::TooManyEntries(None)) } else { outcome.map(|()| count) });
    }

    /// Counts each index that Postgres might prefer to the one with the `driving_rows`. False if one is not small.
    pub fn rule_out_rivals(&mut self, context: &Context, driving_rows: f64) -> bool {
        for position in 0..self.choices.len() {
            let choice = &self.choices[position];
            let is_small = |choice: &Choice| match (&choice.count, &choice.source) {
                (_, Source::Index(key)) if key.is_unique() => true,
                (count, _) => matches!(count, Some(Ok(_))),
            };
            let is_settled = self.choices.iter().any(|other| is_small(other) && choice.served.includes(other.served));
            if is_settled || !effort::is_rival(self.stock_rows(choice), driving_rows) {
                continue;
            }
            if choice.count.is_none() {
                self.prove(context, position);
            }
            if matches!(self.choices[position].count, Some(Err(Refusal::TooManyEntries(_)))) {
                return false;
            }
        }
        !self.has_uncountable_rival(driving_rows)
    }

    /// `None` if Postgres is likely to read all of it, in which case its filters get the sample, unless an index has
    /// counted them all.
    pub fn into_scan(self, loops: f64, joined: &[Expr]) -> Option<BoundedScan> {
        let (unique_lookup, unbounded_lookups) = (self.unique_lookup(), self.unbounded_lookups(loops, joined));
        let mut counts: Vec<KeyCount> = self.choices.into_iter().filter_map(|choice| choice.count?.ok()).collect();
        counts.sort_by_key(|count| count.rows.len());
        let selectivity = counts.first().map_or(0.0, |count| count.rows.len() as f64 / self.rel.tuples().max(1.0));
        let is_counted = |position| counts.iter().any(|count| count.served.contains(position));
        let needs_sample = unique_lookup.is_none()
            && !self.is_tiny_partition
            && !(0..self.conditions.len()).all(is_counted)
            && effort::is_read_whole(self.rel.size()?.pages, loops, selectivity);
        (!needs_sample).then_some(BoundedScan {
            rel: self.rel,
            conditions: self.conditions,
            unique_lookup,
            counts,
            unbounded_lookups,
        })
    }

    /// Postgres expects an average key in each index, and so may take one whose commonest key has thousands of rows.
    fn unbounded_lookups(&self, loops: f64, joined: &[Expr]) -> Vec<(Index, f64)> {
        let may_have_rivals =
            joined.len() + self.conditions.len() > 1 && effort::breaks_bound(loops, self.rel.tuples());
        let keys: Vec<IndexAccess> = if may_have_rivals { self.joined_keys(joined).collect() } else { Vec::new() };
        let with_rows = |key: &IndexAccess| Some((key.index, self.max_rows_by_statistics(key)?));
        let lookups = keys.iter().filter(|_| keys.len() > 1).filter_map(with_rows);
        lookups.filter(|&(_, rows)| effort::breaks_bound(loops, rows)).collect()
    }

    fn unique_lookup(&self) -> Option<Index> {
        self.choices.iter().find_map(|choice| match &choice.source {
            Source::Index(key) if key.is_unique_lookup() => Some(key.index),
            _ => None,
        })
    }

    fn joined_keys(&self, joined: &[Expr]) -> impl Iterator<Item = IndexAccess> {
        let accesses = (!joined.is_empty()).then(|| IndexAccess::narrowing(self.rel, &self.conditions, joined));
        accesses.into_iter().flatten().filter(|key| key.is_joined)
    }

    fn stock_rows(&self, choice: &Choice) -> f64 {
        *choice.stock_rows.get_or_init(|| {
            let of_key = self.rel.query.stock_selectivity(self.rel, choice.used().clauses(&self.conditions));
            self.rel.tuples() * (of_key * choice.narrowing()).get()
        })
    }

    /// Without a count to correct it, Postgres would not use an index that it takes for far less selective than it is.
    fn offer_unless_overestimated(&self, choice: &Choice, max_rows: f64) -> Option<Offer> {
        (self.stock_rows(choice) <= 2.0 * max_rows.max(1.0)).then_some(Offer::proven(max_rows))
    }

    /// Any one of the fixed columns limits the rows of each combination of values.
    fn max_rows_by_statistics(&self, key: &IndexAccess) -> Option<f64> {
        if key.is_unique() {
            return Some(key.ranges);
        }
        // NULL may be far more common than any value.
        let is_null = |expr: Expr| {
            self.conditions
                .iter()
                .any(|condition| matches!(condition.test, Test::IsNull) && condition.tested.equals(expr))
        };
        let fixed = key.index.key_expressions().take(key.fixed_columns).filter(|&expr| !is_null(expr));
        Some(key.ranges * fixed.filter_map(|expr| self.greatest_fan_out(expr)).reduce(f64::min)?)
    }

    /// A hash index cannot be counted, so it bounds only a key that is all but unique, such as a token.
    fn max_rows_by_hash(&self, condition: &Condition) -> Option<f64> {
        let Test::Compare { operator, .. } = condition.test else { return None };
        let mut hashed = self.rel.indexes().filter_map(|index| index.hashed_for(operator));
        let most = hashed.any(|key| key.equals(condition.tested)).then(|| self.greatest_fan_out(condition.tested))?;
        most.filter(|&rows| rows <= effort::NEGLIGIBLE_ENTRIES as f64)
    }

    /// `None` without statistics that still describe the table.
    fn greatest_fan_out(&self, expr: Expr) -> Option<f64> {
        let statistics = Some(Statistics::of(self.rel.query, expr, Some(self.rel))).filter(Statistics::exist)?;
        let change = Change::since_statistics(self.rel.table()?, self.rel.size()?)?;
        let with_value = self.rel.tuples() * (1.0 - statistics.null_fraction());
        let top_rows = statistics.top_frequency().map(|selectivity| selectivity * self.rel.tuples());
        (!change.is_drastic()).then(|| effort::greatest_fan_out(with_value, statistics.distinct(), top_rows))
    }

    /// Whether a filter that looks as selective may be served by an index that cannot be counted, such as a GIN.
    fn has_uncountable_rival(&self, driving_rows: f64) -> bool {
        let is_rival = |(position, condition): (usize, &Condition)| {
            let stock_rows =
                || self.rel.tuples() * self.rel.query.stock_selectivity(self.rel, [condition.clause]).get();
            if self.choices.iter().any(|choice| choice.used().contains(position))
                || self.max_rows_by_hash(condition).is_some()
                || !effort::is_rival(stock_rows(), driving_rows)
            {
                return false;
            }
            let read = condition.clause.expr.columns().unwrap_or_default();
            let reads_any = |key: Expr| key.columns().into_iter().flatten().any(|column| read.contains(&column));
            // A B-tree is of little use without its first column.
            let useful_keys =
                |index: Index| index.key_expressions().take(if index.is_btree() { 1 } else { usize::MAX });
            self.rel.indexes().flat_map(useful_keys).any(reads_any)
        };
        self.conditions.iter().enumerate().any(is_rival)
    }
}

/// The index of each arm of an OR, if one serves all conditions of each.
fn arms_of(rel: Rel, condition: &Condition) -> Option<Vec<Rc<IndexAccess>>> {
    let (Test::Compound, ExprKind::Or(arms)) = (condition.test, condition.tested.kind()) else { return None };
    let serve = |arm: Expr| {
        let tests = if let ExprKind::And(tests) = arm.kind() { tests } else { vec![arm] };
        let conditions: Rc<[_]> =
            tests.iter().take(ConditionSet::CAPACITY).map(|&test| Condition::of(test.into())).collect();
        IndexAccess::narrowing(rel, &conditions, &[]).find(|key| key.served.count() == tests.len()).map(Rc::new)
    };
    (arms.len() <= MAX_ARMS).then(|| arms.into_iter().map(serve).collect())?
}
