//! Turns clauses into formulas, in which tests of the same column merge.
//!
//! Each column or expression that is compared with constants becomes a variable, and each test a set of that variable's
//! cells. Any other clause is a variable that is only true or false.
//!
//! ```text
//! a IN (1, 2, 7) AND a < 5 AND f(b)     becomes     a in {1, 2} AND "f(b)" is true
//! ```

mod conjuncts;
mod parse;
mod variable;

pub use conjuncts::{Conjunct, Predicate};
pub use parse::prefix_bounds;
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
