//! What `rowcast.explain` says: each plan node's estimate with its interval, its reasoning, and the verdict.
//!
//! All wording is here. It reads what the estimators have noted, and spends no budget, so asking changes no estimate.

mod bound_wording;
mod formula;
mod input_wording;
mod interval;
mod join_wording;
mod recorder;
mod report;
mod scan_wording;
mod sentence;
mod today_wording;
mod value_wording;
mod verdict;
mod walk_wording;

pub use recorder::Recorder;
pub use report::report;
