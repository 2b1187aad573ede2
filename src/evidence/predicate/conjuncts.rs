//! The filters of one relation, split into conjuncts that share no column.

use super::Logic;
use crate::evidence::PatternTest;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Clause, Rel};
use crate::settings::Contradiction;
use rowcast_core::Memo;
use rowcast_core::logic::{CellSet, Formula, UnknownTest, Variable, connected_groups};
use rustc_hash::FxHashSet;
use std::rc::Rc;

/// Some clauses over one relation. Methods take subsets of them as ascending positions.
pub struct Predicate {
    pub rel: Rel,
    pub clauses: Vec<Clause>,
    pub logic: Logic,
    contradiction: Contradiction,
    variables_of_clauses: Vec<Vec<Variable>>,
    conjuncts: Memo<Vec<usize>, Rc<Conjunct>>,
}

/// Clauses that share a column or an expression, merged into one formula.
pub struct Conjunct {
    /// It tells this conjunct from the others of its predicate.
    pub id: usize,
    /// Positions among the predicate's clauses, ascending.
    pub clauses: Vec<usize>,
    pub formula: Formula,
    pub variables: Vec<Variable>,
    /// Other clauses contradicted this one, and `rowcast.contradiction` had them dropped.
    pub is_kept_first: bool,
    /// Set if the conjunct is one LIKE or regular expression on a column.
    pub pattern: Option<PatternTest>,
}

impl Predicate {
    /// `None` if the clauses are too many or too deeply nested.
    pub fn new(rel: Rel, clauses: Vec<Clause>, contradiction: Contradiction) -> Option<Rc<Self>> {
        let logic = Logic::of(rel.query, clauses.iter().map(|clause| clause.expr))?;
        let variables_of_clauses = logic.formulas.iter().map(|formula| formula.variables()).collect();
        Some(Rc::new(Self { rel, clauses, logic, contradiction, variables_of_clauses, conjuncts: Memo::default() }))
    }

    /// The positions of all clauses.
    pub fn all(&self) -> Vec<usize> {
        (0..self.clauses.len()).collect()
    }

    pub fn all_conjuncts(&self) -> Vec<Rc<Conjunct>> {
        self.conjuncts(&self.all())
    }

    pub fn conjuncts(&self, clauses: &[usize]) -> Vec<Rc<Conjunct>> {
        let variables: Vec<_> = clauses.iter().map(|&clause| &self.variables_of_clauses[clause]).collect();
        let conjunct = |members: Vec<usize>| {
            let members: Vec<usize> = members.into_iter().map(|member| clauses[member]).collect();
            self.conjuncts.get_or_make(members.clone(), || Rc::new(self.merge(members)))
        };
        connected_groups(&variables).into_iter().map(conjunct).collect()
    }

    pub fn exprs(&self, clauses: &[usize]) -> Vec<Expr> {
        clauses.iter().map(|&clause| self.clauses[clause].expr).collect()
    }

    /// The positions of the clauses that are not among `clauses`.
    pub fn others(&self, clauses: &[usize]) -> Vec<usize> {
        (0..self.clauses.len()).filter(|clause| !clauses.contains(clause)).collect()
    }

    /// The clauses of a conjunct, without those that repeat an earlier one.
    pub fn distinct_clauses(&self, conjunct: &Conjunct) -> Vec<usize> {
        let mut seen = FxHashSet::default();
        conjunct.clauses.iter().copied().filter(|&clause| seen.insert(&self.logic.formulas[clause])).collect()
    }

    /// The column, if the clause equates one with a value that is not known yet.
    pub fn unknown_key(&self, clause: usize) -> Option<Column> {
        match &self.logic.formulas[clause] {
            Formula::Unknown(variable, UnknownTest::OneOf(_)) => self.logic.variables[*variable].expr.as_column(),
            _ => None,
        }
    }

    fn merge(&self, mut clauses: Vec<usize>) -> Conjunct {
        let formulas = &self.logic.formulas;
        let (mut formula, mut is_kept_first) = (Formula::and(clauses.iter().map(|&at| formulas[at].clone())), false);
        let is_equality = |&&clause: &&usize| matches!(&formulas[clause], Formula::In(_, cells) if cells.is_list());
        if formula == Formula::Never
            && self.contradiction == Contradiction::KeepFirst
            && let Some(&first) = clauses.iter().find(is_equality)
        {
            (clauses, formula, is_kept_first) = (vec![first], formulas[first].clone(), true);
        }
        let pattern = if let [only] = clauses[..] { PatternTest::of(self.clauses[only].expr) } else { None };
        Conjunct {
            id: self.conjuncts.count(),
            variables: formula.variables(),
            clauses,
            formula,
            is_kept_first,
            pattern,
        }
    }
}

impl Conjunct {
    /// The positions of all their clauses, which tell one set of conjuncts from any other.
    pub fn clauses_of(conjuncts: &[Rc<Self>]) -> Vec<usize> {
        conjuncts.iter().flat_map(|conjunct| conjunct.clauses.iter().copied()).collect()
    }

    /// The variable and its cells, if the conjunct tests just one against constants.
    pub fn as_cells(&self) -> Option<(Variable, &CellSet)> {
        match &self.formula {
            Formula::In(variable, cells) => Some((*variable, cells)),
            _ => None,
        }
    }
}
