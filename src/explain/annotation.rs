//! What `EXPLAIN (ROWCAST)` prints under a node: for scans and joins the same as `rowcast.explain`, and for groups what feedback
//! knows. Other nodes only pass on the estimates of their inputs.

use super::verdict::Fault;
use super::{Recorder, feedback_wording, interval, report};
use crate::estimate::level::Levels;
use crate::estimate::probes;
use crate::estimate::recall::Lesson;
use crate::pg::server::plan_tree::{Counts, Plan};
use rowcast_core::Method;
use rowcast_core::feedback::NodeKind;
use rustc_hash::FxHashMap;
use serde::Deserialize;
use serde_json::json;

pub const NOT_ANNOTATED: &str =
    "There is none, as the plan was cached before this EXPLAIN, or the database lacks the extension.";

#[derive(Clone, Deserialize)]
pub struct Annotation {
    pub method: String,
    pub low_rows: f64,
    pub high_rows: f64,
    pub accurate: bool,
    pub reasoning: String,
}

/// By the nodes' IDs. `levels` is `None` if rowcast is off.
pub fn annotate(plan: &Plan, recorder: &Recorder, levels: Option<&Levels>) -> FxHashMap<i32, Annotation> {
    let nodes = plan.nodes(&Counts::default());
    let lines: Vec<Annotation> =
        serde_json::from_value(report(&nodes, recorder, &Recorder::default())).expect("a report has these fields");
    let above_joins = levels.into_iter().flat_map(|levels| probes::find(levels, plan));
    let above_joins = above_joins.filter(|it| matches!(it.probe.kind, NodeKind::Groups | NodeKind::Result));
    let above_joins = above_joins.map(|it| (it.counter.node, describe(&it.lesson)));
    above_joins.chain(nodes.iter().map(|node| node.id).zip(lines)).collect()
}

fn describe(lesson: &Lesson) -> Annotation {
    let (rows, likely) = (lesson.rows(), interval::of_estimate(lesson.rows()));
    let untaught = match rows.method {
        Method::Default => "This is Postgres's own guess, and no earlier run has changed it.",
        _ => "This follows from the distinct values in its input, and no earlier run has changed it.",
    };
    Annotation {
        method: json!(rows.method).as_str().unwrap_or_default().into(),
        low_rows: likely.low,
        high_rows: likely.high,
        accurate: Fault::of_interval(rows, likely, false).is_none(),
        reasoning: lesson.recalled.map_or(untaught.into(), |recalled| feedback_wording::describe(recalled).text),
    }
}
