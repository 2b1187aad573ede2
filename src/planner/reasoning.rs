//! The steps behind an estimate, written down by the code that takes them.

use serde::Serialize;
use serde_json::Value;
use std::cell::RefCell;

/// Kinds of evidence, from the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Default,
    Uniform,
    Statistics,
    Sample,
    Model,
    Index,
    Logic,
}

#[derive(Clone, Serialize)]
pub struct Step {
    pub step: &'static str,
    pub text: String,
    /// An object with the sentence's figures.
    #[serde(flatten)]
    pub facts: Value,
}

/// Costs nothing unless someone asked for the reasoning.
#[derive(Clone)]
pub struct Notes(Option<RefCell<Vec<Step>>>);

impl Notes {
    pub fn new(are_wanted: bool) -> Self {
        Self(are_wanted.then(RefCell::default))
    }

    pub fn none() -> Self {
        Self(None)
    }

    pub fn are_wanted(&self) -> bool {
        self.0.is_some()
    }

    pub fn add(&self, step: &'static str, describe: impl FnOnce() -> (String, Value)) {
        if let Some(steps) = &self.0 {
            let (text, facts) = describe();
            steps.borrow_mut().push(Step { step, text, facts });
        }
    }

    /// A step without figures.
    pub fn say(&self, step: &'static str, describe: impl FnOnce() -> String) {
        self.add(step, || (describe(), Value::Object(serde_json::Map::new())));
    }

    pub fn append(&self, other: &Self) {
        if let Some(steps) = &self.0 {
            steps.borrow_mut().extend(other.steps());
        }
    }

    /// Those of `other`'s steps of one kind that are not here yet.
    pub fn adopt(&self, other: &Self, kind: &str) {
        let Some(steps) = &self.0 else { return };
        for step in other.steps().into_iter().filter(|step| step.step == kind) {
            if steps.borrow().iter().all(|known| known.text != step.text) {
                steps.borrow_mut().push(step);
            }
        }
    }

    pub fn steps(&self) -> Vec<Step> {
        self.0.as_ref().map_or_else(Vec::new, |steps| steps.borrow().clone())
    }
}

/// An estimate's outcome, for `rowcast.explain`.
#[derive(Clone)]
pub struct Account {
    pub method: Method,
    pub is_accurate: bool,
    pub notes: Notes,
}

/// "1 row", "2 rows".
pub fn counted(number: f64, noun: &str) -> String {
    let number = number.round();
    format!("{number:.0} {noun}{}", if number == 1.0 { "" } else { "s" })
}

/// "a", "a and b", "a, b and c"; cut short if there are many.
pub fn listed(items: impl ExactSizeIterator<Item = String>) -> String {
    const MOST_SHOWN: usize = 8;
    let hidden = items.len().saturating_sub(MOST_SHOWN);
    let mut shown: Vec<_> = items.take(MOST_SHOWN).chain((hidden > 0).then(|| format!("{hidden} more"))).collect();
    let last = shown.pop().unwrap_or_default();
    if shown.is_empty() { last } else { format!("{} and {last}", shown.join(", ")) }
}
