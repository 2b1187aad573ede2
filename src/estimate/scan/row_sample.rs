//! Puts the samples of a relation's parts together into one of its rows as they are today.
//!
//! | Relation | Parts |
//! |---|---|
//! | a table | its stored sample and its delta sample |
//! | a partitioned table | its stored sample, and the delta samples of the partitions that have changed in size |
//! | a `UNION ALL`, or a subquery that only filters one table | those of the table in each branch |

use super::Scans;
use super::rows::{strata, weigh_strata};
use crate::evidence::{RowSample, Strata, Want};
use crate::pg::ColumnNumber;
use crate::pg::nodes::Column;
use crate::pg::planning::Rel;

/// Each branch has a summary of its own to load.
const MAX_BRANCHES: usize = 16;

/// Today's rows that pass the filters, as far as they have these `columns`.
pub fn row_sample(scans: &Scans, rel: Rel, columns: &[Column], want: Want) -> Option<RowSample> {
    let parts = match rel.table() {
        Some(_) => by_stratum(scans, rel, [columns, columns], want),
        None => by_branch(scans, rel, columns, want),
    };
    parts.filter(|parts| !parts.is_empty()).map(RowSample::merge)
}

/// A table's stored rows that pass, and then each stratum of newer ones. Those have the `wanted` columns, and only rows that have
/// the `required` ones are kept.
pub fn by_stratum(scans: &Scans, rel: Rel, [wanted, required]: [&[Column]; 2], want: Want) -> Option<Vec<RowSample>> {
    let scan = scans.scan(rel)?;
    let mut parts = weigh_strata(&scan, strata(&scan, &numbers(wanted), want)?, required)?;
    let new_rows_of = |leaf: Rel| {
        let (scan, own) = (scans.scan(leaf)?, inherited(leaf, wanted)?);
        let sample = scan.sample.as_ref().ok().filter(|it| it.is_dynamic() || !it.change.has_same_size())?;
        let parts = weigh_strata(&scan, Strata::of(sample, &numbers(&own), want)?, &inherited(leaf, required)?)?;
        // A partition that had to be sampled at plan time is new, or has outgrown what the parent knows of it.
        Some(parts.into_iter().skip(usize::from(!sample.is_dynamic())).map(move |part| part.renamed(wanted, &own)))
    };
    if rel.is_parent() {
        let filled = rel.leaves().into_iter().filter(|leaf| leaf.size().is_some_and(|size| size.pages > 0));
        parts.extend(filled.filter_map(new_rows_of).flatten());
    }
    Some(parts)
}

fn by_branch(scans: &Scans, rel: Rel, columns: &[Column], want: Want) -> Option<Vec<RowSample>> {
    let of_leaf = |leaf: Rel| {
        let mut own = inherited(leaf, columns)?;
        let parts = if leaf.table().is_some() {
            by_stratum(scans, leaf, [&own, &own], want)?
        } else {
            let table =
                leaf.subquery().filter(|_| leaf.is_unfiltered())?.filtered_table().filter(|it| !it.is_parent())?;
            let outputs = table.query.outputs();
            let output = |column: &Column| outputs.get(usize::try_from(column.number - 1).ok()?)?.as_column();
            own = own.iter().map(output).collect::<Option<_>>()?;
            by_stratum(&Scans::new(scans.context.at(table.query)), table, [&own, &own], want)?
        };
        // The parts' dictionaries are merged in the order in which each is sorted.
        let are_alike = columns.iter().zip(&own).all(|(a, b)| (a.type_oid, a.collation) == (b.type_oid, b.collation));
        are_alike.then(|| parts.into_iter().map(|part| part.renamed(columns, &own)).collect::<Vec<_>>())
    };
    let leaves = Some(rel.leaves())
        .filter(|leaves| leaves.len() <= MAX_BRANCHES && !leaves.iter().any(|it| it.is_left_alone()))?;
    Some(leaves.into_iter().map(of_leaf).collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
}

fn inherited(leaf: Rel, columns: &[Column]) -> Option<Vec<Column>> {
    columns.iter().map(|&column| leaf.inherited_column(column)).collect()
}

fn numbers(columns: &[Column]) -> Vec<ColumnNumber> {
    columns.iter().map(|column| column.number).collect()
}
