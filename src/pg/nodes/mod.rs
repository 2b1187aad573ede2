//! Expressions and the values in them.

mod built_in;
mod cheap;
mod deparse;
mod elements;
mod evaluate;
mod expr;
mod function;
mod hash;
mod layout;
mod order;
mod safety;
mod support;
pub mod text;
mod value;

pub use evaluate::Evaluator;
pub use expr::{Column, Expr, ExprKind, PatternOperator, TruthTest};
pub use hash::KeyHasher;
pub use layout::Layout;
pub use order::{Comparator, Order};
pub use value::{Bound, Value};
