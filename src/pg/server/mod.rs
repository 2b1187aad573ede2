//! How the server calls rowcast, and how rowcast behaves inside it.

mod estimators;
pub mod function;
pub mod guard;
pub mod hooks;
pub mod label;
pub mod plan_tree;
pub mod process;
pub mod progress;
pub mod shield;
pub mod statement;
pub mod utility;
pub mod worker;
