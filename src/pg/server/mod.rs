//! How rowcast behaves inside the server: errors, memory, processes, and the statements that it runs.

mod completion;
pub mod execution;
pub mod function;
pub mod guard;
pub mod message;
mod parsing;
pub mod plan_marks;
mod plan_shape;
pub mod plan_steps;
pub mod plan_tree;
pub mod process;
pub mod progress;
pub mod shared_cache;
pub mod shared_memory;
pub mod shield;
pub mod statement;
pub mod switches;
pub mod whole_error;
pub mod worker;
