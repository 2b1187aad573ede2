//! Runs filters on rows as they lie in the table. Such rows are a sample, so the same rules hold for what may be read and run.

use crate::estimate::context::Context;
use crate::pg::access::Row;
use crate::pg::nodes::{Column, Evaluator, Expr, Layout};
use crate::pg::planning::{Clause, Rel};
use crate::summary;
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};

pub struct RowFilter {
    rel: Rel,
    judged: Vec<(Expr, Vec<Column>)>,
    unjudged: Vec<Clause>,
}

/// Use it only inside [`Evaluator::shielded`].
pub struct ReadyFilter(Vec<Test>);

struct Test {
    evaluator: Evaluator,
    /// Each with room for its value.
    columns: Vec<(Column, Layout, Vec<u8>)>,
}

impl RowFilter {
    /// For any rows of the table.
    pub fn new(context: &Context, rel: Rel, filters: impl IntoIterator<Item = Clause>) -> Self {
        Self::with_access(rel, filters, |columns| may_draw(context, rel, columns))
    }

    /// For the rows of a key range that the user may count. All of those are visible to it.
    pub fn for_range(context: &Context, rel: Rel, filters: impl IntoIterator<Item = Clause>) -> Self {
        Self::with_access(rel, filters, |columns| may_draw_from_range(context, rel, columns))
    }

    fn with_access(rel: Rel, filters: impl IntoIterator<Item = Clause>, may_read: impl Fn(&[Column]) -> bool) -> Self {
        let (mut judged, mut unjudged) = (Vec::new(), Vec::new());
        for filter in filters {
            let columns = filter.expr.columns().filter(|columns| !columns.is_empty());
            match columns.filter(|columns| filter.expr.can_run_at_plan_time() && may_read(columns)) {
                Some(columns) => judged.push((filter.expr, columns)),
                None => unjudged.push(filter),
            }
        }
        Self { rel, judged, unjudged }
    }

    pub fn judges_any(&self) -> bool {
        !self.judged.is_empty()
    }

    /// The filters that cannot be run.
    pub fn unjudged(&self) -> &[Clause] {
        &self.unjudged
    }

    /// Postgres's estimate for those.
    pub fn unjudged_share(&self) -> Estimate {
        if self.unjudged.is_empty() {
            return Estimate::proven(Selectivity::ALL);
        }
        let share = self.rel.query.stock_selectivity(self.rel, self.unjudged.iter().copied());
        Estimate::new(share, Uncertainty::INDEPENDENCE, Method::Default)
    }

    pub fn prepare(&self) -> ReadyFilter {
        let test = |(filter, columns): &(_, Vec<Column>)| Test {
            evaluator: Evaluator::new(*filter, columns),
            columns: columns.iter().map(|&column| (column, Layout::of(column.type_oid), Vec::new())).collect(),
        };
        ReadyFilter(self.judged.iter().map(test).collect())
    }
}

impl ReadyFilter {
    pub fn passes_all_rows(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if that hangs on a value that is too wide to run a filter on.
    pub fn passes(&mut self, row: &Row) -> Option<bool> {
        for Test { evaluator, columns } in &mut self.0 {
            for (position, (column, layout, bytes)) in columns.iter_mut().enumerate() {
                let value = row.get(column.number, *layout);
                if value.is_some_and(|value| !layout.store(value, bytes)) {
                    return None;
                }
                evaluator.set(position, value.map(|_| layout.load(bytes)));
            }
            if !evaluator.passes() {
                return Some(false);
            }
        }
        Some(true)
    }
}

/// Whether the values of these columns may be read from the table's rows.
pub fn may_draw(context: &Context, rel: Rel, columns: &[Column]) -> bool {
    rel.may_read(columns.iter().copied()) && may_be_sampled(context, rel, columns)
}

/// The same of the rows in a key range that the user may count.
pub fn may_draw_from_range(context: &Context, rel: Rel, columns: &[Column]) -> bool {
    rel.may_read_visible(columns.iter().copied()) && may_be_sampled(context, rel, columns)
}

fn may_be_sampled(context: &Context, rel: Rel, columns: &[Column]) -> bool {
    context.settings().uses_samples
        && rel.table().is_some_and(|table| summary::may_sample(table, columns.iter().map(|column| column.number)))
}
