//! Reads the planner and the evidence, and returns estimates. It changes nothing: `apply` does that.
//!
//! Start at `pipeline`, which has the order of the stages. Each operator has a folder:
//!
//! | Folder | Estimates |
//! |---|---|
//! | `scan` | the rows that pass a relation's filters |
//! | `join` | the rows of a set of joined relations |
//! | `group` | the groups of a GROUP BY or DISTINCT, those that pass a HAVING, and the rows that a window keeps |
//! | `limit` | how far a scan must go before a LIMIT stops it |
//! | `subquery` | the rows and column statistics of subqueries, recursions and functions, and the values of InitPlans |
//! | `cost` | what the planner's cost formulas take besides rows |
//!
//! `bound` tells whether a query level is so short that it needs none of these, and `stakes` how much any other may spend.
//! `recall` asks what earlier executions have shown, and `probes` finds the plan nodes that the next one should count.
//! `context`, `likely`, `feedback_context` and `level` hold the state of one call of the planner.
//! `equality` recognises equalities, and tells whether their sides' NDVs are known.

pub mod bound;
pub mod context;
pub mod cost;
pub mod equality;
pub mod feedback_context;
pub mod group;
pub mod join;
pub mod level;
pub mod likely;
pub mod limit;
pub mod pipeline;
pub mod probes;
pub mod recall;
pub mod scan;
mod stakes;
pub mod subquery;
