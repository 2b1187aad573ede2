//! Whether an estimate rests on evidence, after MariaDB's test for an accurate cardinality, and what to do if not.
//!
//! Each clause is judged by itself: it is at fault unless its own estimate is precise, or it is of a plain kind that
//! statistics and indexes handle well. So the clauses of all parts of an accurate join are sound. Sound clauses can still
//! leave a wide interval, as a rare conjunction does, and that is a fault of the estimate as a whole.

use super::interval::RowInterval;
use super::remedies::{Remedies, leads_an_index};
use super::scan_wording::describe_no_sample;
use super::sentence::{Sentence, Step, listed};
use crate::estimate::equality::{equates_columns, equates_known_columns, knows_distinct};
use crate::estimate::group::{GroupEstimate, GroupNote};
use crate::estimate::join::{Joins, ResidualSource};
use crate::estimate::level::Level;
use crate::estimate::recall::FeedbackLookup;
use crate::estimate::scan::{Basis, Input, RelSize, Scan, Sizing, describe, marginal};
use crate::evidence::NoSample;
use crate::evidence::predicate::Logic;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, JoinStep, Query, Rel};
use rowcast_core::feedback::{Recalled, Recollection};
use rowcast_core::{Interval, RowEstimate, Uncertainty, whole_rows};
use serde_json::json;

/// A reason why an estimate is not accurate.
#[derive(Clone, PartialEq)]
pub struct Fault {
    /// A clause as SQL, or another part of the query.
    culprit: String,
    cause: Cause,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    ValueFromSubquery,
    Parameter,
    FewHits {
        is_indexed: bool,
    },
    NotSampled(NoSample),
    CannotRun,
    /// Nothing tells whether the table is still as its statistics have it.
    ChangesUnseen,
    ShortStatement,
    Aggregate,
    DeclaredRows,
    UnknownDistinctCount,
    UnknownGroups,
    SeveralTables,
    NoEquality,
    /// The clauses are sound, but the evidence for them together is weak. The culprit is what would help, or empty.
    WideInterval,
    /// The interval is wide, since a short statement gets little effort.
    WideAndShort,
    /// Its rows have differed from run to run.
    Varies,
    /// The counts are old, incomplete, or of other constants.
    WeakFeedback,
    /// rowcast has no estimate of its own.
    NotEstimated,
    /// The culprit is a relation below, with faults of its own.
    Input,
}

impl Fault {
    pub fn not_estimated() -> Self {
        Self { culprit: String::new(), cause: Cause::NotEstimated }
    }

    /// `None` if any figure in the interval would lead to much the same plan.
    pub fn of_interval(
        rows: RowEstimate,
        Interval { low, high }: RowInterval,
        is_short: bool,
        remedies: &Remedies,
    ) -> Option<Self> {
        let planned = whole_rows(rows.value);
        let is_narrow = high <= (Uncertainty::NARROW_FACTOR * planned).ceil()
            && low.max(1.0) >= (planned / Uncertainty::NARROW_FACTOR).floor();
        let index =
            (!remedies.unindexed.is_empty()).then(|| format!("an index on {}", remedies.unindexed.join(" or ")));
        let advice: Vec<String> =
            index.into_iter().chain(remedies.has_partial_sample.then(|| "a larger sample".into())).collect();
        (!is_narrow).then(|| Self {
            culprit: advice.join(", or "),
            cause: if is_short { Cause::WideAndShort } else { Cause::WideInterval },
        })
    }

    pub fn of_input(rel: Rel) -> Self {
        Self::of_input_named(rel.name())
    }

    pub fn of_input_named(culprit: String) -> Self {
        Self { culprit, cause: Cause::Input }
    }

    /// `None` where the reasoning has said it already.
    pub fn sentence(&self) -> Option<Sentence> {
        let culprit = &self.culprit;
        let remedy = match self.cause {
            Cause::NotEstimated => return None,
            Cause::WideInterval if culprit.is_empty() => {
                return Some(Step::Verdict.says("The estimate is not accurate because its interval is wide."));
            }
            Cause::WideInterval => {
                return Some(Step::Verdict.says(format!(
                    "The estimate is not accurate because its interval is wide; rowcast would see more of the rows that count with {culprit}."
                )));
            }
            Cause::WideAndShort => {
                return Some(Step::Verdict.says(
                    "The estimate is not accurate because its interval is wide; the statement is too short for that to matter.",
                ));
            }
            Cause::Varies => {
                return Some(Step::Verdict.says(
                    "The estimate is not accurate because its rows vary from run to run; put what they depend on into the statement.",
                ));
            }
            Cause::WeakFeedback => {
                return Some(Step::Verdict.says(
                    "The estimate is not accurate because no run has counted all of these very rows since its tables changed.",
                ));
            }
            Cause::Input => {
                return Some(
                    Step::Verdict.says(format!("The estimate is not accurate because that of {culprit} is not.")),
                );
            }
            Cause::ValueFromSubquery => {
                "it needs a value from an outer query, or from a subquery that is not plain enough to foresee; write a join, or fetch the value first"
            }
            Cause::Parameter => {
                "its value is not known at plan time; plan with the value, as plan_cache_mode = force_custom_plan does"
            }
            Cause::FewHits { is_indexed: true } => {
                "it has too few hits in the sample; raise rowcast.sample_rows and run ANALYZE"
            }
            Cause::FewHits { is_indexed: false } => {
                "it has too few hits in the sample; raise rowcast.sample_rows and run ANALYZE, or index it"
            }
            Cause::NotSampled(NoSample::NotATable) => {
                "it tests a computed value; put the rows in a temporary table and ANALYZE that"
            }
            Cause::NotSampled(reason) => {
                &format!("no statistics cover it, and no sample does, as {}", describe_no_sample(reason))
            }
            Cause::CannotRun => {
                "it cannot be run on the sample; put it in a generated column, or run CREATE STATISTICS on it"
            }
            Cause::ChangesUnseen => "without a summary, changes since its statistics are not seen; run ANALYZE",
            Cause::ShortStatement => "the statement is too short for that to matter",
            Cause::Aggregate => {
                "its aggregates cannot be simulated; put the groups in a temporary table and ANALYZE that"
            }
            Cause::DeclaredRows => "its rows are only declared; let the statement run once, or set the function's ROWS",
            Cause::UnknownDistinctCount => {
                "the number of distinct values on one side is not known; run ANALYZE, or CREATE STATISTICS on the expression"
            }
            Cause::UnknownGroups => {
                "its number of distinct values is not known; run ANALYZE, or CREATE STATISTICS on the expression"
            }
            Cause::SeveralTables => "it tests several tables at once; write its arms as a UNION",
            Cause::NoEquality => {
                "it cannot be run on samples of both sides; store what it compares in columns of tables, and ANALYZE those"
            }
        };
        let text = format!("The estimate is not accurate because of {culprit}: {remedy}.");
        Some(Step::Verdict.says(text).with(json!({ "clause": culprit })))
    }
}

/// Feedback with a narrow interval clears the faults of all clauses. A count that varies replaces them with a fault of its own.
pub fn after_feedback(faults: Vec<Fault>, feedback_lookup: Option<&FeedbackLookup>) -> Vec<Fault> {
    match feedback_lookup.and_then(|feedback_lookup| feedback_lookup.recalled) {
        Some(Recalled { source: Recollection::Same { varies: true, .. }, .. }) => {
            vec![Fault { culprit: String::new(), cause: Cause::Varies }]
        }
        Some(recalled) if recalled.rows.uncertainty.is_narrow() => Vec::new(),
        Some(_) if faults.is_empty() => vec![Fault { culprit: String::new(), cause: Cause::WeakFeedback }],
        _ => faults,
    }
}

/// The relation's own, without those of its partitions or branches.
pub fn faults_of_scan(size: &RelSize, input: Option<Input>) -> Vec<Fault> {
    let mut faults = match &size.sizing {
        Sizing::LeftAlone if !size.rel.filters().is_empty() => vec![Fault::not_estimated()],
        Sizing::TooComplex => vec![Fault::not_estimated()],
        Sizing::Filtered(scan, estimate, _)
            if !estimate.is_current && matches!(scan.sample, Err(NoSample::NotBuilt)) && size.rel.size().is_some() =>
        {
            vec![Fault { culprit: size.rel.name(), cause: Cause::ChangesUnseen }]
        }
        Sizing::Filtered(_, estimate, _) if estimate.selectivity.uncertainty.is_narrow() => Vec::new(),
        Sizing::Filtered(scan, estimate, _) => faults_of_filters(scan, estimate.hits),
        Sizing::Bounded(_) if size.rows.uncertainty.is_narrow() => Vec::new(),
        Sizing::Bounded(bounded) => {
            let doubtful = bounded.others.iter().filter(|clause| !is_plain(size.rel, clause.expr));
            let fault = |clause: &Clause| Fault {
                culprit: clause.written.to_sql(size.rel.query),
                cause: unknown_value_in(clause.expr).unwrap_or(Cause::ShortStatement),
            };
            doubtful.map(fault).collect()
        }
        Sizing::LeftAlone | Sizing::UniqueLookup(_) | Sizing::Whole(_) | Sizing::Parent => Vec::new(),
    };
    if size.rel.subquery().is_some_and(Query::filters_groups) && input.is_none_or(|input| input.rows.is_guess()) {
        faults.push(Fault { culprit: format!("the HAVING of {}", size.rel.name()), cause: Cause::Aggregate });
    }
    let uses_feedback = size.feedback_lookup.as_ref().is_some_and(|feedback_lookup| feedback_lookup.uses_feedback());
    if input.is_none() && size.rel.has_declared_rows() && !uses_feedback && !size.rows.uncertainty.is_narrow() {
        faults.push(Fault { culprit: size.rel.name(), cause: Cause::DeclaredRows });
    }
    faults
}

/// The faults of the step's own clauses, without those of its two sides.
pub fn faults_of_join(level: &Level, step: JoinStep) -> Vec<Fault> {
    let (query, members) = (level.query, step.join.members());
    let is_sampled = |expr: Expr| {
        expr.as_column()
            .and_then(|column| level.scans.known_scan(column.relation))
            .is_some_and(|scan| scan.sample.is_ok())
    };
    let cause = |clause: Clause| match level.joins().and_then(|joins| joins.class_of(clause)) {
        Some(_) if level.joins().is_some_and(|joins| joins.is_observed(clause)) => None,
        Some(class) => {
            let mut keys = level.classes()[class].members.iter().filter(|member| members.contains(&member.rel));
            keys.any(|key| !knows_distinct(query, key.expr) && !is_sampled(key.expr))
                .then_some(Cause::UnknownDistinctCount)
        }
        None if equates_known_columns(query, clause.expr) => None,
        None if level.joins().is_some_and(|joins| is_known_residual(joins, clause)) => None,
        None if matches!(clause.relations(query)[..], [only] if query.rel(only).is_some_and(|rel| is_plain(rel, clause.expr))) => {
            None
        }
        None if level.bound().is_some() => Some(Cause::ShortStatement),
        None if matches!(clause.expr.kind(), ExprKind::Or(_)) => Some(Cause::SeveralTables),
        None if equates_columns(clause) => Some(Cause::UnknownDistinctCount),
        None => Some(Cause::NoEquality),
    };
    step.clauses()
        .all()
        .into_iter()
        .filter_map(|clause| Some(Fault { cause: cause(clause)?, culprit: clause.expr.to_sql(query) }))
        .collect()
}

pub fn faults_of_groups(level: &Level, estimate: &GroupEstimate, likely: RowInterval) -> Vec<Fault> {
    let query = level.query;
    let is_hidden =
        |rel: Rel| level.scans.known_scan(rel.id()).is_some_and(|scan| matches!(scan.sample, Err(NoSample::Hidden)));
    let hidden = query.base_rels().into_iter().any(is_hidden).then_some(Cause::NotSampled(NoSample::Hidden));
    let fault = |note: GroupNote| match note {
        GroupNote::Keys(keys, count) if count.is_guess() => Some(Fault {
            culprit: listed(keys.iter().map(|key| key.to_sql(query))),
            cause: hidden.unwrap_or(Cause::UnknownGroups),
        }),
        GroupNote::HavingGuessed => Some(Fault {
            culprit: "the HAVING".into(),
            cause: query.group_filters().into_iter().find_map(unknown_value_in).or(hidden).unwrap_or(Cause::Aggregate),
        }),
        // No index or larger sample would narrow the interval of Postgres's formula.
        GroupNote::Stock => {
            Fault::of_interval(estimate.rows, likely, false, &Remedies::default()).map(|_| Fault::not_estimated())
        }
        _ => None,
    };
    estimate.trace.notes().into_iter().filter_map(fault).collect()
}

/// `joint_hits` are those of all filters that the sample could judge.
fn faults_of_filters(scan: &Scan, joint_hits: Option<usize>) -> Vec<Fault> {
    let mut faults = Vec::new();
    for conjunct in scan
        .predicate
        .all_conjuncts()
        .iter()
        .filter(|conjunct| !marginal::best_known(scan, conjunct).uncertainty.is_precise())
    {
        let is_judged = joint_hits.is_some() && scan.can_judge(conjunct);
        // At least as many sampled rows pass each filter as pass them all.
        if is_judged && joint_hits.is_some_and(|hits| Uncertainty::of_hits(hits as f64).is_precise()) {
            continue;
        }
        for Clause { expr: clause, written, .. } in
            scan.predicate.distinct_clauses(conjunct).into_iter().map(|clause| scan.predicate.clauses[clause])
        {
            let cause = match &scan.sample {
                _ if let Some(cause) = unknown_value_in(clause) => cause,
                _ if is_plain(scan.rel, clause) || equates_known_columns(scan.rel.query, clause) => continue,
                Ok(sample) if is_judged && sample.is_whole() => continue,
                Ok(_) if is_judged => Cause::FewHits { is_indexed: scan.rel.may_index(clause) },
                Ok(_) => Cause::CannotRun,
                Err(reason) => Cause::NotSampled(*reason),
            };
            faults.push(Fault { culprit: written.to_sql(scan.rel.query), cause });
        }
    }
    faults
}

fn unknown_value_in(clause: Expr) -> Option<Cause> {
    let cause = if clause.has_runtime_parameters() { Cause::ValueFromSubquery } else { Cause::Parameter };
    clause.has_parameters().then_some(cause)
}

fn is_known_residual(joins: &Joins, clause: Clause) -> bool {
    joins.known_residual(clause).is_some_and(|residual| match &residual.source {
        _ if residual.selectivity.uncertainty.is_precise() => true,
        ResidualSource::AsFilter(scan) => {
            scan.predicate.clauses.last().is_some_and(|moved| is_plain(scan.rel, moved.expr))
        }
        ResidualSource::Computed(..) | ResidualSource::Searched(_) | ResidualSource::WithEarlier => true,
        ResidualSource::SampledPairs { .. } | ResidualSource::Stock => false,
    })
}

/// Whether the clause compares one column with constants, and that column has statistics or leads an index.
fn is_plain(rel: Rel, clause: Expr) -> bool {
    let Some(logic) = Logic::of(rel.query, [clause].into_iter()).filter(|_| !clause.has_parameters()) else {
        return false;
    };
    match logic.formulas[0].variables()[..] {
        [] => true,
        [only] => {
            let variable = &logic.variables[only];
            !variable.is_opaque
                && (describe(variable, rel).basis >= Basis::Statistics || leads_an_index(rel, variable.expr))
        }
        _ => false,
    }
}
