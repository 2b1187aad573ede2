//! The planner's own structures, for reading. What changes them is in `writing`.

mod approximate;
mod bitmap_scan;
mod chosen;
mod clause;
mod derived;
mod fast_start;
mod index;
mod index_path;
mod init_plan;
mod join;
mod lookup;
mod makeup;
mod outer_column;
mod paths;
mod privileges;
mod query;

mod recursion;
mod rel;
mod row_bounds;
mod statement_hash;
mod statistics;
mod synthetic;
mod window;

pub use approximate::Approximation;
pub use bitmap_scan::CombinedBitmap;
pub use chosen::{ChosenPath, ChosenScan, PathKind, TableAccess};
pub use clause::{Clause, SubplanForm};
pub use derived::{Grouping, Ranking, Source, Ties};
pub use fast_start::{Direction, FastStartPath, Route, Wanted};
pub use index::{Index, IndexColumn};
pub use index_path::{IndexCondition, IndexPath, IndexSelectivities};
pub use init_plan::{InitPlan, Kept, Shape};
pub use join::{EquivalenceClass, JoinClauses, JoinKind, JoinStep};
pub use makeup::{Origin, Part, Stage};
pub use outer_column::OuterColumn;
pub use paths::{Parameterization, ParameterizedPath};
pub use query::Query;
pub use recursion::Recursion;
pub use rel::{Rel, RelSet};
pub use row_bounds::LookupKey;
pub use rowcast_core::join::RelId;
pub use statement_hash::StatementHash;
pub use statistics::Statistics;
pub use synthetic::{Profile, SyntheticStatistics};
pub use window::{RankLimit, WindowPath};
