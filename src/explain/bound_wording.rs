//! The reasoning in a short statement: what was counted, and why nothing more was asked.

use super::interval::{self, RowInterval};
use super::scan_wording::describe_merge;
use super::sentence::{Sentence, Step, counted, listed};
use crate::estimate::bound::{Bound, BoundedScan, KeyCount};
use crate::estimate::scan::{BoundedSize, RelSize};
use crate::pg::planning::{Clause, Query, Rel};
use rowcast_core::scan::Tally;
use rowcast_core::whole_rows;
use serde_json::json;

pub fn describe_scan(size: &RelSize, scan: &BoundedScan, bounded: &BoundedSize) -> Vec<Sentence> {
    let mut sentences = Vec::new();
    if let Some(merged) = &bounded.merged {
        sentences
            .extend(merged.predicate.all_conjuncts().iter().filter_map(|conjunct| describe_merge(merged, conjunct)));
    }
    sentences.extend(scan.counts.iter().map(|count| describe_count(scan, count)));
    if let Some((rows, _)) = scan.rows_in_all_ranges().filter(|_| scan.counts.len() > 1) {
        let text = format!("They have {} in common.", counted(rows.len() as f64, "row"));
        sentences.push(Step::Dive.says(text).with(json!({ "rows": rows.len(), "exact": true })));
    }
    if let Some(drawn) = bounded.drawn {
        let Tally { hits, trials, .. } = drawn.tally;
        let what = if bounded.others.is_empty() { "are alive" } else { "pass the other filters" };
        let text = format!("Of {} drawn from them, {hits} {what}.", counted(trials as f64, "row"));
        sentences.push(Step::Draws.says(text).with(json!({ "hits": hits, "drawn_rows": trials })));
    } else if !bounded.others.is_empty() && !bounded.expected.is_impossible() {
        let source = if bounded.merged.is_some() { "The statistics give" } else { "Postgres's own estimate is" };
        let text = format!("{source} {} for {}.", bounded.expected, to_sql(bounded.others.iter().copied(), scan.rel));
        sentences.push(Step::Statistics.says(text).with(json!({ "selectivity": bounded.expected.get() })));
    }
    let (rows, table_rows) = (whole_rows(size.rows.value), scan.rel.tuples());
    let likely = interval::in_words(interval::of_scan(size, Some(scan)));
    let text = format!("That is {} of {table_rows:.0}{likely}.", counted(rows, "row"));
    sentences.push(Step::Result.says(text).with(json!({ "rows": rows, "table_rows": table_rows })));
    sentences
}

pub fn describe_join(rows: f64, likely: RowInterval) -> Sentence {
    let text =
        format!("By Postgres's own estimate, the join has {}{}.", counted(rows, "row"), interval::in_words(likely));
    Step::Result.says(text).with(json!({ "rows": rows }))
}

pub fn describe_stop(bound: &Bound, query: Query) -> Sentence {
    let has_subquery = query.base_rels().iter().any(|rel| rel.subquery().is_some());
    let most = counted(bound.work.rows_read, "row") + if has_subquery { " outside its subqueries" } else { "" };
    let reason = match bound.is_by_limit {
        true => format!("an index gives the order, so the LIMIT is reached within {most}"),
        false => format!("by keys, indexes and statistics, one run reads at most {most}"),
    };
    Step::Effort
        .says(format!("rowcast stopped early: {reason}, which is quick whatever the estimate."))
        .with(json!({ "most_rows_read": bound.work.rows_read }))
}

fn describe_count(scan: &BoundedScan, count: &KeyCount) -> Sentence {
    let mut names: Vec<String> = count.indexes.iter().map(|index| index.name()).collect();
    names.dedup();
    let subject = match &names[..] {
        [only] => format!("Index {only} holds"),
        _ => format!("Indexes {} hold", listed(names.iter().cloned())),
    };
    let (entries, filters) = (count.rows.len(), to_sql(count.served.clauses(&scan.conditions), scan.rel));
    let noun = if entries == 1 { "entry" } else { "entries" };
    let range = if filters.is_empty() { "its whole range" } else { &filters };
    Step::Dive.says(format!("{subject} exactly {entries} {noun} for {range}.")).with(json!({
        "index": names[0],
        "ranges": [range],
        "rows": entries,
        "exact": true,
    }))
}

fn to_sql(clauses: impl Iterator<Item = Clause>, rel: Rel) -> String {
    clauses.map(|clause| clause.written.to_sql(rel.query)).collect::<Vec<_>>().join(" AND ")
}
