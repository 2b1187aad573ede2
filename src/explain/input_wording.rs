//! What is known of a relation before its filters, as sentences: the rows of one that is no table, and the keys of one that is.

use super::sentence::{Sentence, Step, counted};
use crate::estimate::scan::distinct::NDistinctOverride;
use crate::estimate::scan::{Input, InputSource};
use crate::pg::planning::Query;
use serde_json::json;

pub fn describe(input: Input) -> Sentence {
    let rows = counted(input.rows.value, "row");
    match input.source {
        InputSource::Listed => Step::Size.says(format!("Its arguments are known, and give {rows}.")),
        InputSource::Elements { table, tried, each } => {
            let tried = counted(tried as f64, "sampled row");
            let text = format!("On {tried} of {}, the function returns {each:.2} rows on average.", table.name());
            Step::Elements.says(text).with(json!({ "rows_per_call": each }))
        }
        InputSource::Recursion { table, levels, followed_levels } => {
            let how = match table {
                Some(table) if followed_levels < levels => {
                    format!(
                        "Following the first {followed_levels} levels through {}, and going on at their rate,",
                        table.name()
                    )
                }
                Some(table) => format!("Following its rows through {}", table.name()),
                None => "Running its counter".into(),
            };
            let text = format!("{how} gives the recursion {rows} in {}.", counted(levels as f64, "level"));
            Step::Recursion.says(text).with(json!({ "rows": input.rows.value, "levels": levels }))
        }
        InputSource::WorkTable { levels } => Step::Recursion
            .says(format!("Over {}, the recursion has {rows} in each on average.", counted(levels as f64, "level")))
            .with(json!({ "levels": levels })),
        InputSource::Window { last_rank, selectivity } => Step::Groups
            .says(format!(
                "Its window stops after rank {last_rank} in each partition, which keeps {selectivity} of the rows."
            ))
            .with(json!({ "selectivity": selectivity.get() })),
        InputSource::Groups { simulated, selectivity } => {
            let simulated = counted(simulated as f64, "group");
            let text = format!("On {simulated} that were simulated from the sample, the HAVING passes {selectivity}.");
            Step::Groups.says(text).with(json!({ "selectivity": selectivity.get() }))
        }
    }
}

pub fn describe_ndistinct_override(
    NDistinctOverride { column, stock, found, index, .. }: NDistinctOverride,
    query: Query,
) -> Sentence {
    let source = index.map_or("the sample".into(), |index| format!("index {}", index.name()));
    let text = format!(
        "ANALYZE counted {stock:.0} distinct values of {}, but {source} shows {found:.0}.",
        column.to_sql(query)
    );
    Step::Distinct.says(text).with(json!({ "distinct": found }))
}
