//! What was seen of today's rows, as sentences: how much of a table has changed, and what was drawn from where.

use super::sentence::{Sentence, Step, counted};
use crate::estimate::scan::Drawn;
use crate::estimate::scan::delta::Changes;
use crate::evidence::lookup::Origin;
use crate::pg::planning::{Index, Rel};
use crate::summary::DeltaSampler;
use rowcast_core::Selectivity;
use rowcast_core::change::{NewCount, Survival};
use rowcast_core::join::ProbedRows;
use rowcast_core::scan::Tally;
use serde_json::json;

pub fn describe_changes(changes: &Changes, table_rows: f64) -> Sentence {
    let sum =
        |of: fn(NewCount) -> f64| changes.strata.iter().map(|stratum| of(stratum.count)).sum::<f64>().round().max(0.0);
    let (written, hits, sampled) =
        (sum(|it| it.rows), sum(|it| it.tally.hits as f64), sum(|it| it.tally.trials as f64));
    let (current, Survival { checked, unchanged, .. }) = (changes.current, changes.survival);
    let mut text = match changes.sampler {
        _ if changes.strata.is_empty() => "No row was found that is newer than the sample.".into(),
        sampler => format!(
            "About {} of the table ({}) {} newer than the sample; of {sampled:.0} that {} has read, {hits:.0} pass, which adds {}.",
            counted(written, "row"),
            Selectivity::new(written / table_rows),
            if written == 1.0 { "is" } else { "are" },
            if sampler == DeltaSampler::Worker { "the worker" } else { "this connection" },
            counted(current.new_rows, "row"),
        ),
    };
    if changes.survival.has_losses() {
        text += &format!(
            " Of {} looked up in the table, {} updated or deleted, which takes away {}.",
            counted(checked as f64, "hit"),
            if checked - unchanged == 1 { "1 was".into() } else { format!("{} were", checked - unchanged) },
            counted(current.gone_rows, "row"),
        );
    }
    Step::Change.says(text).with(json!({
        "new_rows": written,
        "sample_rows": sampled,
        "hits": hits,
        "by_worker": changes.sampler == DeltaSampler::Worker,
        "checked_hits": checked,
        "unchanged_hits": unchanged,
        "rows": current.rows.value.round(),
    }))
}

pub fn describe_draws(index: Index, drawn: Drawn) -> Sentence {
    let Tally { hits, trials, .. } = drawn.tally;
    let text =
        format!("Of {} drawn from {}, {hits} pass the other filters.", counted(trials as f64, "row"), index.name());
    Step::Draws.says(text).with(json!({ "index": index.name(), "hits": hits, "drawn_rows": trials }))
}

pub fn describe_probed([from, to]: [Rel; 2], origin: Origin, index: Option<Index>, probed: &ProbedRows) -> Sentence {
    let (count, (fanout, unmatched)) = (probed.rows() as f64, probed.seen());
    let rows = match origin {
        Origin::Old => format!("{} of {}", counted(count, "sampled row"), from.name()),
        Origin::New => format!("{} of {}", counted(count, "new row"), from.name()),
        Origin::Index => format!("{} drawn from an index of {}", counted(count, "row"), from.name()),
        Origin::Join => format!("{} of {} that the joins before lead to", counted(count, "row"), from.name()),
    };
    let place =
        index.map_or_else(|| format!("the samples of {}", to.name()), |index| format!("index {}", index.name()));
    let found = match probed.rows() - unmatched {
        0 => "no match".into(),
        _ if unmatched == 0 => format!("matches for all, {fanout:.2} on average"),
        matched => format!("matches for {matched}, and {fanout:.2} on average over all"),
    };
    let text = format!("Looking up {rows}, by {place}, finds {found}.");
    Step::Draws.says(text).with(json!({
        "index": index.map(Index::name),
        "drawn_rows": count,
        "partners": fanout,
        "unmatched_rows": unmatched,
    }))
}
