//! Sampled rows, stored by column and coded in sort order, so that a comparison is a range test on small integers.

mod bitmap;
mod builder;
mod codes;
mod column;
mod dictionary;
mod merge;
mod packing;
mod selection;

pub use bitmap::Bitmap;
pub use builder::{ColumnBuilder, MAX_VALUE_BYTES};
pub use codes::Codes;
pub use column::{Column, Value};
pub use dictionary::Dictionary;
pub use merge::{PartSize, interleave};
pub use selection::stratified;
