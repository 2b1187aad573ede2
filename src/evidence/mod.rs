//! The only code that reads samples, heaps and indexes at plan time. It checks the role's privileges, spends the budget, and
//! returns counts and rows. It estimates nothing.
//!
//! | Module | Gives |
//! |---|---|
//! | `access`, `policy`, `proof`, `exact_scan` | what a role may learn, and the certain values that a row-security policy is judged on |
//! | `sources`, `budget` | the state that all readers share during one call of the planner |
//! | `predicate` | clauses as formulas over columns, in which tests of one column are merged |
//! | `sample`, `rows` | a table's stored sample and the delta sample of its new rows, as the role may see them |
//! | `filtered_sample`, `matches`, `pattern`, `evaluate` | the sampled rows that pass a scan's filters |
//! | `strata`, `row_sample`, `computed` | one uniform sample of today's passing rows, its columns, and expressions over them |
//! | `index` | the key ranges of a B-tree that clauses select, with their counts, their first rows, and rows drawn from them |
//! | `join_key`, `lookup` | the rows that have a join key today |
//! | `table`, `row_filter` | single rows of the heap, and whether they pass some filters |
//! | `residency` | how much of a table or an index is in memory |
//! | `constant_relation`, `subquery` | the rows of a list in FROM, and the value that a subquery makes of its rows |

mod access;
mod budget;
mod computed;
mod constant_relation;
mod evaluate;
mod exact_scan;
mod filtered_sample;
pub mod index;
mod join_key;
pub mod lookup;
mod matches;
mod pattern;
mod policy;
pub mod predicate;
mod proof;
mod residency;
mod row_filter;
mod row_sample;
mod rows;
mod sample;
mod sources;
mod strata;
pub mod subquery;
mod table;

pub use crate::summary::SampledColumn;
pub use access::may_read_visible;
pub use budget::{Balance, Budget};
pub use computed::{column_of, compute, rows_to_compute};
pub use constant_relation::ConstantRelation;
pub use evaluate::{Verdict, judge_row};
pub use filtered_sample::FilteredSample;
pub use join_key::{JoinKey, KeyPart, common_hasher, equated_columns};
pub use matches::Matches;
pub use pattern::PatternTest;
pub use policy::Policy;
pub use proof::{Proofs, Provenance};
pub use residency::cached_fraction;
pub use row_sample::RowSample;
pub use rows::{Link, SampledRows};
pub use sample::{DeltaSample, NoSample, Sample};
pub use sources::Sources;
pub use strata::{Strata, Stratum, Want};
pub use table::pages_in_file;

// These read the heap or prove a right to it, and so stay private to this layer.
use access::{Countable, Readable, Stored};
use matches::locate_constants;
use row_filter::{ReadyFilter, RowFilter};
use table::{HeapRow, TableReader, can_read_rows};
