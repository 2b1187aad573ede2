//! Runs filters on rows as they lie in the table. Such rows are a sample, so the same rules hold for what may be read and run.

use super::{Budget, Countable, HeapRow, Readable, Stored};
use crate::pg::nodes::{Column, Evaluator, Expr};
use crate::pg::planning::{Clause, Rel};

pub struct RowFilter {
    judged: Vec<(Expr, Readable)>,
    unjudged: Vec<Clause>,
}

/// Use it only inside [`Evaluator::shielded`].
pub struct ReadyFilter<'a>(Vec<Test<'a>>);

struct Test<'a> {
    evaluator: Evaluator,
    columns: &'a Readable,
    /// Each column's value is copied into one of these.
    buffers: Vec<Vec<u8>>,
}

impl RowFilter {
    /// A filter for any rows of the table.
    pub fn new(budget: &Budget, rel: Rel, filters: impl IntoIterator<Item = Clause>) -> Self {
        Self::with_access((budget, rel), filters, |columns| Readable::in_any_row(rel, columns))
    }

    /// A filter for the rows of a key range that the role may count.
    pub fn for_range(budget: &Budget, range: Countable, filters: impl IntoIterator<Item = Clause>) -> Self {
        Self::with_access((budget, range.index().rel), filters, |columns| Readable::in_range(range, columns))
    }

    fn with_access(
        (budget, rel): (&Budget, Rel),
        filters: impl IntoIterator<Item = Clause>,
        authorize: impl Fn(&[Column]) -> Option<Readable>,
    ) -> Self {
        let (mut judged, mut unjudged) = (Vec::new(), Vec::new());
        for filter in filters {
            let may_run = || filter.expr.can_run_at_plan_time() && budget.can_run(rel, filter.expr);
            let columns = filter.expr.columns().filter(|columns| !columns.is_empty() && may_run());
            match columns.and_then(|columns| authorize(&columns)) {
                Some(columns) => judged.push((filter.expr, columns)),
                None => unjudged.push(filter),
            }
        }
        Self { judged, unjudged }
    }

    pub fn judges_any(&self) -> bool {
        !self.judged.is_empty()
    }

    /// The filters that cannot be run.
    pub fn unjudged(&self) -> &[Clause] {
        &self.unjudged
    }

    pub fn prepare(&self) -> ReadyFilter<'_> {
        let tests = self.judged.iter().map(|(filter, columns)| {
            let read = columns.columns();
            Test { evaluator: Evaluator::new(*filter, read), columns, buffers: vec![Vec::new(); read.len()] }
        });
        ReadyFilter(tests.collect())
    }
}

impl ReadyFilter<'_> {
    pub fn passes_all_rows(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if that hangs on a value that is too wide to run a filter on.
    pub fn passes(&mut self, row: HeapRow) -> Option<bool> {
        for Test { evaluator, columns, buffers } in &mut self.0 {
            for (position, bytes) in buffers.iter_mut().enumerate() {
                match columns.value(row, position, bytes) {
                    Stored::Null => evaluator.set(position, None),
                    Stored::Value(value) => evaluator.set(position, Some(value)),
                    Stored::TooWide => return None,
                }
            }
            if !evaluator.passes() {
                return Some(false);
            }
        }
        Some(true)
    }
}
