//! Values that are not constants, as sentences. No such value is shown, since it may come from a view's table.

use super::sentence::{Sentence, Step};
use crate::estimate::cost::generic::Dependence;
use crate::estimate::likely::{InitPlanValue, ValueSource};
use crate::estimate::scan::{Scan, values};
use crate::pg::nodes::Expr;
use crate::pg::planning::Query;
use rowcast_core::generic::Misfit;
use serde_json::json;

/// What a scan's estimate takes as given: the likely values of subqueries, and the policy that hides some of its sample.
pub fn describe_premises(scan: &Scan) -> Vec<Sentence> {
    let mut sentences = describe_values(values::likely_values(scan, &scan.predicate.all()), scan.rel.query);
    for (clause, factor) in values::outer_factors(scan, &scan.predicate.all()) {
        let decimals = if factor.value < 0.1 { 4 } else { 2 };
        let text = format!(
            "The outer rows that occur find {:.decimals$} times the rows of an average value for {}.",
            factor.value,
            clause.to_sql(scan.rel.query)
        );
        sentences.push(Step::Loop.says(text).with(json!({ "factor": factor.value })));
    }
    if scan.sample.as_ref().is_ok_and(|sample| sample.is_restricted()) {
        sentences.push(Step::Policy.says("Under row security, only rows that pass the policy are counted."));
    }
    sentences
}

pub fn describe_values(values: Vec<(Expr, InitPlanValue)>, query: Query) -> Vec<Sentence> {
    let describe = |(parameter, value): (Expr, InitPlanValue)| {
        let source = match value.source {
            ValueSource::Computed => "was computed".into(),
            ValueSource::Index(index) => format!("was read through index {}", index.name()),
            ValueSource::Heap(rel) => format!("was read from {}", rel.name()),
            ValueSource::Sample(rel) if value.scale > 1.0 => {
                format!("is a list, of which the sample of {} has one element in {:.1}", rel.name(), value.scale)
            }
            ValueSource::Sample(rel) => format!("comes from the sample of {}", rel.name()),
        };
        let parameter = parameter.to_sql(query);
        Step::Value
            .says(format!("The likely value of subquery {parameter} {source}."))
            .with(json!({ "parameter": parameter, "exact": value.is_exact }))
    };
    values.into_iter().map(describe).collect()
}

pub fn describe_dependence(dependence: Dependence) -> Sentence {
    let clause = dependence.clause.written.to_sql(dependence.rel.query);
    let effect = match dependence.misfit {
        Misfit::Rare => "passes few rows",
        Misfit::Common => "passes many rows",
        Misfit::PartialIndex => "lets it use a partial index",
    };
    let outcome = match dependence.has_parameters {
        true => "is planned for each execution",
        false => "is planned again in each transaction",
    };
    Step::Generic
        .says(format!("Another plan is much better where {clause} {effect}, so a prepared statement {outcome}."))
        .with(json!({ "clause": clause }))
}
