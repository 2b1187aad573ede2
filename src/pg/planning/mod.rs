//! The planner's own structures.

mod bitmap_paths;
mod clause;
mod derived;
mod index;
mod index_path;
mod join;
mod lookup;
mod paths;
mod query;
mod rel;
mod repeated_scans;
mod statistics;
mod synthetic;

pub use clause::Clause;
pub use derived::{Grouping, Source};
pub use index::{Index, IndexColumn};
pub use index_path::IndexPath;
pub use join::{EquivalenceClass, JoinKind, JoinStep};
pub use query::Query;
pub use rel::{Rel, RelId, RelSet};
pub use statistics::Statistics;
pub use synthetic::{Profile, SyntheticStatistics};
