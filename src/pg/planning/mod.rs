//! The planner's own structures, for reading. What changes them is in `writing`.

mod bitmap_scan;
mod clause;
mod derived;
mod index;
mod index_path;
mod join;
mod lookup;
mod paths;
mod query;
mod reach;
mod rel;
mod statistics;
mod synthetic;

pub use bitmap_scan::CombinedBitmap;
pub use clause::{Clause, SubplanForm};
pub use derived::{Grouping, Source};
pub use index::{Index, IndexColumn};
pub use index_path::IndexPath;
pub use join::{EquivalenceClass, JoinClauses, JoinKind, JoinStep};
pub use paths::{Parameterization, RepeatedScan};
pub use query::Query;
pub use reach::LookupKey;
pub use rel::{Rel, RelSet};
pub use rowcast_core::join::RelId;
pub use statistics::Statistics;
pub use synthetic::{Profile, SyntheticStatistics};
