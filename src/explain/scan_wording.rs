//! The reasoning behind the size of a relation, as sentences.

use super::sentence::{Sentence, Step, counted, listed};
use super::{bound_wording, change_wording, interval, value_wording};
use crate::estimate::bound::BoundedScan;
use crate::estimate::scan::{Combined, NoDive, RelSize, SampleCount, Scan, ScanNote, Sizing, marginal};
use crate::evidence::index::IndexAccess;
use crate::evidence::predicate::{Conjunct, Variable};
use crate::evidence::{NoSample, Sample};
use crate::pg::server::process;
use rowcast_core::feedback::Recollection;
use rowcast_core::logic::{CellSet, Combination};
use rowcast_core::scan::{EntryCount, Tally};
use rowcast_core::{Method, whole_rows};
use serde_json::json;

/// `bounded` is set in a short statement. With `has_input`, an earlier sentence has given the rows before filters.
pub fn describe(size: &RelSize, bounded: Option<&BoundedScan>, has_input: bool) -> Vec<Sentence> {
    let rows = counted(whole_rows(size.rows.value), "row");
    let likely = interval::in_words(interval::of_scan(size, bounded));
    match &size.sizing {
        Sizing::LeftAlone => vec![Step::Stock.says("System catalogs and sampled scans keep Postgres's estimate.")],
        Sizing::UniqueLookup(index) => {
            vec![Step::Unique.says(format!("Index {} is unique, so at most one row passes.", index.name()))]
        }
        Sizing::TooComplex => {
            vec![Step::Limit.says("The filters are too large or too deeply nested, so Postgres's estimate stays.")]
        }
        Sizing::Parent => vec![Step::Result.says(format!("Its parts add up to {rows}{likely}."))],
        Sizing::Bounded(how) => bounded.map_or_else(Vec::new, |scan| bound_wording::describe_scan(size, scan, how)),
        Sizing::Whole(_) if has_input => vec![Step::Result.says(format!("That is {rows}{likely}."))],
        Sizing::Whole(scan) => {
            let source = scan
                .as_ref()
                .and_then(|scan| scan.sample.as_ref().ok())
                .map_or("Postgres's own count".into(), |sample| describe_sample(sample));
            vec![Step::Size.says(format!("No filter applies, so all {rows} pass, by {source}."))]
        }
        Sizing::Filtered(scan, estimate, trace) => {
            // An index is worth a mention only where it could have helped.
            let has_constants = scan.predicate.clauses.iter().any(|clause| !clause.expr.has_parameters());
            let has_changed = scan.change().is_some_and(|change| !change.has_same_size());
            let could_improve = has_constants && (has_changed || !size.rows.uncertainty.is_precise());
            let is_told = |note: &ScanNote| {
                could_improve || !matches!(note, ScanNote::NoDive(reason) if !matches!(reason, NoDive::OutOfBudget))
            };
            let mut sentences = value_wording::describe_premises(scan);
            sentences
                .extend(trace.notes().iter().filter(|note| is_told(note)).flat_map(|note| describe_note(scan, note)));
            if let Some((parent, factor)) = size.parent_correction {
                sentences.push(
                    Step::Parent
                        .says(format!("The sample of {} corrects that by a factor of {factor:.2}.", parent.name())),
                );
            }
            let result = match estimate.selectivity.value.is_impossible() {
                true => "The estimate is one row, the least that the planner works with.".into(),
                false => format!("That is {rows} of {:.0}{likely}.", scan.table_rows),
            };
            sentences.push(
                Step::Result
                    .says(result)
                    .with(json!({ "rows": whole_rows(size.rows.value), "table_rows": scan.table_rows })),
            );
            sentences
        }
    }
}

/// Completes "No sample was used, as ...".
pub fn describe_no_sample(reason: NoSample) -> &'static str {
    match reason {
        NoSample::NotATable => "its rows are computed",
        NoSample::InheritanceParent => "a parent by plain inheritance has none",
        NoSample::Disabled => "rowcast.enable_samples is off",
        NoSample::ShortStatement => "the statement is short",
        NoSample::OneOfManyPartitions => "the query scans too many partitions to read each one's",
        NoSample::Hidden => HIDDEN,
        NoSample::OtherUserMapping => "it was not taken through the user mapping that this role has",
        NoSample::StorageLocked => "the stored summaries are locked, or this is part of a parallel operation",
        NoSample::NotBuilt => "the table has no summary; ANALYZE builds one unless it is excluded",
        NoSample::OutOfBudget => "the query has too many tables without statistics to sample each",
        NoSample::NoRows => "no row of the table was found, or it is excluded",
        NoSample::Contradicted => "newer statistics disagree with it, so the table needs ANALYZE",
    }
}

pub fn clause_to_sql(scan: &Scan, clause: usize) -> String {
    scan.predicate.clauses[clause].written.to_sql(scan.rel.query)
}

const HIDDEN: &str = "privileges, row security or a security barrier hide some of the table";

fn describe_note(scan: &Scan, note: &ScanNote) -> Vec<Sentence> {
    match note {
        ScanNote::Merged(conjunct) => describe_merge(scan, conjunct).into_iter().collect(),
        ScanNote::Believed(conjunct) => vec![describe_belief(scan, conjunct)],
        ScanNote::NoSample(reason) => {
            vec![Step::NoSample.says(format!("No sample was used, as {}.", describe_no_sample(*reason)))]
        }
        ScanNote::Counted(count) => {
            scan.sample.as_ref().map_or_else(|_| Vec::new(), |sample| describe_count(scan, sample, *count))
        }
        ScanNote::RestIndependent => {
            vec![Step::Independence.says("What the sample cannot judge is taken as independent of the rest.")]
        }
        ScanNote::Combined(how, selectivity) => {
            let how = match how {
                Combined::ByRule(Combination::Independent) => "Taken as independent",
                Combined::ByRule(Combination::Backoff) => "Taken as partly correlated",
                Combined::ByRule(Combination::Full) => "Taken as fully correlated",
                Combined::ByMaximumEntropy => "By maximum entropy from what is known of each and of pairs",
                Combined::ByExtendedStatistics => "By the table's extended statistics",
                Combined::BackingOffGuesses => "With each further guess counting for less",
            };
            vec![
                Step::Combine
                    .says(format!("{how}, they pass {selectivity} together."))
                    .with(json!({ "selectivity": selectivity.get() })),
            ]
        }
        ScanNote::Dived(access, clauses, found) => vec![describe_dive(scan, access, clauses, *found)],
        ScanNote::Changed(changes) => vec![change_wording::describe_changes(changes, scan.table_rows)],
        ScanNote::Drawn(index, drawn) => vec![change_wording::describe_draws(*index, *drawn)],
        ScanNote::NoDive(reason) => {
            let reason = match reason {
                NoDive::Disabled => "rowcast.enable_dives is off".into(),
                NoDive::NoFittingIndex => "no B-tree starts with a column that is compared with constants".into(),
                NoDive::TooManyRanges(ranges) => format!("{ranges} key ranges are more than rowcast.max_dive_ranges"),
                NoDive::Hidden => HIDDEN.into(),
                NoDive::OutOfBudget => "the query has too little left of its budget of pages".into(),
            };
            vec![Step::NoDive.says(format!("No index was asked, as {reason}."))]
        }
    }
}

/// `None` for a conjunct that is as it was written.
pub fn describe_merge(scan: &Scan, conjunct: &Conjunct) -> Option<Sentence> {
    let written = listed(conjunct.clauses.iter().map(|&clause| clause_to_sql(scan, clause)));
    let mentions: usize =
        conjunct.variables.iter().map(|&variable| scan.predicate.logic.variables[variable].mentions).sum();
    if has_likely_values(scan, &conjunct.clauses) {
        marginal::is_impossible(scan, conjunct)
            .then(|| Step::Contradiction.says(format!("With that value, no row passes {written}.")))
    } else if marginal::is_impossible(scan, conjunct) {
        // Postgres folds some contradictions to a constant, before rowcast sees what was written.
        let filters = if written == "false" { "the filters" } else { &written };
        Some(with_belief(Step::Contradiction.says(format!("No row can pass {filters}.")), scan, conjunct))
    } else if conjunct.is_kept_first {
        Some(Step::Contradiction.says(format!("Other filters contradict {written}, which counts alone.")))
    } else if marginal::is_too_large(scan, conjunct) {
        Some(Step::Limit.says(format!("{written} is too large to merge.")))
    } else if conjunct.clauses.len() > 1 || mentions > conjunct.formula.size() {
        // The planner itself splits a BETWEEN in two, and putting that together again is no news.
        let merged = conjunct_to_sql(scan, conjunct);
        let is_news = merged != as_written(scan, &conjunct.clauses);
        is_news.then(|| with_belief(Step::Merge.says(format!("Merged {written} into {merged}.")), scan, conjunct))
    } else {
        None
    }
}

fn describe_belief(scan: &Scan, conjunct: &Conjunct) -> Sentence {
    let belief = marginal::belief(scan, conjunct);
    let is_similar =
        marginal::recalled(scan, conjunct).is_some_and(|it| matches!(it.source, Recollection::Similar { .. }));
    let source = match belief.method {
        Method::Statistics => "The statistics give",
        Method::Uniform => "Taking all values as equally likely gives",
        Method::Logic => "Logic alone gives",
        Method::Feedback if is_similar => "Similar earlier runs give",
        Method::Feedback => "Earlier runs give",
        _ => "Postgres's own estimate is",
    };
    let step = if marginal::recalled(scan, conjunct).is_some() { Step::Feedback } else { Step::Statistics };
    with_belief(
        step.says(format!("{source} {} for {}.", belief.value, conjunct_to_sql(scan, conjunct))),
        scan,
        conjunct,
    )
}

fn with_belief(sentence: Sentence, scan: &Scan, conjunct: &Conjunct) -> Sentence {
    let belief = marginal::belief(scan, conjunct);
    sentence.with(
        json!({ "filter": conjunct_to_sql(scan, conjunct), "selectivity": belief.value.get(), "method": belief.method }),
    )
}

fn conjunct_to_sql(scan: &Scan, conjunct: &Conjunct) -> String {
    let is_clearer_as_written = || {
        conjunct.pattern.is_some()
            || conjunct.formula.has_unknowns()
            || conjunct.variables.is_empty()
            || marginal::is_too_large(scan, conjunct)
    };
    match conjunct.clauses[..] {
        _ if has_likely_values(scan, &conjunct.clauses) => as_written(scan, &conjunct.clauses),
        [only] if is_clearer_as_written() => clause_to_sql(scan, only),
        _ => scan.predicate.logic.to_sql(&conjunct.formula, scan.rel.query),
    }
}

fn as_written(scan: &Scan, clauses: &[usize]) -> String {
    clauses.iter().map(|&clause| clause_to_sql(scan, clause)).collect::<Vec<_>>().join(" AND ")
}

fn has_likely_values(scan: &Scan, clauses: &[usize]) -> bool {
    clauses.iter().any(|&clause| scan.predicate.clauses[clause].has_likely_values())
}

fn describe_count(
    scan: &Scan,
    sample: &Sample,
    SampleCount { tally, prior, selectivity }: SampleCount,
) -> Vec<Sentence> {
    let Tally { hits, undecided, trials } = tally;
    let whole = if (trials as f64) < scan.table_rows { "" } else { ", which is the whole table" };
    let mut text = format!("In {}, {hits} of {trials} rows pass{whole}.", describe_sample(sample));
    if undecided > 0 {
        text += &format!(" {undecided} more are too wide to judge.");
    }
    let mut sentences = Vec::new();
    if let Some(prior) = prior.filter(|_| !tally.is_decisive()) {
        if selectivity.method == Method::Model {
            let facts = json!({ "prior": prior.value.get(), "spread": prior.uncertainty.spread() });
            sentences.push(Step::Model.says(format!("The table's model expects {}.", prior.value)).with(facts));
            text += &format!(" Together they give {}.", selectivity.value);
        } else if prior.value.to_string() != selectivity.value.to_string() {
            text +=
                &format!(" Weighed against the {} that was expected, that gives {}.", prior.value, selectivity.value);
        }
    }
    let interval = selectivity.interval();
    sentences.push(Step::Sample.says(text).with(json!({
        "hits": hits,
        "sample_rows": trials,
        "undecided": undecided,
        "interval": [interval.low.get(), interval.high.get()],
        "age_seconds": age_seconds(sample).round(),
        "prior": prior.map(|prior| prior.value.get()),
        "selectivity": selectivity.value.get(),
    })));
    sentences
}

fn describe_dive(scan: &Scan, access: &IndexAccess, clauses: &[usize], found: EntryCount) -> Sentence {
    let describe = |range: Vec<(&Variable, _)>| {
        let test = |(variable, run): (&Variable, _)| variable.cells_to_sql(&CellSet::from_runs([run]), scan.rel.query);
        if range.is_empty() {
            "its whole range".into()
        } else {
            range.into_iter().map(test).collect::<Vec<_>>().join(" AND ")
        }
    };
    let ranges: Vec<String> = match has_likely_values(scan, clauses) {
        true => vec![as_written(scan, clauses)],
        false => access.runs().into_iter().map(describe).collect(),
    };
    let dead = if found.dead_entries > 0.0 {
        format!(", besides about {} dead entries", found.dead_entries)
    } else {
        String::new()
    };
    let text = format!(
        "Index {} holds {} {} for {}{dead}.",
        access.index.name(),
        if found.is_exact { "exactly" } else { "about" },
        counted(found.rows, "row"),
        listed(ranges.iter().cloned()),
    );
    Step::Dive.says(text).with(json!({
        "index": access.index.name(),
        "ranges": ranges,
        "rows": found.rows.round(),
        "exact": found.is_exact,
        "dead_entries": found.dead_entries,
        "pages_read": found.index_pages,
        "heap_checks": found.heap_checks,
    }))
}

/// "the sample, taken 3 hours ago".
fn describe_sample(sample: &Sample) -> String {
    if sample.is_dynamic() {
        let reason = if sample.is_whole() { "as the table is small" } else { "for want of current statistics" };
        return format!("a sample read at plan time, {reason}");
    }
    let (age, units) = (age_seconds(sample), [(86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")]);
    let (seconds, unit) = units.into_iter().find(|(seconds, _)| age >= 2.0 * seconds).unwrap_or((1.0, "second"));
    format!("the sample, taken {} ago", counted(age / seconds, unit))
}

fn age_seconds(sample: &Sample) -> f64 {
    ((process::now() - sample.taken_at()) as f64 / 1e6).max(0.0)
}
