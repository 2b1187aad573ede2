//! How far a scan must go for a LIMIT, as sentences.

use super::sentence::{Sentence, Step, counted};
use crate::estimate::limit::{Grounds, ScanFraction};
use crate::pg::planning::Direction;
use serde_json::json;

pub fn describe(scanned: &ScanFraction) -> Sentence {
    let walk = match scanned.index {
        Some((index, Direction::Forward)) => format!("a walk of {}", index.name()),
        Some((index, Direction::Backward)) => format!("a backward walk of {}", index.name()),
        None => format!("a scan of {}", scanned.rel.name()),
    };
    let [passed, stock] =
        [scanned.fraction, scanned.stock_fraction].map(|fraction| (fraction * scanned.entries).round());
    let (wanted, rows) = (counted(scanned.wanted, "row"), counted(passed, "row"));
    let (grounds, text) = match scanned.grounds {
        Grounds::Sample => ("sample", format!("By the sample, {walk} reads about {rows} to find {wanted}")),
        Grounds::IndexEndpoint(read) => (
            "index",
            format!(
                "Of the first {} of {walk}, {} pass, so it reads about {rows} to find {wanted}",
                counted(read.entries as f64, "row"),
                read.hits
            ),
        ),
        Grounds::MissingValues(missing) => (
            "statistics",
            format!(
                "{:.0}% of the outer rows have no match, so {walk} reads {rows} on average to look for {wanted}",
                100.0 * missing
            ),
        ),
        Grounds::Unknown => {
            ("unknown", format!("It is not known how soon {walk} finds {wanted}, so it is costed as reading {rows}"))
        }
    };
    Step::Walk.says(format!("{text}; Postgres expects {stock:.0}.")).with(json!({
        "index": scanned.index.map(|(index, _)| index.name()),
        "wanted_rows": scanned.wanted.round(),
        "rows_read": passed,
        "stock_rows_read": stock,
        "grounds": grounds,
    }))
}
