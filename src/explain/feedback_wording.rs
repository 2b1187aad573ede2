//! What earlier executions have shown, as sentences.

use super::sentence::{Sentence, Step, counted};
use crate::estimate::scan::RelSize;
use rowcast_core::feedback::{Recalled, Recollection};
use serde_json::json;

/// The sentences for the step just before a relation's result.
pub fn describe_size(size: &RelSize) -> Vec<Sentence> {
    if let Some(factor) = size.gain_of_parent {
        return vec![with_factor("Earlier runs of the whole that it is a part of correct", factor)];
    }
    let Some(feedback_lookup) = &size.feedback_lookup else { return Vec::new() };
    let factor = feedback_lookup.question.prior.value / feedback_lookup.question.own_rows;
    let of_all_rows = (size.rel.table().is_none() && !size.rel.is_parent() && factor != 1.0)
        .then(|| with_factor("Earlier runs without these filters correct", factor));
    of_all_rows.into_iter().chain(feedback_lookup.recalled.map(describe)).collect()
}

pub fn describe_parts(factor: f64) -> Sentence {
    with_factor("Earlier runs of joins within it correct", factor)
}

pub fn describe(Recalled { rows, prior_rows, source }: Recalled) -> Sentence {
    /// A smaller change of a table hardly weakens a count.
    const NOTABLE_CHANGE: f64 = 0.1;
    let (finding, facts) = match source {
        Recollection::Same { rows, runs, varies, change } => {
            let (when, how) = (
                if runs == 1 { "An earlier run" } else { "Earlier runs" },
                if varies || rows < 1.5 { "up to " } else { "" },
            );
            let varying = if varies { ", varying from run to run" } else { "" };
            let changed = if change > NOTABLE_CHANGE { ", though its tables have changed since" } else { "" };
            (
                format!("{when} had {how}{}{varying}{changed}", counted(rows, "row")),
                json!({ "rows": rows, "runs": runs }),
            )
        }
        Recollection::AtLeast { rows } => {
            (format!("An earlier run had {} before it was stopped", counted(rows, "row")), json!({ "rows": rows }))
        }
        Recollection::Histogram { rows, queries } => (
            format!(
                "The counts of {} on these columns give {}",
                counted(queries as f64, "earlier range scan"),
                counted(rows, "row")
            ),
            json!({ "rows": rows, "runs": queries }),
        ),
        Recollection::Similar { factor, cases } => (
            format!(
                "Similar earlier runs, with other constants or filters, had {} times their estimates",
                significant(factor)
            ),
            json!({ "factor": factor, "runs": cases }),
        ),
    };
    let [before, after] = [prior_rows, rows.value].map(|rows| counted(rows.max(1.0), "row"));
    Step::Feedback
        .says(format!("{finding}. Weighed against {before} by other evidence, that gives {after}."))
        .with(facts)
}

fn with_factor(subject: &str, factor: f64) -> Sentence {
    Step::Feedback
        .says(format!("{subject} that by a factor of {}.", significant(factor)))
        .with(json!({ "factor": factor }))
}

/// Writes a number with at least two significant digits.
fn significant(number: f64) -> String {
    let decimals = (1.0 - number.log10().floor()).max(0.0) as usize;
    format!("{number:.decimals$}")
}
