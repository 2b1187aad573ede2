//! The reasoning behind the size of a relation, as sentences.

use super::sentence::{Sentence, Step, counted, listed};
use super::{bound_wording, interval, today_wording, value_wording};
use crate::estimate::bound::BoundedScan;
use crate::estimate::scan::{
    Combined, DivePlan, Group, KeyRange, NoDive, NoSample, RelSize, Sample, SampleCount, Scan, ScanNote, Sizing,
};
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
                .map_or("Postgres's own count".into(), describe_sample);
            vec![Step::Size.says(format!("No filter applies, so all {rows} pass, by {source}."))]
        }
        Sizing::Filtered(scan, estimate, trace) => {
            // An index is worth a mention only where it could have helped.
            let has_constants = scan.clauses.iter().any(|clause| !clause.expr.has_parameters());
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
            let result = match estimate.share.value.is_impossible() {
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
        NoSample::StorageLocked => "the stored summaries are locked",
        NoSample::NotBuilt => "the table has no summary; ANALYZE builds one unless it is excluded",
        NoSample::OutOfBudget => "the query has too many tables without statistics to sample each",
        NoSample::NoRows => "the table is empty or excluded",
        NoSample::Contradicted => "newer statistics disagree with it, so the table needs ANALYZE",
    }
}

pub fn clause_to_sql(scan: &Scan, clause: usize) -> String {
    scan.clauses[clause].written.to_sql(scan.rel.query)
}

const HIDDEN: &str = "privileges, row security or a security barrier hide some of the table";

fn describe_note(scan: &Scan, note: &ScanNote) -> Vec<Sentence> {
    match note {
        ScanNote::Merged(group) => describe_merge(scan, group).into_iter().collect(),
        ScanNote::Believed(group) => vec![describe_belief(scan, group)],
        ScanNote::NoSample(reason) => {
            vec![Step::NoSample.says(format!("No sample was used, as {}.", describe_no_sample(*reason)))]
        }
        ScanNote::Counted(count) => {
            scan.sample.as_ref().map_or_else(|_| Vec::new(), |sample| describe_count(scan, sample, *count))
        }
        ScanNote::RestIndependent => {
            vec![Step::Independence.says("What the sample cannot judge is taken as independent of the rest.")]
        }
        ScanNote::Combined(how, share) => {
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
                    .says(format!("{how}, they pass {share} together."))
                    .with(json!({ "selectivity": share.get() })),
            ]
        }
        ScanNote::Dived(plan, found) => vec![describe_dive(scan, plan, *found)],
        ScanNote::Changed(changes) => vec![today_wording::describe_changes(changes, scan.table_rows)],
        ScanNote::Drawn(index, drawn) => vec![today_wording::describe_draws(*index, *drawn)],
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

/// `None` for a group that is as it was written.
pub fn describe_merge(scan: &Scan, group: &Group) -> Option<Sentence> {
    let written = listed(group.clauses.iter().map(|&clause| clause_to_sql(scan, clause)));
    let mentions: usize = group.variables.iter().map(|&variable| scan.logic.variables[variable].mentions).sum();
    if has_likely_values(scan, &group.clauses) {
        group
            .is_impossible(scan)
            .then(|| Step::Contradiction.says(format!("With that value, no row passes {written}.")))
    } else if group.is_impossible(scan) {
        // Postgres folds some contradictions to a constant, before rowcast sees what was written.
        let filters = if written == "false" { "the filters" } else { &written };
        Some(with_belief(Step::Contradiction.says(format!("No row can pass {filters}.")), scan, group))
    } else if group.is_kept_first {
        Some(Step::Contradiction.says(format!("Other filters contradict {written}, which counts alone.")))
    } else if group.is_too_large(scan) {
        Some(Step::Limit.says(format!("{written} is too large to merge.")))
    } else if group.clauses.len() > 1 || mentions > group.formula.size() {
        // The planner itself splits a BETWEEN in two, and putting that together again is no news.
        let merged = group_to_sql(scan, group);
        let is_news = merged != as_written(scan, &group.clauses);
        is_news.then(|| with_belief(Step::Merge.says(format!("Merged {written} into {merged}.")), scan, group))
    } else {
        None
    }
}

fn describe_belief(scan: &Scan, group: &Group) -> Sentence {
    let belief = group.belief(scan);
    let is_similar = group.recalled(scan).is_some_and(|it| matches!(it.source, Recollection::Similar { .. }));
    let source = match belief.method {
        Method::Statistics => "The statistics give",
        Method::Uniform => "Taking all values as equally likely gives",
        Method::Logic => "Logic alone gives",
        Method::Feedback if is_similar => "Similar earlier runs give",
        Method::Feedback => "Earlier runs give",
        _ => "Postgres's own estimate is",
    };
    let step = if group.recalled(scan).is_some() { Step::Feedback } else { Step::Statistics };
    with_belief(step.says(format!("{source} {} for {}.", belief.value, group_to_sql(scan, group))), scan, group)
}

fn with_belief(sentence: Sentence, scan: &Scan, group: &Group) -> Sentence {
    let belief = group.belief(scan);
    sentence.with(
        json!({ "filter": group_to_sql(scan, group), "selectivity": belief.value.get(), "method": belief.method }),
    )
}

fn group_to_sql(scan: &Scan, group: &Group) -> String {
    let is_clearer_as_written = || {
        group.pattern.is_some()
            || group.formula.has_unknowns()
            || group.variables.is_empty()
            || group.is_too_large(scan)
    };
    match group.clauses[..] {
        _ if has_likely_values(scan, &group.clauses) => as_written(scan, &group.clauses),
        [only] if is_clearer_as_written() => clause_to_sql(scan, only),
        _ => scan.logic.to_sql(&group.formula, scan.rel.query),
    }
}

fn as_written(scan: &Scan, clauses: &[usize]) -> String {
    clauses.iter().map(|&clause| clause_to_sql(scan, clause)).collect::<Vec<_>>().join(" AND ")
}

fn has_likely_values(scan: &Scan, clauses: &[usize]) -> bool {
    clauses.iter().any(|&clause| scan.clauses[clause].has_likely_values())
}

fn describe_count(scan: &Scan, sample: &Sample, SampleCount { tally, prior, share }: SampleCount) -> Vec<Sentence> {
    let Tally { hits, undecided, trials } = tally;
    let whole = if (trials as f64) < scan.table_rows { "" } else { ", which is the whole table" };
    let mut text = format!("In {}, {hits} of {trials} rows pass{whole}.", describe_sample(sample));
    if undecided > 0 {
        text += &format!(" {undecided} more are too wide to judge.");
    }
    let mut sentences = Vec::new();
    if let Some(prior) = prior.filter(|_| !tally.is_decisive()) {
        if share.method == Method::Model {
            let facts = json!({ "prior": prior.value.get(), "spread": prior.uncertainty.spread() });
            sentences.push(Step::Model.says(format!("The table's model expects {}.", prior.value)).with(facts));
            text += &format!(" Together they give {}.", share.value);
        } else if prior.value.to_string() != share.value.to_string() {
            text += &format!(" Weighed against the {} that was expected, that gives {}.", prior.value, share.value);
        }
    }
    let interval = share.interval();
    sentences.push(Step::Sample.says(text).with(json!({
        "hits": hits,
        "sample_rows": trials,
        "undecided": undecided,
        "interval": [interval.low.get(), interval.high.get()],
        "age_seconds": age_seconds(sample).round(),
        "prior": prior.map(|prior| prior.value.get()),
        "selectivity": share.value.get(),
    })));
    sentences
}

fn describe_dive(scan: &Scan, plan: &DivePlan, found: EntryCount) -> Sentence {
    let describe = |range: &KeyRange| {
        let tests = plan.columns.iter().zip(range).map(|(column, run)| {
            scan.logic.variables[column.variable].cells_to_sql(&CellSet::from_runs([run.clone()]), scan.rel.query)
        });
        if range.is_empty() { "its whole range".into() } else { tests.collect::<Vec<_>>().join(" AND ") }
    };
    let is_counted = |&clause: &usize| {
        scan.logic.formulas[clause]
            .variables()
            .iter()
            .any(|&tested| plan.columns.iter().any(|key| key.variable == tested))
    };
    let counted_clauses: Vec<usize> = scan.all().into_iter().filter(is_counted).collect();
    let ranges: Vec<String> = match has_likely_values(scan, &counted_clauses) {
        true => vec![as_written(scan, &counted_clauses)],
        false => plan.ranges.iter().map(describe).collect(),
    };
    let dead = if found.dead_entries > 0.0 {
        format!(", besides about {} dead entries", found.dead_entries)
    } else {
        String::new()
    };
    let text = format!(
        "Index {} holds {} {} for {}{dead}.",
        plan.index.name(),
        if found.is_exact { "exactly" } else { "about" },
        counted(found.rows, "row"),
        listed(ranges.iter().cloned()),
    );
    Step::Dive.says(text).with(json!({
        "index": plan.index.name(),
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
        return "a sample read at plan time, for want of current statistics".into();
    }
    let (age, units) = (age_seconds(sample), [(86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")]);
    let (seconds, unit) = units.into_iter().find(|(seconds, _)| age >= 2.0 * seconds).unwrap_or((1.0, "second"));
    format!("the sample, taken {} ago", counted(age / seconds, unit))
}

fn age_seconds(sample: &Sample) -> f64 {
    ((process::now() - sample.rows.summary.header.built_at) as f64 / 1e6).max(0.0)
}
