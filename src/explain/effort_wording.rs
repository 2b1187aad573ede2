//! What is said of a whole statement: what its evidence cost, and whose plan its runs get.

use super::sentence::{Sentence, Step};
use crate::evidence::Balance;
use rowcast_core::feedback::history::{Planner, State, StatementHistory};
use serde_json::json;

/// `None` if evidence is gathered whatever the stakes.
pub fn describe_budget(balance: Balance) -> Option<Sentence> {
    let [granted, spent, stakes] = [balance.granted, balance.spent, balance.stakes].map(f64::round);
    let reason = match balance {
        Balance { has_run_out: false, .. } => "",
        Balance { stops_early: true, .. } => {
            " rowcast stopped there, as the rows for the LIMIT are sure to be found soon."
        }
        _ => " rowcast stopped there, as more would cost more than it could save.",
    };
    let text = format!(
        "The evidence cost {spent} units, and a plan that may cost {stakes} gave it a budget of {granted}.{reason}"
    );
    let facts = json!({ "spent": spent, "budget": granted, "stakes": stakes, "stopped": balance.has_run_out });
    granted.is_finite().then(|| Step::Spent.says(text).with(facts))
}

/// `None` for an active statement.
pub fn describe_history(history: &StatementHistory) -> Option<Sentence> {
    let [ours, stock] = [Planner::Rowcast, Planner::Stock]
        .map(|planner| f64::from(history.typical_time(planner).unwrap_or(0.0)).round() / 1000.0);
    Some(match history.state() {
        State::Active => return None,
        State::Resting => Step::History
            .says("The statement rests: its runs had the plan that Postgres picks by itself, so Postgres plans it alone.")
            .with(json!({ "state": "resting" })),
        State::Reverted => Step::History
            .says(format!(
                "The statement is reverted to Postgres's own plan, whose runs took {stock} ms where those of this plan took \
                 {ours} ms, planning included."
            ))
            .with(json!({ "state": "reverted", "stock_ms": stock, "rowcast_ms": ours })),
    })
}
