//! How many nodes of the plans that ran were estimated badly.

use serde_json::Value;

/// A node counts as bad if its q-error is over this.
const BAD_Q_ERROR: f64 = 10.0;

/// They only pass on or repeat the rows of their input, or report none.
const WITHOUT_OWN_ESTIMATE: [&str; 9] = [
    "Hash",
    "Sort",
    "Incremental Sort",
    "Materialize",
    "Memoize",
    "Limit",
    "Bitmap Index Scan",
    "BitmapAnd",
    "BitmapOr",
];

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Share {
    pub nodes: usize,
    pub bad: usize,
}

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Nodes {
    /// Those that ran to their end, as did all that feeds them.
    pub fully_run: Share,
    /// Those that gave up because an input of a join was empty, and those above them.
    pub cut_short: Share,
}

impl Nodes {
    /// `plan` is the top node of `EXPLAIN (ANALYZE, FORMAT JSON)`.
    pub fn add(&mut self, plan: &Value) {
        self.visit(plan, true);
    }

    /// Returns whether the node was cut short.
    fn visit(&mut self, node: &Value, is_read_to_end: bool) -> bool {
        let kind = node["Node Type"].as_str().unwrap_or_default();
        let children = || node["Plans"].as_array().into_iter().flatten();
        let inputs = || children().filter(|child| !is_subplan(child));
        let is_join = kind.ends_with("Join") || kind == "Nested Loop";
        let has_given_up =
            is_join && rows(node) == 0.0 && inputs().any(|input| rows(input) == 0.0 && loops(input) <= 1.0);

        let mut is_cut_short = has_given_up;
        for child in children() {
            let is_whole = reads_to_end(node, child).unwrap_or(is_read_to_end) && !(has_given_up && rows(child) > 0.0);
            is_cut_short |= self.visit(child, is_whole) && !is_subplan(child);
        }
        if is_read_to_end && loops(node) > 0.0 && !WITHOUT_OWN_ESTIMATE.contains(&kind) {
            let share = if is_cut_short { &mut self.cut_short } else { &mut self.fully_run };
            let planned = node["Plan Rows"].as_f64().unwrap_or_default();
            share.nodes += 1;
            share.bad += usize::from(pg_test::q_error(planned, rows(node)) > BAD_Q_ERROR);
        }
        is_cut_short
    }
}

impl std::fmt::Display for Share {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let percent = 100.0 * self.bad as f64 / self.nodes.max(1) as f64;
        write!(formatter, "{} of {}, {percent:.1}%", self.bad, self.nodes)
    }
}

/// Whether `parent` takes all rows of `child`. `None` if it does so whenever all its own are taken.
fn reads_to_end(parent: &Value, child: &Value) -> Option<bool> {
    let is_inner = child["Parent Relationship"] == "Inner";
    let wants_one_partner =
        parent["Inner Unique"] == true || parent["Join Type"] == "Semi" || parent["Join Type"] == "Anti";
    match parent["Node Type"].as_str()? {
        _ if child["Parent Relationship"] == "SubPlan" => Some(false),
        _ if is_subplan(child) => None,
        "Sort" | "Hash" => Some(true),
        "Aggregate" | "SetOp" if parent["Strategy"] != "Sorted" => Some(true),
        "Limit" | "Merge Join" => Some(false),
        "Nested Loop" if is_inner && wants_one_partner => Some(false),
        _ => None,
    }
}

fn is_subplan(node: &Value) -> bool {
    node["Parent Relationship"] == "SubPlan" || node["Parent Relationship"] == "InitPlan"
}

fn rows(node: &Value) -> f64 {
    node["Actual Rows"].as_f64().unwrap_or_default()
}

fn loops(node: &Value) -> f64 {
    node["Actual Loops"].as_f64().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn node(kind: &str, planned: u32, actual: u32, inputs: &[Value]) -> Value {
        json!({ "Node Type": kind, "Plan Rows": planned, "Actual Rows": actual, "Actual Loops": 1, "Plans": inputs })
    }

    fn counted(plan: &Value) -> [[usize; 2]; 2] {
        let mut nodes = Nodes::default();
        nodes.add(plan);
        [nodes.fully_run, nodes.cut_short].map(|share| [share.bad, share.nodes])
    }

    #[test]
    fn a_limit_hides_what_it_stops_but_not_what_a_sort_reads() {
        let scan = || node("Seq Scan", 5000, 10, &[]);
        assert_eq!(counted(&node("Limit", 10, 10, &[scan()])), [[0, 0], [0, 0]]);
        assert_eq!(counted(&node("Limit", 10, 10, &[node("Sort", 5000, 10, &[scan()])])), [[1, 1], [0, 0]]);
    }

    #[test]
    fn a_join_to_an_empty_input_is_counted_apart() {
        let join = |inner_rows| {
            let hash = node("Hash", 1, inner_rows, &[node("Seq Scan", 1, inner_rows, &[])]);
            node("Hash Join", 500, 0, &[node("Seq Scan", 9000, 1, &[]), hash])
        };
        assert_eq!(counted(&join(0)), [[0, 1], [1, 1]]);
        assert_eq!(counted(&join(1)), [[2, 3], [0, 0]]);
    }
}
