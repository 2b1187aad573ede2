//! What could narrow a wide interval. Advice names only what is not there yet.

use crate::estimate::level::Level;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{JoinStep, Rel};

#[derive(Clone, Default, PartialEq)]
pub struct Remedies {
    /// The columns on which an index would let rows be drawn or followed.
    pub unindexed: Vec<String>,
    /// Some table's sample is not the whole table.
    pub has_partial_sample: bool,
}

impl Remedies {
    /// Rows are drawn from one index, so a scan that has any on a filtered column needs no other.
    pub fn of_scan(level: &Level, rel: Rel) -> Self {
        let scan = level.scans.known_scan(rel.id());
        let has_partial_sample = scan.is_some_and(|scan| scan.sample.as_ref().is_ok_and(|sample| !sample.is_whole()));
        let compared = rel.filters().into_iter().filter(|filter| filter.expr.is_plain_comparison());
        let columns: Vec<Expr> = compared.flat_map(|filter| column_operands(filter.expr)).collect();
        let mut remedies = Self { unindexed: Vec::new(), has_partial_sample };
        if has_partial_sample && !rel.is_parent() && !columns.iter().any(|&column| leads_an_index(rel, column)) {
            remedies.add(columns.iter().map(|column| column.to_sql(rel.query)));
        }
        remedies
    }

    /// `sides` are those of the step's two inputs.
    pub fn of_join(level: &Level, step: JoinStep, sides: impl Iterator<Item = Self>) -> Self {
        let mut remedies = Self::default();
        for side in sides {
            remedies.add(side.unindexed.into_iter());
            remedies.has_partial_sample |= side.has_partial_sample;
        }
        let lacks_index = |key: &Expr| {
            let rel = key.only_relation().and_then(|id| level.query.rel(id)).filter(|rel| !rel.is_parent());
            rel.is_some_and(|rel| Self::of_scan(level, rel).has_partial_sample && !leads_an_index(rel, *key))
        };
        let keys = step.clauses().all().into_iter().filter(|clause| clause.class().is_some());
        remedies
            .add(keys.flat_map(|key| column_operands(key.expr)).filter(lacks_index).map(|key| key.to_sql(level.query)));
        remedies
    }

    fn add(&mut self, columns: impl Iterator<Item = String>) {
        for column in columns {
            if !self.unindexed.contains(&column) {
                self.unindexed.push(column);
            }
        }
    }
}

pub fn leads_an_index(rel: Rel, expr: Expr) -> bool {
    rel.indexes()
        .any(|index| index.btree_columns().next().is_some_and(|first| first.expr.uncast().equals(expr.uncast())))
}

fn column_operands(clause: Expr) -> Vec<Expr> {
    let ExprKind::Operator { left, right, .. } = clause.kind() else { return Vec::new() };
    [left, right].into_iter().filter(|side| side.as_column().is_some()).map(Expr::uncast).collect()
}
