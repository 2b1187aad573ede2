//! Turns clauses into the core's formulas.

mod distribution;
mod parse;
mod print;
mod variable;

pub use distribution::{Described, describe};
pub use variable::{Constant, Variable};

use crate::pg::nodes::Expr;
use crate::pg::planning::Query;
use rowcast_core::logic::Formula;

pub struct Logic {
    /// One for each clause.
    pub formulas: Vec<Formula>,
    pub variables: Vec<Variable>,
}

impl Logic {
    /// `None` if the clauses are past the limits on size, depth or variables.
    pub fn of(query: Query, clauses: impl Iterator<Item = Expr>) -> Option<Self> {
        let mut parser = parse::Parser::new(query);
        let trees = clauses.map(|clause| parser.holds(clause)).collect::<Option<Vec<_>>>()?;
        let mut variables = parser.variables;
        let ranks: Vec<_> = variables.iter_mut().map(Variable::sort_constants).collect();
        Some(Self { formulas: trees.into_iter().map(|tree| tree.into_formula(&ranks)).collect(), variables })
    }
}
