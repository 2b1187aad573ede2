//! `rowcast.explain_json`, on which `explain` and `is_accurate` stand.

use crate::error::Error;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::plan_tree::Counts;
use crate::pg::server::statement::Statement;
use crate::planner::{self, Purpose};
use serde_json::json;

pub fn explain(arguments: &Arguments) -> Result<Reply, Error> {
    let statement = Statement::parse(arguments.text(0).ok_or(Error::NullArgument("query"))?)?;
    let runs = arguments.flag(1).ok_or(Error::NullArgument("run"))?;
    if runs && statement.has_parameters {
        return Err(Error::RunWithParameters);
    }
    let (_, stock) = planner::recording(Purpose::RecordStock, || statement.plan());
    let (plan, ours) = planner::recording(Purpose::Explain, || statement.plan());
    let counts = if runs { statement.run(&plan) } else { Counts::default() };
    let describe = |node| {
        let line = ours.describe(&node, &stock);
        let sentences: Vec<&str> = line.steps.iter().map(|step| step.text.as_str()).collect();
        json!({
            "relation": line.relation,
            "kind": if node.is_join { "join" } else { "scan" },
            "stock_rows": line.stock_rows,
            "rows": line.rows,
            "actual_rows": node.actual_rows.map(|rows| (100.0 * rows).round() / 100.0),
            "method": line.method,
            "accurate": line.is_accurate,
            "reasoning": sentences.join(" "),
            "steps": line.steps,
        })
    };
    Ok(Reply::Json(plan.nodes(&counts).into_iter().map(describe).collect()))
}
