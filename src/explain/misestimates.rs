//! The rows of `rowcast.misestimates`. They name tables and functions, and never a clause or a constant.

use super::sentence::listed;
use crate::pg::access::catalog;
use crate::pg::server::process;
use rowcast_core::feedback::{Misestimate, NodeKind, Object, Obstacle, Outcome};
use rowcast_core::whole_rows;
use serde_json::{Value, json};

const MAX_JOINED_NAMES: usize = 4;

/// `None` if one of its tables or functions is gone. As in `pg_stat_statements`, a role sees that others' statements took time,
/// but not which they were.
pub fn describe_misestimate(misestimate: &Misestimate) -> Option<Value> {
    let Misestimate { role, query_id, calls, outcome, .. } = *misestimate;
    let (relation, milliseconds) = (describe_relation(misestimate)?, misestimate.microseconds as f64 / 1000.0);
    let is_own = role == process::roles()[0].to_u32() && !misestimate.is_confidential;
    if !is_own && !process::may_read_all_statistics() {
        return Some(
            json!({ "userid": role, "relation": "<insufficient privilege>", "calls": calls, "total_time": milliseconds }),
        );
    }
    Some(json!({
        "userid": role,
        "queryid": (query_id != 0).then_some(query_id as i64),
        "relation": relation,
        "estimated_rows": whole_rows(misestimate.estimated_rows),
        "actual_rows": (100.0 * misestimate.actual_rows).round() / 100.0,
        "stopped_early": misestimate.is_lower_bound,
        "calls": calls,
        "total_time": milliseconds,
        "method": misestimate.method,
        "corrected": outcome == Outcome::Corrected,
        "advice": advice(outcome),
    }))
}

fn describe_relation(Misestimate { kind, objects, .. }: &Misestimate) -> Option<String> {
    let name = |object| match object {
        Object::Table(oid) => catalog::table_name_to_show(oid.into()),
        Object::Function(oid) => Some(catalog::function_name_to_show(oid.into())? + "()"),
    };
    let mut names: Vec<String> = objects.named().map(name).collect::<Option<_>>()?;
    // What a join adds comes first, and is what to look at. The tables that it is added to only need telling apart.
    let count = names.len() + objects.left_out();
    if *kind == NodeKind::Join && count > MAX_JOINED_NAMES {
        return Some(format!(
            "{} JOIN the {} tables around {}",
            names[0],
            count - 1,
            listed(names[1..3].iter().cloned())
        ));
    }
    names.extend((objects.left_out() > 0).then(|| format!("{} more", objects.left_out())));
    Some(match kind {
        _ if names.is_empty() => "computed rows".into(),
        NodeKind::Join => names.join(" JOIN "),
        NodeKind::Scan if names.len() == 1 => names.concat(),
        NodeKind::Scan => format!("subquery on {}", listed(names.into_iter())),
        NodeKind::Groups => format!("groups of {}", listed(names.into_iter())),
        NodeKind::Result => format!("result from {}", listed(names.into_iter())),
    })
}

fn advice(outcome: Outcome) -> Option<&'static str> {
    Some(match outcome {
        Outcome::Corrected => return None,
        Outcome::Learning => {
            "The counts so far are too few, or only lower bounds. If it stays, rowcast.explain names the clause that lacks evidence."
        }
        Outcome::Varies => {
            "Its rows vary from run to run with something that the planner does not see, such as a parameter of a generic plan or a \
             setting that a function reads. Put that value into the statement, and plan with it."
        }
        Outcome::NewConstants => {
            "Its constants are new each time, and so is its error. rowcast.explain names the clause that lacks evidence."
        }
        Outcome::Observed => {
            "This is Postgres's own estimate, as rowcast only observes. rowcast.compare shows what rowcast would do."
        }
        Outcome::Blocked(Obstacle::TooLarge) => {
            "The statement is too large to be learned from. Split it, or pass long lists as arrays."
        }
        Outcome::Blocked(Obstacle::LeftAlone) => "Nothing is learned of system catalogs and sampled scans.",
        Outcome::Blocked(Obstacle::Temporary) => {
            "Nothing is learned of temporary tables. Run ANALYZE after filling one; rowcast.explain names any other cause."
        }
        Outcome::Blocked(Obstacle::NoStatistics) => {
            "It reads a column with SET STATISTICS 0, of which nothing is learned. Set that to -1 and run ANALYZE, if it may be known."
        }
        Outcome::Blocked(Obstacle::Hidden) => {
            "Privileges, row security or a security barrier hide some of its rows from the role, so nothing is learned. Write the \
             policy as a plain test of columns, or run CREATE STATISTICS on the columns."
        }
    })
}
