//! The circumstances in which a statement's plans have been compared. Outside them, they are compared again before it runs.
//!
//! ```text
//! Postgres's cost was 40 to 90, and is now 150       covered
//! it is now 3,000                                    another kind of value, so both plan
//! a table has gained 200 pages at once               perhaps a new tenant, so both plan
//! ```

use super::{StatementHistory, StockPlan, TableStamp};
use bytemuck::{Pod, Zeroable};

/// The classes of a split statement, and those of a split class. The fine ones tell most of a column's common values apart.
const CLASSES_PER_DOUBLING: [f32; 2] = [2.0, 64.0];
/// Fewer pages hold too few rows to make a quick plan slow.
const MIN_NEW_PAGES: f32 = 8.0;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Coverage {
    /// The least and the greatest of Postgres's costs, or 0.
    costs: [f32; 2],
    tables: TableStamp,
    /// The growth beyond [`MIN_NEW_PAGES`] that is taken for the usual one.
    usual_growth: f32,
}

impl Coverage {
    #[inline]
    pub fn has_cost(&self, cost: f32) -> bool {
        is_near(cost, cost.max(self.costs[0]).min(self.costs[1]))
    }

    #[inline]
    pub fn has_moved(&self, tables: TableStamp) -> bool {
        tables.counted_rows != self.tables.counted_rows || self.has_grown(tables)
    }

    /// Whether this cost and the covered ones are too far apart for one class of the coarse kind, or else of the fine one.
    pub fn would_span_classes(&self, cost: f32, is_fine: bool) -> bool {
        let max_factor = (1.0 / CLASSES_PER_DOUBLING[usize::from(is_fine)]).exp2();
        self.costs[1] > 0.0 && self.costs[1].max(cost) > max_factor * self.costs[0].min(cost)
    }

    /// Adds a plan that has turned out to be fine.
    pub fn extend(&mut self, stock: &StockPlan) {
        let is_empty = self.costs[1] == 0.0;
        // Tables that grow steadily would otherwise have every run compared.
        if !is_empty && self.has_grown(stock.tables) && stock.tables.counted_rows == self.tables.counted_rows {
            self.usual_growth = 2.0 * self.usual_growth + MIN_NEW_PAGES;
        }
        let least = if is_empty { stock.cost } else { self.costs[0].min(stock.cost) };
        (self.costs, self.tables) = ([least, self.costs[1].max(stock.cost)], stock.tables);
    }

    /// Call for a sampled run that needed no comparison. It balances the doubling at one comparison in about a hundred runs.
    pub fn tighten(&mut self) {
        self.usual_growth = (0.9 * self.usual_growth).floor();
    }

    fn has_grown(&self, tables: TableStamp) -> bool {
        (tables.new_pages - self.tables.new_pages).abs() > MIN_NEW_PAGES + self.usual_growth
    }
}

/// Whether two of Postgres's costs are for the same kind of values.
#[inline]
pub(super) fn is_near(a: f32, b: f32) -> bool {
    const MAX_FACTOR: f32 = 2.0;
    a.max(b) <= MAX_FACTOR * a.min(b)
}

/// Finds the history that decides for values with this cost, and its number. `history_of` gives that of any number.
pub fn class_of(
    statement: u32,
    stock_cost: f32,
    mut history_of: impl FnMut(u32) -> StatementHistory,
) -> (u32, StatementHistory) {
    CLASSES_PER_DOUBLING.into_iter().fold((statement, history_of(statement)), |(number, history), classes| {
        let class = (number ^ (classes * stock_cost.log2()) as u32).wrapping_add(1).wrapping_mul(0x9E37_79B9);
        if history.is_split() { (class, history_of(class)) } else { (number, history) }
    })
}
