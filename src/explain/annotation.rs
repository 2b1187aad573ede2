//! What `EXPLAIN (ROWCAST)` prints under a node: for scans, joins and groups the same as `rowcast.explain`, and for the
//! result of a set operation or a function what feedback knows. Other nodes only pass on the estimates of their inputs.

use super::report::describe_nodes;
use super::verdict::Fault;
use super::{Recorder, feedback_wording, interval};
use crate::estimate::level::Levels;
use crate::estimate::probes;
use crate::estimate::recall::FeedbackLookup;
use crate::pg::server::plan_tree::{Counts, Plan, PlanNode};
use rowcast_core::Method;
use rowcast_core::feedback::NodeKind;
use rustc_hash::FxHashMap;
use serde::Deserialize;
use serde_json::json;

pub const NOT_ANNOTATED: &str = "There is none, as the plan was cached before this EXPLAIN, the statement gets Postgres's \
    own plan, or the database lacks the extension.";

#[derive(Clone, Deserialize)]
pub struct Annotation {
    pub method: String,
    pub low_rows: f64,
    pub high_rows: f64,
    pub accurate: bool,
    pub reasoning: String,
}

/// Returns the annotations by the nodes' IDs. `levels` is `None` if rowcast is off.
pub fn annotate(plan: &Plan, recorder: &Recorder, levels: Option<&Levels>) -> FxHashMap<i32, Annotation> {
    let nodes = plan.nodes(&Counts::default());
    let annotation =
        |(node, line): (&PlanNode, _)| (node.id, serde_json::from_value(line).expect("a report has these fields"));
    let results =
        levels.into_iter().flat_map(|levels| probes::find(levels, plan)).filter(|it| it.probe.kind == NodeKind::Result);
    let results = results.map(|it| (it.counter.node, describe(&it.feedback_lookup)));
    results.chain(describe_nodes(&nodes, recorder, &Recorder::default()).into_iter().map(annotation)).collect()
}

fn describe(feedback_lookup: &FeedbackLookup) -> Annotation {
    let (rows, likely) = (feedback_lookup.rows(), interval::of_estimate(feedback_lookup.rows()));
    let without_feedback = match rows.method {
        Method::Default => "This is Postgres's own guess, and no earlier run has changed it.",
        _ => "This follows from the distinct values in its input, and no earlier run has changed it.",
    };
    Annotation {
        method: json!(rows.method).as_str().unwrap_or_default().into(),
        low_rows: likely.low,
        high_rows: likely.high,
        accurate: Fault::of_interval(rows, likely, false, &Default::default()).is_none(),
        reasoning: feedback_lookup
            .recalled
            .map_or(without_feedback.into(), |recalled| feedback_wording::describe(recalled).text),
    }
}
