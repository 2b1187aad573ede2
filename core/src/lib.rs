//! The arithmetic and the policy behind rowcast's estimates. Nothing here knows Postgres or does I/O: values arrive as
//! ranks or as opaque bytes, and relations as numbers.
//!
//! Start at [`Estimate`], which every source of evidence produces, and at [`weigh`], where sources meet.

#![forbid(unsafe_code)]

pub mod change;
pub mod cost;
pub mod distinct;
pub mod dive;
pub mod effort;
mod estimate;
pub mod feedback;
pub mod generic;
pub mod groups;
pub mod join;
pub mod limit;
pub mod logic;
pub mod maxent;
mod memo;
pub mod model;
pub mod naming;
pub mod operator;
pub mod order;
pub mod pasted;
pub mod pattern;
pub mod profile;
pub mod recursion;
pub mod sample;
pub mod scan;
mod selectivity;
pub mod shared;
pub mod stakes;
pub mod summary;
mod uncertainty;
mod weighing;
pub mod work;

pub use estimate::{Estimate, Interval, Method, Quantity, RowEstimate, whole_rows};
pub use memo::Memo;
pub use selectivity::Selectivity;
pub use uncertainty::Uncertainty;
pub use weighing::{Observation, weigh};
