//! Formulas as SQL, for the reasoning.

use crate::evidence::predicate::{Logic, Variable};
use crate::pg::planning::Query;
use rowcast_core::logic::{Cell, CellSet, Formula, UnknownTest};

const MAX_ITEMS: usize = 8;

impl Logic {
    pub fn to_sql(&self, formula: &Formula, query: Query) -> String {
        let joined = |parts: &[Formula], separator| {
            let nested = |part: &Formula| match self.to_sql(part, query) {
                sql if sql.contains(" OR ") || sql.contains(" AND ") => format!("({sql})"),
                sql => sql,
            };
            join_some(parts.iter().map(nested), separator)
        };
        match formula {
            Formula::Never => "false".into(),
            Formula::Always => "true".into(),
            Formula::And(parts) => joined(parts, " AND "),
            Formula::Or(parts) => joined(parts, " OR "),
            Formula::In(variable, cells) => self.variables[*variable].cells_to_sql(cells, query),
            Formula::Unknown(variable, test) => {
                let marks = |values: &[u32]| join_some(values.iter().map(|_| "?".into()), ", ");
                let test = match test {
                    UnknownTest::OneOf(values) if values.len() == 1 => "= ?".into(),
                    UnknownTest::OneOf(values) => format!("IN ({})", marks(values)),
                    UnknownTest::NoneOf(values) => format!("NOT IN ({})", marks(values)),
                    UnknownTest::Above(_) => "> ?".into(),
                    UnknownTest::Below(_) => "< ?".into(),
                };
                format!("{} {test}", self.variables[*variable].expr.to_sql(query))
            }
        }
    }
}

impl Variable {
    pub fn cells_to_sql(&self, cells: &CellSet, query: Query) -> String {
        let name = self.expr.to_sql(query);
        let values = CellSet::intersection([cells, &CellSet::not_null()]);
        let missing = CellSet::intersection([&cells.complement(), &CellSet::not_null()]);
        let is_truth = self.is_opaque || matches!(self.constants[..], [only] if only.value.as_bool() == Some(true));
        let test = match () {
            () if values.is_empty() => return format!("{name} IS NULL"),
            () if missing.is_empty() => return format!("{name} IS NOT NULL"),
            () if is_truth && values == CellSet::truth(true) => name.clone(),
            () if is_truth && values == CellSet::truth(false) => format!("NOT ({name})"),
            () if values.is_list() => self.list_to_sql(&name, &values, ["=", "IN"]),
            () if missing.is_list() => self.list_to_sql(&name, &missing, ["<>", "NOT IN"]),
            () => join_some(values.runs().map(|run| self.run_to_sql(&name, run.start, run.end)), " OR "),
        };
        if cells.contains(Cell::Null.index()) { format!("{test} OR {name} IS NULL") } else { test }
    }

    fn list_to_sql(&self, name: &str, cells: &CellSet, [one, many]: [&str; 2]) -> String {
        let items = join_some(cells.runs().map(|run| self.constant_to_sql(run.start / 2 - 1)), ", ");
        if cells.runs().len() == 1 { format!("{name} {one} {items}") } else { format!("{name} {many} ({items})") }
    }

    fn run_to_sql(&self, name: &str, start: u32, end: u32) -> String {
        let lower = match Cell::from_index(start) {
            Cell::At(rank) if end == start + 1 => return format!("{name} = {}", self.constant_to_sql(rank)),
            Cell::At(rank) => Some((">=", rank)),
            Cell::Below(rank @ 1..) => Some((">", rank - 1)),
            _ => None,
        };
        let upper = match Cell::from_index(end) {
            _ if end == CellSet::OPEN_END => None,
            Cell::At(rank) => Some(("<", rank)),
            Cell::Below(rank @ 1..) => Some(("<=", rank - 1)),
            _ => None,
        };
        let bounds = lower
            .into_iter()
            .chain(upper)
            .map(|(operator, rank)| format!("{name} {operator} {}", self.constant_to_sql(rank)));
        bounds.collect::<Vec<_>>().join(" AND ")
    }

    fn constant_to_sql(&self, rank: u32) -> String {
        self.constants[rank as usize].value.to_sql()
    }
}

fn join_some(items: impl ExactSizeIterator<Item = String>, separator: &str) -> String {
    let more = (items.len() > MAX_ITEMS).then(|| format!("... {} in all", items.len()));
    items.take(MAX_ITEMS).chain(more).collect::<Vec<_>>().join(separator)
}
