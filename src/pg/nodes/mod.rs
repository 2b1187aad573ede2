//! Expressions and the values in them.

mod aggregate;
mod built_in;
mod cheap;
mod compose;
mod deparse;
mod elements;
mod evaluate;
mod expr;
mod function;
mod hash;
mod late_values;
mod layout;
mod one_to_one;
mod order;
mod outline;
mod safety;
mod set_counting;
mod set_function;
mod support;
pub mod text;
mod value;

pub use aggregate::{Aggregate, AggregateKind};
pub use evaluate::Evaluator;
pub use expr::{Column, Expr, ExprKind, PatternOperator, TruthTest};
pub use hash::KeyHasher;
pub use layout::Layout;
pub use order::{Comparator, Order, is_deterministic};
pub use outline::{NodeOutline, Outline, Symmetry};
pub use set_counting::CountedCall;
pub use set_function::SetCall;
pub use value::{Bound, Value};
