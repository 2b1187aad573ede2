//! What `rowcast.explain` says: each plan node's estimate with its interval, its reasoning, and the verdict.
//!
//! All wording is here. It reads what the estimators have noted, and spends no budget, so asking changes no estimate.

#[cfg(feature = "since-pg18")]
mod annotation;
mod bound_wording;
mod change_wording;
mod cost_wording;
mod effort_wording;
mod feedback_wording;
mod formula;
mod group_wording;
mod input_wording;
mod interval;
mod join_wording;
mod limit_wording;
mod misestimates;
mod recorder;
mod remedies;
mod report;
mod scan_wording;
mod sentence;
mod statements;
mod value_wording;
mod verdict;

#[cfg(feature = "since-pg18")]
pub use annotation::{Annotation, NOT_ANNOTATED, annotate};
pub use misestimates::describe_misestimate;
pub use recorder::Recorder;
pub use report::report;
pub use statements::{describe_statement, milliseconds};
