//! The reasoning behind the size of a join, as sentences.

use super::interval::{self, RowInterval};
use super::sentence::{Sentence, Step, counted, listed};
use super::{change_wording, feedback_wording};
use crate::estimate::join::{ComputedJoin, JoinEstimate, JoinNote, Residual, ResidualSource, Searched};
use crate::pg::planning::{Clause, Query, Rel, RelId};
use rowcast_core::join::SampledJoin;
use rowcast_core::whole_rows;
use serde_json::json;

pub fn describe(estimate: &JoinEstimate, likely: RowInterval, query: Query) -> Vec<Sentence> {
    let mut sentences: Vec<_> = estimate.trace.notes().iter().map(|note| describe_note(note, query)).collect();
    if !estimate.is_imposed {
        let text =
            format!("The join has {}{}.", counted(whole_rows(estimate.rows.value), "row"), interval::in_words(likely));
        sentences.push(Step::Result.says(text).with(json!({ "rows": estimate.rows.value })));
    }
    sentences
}

fn describe_note(note: &JoinNote, query: Query) -> Sentence {
    match note {
        JoinNote::ByStatistics { equalities, selectivity } => {
            let equalities = listed(equalities.iter().map(|clause| clause.expr.to_sql(query)));
            let text = format!("The statistics give {selectivity} of all pairs of rows for {equalities}.");
            Step::Statistics.says(text).with(json!({ "selectivity": selectivity.get() }))
        }
        JoinNote::FeedbackParts(factor) => feedback_wording::describe_parts(*factor),
        JoinNote::Recalled(recalled) => feedback_wording::describe(*recalled),
        JoinNote::KeyFiltersCountOnce([a, b]) => {
            Step::Merge.says(format!("The filters on the key of {} and of {} count once.", a.name(), b.name()))
        }
        JoinNote::KeysLookedUp { sampled, other, selectivity } => {
            let text = format!(
                "Looking up the sampled keys of {} in the statistics of {} gives {selectivity}.",
                sampled.name(),
                other.name()
            );
            Step::Keys.says(text).with(json!({ "selectivity": selectivity.get() }))
        }
        JoinNote::Listed { table, list, keys, selectivity } => {
            let text = format!(
                "As a filter of {}, the {} in {} pass {selectivity}.",
                table.name(),
                counted(*keys as f64, "key"),
                list.name()
            );
            Step::Keys.says(text).with(json!({ "selectivity": selectivity.get(), "keys": keys }))
        }
        JoinNote::Computed(clauses, join) => describe_computed(clauses, join, query),
        JoinNote::PairsLookedUp { table, pairs } => {
            Step::Keys.says(format!("The keys of {pairs} sampled rows of the join were looked up in {}.", table.name()))
        }
        JoinNote::Unmatched(selectivity) => Step::Statistics
            .says(format!("By the statistics of the keys, {selectivity} of the rows have no match."))
            .with(json!({ "unmatched": selectivity.get() })),
        JoinNote::Sampled { sample, rows } => describe_sample(sample, *rows, query),
        JoinNote::ProbedRows { rels, origin, index, probed } => {
            change_wording::describe_probed(*rels, *origin, *index, probed)
        }
        JoinNote::Updated { rows } => Step::Combine
            .says(format!("Weighed against what was expected, that gives the pair {}.", counted(*rows, "row")))
            .with(json!({ "rows": rows })),
        JoinNote::PartlyIndependent => {
            Step::Budget.says("The samples were not joined all at once, so the joins are partly taken as independent.")
        }
        JoinNote::Residual(clause, residual) => describe_residual(*clause, residual, query),
        JoinNote::Floor(rows) => {
            Step::Floor.says(format!("Guesses alone take it below {}, so it stays there.", counted(*rows, "row")))
        }
        JoinNote::Matched { preserved, matching, rows_per_row } => {
            let (unmatched, fanout) = (matching.unmatched, matching.fanout);
            let text = format!(
                "By the samples, a row of {} has {fanout:.2} matches on average, and {unmatched} have none.",
                preserved.name()
            );
            Step::Sample
                .says(text)
                .with(json!({ "unmatched": unmatched.get(), "partners": fanout, "factor": rows_per_row }))
        }
        JoinNote::Dependence(factor) => Step::Combine
            .says(format!("Row by row, the joins of one table give {factor:.2} times what their averages do."))
            .with(json!({ "factor": factor })),
        JoinNote::StockFormula => {
            Step::Stock.says("Postgres's own formula gives this from the estimates of the two sides.")
        }
        JoinNote::Partition => Step::Partition.says("These partitions get their share of the whole join."),
        JoinNote::Imposed => Step::Imposed.says("Another extension has set the size of this join, or of a part of it."),
    }
}

fn describe_sample(sample: &SampledJoin, rows: f64, query: Query) -> Sentence {
    let names = |rels: &[RelId]| listed(rels.iter().map(|&id| query.rel(id).map_or_else(String::new, Rel::name)));
    let (root, others) = sample.tables.split_at(1);
    let probed = counted(sample.size.root_rows as f64, "sampled row");
    let mut text =
        format!("Following {probed} of {} to {} gives {}.", names(root), names(others), counted(rows, "row"));
    if !sample.unlinked.is_empty() {
        text += &format!(
            " Matches in {} were looked for in its sample alone; the next ANALYZE counts them.",
            names(&sample.unlinked)
        );
    }
    let hits = sample.size.hits.is_finite().then_some(sample.size.hits.round());
    let facts = json!({ "rows": rows, "hits": hits, "sample_rows": sample.size.root_rows, "edges_known": sample.unlinked.is_empty() });
    Step::Sample.says(text).with(facts)
}

fn describe_computed(
    clauses: &[Clause],
    ComputedJoin { rels, count, selectivity, .. }: &ComputedJoin,
    query: Query,
) -> Sentence {
    let [first, second] =
        [0, 1].map(|side| format!("{} of {}", counted(count.rows[side] as f64, "row"), rels[side].name()));
    let (written, selectivity) = (listed(clauses.iter().map(|clause| clause.expr.to_sql(query))), selectivity.value);
    let text = format!(
        "Testing {written} on {first} and {second} finds {}, which gives {selectivity} of all pairs.",
        counted(count.pairs, "pair")
    );
    Step::Sample.says(text).with(json!({ "hits": count.pairs.round(), "selectivity": selectivity.get() }))
}

fn describe_residual(clause: Clause, residual: &Residual, query: Query) -> Sentence {
    let (written, selectivity) = (clause.expr.to_sql(query), residual.selectivity.value);
    match &residual.source {
        ResidualSource::Searched(Searched { index, searches, entries, .. }) => Step::Sample
            .says(format!(
                "Searching index {} for {} finds {} in all, which gives {selectivity} of all pairs for {written}.",
                index.name(),
                counted(*searches as f64, "sampled row"),
                counted(*entries as f64, "row"),
            ))
            .with(json!({ "index": index.name(), "hits": entries, "selectivity": selectivity.get() })),
        ResidualSource::AsFilter(scan) => {
            let is_shown = !scan.predicate.clauses.iter().any(|clause| clause.has_likely_values());
            let merged = scan
                .predicate
                .logic
                .formulas
                .last()
                .filter(|_| is_shown)
                .map_or_else(String::new, |formula| format!(" {},", scan.predicate.logic.to_sql(formula, query)));
            let text = format!(
                "The joins make {written} a test of {} alone,{merged} which passes {selectivity}.",
                scan.rel.name()
            );
            Step::Merge.says(text).with(json!({ "selectivity": selectivity.get() }))
        }
        ResidualSource::Computed(clauses, join) => describe_computed(clauses, join, query),
        ResidualSource::WithEarlier => Step::Merge.says(format!("That includes {written}.")),
        ResidualSource::SampledPairs { clauses, hits, trials } => {
            let written = listed(clauses.iter().map(|clause| clause.expr.to_sql(query)));
            let text =
                format!("Of {trials:.0} sampled pairs of rows, {hits:.0} pass {written}, which gives {selectivity}.");
            Step::Sample
                .says(text)
                .with(json!({ "hits": hits.round(), "sample_rows": trials.round(), "selectivity": selectivity.get() }))
        }
        ResidualSource::Stock => Step::Statistics
            .says(format!("Postgres's own estimate is {selectivity} for {written}."))
            .with(json!({ "selectivity": selectivity.get() })),
    }
}
