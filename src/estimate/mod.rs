//! Reads the planner and the evidence, and returns estimates. It changes nothing: `apply` does that.
//!
//! The stages, in the order in which they build on each other:
//!
//! | Stage | Turns | Into |
//! |---|---|---|
//! | `likely`, `policy`, `listing` | subqueries without a FROM, row security, and lists in FROM | constants |
//! | `recall` | relations and clauses | topics, and what earlier executions have shown of those; `scan`, `join` and `derived` ask it last |
//! | `translate` | clauses | formulas over columns, and those columns' distributions |
//! | `bound` | a query level's keys | a bound on its work, if that is small; the later stages then read no summary |
//! | `scan` | a relation's filters | its rows |
//! | `elements` | a table's sample and a function such as `unnest` | the rows for each of its rows |
//! | `join` | the rows and samples of several relations | the rows of their join |
//! | `walk` | the same samples, in the order of an index | how far a scan must go before a LIMIT stops it |
//! | `subqueries` | the scan of a subquery that gives a value | its likely value, for the level around it; also the levels of a recursion, and the values that outer rows give |
//! | `generic` | a finished plan and the statistics | whether it serves all values of its parameters |
//! | `derived` | the scans and joins of a subquery | statistics of its columns, its groups, and those that pass a HAVING |
//! | `probes` | a finished plan | the nodes whose rows are worth counting |
//!
//! All share a `context`, which knows none of them, and has `recall`'s `notebook`.
//! `level` holds the scans and joins of each query level.

pub mod bound;
pub mod context;
pub mod derived;
pub mod elements;
pub mod generic;
pub mod join;
pub mod level;
pub mod likely;
pub mod listing;
pub mod memo;
pub mod notebook;
pub mod policy;
pub mod probes;
pub mod recall;
pub mod scan;
pub mod subqueries;
pub mod translate;
pub mod walk;
