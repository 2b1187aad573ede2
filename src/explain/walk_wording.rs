//! How far a scan must go for a LIMIT, as sentences.

use super::sentence::{Sentence, Step, counted};
use crate::estimate::walk::{Grounds, Reach};
use crate::pg::planning::Direction;
use serde_json::json;

pub fn describe(reach: &Reach) -> Sentence {
    let walk = match reach.index {
        Some((index, Direction::Forward)) => format!("a walk of {}", index.name()),
        Some((index, Direction::Backward)) => format!("a backward walk of {}", index.name()),
        None => format!("a scan of {}", reach.rel.name()),
    };
    let [passed, stock] = [reach.share, reach.stock_share].map(|share| (share * reach.entries).round());
    let (wanted, rows) = (counted(reach.wanted, "row"), counted(passed, "row"));
    let (grounds, text) = match reach.grounds {
        Grounds::Sample => ("sample", format!("By the sample, {walk} reads about {rows} to find {wanted}")),
        Grounds::Head(read) => (
            "index",
            format!(
                "Of the first {} of {walk}, {} pass, so it reads about {rows} to find {wanted}",
                counted(read.entries as f64, "row"),
                read.hits
            ),
        ),
        Grounds::Unknown => {
            ("unknown", format!("It is not known how soon {walk} finds {wanted}, so it is costed as reading {rows}"))
        }
    };
    Step::Walk.says(format!("{text}; Postgres expects {stock:.0}.")).with(json!({
        "index": reach.index.map(|(index, _)| index.name()),
        "wanted_rows": reach.wanted.round(),
        "rows_read": passed,
        "stock_rows_read": stock,
        "grounds": grounds,
    }))
}
