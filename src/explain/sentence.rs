//! One step of the reasoning, and the small words that all steps share.

use crate::estimate::cost::filter_order::FilterOrder;
use crate::pg::planning::Query;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Clone, Serialize)]
pub struct Sentence {
    pub step: Step,
    pub text: String,
    /// An object with the sentence's figures.
    #[serde(flatten)]
    facts: Value,
}

/// The kinds of step, as `explain_json` names them. Programs may rely on these names.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Step {
    Budget,
    Change,
    Combine,
    Contradiction,
    Cost,
    Distinct,
    Dive,
    Draws,
    Effort,
    Elements,
    Feedback,
    Floor,
    Generic,
    Groups,
    History,
    Imposed,
    Independence,
    Keys,
    Limit,
    Loop,
    Merge,
    Model,
    #[serde(rename = "no dive")]
    NoDive,
    #[serde(rename = "no sample")]
    NoSample,
    Order,
    Parent,
    Partition,
    Policy,
    Recursion,
    Result,
    Sample,
    Size,
    Spent,
    Statistics,
    Stock,
    Unique,
    Value,
    Verdict,
    Walk,
}

impl Step {
    pub fn says(self, text: impl Into<String>) -> Sentence {
        Sentence { step: self, text: text.into(), facts: json!({}) }
    }
}

impl Sentence {
    pub fn with(self, facts: Value) -> Self {
        Self { facts, ..self }
    }
}

pub fn describe_order(order: &FilterOrder, query: Query) -> Sentence {
    let filters: Vec<String> = order.filters.iter().map(|(filter, _)| filter.to_sql(query)).collect();
    let described =
        filters.iter().zip(&order.filters).map(|(sql, (_, selectivity))| format!("{sql} (passes {selectivity})"));
    let text =
        format!("The filters run in a new order, which saves {} of their work: {}.", order.saving, listed(described));
    Step::Order.says(text).with(json!({ "saving": order.saving.get(), "filters": filters }))
}

/// "1 row", "2 rows".
pub fn counted(number: f64, noun: &str) -> String {
    let number = number.round();
    format!("{number:.0} {noun}{}", if number == 1.0 { "" } else { "s" })
}

/// "a", "a and b", "a, b and c"; cut short if there are many.
pub fn listed(items: impl ExactSizeIterator<Item = String>) -> String {
    const MAX_SHOWN: usize = 8;
    let hidden = items.len().saturating_sub(MAX_SHOWN);
    let mut shown: Vec<_> = items.take(MAX_SHOWN).chain((hidden > 0).then(|| format!("{hidden} more"))).collect();
    let last = shown.pop().unwrap_or_default();
    if shown.is_empty() { last } else { format!("{} and {last}", shown.join(", ")) }
}
