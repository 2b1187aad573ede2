//! Values that are not constants, as sentences. No such value is shown, since it may come from a view's table.

use super::sentence::{Sentence, Step};
use crate::estimate::generic::Dependence;
use crate::estimate::likely::{LikelyValue, ValueSource};
use crate::estimate::scan::Scan;
use crate::pg::nodes::Expr;
use crate::pg::planning::Query;
use rowcast_core::generic::Misfit;
use serde_json::json;

/// What a scan's estimate takes as given: the likely values of subqueries, and the policy that hides some of its sample.
pub fn describe_premises(scan: &Scan) -> Vec<Sentence> {
    let mut sentences = describe_values(scan.likely_values(&scan.all()), scan.rel.query);
    for (clause, factor) in scan.outer_factors(&scan.all()) {
        let text = format!(
            "The outer rows that occur find {:.2} times the rows of an average value for {}.",
            factor.value,
            clause.to_sql(scan.rel.query)
        );
        sentences.push(Step::Loop.says(text).with(json!({ "factor": factor.value })));
    }
    if scan.is_restricted() {
        sentences.push(Step::Policy.says("Under row security, only rows that pass the policy are counted."));
    }
    sentences
}

pub fn describe_values(values: Vec<(Expr, LikelyValue)>, query: Query) -> Vec<Sentence> {
    let describe = |(parameter, value): (Expr, LikelyValue)| {
        let source = match value.source {
            ValueSource::Computed => "was computed".into(),
            ValueSource::Index(index) => format!("was read through index {}", index.name()),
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
    let value = if dependence.misfit == Misfit::Rare { "few" } else { "many" };
    let outcome = match dependence.has_parameters {
        true => "is planned for each execution",
        false => "is planned again in each transaction",
    };
    Step::Generic
        .says(format!(
            "Another plan is much better where {clause} passes {value} rows, so a prepared statement {outcome}."
        ))
        .with(json!({ "clause": clause }))
}
