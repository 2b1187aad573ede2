//! What was supplied to the planner's cost formulas besides rows.

use super::sentence::{Sentence, Step, counted};
use crate::estimate::level::{CostNote, Level};
use crate::pg::planning::RelId;
use serde_json::json;

/// The notes on the relation with these members, or with none on the level's groups.
pub fn describe(level: &Level, members: &[RelId]) -> Vec<Sentence> {
    let mut sentences: Vec<Sentence> = Vec::new();
    for (_, note) in level.costs.notes().into_iter().filter(|note| note.0[..] == *members) {
        let sentence = describe_note(note);
        if sentences.iter().all(|earlier| earlier.text != sentence.text) {
            sentences.push(sentence);
        }
    }
    sentences
}

fn describe_note(note: CostNote) -> Sentence {
    let (text, facts) = match note {
        CostNote::Pages { cached_fraction, touched } => (
            format!(
                "Any repeated look-ups in it are priced with {:.0}% of their pages in memory{}.",
                100.0 * cached_fraction,
                touched.map_or_else(String::new, |pages| format!(
                    ", and for the {} that they share",
                    counted(pages, "page")
                )),
            ),
            json!({ "cached_fraction": cached_fraction, "pages": touched }),
        ),
        CostNote::RangePages { index, pages } => (
            format!("The range in index {} leads to {} of the table.", index.name(), counted(pages, "page")),
            json!({ "index": index.name(), "pages": pages }),
        ),
        CostNote::HashBuckets => {
            ("A hash join is priced by the whole key, where Postgres would go by one of its columns.".into(), json!({}))
        }
        CostNote::LoopKeys { inner, loops, keys, stock_keys } => (
            format!(
                "A cache of {} in {} is priced for {}, where Postgres expects {stock_keys:.0}.",
                counted(loops, "look-up"),
                inner.name(),
                counted(keys, "distinct key"),
            ),
            json!({ "keys": keys, "stock_keys": stock_keys }),
        ),
        CostNote::MergedPart { read, fraction } => (
            format!("For the newest keys, a merge join would read {:.0}% of {}.", 100.0 * fraction, read.name()),
            json!({ "fraction": fraction }),
        ),
        CostNote::LargeHashTable => (
            "A hash table of so many entries outgrows the processor's caches, so input that is in order is preferred."
                .into(),
            json!({}),
        ),
        CostNote::WiderSearch { relations } => (
            format!("Its filter lies beyond join_collapse_limit, so all {relations} relations were searched together."),
            json!({ "relations": relations }),
        ),
    };
    Step::Cost.says(text).with(facts)
}
