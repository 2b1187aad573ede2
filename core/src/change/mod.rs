//! What has become of a table since its sample was taken.
//!
//! An update ends one version of a row and makes another, so each change is a row that is gone, a row that is new, or
//! both. The stored sample speaks for the old rows that are still there, and small samples of today's pages for the new.
//!
//! ```text
//! the sample expects 8,000 rows, and 9 of 12 of its hits are still there       6,000 old rows
//! 50 of 2,000 sampled new rows pass, and there are 40,000                      1,000 new rows: 7,000 today
//! ```

mod current_rows;
mod delta_sample;
mod horizon;
mod new_rows;
mod page_map;
mod watch;

pub use current_rows::{CurrentRows, NewCount, Survival};
pub use delta_sample::{Census, DeltaSize, delta_sample};
pub use horizon::{Horizon, OpenTransaction};
pub use new_rows::{NewRows, NewStratum, Positions, RowPosition};
pub use page_map::{PageMap, Region};
pub use watch::{Sentinel, TableMarks, Watch};
