//! The planner's own structures, for reading. What changes them is in `writing`.

mod bitmap_scan;
mod chosen;
mod clause;
mod derived;
mod index;
mod index_path;
mod init_plan;
mod join;
mod lookup;
mod paths;
mod privileges;
mod query;
mod reach;
mod rel;
mod statistics;
mod synthetic;
mod walk;
mod window;

pub use bitmap_scan::CombinedBitmap;
pub use chosen::ChosenScan;
pub use clause::{Clause, SubplanForm};
pub use derived::{Grouping, Source};
pub use index::{Index, IndexColumn};
pub use index_path::{IndexCondition, IndexPath};
pub use init_plan::{InitPlan, Kept, Shape};
pub use join::{EquivalenceClass, JoinClauses, JoinKind, JoinStep};
pub use paths::{Parameterization, RepeatedScan};
pub use query::Query;
pub use reach::LookupKey;
pub use rel::{Rel, RelSet};
pub use rowcast_core::join::RelId;
pub use statistics::Statistics;
pub use synthetic::{Profile, SyntheticStatistics};
pub use walk::{Direction, Route, Walk, Wanted};
pub use window::WindowPath;
