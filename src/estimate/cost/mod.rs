//! Estimates what the planner's cost formulas take besides rows. Right row counts alone do not mend these.
//!
//! | File | Estimates |
//! |---|---|
//! | `index` | the selectivity of each condition of an index path |
//! | `scans` | the selectivity of combined bitmaps, and the rows and pages of a parameterized path |
//! | `ranges` | the heap pages of one range of an index |
//! | `memoize` | the distinct keys of a nested loop |
//! | `merge` | the part of a table that a merge join reads |
//! | `search` | whether the join search must see more tables at once |
//! | `subplans` | which form of an `EXISTS` under an OR pays |
//! | `filter_order` | the cheapest order of a node's filters |
//! | `empty_input` | which plans start with an input that is known to be empty |
//! | `rival` | how much longer Postgres's own plan would take |
//! | `generic` | whether a generic plan serves all values of its parameters |

pub mod empty_input;
pub mod filter_order;
pub mod generic;
pub mod index;
pub mod memoize;
pub mod merge;
pub mod ranges;
pub mod rival;
pub mod scans;
pub mod search;
pub mod subplans;
