//! What a query level could cost at the bad end of its intervals, and so how much evidence it can pay for.
//!
//! It goes by counted key ranges and the upper ends of rough estimates, never by Postgres's own cost, whose worst plans look cheap
//! to it. The level is taken to start from its cheapest relation, and to read each other one whole or by look-ups, whichever is less.
//!
//! ```text
//! an index holds 2,500 rows, and each has one customer                    600 units: 30 to spend, besides the base
//! the same under LIMIT 5, where at least 500 of them are sure to pass     6 units: nothing to spend on rows of the heap
//! ```

use crate::work::Work;

/// Work is measured in microseconds, and budgets in the planner's units, of which `cpu_tuple_cost` is 0.01 by default.
const MICROSECONDS_PER_UNIT: f64 = 10.0;
/// The part of the stakes that evidence may cost.
pub const FRACTION: f64 = 0.05;
/// A relation gets this whatever the stakes. It is about what Postgres takes to plan one, and pays for a few dozen drawn rows.
pub const BASE_GRANT: f64 = 12.0;
/// Only this many relations of a statement get that, so that hundreds of small branches do not add up.
pub const MAX_BASE_GRANTS: usize = 6;
/// Joins of three tables or more go on for this much beyond the budget. A small join's first few can correct it twentyfold.
pub const MAX_OVERDRAFT: f64 = 50.0;
/// The keys that a join meets may have this many times the mean number of matches.
const SKEW: f64 = 2.0;
/// A LIMIT spares the count of all rows if it needs no more than this fraction of those that are sure to be there.
const MAX_DENSE_FRACTION: f64 = 0.25;

/// What evidence costs, in the planner's units. Each was measured on cached tables.
pub mod prices {
    /// It includes the descent or the tests that lead to the page.
    pub const BUFFER: f64 = 0.15;
    /// One call of an expression of up to ten plain operators.
    pub const CALL: f64 = 0.025;
    pub const JOINED_ROW: f64 = 0.001;
    /// Some 32 pages are read, and their rows encoded.
    pub const PLAN_TIME_SAMPLE: f64 = 10.0;
    pub const EXTRA_SCAN: f64 = 1.0;
}

/// What is roughly known of one relation.
#[derive(Clone, Copy, Debug)]
pub struct Input {
    pub table_rows: f64,
    /// The entries of its narrowest index range, if it has one.
    pub entries: Option<f64>,
    /// The rows that pass its filters, at least and at most.
    pub min_rows: f64,
    pub max_rows: f64,
    /// Its rows that statistics and samples do not know, any of which a join may meet.
    pub new_rows: f64,
    /// The planner's cost of its filters for one row.
    pub filter_cost: f64,
    /// The entries of a scan that gives the order of the level's LIMIT, if there is one.
    pub ordered_entries: Option<f64>,
}

/// A join key by which the rows of one input lead to those of another. Both are given by their positions.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub from: usize,
    pub to: usize,
    /// The mean rows for one value of the key.
    pub fanout: f64,
    /// An index finds those.
    pub has_lookup: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stakes {
    /// The cost of all its rows.
    pub cost: f64,
    /// Set if the rows for a LIMIT are so dense that it costs only this, unless they all lie far along the scan.
    pub early_cost: Option<f64>,
}

impl Stakes {
    /// `wanted` are the rows at which a LIMIT or an `EXISTS` may stop the level.
    pub fn of(inputs: &[Input], links: &[Link], wanted: Option<f64>) -> Self {
        let order = |a: &usize, b: &usize| inputs[*a].scan().total.total_cmp(&inputs[*b].scan().total);
        // A tiny table is cheap to read, but a good start only if it narrows the others.
        let narrowest = |a: &usize, b: &usize| inputs[*a].selectivity().total_cmp(&inputs[*b].selectivity());
        let drivers = [(0..inputs.len()).min_by(order), (0..inputs.len()).min_by(narrowest)];
        let whole =
            drivers.into_iter().flatten().map(|at| joined(inputs, links, at, inputs[at].scan()).total).reduce(f64::min);
        let stopped = |(at, input): (usize, &Input)| {
            let others = inputs.iter().enumerate().filter(|(other, _)| *other != at);
            let kept_by = |(other, it): (usize, &Input)| {
                let fanouts = links.iter().filter(|link| link.to == other).map(|link| link.fanout);
                (fanouts.fold(it.table_rows, f64::min) * it.min_rows / it.table_rows.max(1.0)).min(1.0)
            };
            let kept: f64 = others.map(kept_by).product();
            let fraction = Some(wanted? / (input.min_rows * kept)).filter(|&it| it <= MAX_DENSE_FRACTION)?;
            let walk = joined(inputs, links, at, input.through_index(input.ordered_entries?));
            Some(fraction * walk.total)
        };
        let (whole, stopped) = (whole.unwrap_or(0.0), inputs.iter().enumerate().filter_map(stopped).reduce(f64::min));
        let stopped = stopped.filter(|&stopped| stopped < whole);
        Self { cost: whole / MICROSECONDS_PER_UNIT, early_cost: stopped.map(|work| work / MICROSECONDS_PER_UNIT) }
    }

    /// The stakes of fetching so many `rows`.
    pub fn of_rows(rows: f64) -> Self {
        Self { cost: Work::of_index_scan(rows, rows).total / MICROSECONDS_PER_UNIT, early_cost: None }
    }

    /// Whether so many `rows` could be read, in the cheapest way, for no more than this.
    pub fn covers_rows(self, rows: f64) -> bool {
        Work::of_sequential_scan(rows, rows).total / MICROSECONDS_PER_UNIT <= self.cost
    }

    pub fn times(self, factor: f64) -> Self {
        Self { cost: factor * self.cost, early_cost: self.early_cost.map(|cost| factor * cost) }
    }
}

impl Input {
    fn scan(&self) -> Work {
        let whole = self.filtered(Work::of_sequential_scan(self.table_rows, self.max_rows), self.table_rows);
        self.entries.map(|entries| self.through_index(entries)).filter(|it| it.total < whole.total).unwrap_or(whole)
    }

    fn through_index(&self, entries: f64) -> Work {
        self.filtered(Work::of_index_scan(entries, self.max_rows), entries)
    }

    fn filtered(&self, work: Work, tested_rows: f64) -> Work {
        Work { total: work.total + tested_rows * self.filter_cost * MICROSECONDS_PER_UNIT, ..work }
    }

    fn joined_to(&self, outer: Work, link: Link) -> Work {
        let matches = if link.fanout <= 1.0 { 1.0 } else { SKEW * link.fanout + self.new_rows / outer.rows.max(1.0) };
        // The filters may pass all of those that the outer rows lead to.
        let by_filters = outer.rows.max(self.max_rows) * SKEW.max(matches * self.selectivity());
        let rows = by_filters.min(outer.rows * matches.min(self.max_rows.max(1.0)));
        let lookup = self.filtered(Work::of_index_scan(matches, 0.0), matches);
        let (by_lookups, by_scan) =
            (Work::of_nested_loop(outer, lookup, false, rows), Work::of_join(outer, self.scan(), rows));
        if link.has_lookup && by_lookups.total < by_scan.total { by_lookups } else { by_scan }
    }

    fn selectivity(&self) -> f64 {
        (self.max_rows / self.table_rows.max(1.0)).min(1.0)
    }
}

/// Joins all others to the rows of the input at `first`, those that multiply them least coming first.
fn joined(inputs: &[Input], links: &[Link], first: usize, start: Work) -> Work {
    // Until a key leads to an input, each outer row meets all of its rows.
    let unlinked = |to: usize| Link { from: first, to, fanout: inputs[to].table_rows, has_lookup: false };
    let mut others: Vec<Link> = (0..inputs.len()).filter(|&at| at != first).map(unlinked).collect();
    let (mut outer, mut latest) = (start, first);
    loop {
        for link in links.iter().filter(|link| link.from == latest) {
            if let Some(way) = others.iter_mut().find(|way| way.to == link.to) {
                (way.fanout, way.has_lookup) = (way.fanout.min(link.fanout), way.has_lookup || link.has_lookup);
            }
        }
        let growth = |at: &usize| others[*at].fanout * inputs[others[*at].to].selectivity();
        let Some(next) = (0..others.len()).min_by(|a, b| growth(a).total_cmp(&growth(b))) else { return outer };
        let link = others.remove(next);
        (outer, latest) = (inputs[link.to].joined_to(outer, link), link.to);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CUSTOMERS: Input = Input {
        table_rows: 5e5,
        entries: None,
        min_rows: 5e5,
        max_rows: 5e5,
        new_rows: 0.0,
        filter_cost: 0.0,
        ordered_entries: None,
    };
    const ORDERS: Input = Input {
        table_rows: 5e6,
        entries: Some(2500.0),
        min_rows: 500.0,
        max_rows: 2500.0,
        ordered_entries: Some(2500.0),
        ..CUSTOMERS
    };

    /// A foreign key, and the way back along it.
    fn foreign_key(from: usize, to: usize, fanout: f64, has_lookup: bool) -> [Link; 2] {
        [Link { from, to, fanout: 1.0, has_lookup: true }, Link { from: to, to: from, fanout, has_lookup }]
    }

    #[test]
    fn a_limit_lowers_the_stakes_only_if_its_rows_are_sure_to_be_found_soon() {
        let stakes = |orders, wanted| Stakes::of(&[orders, CUSTOMERS], &foreign_key(0, 1, 10.0, true), wanted);
        let cost = |orders, wanted| stakes(orders, wanted).early_cost.unwrap_or(stakes(orders, wanted).cost).round();
        assert_eq!([None, Some(5.0), Some(400.0)].map(|wanted| cost(ORDERS, wanted)), [600.0, 6.0, 600.0]);
        assert_eq!(cost(Input { min_rows: 0.0, ..ORDERS }, Some(5.0)), 600.0);
        assert_eq!(cost(Input { ordered_entries: None, ..ORDERS }, Some(5.0)), 600.0);
    }

    #[test]
    fn new_rows_and_a_missing_index_raise_the_stakes_of_a_join() {
        let few = Input { entries: Some(10.0), min_rows: 10.0, max_rows: 10.0, ..CUSTOMERS };
        let all = Input { entries: None, max_rows: 5e6, ..ORDERS };
        let [known, grown, unindexed] = [(all, true), (Input { new_rows: 1e5, ..all }, true), (all, false)]
            .map(|(orders, has_index)| Stakes::of(&[few, orders], &foreign_key(1, 0, 10.0, has_index), None).cost);
        assert!(known < 20.0 && grown > 4000.0 && unindexed > 5e4, "{known} {grown} {unindexed}");
    }

    #[test]
    fn each_table_of_a_chain_is_reached_by_the_key_that_leads_to_it() {
        let one = Input { entries: Some(1.0), min_rows: 1.0, max_rows: 1.0, ..CUSTOMERS };
        let all = Input { entries: None, max_rows: 5e6, ..ORDERS };
        let links = [foreign_key(1, 0, 10.0, true), foreign_key(2, 1, 30.0, true)].concat();
        let cost = Stakes::of(&[one, all, all], &links, None).cost;
        assert!((Stakes::of_rows(1200.0).cost..Stakes::of_rows(3600.0).cost).contains(&cost), "{cost}");
    }
}
