//! A uniform sample of some of a table's rows as they are today: stored rows and rows written since, in their true proportion.
//!
//! Groups, `HAVING`, joins on expressions, set-returning functions and a subquery's column statistics all read their values
//! from one of these, so none of them has to know that the table has changed.

use super::SampledRows;
use crate::pg::nodes::{Column, Order};
use crate::pg::server::shield;
use crate::summary::SampledColumn;
use rowcast_core::Memo;
use rowcast_core::join::WeightedRow;
use rowcast_core::sample::{self, PartSize, interleave};
use rowcast_core::summary::PartNumber;
use std::rc::Rc;

pub struct RowSample {
    /// They are in random order, so any first few are a sample too. Each has its number in the columns of [`Self::column`], and
    /// the number of join results that it is part of, which is 1 without a join.
    pub rows: Vec<WeightedRow>,
    /// The number of the table's rows that they stand for.
    pub population: f64,
    source: Source,
}

enum Source {
    /// Its columns are used in place, dictionary and all.
    Single(Part),
    Merged {
        parts: Vec<Part>,
        /// The part and the row within it, for each row of the sample.
        origins: Vec<(usize, usize)>,
        columns: Memo<Column, Option<SampledColumn>>,
    },
}

struct Part {
    rows: SampledRows,
    /// For a part of a parent or a view, each of its columns with the table's own.
    renamed: Vec<(Column, Column)>,
}

impl RowSample {
    pub fn new(source: SampledRows, rows: Vec<WeightedRow>, population: f64) -> Self {
        Self { rows, population, source: Source::Single(Part { rows: source, renamed: Vec::new() }) }
    }

    /// Makes a sample from [`Self::new`] one of a parent or a view, whose `outer` columns are its `own`. It then has no others.
    pub fn renamed(mut self, outer: &[Column], own: &[Column]) -> Self {
        if let Source::Single(part) = &mut self.source {
            part.renamed = outer.iter().copied().zip(own.iter().copied()).collect();
        }
        self
    }

    /// The union of samples of disjoint parts of one relation, each made by [`Self::new`]. There must be at least one.
    pub fn merge(mut parts: Vec<Self>) -> Self {
        let population = parts.iter().map(|part| part.population).sum();
        if parts.iter().filter(|part| !part.rows.is_empty()).count() <= 1 {
            let only = parts.iter().position(|part| !part.rows.is_empty()).unwrap_or(0);
            return Self { population, ..parts.swap_remove(only) };
        }
        let size = |part: &Self| PartSize { sampled: part.rows.len(), population: part.population };
        let picks = interleave(&parts.iter().map(size).collect::<Vec<_>>());
        let picked = || picks.iter().map(|&(part, position)| (part, parts[part].rows[position]));
        let rows = (0..).zip(picked()).map(|(row, (_, picked))| WeightedRow { row, ..picked }).collect();
        let origins = picked().map(|(part, picked)| (part, picked.row as usize)).collect();
        let rows_of = |part: Self| match part.source {
            Source::Single(rows) => rows,
            Source::Merged { .. } => unreachable!("a merged sample is not merged again"),
        };
        let parts = parts.into_iter().map(rows_of).collect();
        Self { rows, population, source: Source::Merged { parts, origins, columns: Memo::default() } }
    }

    /// `None` if the column was not sampled, or was so wide that it lacks some of the rows.
    pub fn column(&self, column: Column) -> Option<SampledColumn> {
        match &self.source {
            Source::Single(source) => {
                let sampled = source.column(column)?;
                let stored = sampled.data.rows();
                let is_complete =
                    stored == source.rows.count() || self.rows.iter().all(|it| (it.row as usize) < stored);
                is_complete.then_some(sampled)
            }
            Source::Merged { parts, origins, columns } => {
                columns.get_or_make(column, || gather(parts, origins, column))
            }
        }
    }

    /// Whether some of its rows were read as whole pages, whose rows are likely to be alike.
    pub fn is_clustered(&self) -> bool {
        let parts = match &self.source {
            Source::Single(source) => std::slice::from_ref(source),
            Source::Merged { parts, .. } => parts,
        };
        parts.iter().any(|part| part.rows.raw.summary.is_dynamic() && part.rows.coverage() < 1.0)
    }

    /// The numbers of the first `count` rows, and the length that a column needs to hold them.
    pub fn first_rows(&self, count: usize) -> (Vec<u32>, usize) {
        let rows: Vec<u32> = self.rows.iter().take(count).map(|weighted| weighted.row).collect();
        let length = rows.iter().max().map_or(0, |&last| last as usize + 1);
        (rows, length)
    }

    /// A row's place in the sample that it came from, and the size of the population behind that. Two samples of one table, or of
    /// tables of one size, hold the rows at the same heap positions, and those rows get equal results here.
    pub fn origin(&self, row: u32) -> (usize, f64) {
        let (source, row) = match &self.source {
            Source::Single(source) => (source, row as usize),
            Source::Merged { parts, origins, .. } => (&parts[origins[row as usize].0], origins[row as usize].1),
        };
        (row, source.rows.population())
    }
}

impl Part {
    fn column(&self, column: Column) -> Option<SampledColumn> {
        let own = || self.renamed.iter().find(|(outer, _)| *outer == column).map(|&(_, own)| own);
        self.rows.column(if self.renamed.is_empty() { column } else { own()? })
    }
}

fn gather(parts: &[Part], origins: &[(usize, usize)], column: Column) -> Option<SampledColumn> {
    let sources: Vec<SampledColumn> = parts.iter().map(|part| part.column(column)).collect::<Option<_>>()?;
    let data: Vec<&sample::Column> = sources.iter().map(|source| &*source.data).collect();
    if origins.iter().any(|&(part, row)| row >= data[part].rows()) {
        return None;
    }
    let (layout, order) = (sources[0].layout, Order::of(column.type_oid, column.collation));
    let gathered =
        shield::in_scratch_memory(|| sample::Column::gathered(&data, origins, layout.comparison(order))).ok()?;
    Some(SampledColumn { data: Rc::new(gathered), layout, part: PartNumber::MAX })
}
