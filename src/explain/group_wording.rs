//! The reasoning behind a number of groups, as sentences.

use super::interval::{self, RowInterval};
use super::sentence::{Sentence, Step, counted, listed};
use super::{feedback_wording, input_wording};
use crate::estimate::group::{GroupEstimate, GroupNote};
use crate::pg::planning::Query;
use rowcast_core::{Method, whole_rows};
use serde_json::json;

pub fn describe(estimate: &GroupEstimate, likely: RowInterval, query: Query) -> Vec<Sentence> {
    let mut sentences: Vec<_> = estimate.trace.notes().into_iter().map(|note| describe_note(note, query)).collect();
    sentences
        .extend(estimate.feedback_lookup.as_ref().and_then(|lookup| lookup.recalled).map(feedback_wording::describe));
    let rows = whole_rows(estimate.rows.value);
    let text = format!("That is {}{}.", counted(rows, "group"), interval::in_words(likely));
    sentences.push(Step::Result.says(text).with(json!({ "rows": rows, "stock_groups": estimate.stock_groups })));
    sentences
}

fn describe_note(note: GroupNote, query: Query) -> Sentence {
    match note {
        GroupNote::Fixed(key) => Step::Keys.says(format!("A filter gives {} one value.", key.to_sql(query))),
        GroupNote::Redundant(keys) => Step::Keys.says(format!(
            "By unique keys, the other keys determine {}.",
            listed(keys.iter().map(|key| key.to_sql(query)))
        )),
        GroupNote::Keys(keys, count) => {
            let noun = if keys.len() == 1 { "distinct value" } else { "distinct combination" };
            let keys = listed(keys.iter().map(|key| key.to_sql(query)));
            if count.method != Method::Sample {
                // The figure is left out, since Postgres also uses the statistics of rows that the role may not read.
                return Step::Statistics.says(format!("Postgres's own formula gives the {noun}s of {keys}."));
            }
            Step::Distinct
                .says(format!("The sample gives {} of {keys}.", counted(count.value, noun)))
                .with(json!({ "distinct": count.value.round() }))
        }
        GroupNote::Determined(table, groups) => Step::Keys
            .says(format!(
                "The columns of {} that determine all keys have {}.",
                table.name(),
                counted(groups, "distinct combination")
            ))
            .with(json!({ "distinct": groups.round() })),
        GroupNote::WithinJoin(rows) => Step::Keys
            .says(format!(
                "An earlier join has all of the keys in {}, which later joins only repeat.",
                counted(whole_rows(rows), "row")
            ))
            .with(json!({ "rows": whole_rows(rows) })),
        GroupNote::Having(input) => input_wording::describe(input),
        GroupNote::HavingGuessed => {
            Step::Statistics.says("The HAVING could not be run on simulated groups, so Postgres's guess stands for it.")
        }
        GroupNote::Stock => {
            Step::Stock.says("Postgres's own formula gives the groups from the estimate of their input.")
        }
    }
}
