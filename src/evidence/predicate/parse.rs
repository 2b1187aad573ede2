//! Reads clauses into trees of tests on single variables, pushing negation down to the tests.

use super::{Constant, Variable};
use crate::pg::Oid;
use crate::pg::nodes::{Bound, Expr, ExprKind, Order, PatternOperator, TruthTest, Value, text};
use crate::pg::planning::Query;
use crate::pg::server::guard;
use rowcast_core::logic::{CellSet, Comparison, Formula, UnknownTest};
use rowcast_core::pattern::Pattern;

/// Past any of these limits a scan keeps Postgres's estimate.
const MAX_NODES: usize = 250_000;
const MAX_DEPTH: usize = 100;
const MAX_VARIABLES: usize = 256;
const MAX_UNKNOWN_EXPRESSIONS: usize = 256;

pub enum Tree {
    Leaf(Formula),
    /// A variable against the constant at this position among its unsorted ones.
    Compare(usize, Comparison, usize),
    /// AND if the flag is set, else OR.
    Connect(bool, Vec<Tree>),
}

impl Tree {
    pub fn into_formula(self, ranks: &[Vec<u32>]) -> Formula {
        match self {
            Self::Leaf(formula) => formula,
            Self::Compare(variable, comparison, constant) => {
                Formula::test(variable, CellSet::comparing(comparison, ranks[variable][constant]))
            }
            Self::Connect(all, parts) => Formula::connect(all, parts.into_iter().map(|part| part.into_formula(ranks))),
        }
    }

    fn constant(holds: bool) -> Self {
        Self::Leaf(Formula::constant(holds))
    }
}

/// Which of an expression's three outcomes a tree stands for.
#[derive(Clone, Copy)]
struct Want {
    value: bool,
    or_null: bool,
}

impl Want {
    const TRUE: Self = Self { value: true, or_null: false };

    fn flipped(self) -> Self {
        Self { value: !self.value, ..self }
    }
}

#[derive(Clone, Copy)]
enum Operand {
    Null,
    Known(Value),
    Unknown { id: u32, is_from_client: bool },
}

/// A variable, ready to be compared through one operator.
#[derive(Clone, Copy)]
struct Subject {
    variable: usize,
    comparison: Comparison,
    operand_type: Oid,
}

pub struct Parser {
    query: Query,
    pub variables: Vec<Variable>,
    unknown_expressions: Vec<Expr>,
    nodes: usize,
    depth: usize,
}

impl Parser {
    pub fn new(query: Query) -> Self {
        Self { query, variables: Vec::new(), unknown_expressions: Vec::new(), nodes: 0, depth: 0 }
    }

    pub fn holds(&mut self, clause: Expr) -> Option<Tree> {
        self.parse(clause, Want::TRUE)
    }

    fn parse(&mut self, expr: Expr, want: Want) -> Option<Tree> {
        guard::check_for_interrupts();
        (self.nodes, self.depth) = (self.nodes + 1, self.depth + 1);
        if self.nodes > MAX_NODES || self.depth > MAX_DEPTH || self.variables.len() > MAX_VARIABLES {
            return None;
        }
        let expr = expr.uncast();
        let tree = match expr.kind() {
            ExprKind::And(parts) => self.connect(want.value, &parts, want)?,
            ExprKind::Or(parts) => self.connect(!want.value, &parts, want)?,
            ExprKind::Not(inner) => self.parse(inner, want.flipped())?,
            ExprKind::TruthTest { argument, truth, negated } => {
                let holds = want.value != negated;
                match truth {
                    TruthTest::Is(value) => self.parse(argument, Want { value: value == holds, or_null: !holds })?,
                    TruthTest::Unknown => {
                        let sides = [true, false].map(|value| self.parse(argument, Want { value, or_null: holds }));
                        Tree::Connect(holds, sides.into_iter().collect::<Option<_>>()?)
                    }
                }
            }
            kind => self.test(expr, kind, want).unwrap_or_else(|| {
                let variable = self.variable(expr, true, |_| true);
                Tree::Leaf(Formula::test(variable, CellSet::truth(want.value)))
            }),
        };
        self.depth -= 1;
        Some(tree)
    }

    fn connect(&mut self, all: bool, parts: &[Expr], want: Want) -> Option<Tree> {
        Some(Tree::Connect(all, parts.iter().map(|&part| self.parse(part, want)).collect::<Option<_>>()?))
    }

    /// `None` for what is not understood.
    fn test(&mut self, expr: Expr, kind: ExprKind, want: Want) -> Option<Tree> {
        match kind {
            ExprKind::Constant(None) => Some(Tree::constant(want.or_null)),
            ExprKind::Constant(Some(value)) => Some(Tree::constant(value.without_domain().as_bool()? == want.value)),
            ExprKind::NullTest { argument, is_null } if is_testable(argument) => {
                let variable = self.variable(argument.uncast(), false, |_| true);
                Some(null_test(variable, is_null == want.value))
            }
            ExprKind::Operator { operator, collation, left, right } => {
                let comparison = self.comparison(operator, collation, left, right);
                let compared = comparison.map(|(subject, operand)| self.compare(subject, operand, want));
                compared
                    .or_else(|| self.prefix(operator, collation, left, right, want))
                    .or_else(|| self.containment(operator, left, right, want))
            }
            ExprKind::Distinct { operator, collation, left, right } => {
                match self.comparison(operator, collation, left, right)? {
                    (subject, Operand::Null) => Some(null_test(subject.variable, !want.value)),
                    (subject, operand) => {
                        Some(self.compare(subject, operand, Want { value: !want.value, or_null: want.value }))
                    }
                }
            }
            ExprKind::Quantified { operator, collation, any, left, array } => {
                self.quantified(operator, collation, any, left, array, want)
            }
            ExprKind::RowComparison(positions) => self.row_comparison(&positions, want),
            _ => {
                let order = Order::of(expr.as_column()?.type_oid, Oid::INVALID)?;
                let subject = self.subject(expr, order, Comparison::AtLeast, order.input_type)?;
                Some(self.compare(subject, Operand::Known(Value::from_bool(true)), want))
            }
        }
    }

    fn comparison(&mut self, operator: Oid, collation: Oid, left: Expr, right: Expr) -> Option<(Subject, Operand)> {
        let is_turned = left.is_row_independent();
        let (tested, other) = if is_turned { (right, left) } else { (left, right) };
        let operand = self.operand(other)?;
        Some((self.subject_of(tested, operator, collation, is_turned)?, operand))
    }

    fn subject_of(&mut self, tested: Expr, operator: Oid, collation: Oid, is_turned: bool) -> Option<Subject> {
        let tested = Some(tested.uncast()).filter(|&tested| is_testable(tested))?;
        let order = Order::of(tested.type_oid(), collation)?;
        let (comparison, left, right) = order.comparison(operator)?;
        let (comparison, own_type, operand_type) =
            if is_turned { (comparison.commuted(), right, left) } else { (comparison, left, right) };
        (own_type == order.input_type).then(|| self.subject(tested, order, comparison, operand_type))?
    }

    fn subject(&mut self, tested: Expr, order: Order, comparison: Comparison, operand_type: Oid) -> Option<Subject> {
        let needs_order = comparison.needs_order();
        let fits = |variable: &Variable| {
            variable.order.is_none_or(|own| {
                own == order || own.has_same_equality(order) && (variable.is_order_free || !needs_order)
            })
        };
        let position = self.variable(tested, false, fits);
        let variable = &mut self.variables[position];
        // An equality prefers the column's own order, in which its sample and statistics are sorted.
        let own_order = || Order::of(tested.type_oid(), tested.collation()).filter(|own| own.has_same_equality(order));
        let order = if needs_order { order } else { variable.order.or_else(own_order).unwrap_or(order) };
        variable.admit(order, operand_type).then_some(())?;
        variable.is_order_free &= !needs_order;
        Some(Subject { variable: position, comparison, operand_type })
    }

    fn variable(&mut self, expr: Expr, is_opaque: bool, fits: impl Fn(&Variable) -> bool) -> usize {
        let is_same =
            |variable: &Variable| variable.is_opaque == is_opaque && variable.expr.equals(expr) && fits(variable);
        // Two calls of a volatile function are two tests.
        let known = self.variables.iter().position(is_same).filter(|_| !is_opaque || !expr.is_volatile());
        let position = known.unwrap_or_else(|| {
            self.variables.push(Variable::new(expr, is_opaque));
            self.variables.len() - 1
        });
        self.variables[position].mentions += 1;
        position
    }

    /// `None` if it depends on the row, or if only Postgres's own estimators may compute it.
    fn operand(&mut self, expr: Expr) -> Option<Operand> {
        match expr.uncast().kind() {
            ExprKind::Constant(value) => {
                Some(value.map_or(Operand::Null, |value| Operand::Known(value.without_domain())))
            }
            ExprKind::Parameter(number) => Some(Operand::Unknown { id: 2 * number as u32, is_from_client: true }),
            _ if !expr.is_row_independent() => None,
            _ if expr.has_parameters() => {
                let known = self.unknown_expressions.iter().position(|earlier| earlier.equals(expr));
                let position = known.or_else(|| {
                    self.unknown_expressions.push(expr);
                    Some(self.unknown_expressions.len() - 1).filter(|&position| position < MAX_UNKNOWN_EXPRESSIONS)
                })?;
                Some(Operand::Unknown { id: 2 * position as u32 + 1, is_from_client: !expr.has_runtime_parameters() })
            }
            _ => {
                let folded = self.query.fold_safely(expr)?;
                matches!(folded.kind(), ExprKind::Constant(_)).then(|| self.operand(folded))?
            }
        }
    }

    fn compare(&mut self, subject: Subject, operand: Operand, want: Want) -> Tree {
        let comparison = if want.value { subject.comparison } else { subject.comparison.negated() };
        let variable = &mut self.variables[subject.variable];
        let test = match operand {
            Operand::Null => return Tree::constant(want.or_null),
            Operand::Known(value) => {
                variable.constants.push(Constant { value, input_type: subject.operand_type });
                Tree::Compare(subject.variable, comparison, variable.constants.len() - 1)
            }
            Operand::Unknown { id, is_from_client } => {
                variable.meets_runtime_value |= !is_from_client;
                let test = match comparison {
                    Comparison::Equal => UnknownTest::OneOf(vec![id]),
                    Comparison::NotEqual => UnknownTest::NoneOf(vec![id]),
                    Comparison::Less | Comparison::AtMost => UnknownTest::Below(id),
                    Comparison::AtLeast | Comparison::Greater => UnknownTest::Above(id),
                };
                Tree::Leaf(Formula::Unknown(subject.variable, test))
            }
        };
        if want.or_null { Tree::Connect(false, vec![test, null_test(subject.variable, true)]) } else { test }
    }

    fn quantified(
        &mut self,
        operator: Oid,
        collation: Oid,
        any: bool,
        left: Expr,
        array: Expr,
        want: Want,
    ) -> Option<Tree> {
        let operands: Vec<Operand> = match array.without_array_cast().kind() {
            ExprKind::Array(elements) => {
                elements.into_iter().map(|element| self.operand(element)).collect::<Option<_>>()?
            }
            _ => match self.operand(array)? {
                Operand::Null => return Some(Tree::constant(want.or_null)),
                Operand::Known(array) => {
                    let known = |element: Option<Value>| {
                        element.map_or(Operand::Null, |value| Operand::Known(value.without_domain()))
                    };
                    array.array_elements()?.into_iter().map(known).collect()
                }
                Operand::Unknown { .. } => return None,
            },
        };
        let subject = self.subject_of(left, operator, collation, false)?;
        self.nodes += operands.len();
        self.variables[subject.variable].mentions += operands.len().saturating_sub(1);
        let tests = (self.nodes <= MAX_NODES)
            .then(|| operands.into_iter().map(|operand| self.compare(subject, operand, want)))?;
        Some(Tree::Connect(any != want.value, tests.collect()))
    }

    /// `(a, b) < (x, y)` is `a < x OR (a = x AND b < y)`, and is false just where `(a, b) >= (x, y)` is true.
    fn row_comparison(&mut self, positions: &[(Oid, Oid, Expr, Expr)], want: Want) -> Option<Tree> {
        let pairs = positions
            .iter()
            .map(|&(operator, collation, left, right)| self.comparison(operator, collation, left, right));
        let mut pairs = pairs.collect::<Option<Vec<_>>>()?;
        // "True or NULL" is "not false", so it is the complement of the opposite comparison.
        let is_opposite = want.value == want.or_null;
        let of_tests = Want { value: !want.or_null, or_null: want.or_null };
        for (subject, _) in &mut pairs {
            subject.comparison = if is_opposite { subject.comparison.negated() } else { subject.comparison };
        }
        let (last, last_operand) = pairs.pop()?;
        let mut tree = self.compare(last, last_operand, of_tests);
        for (subject, operand) in pairs.into_iter().rev() {
            let strictly = if matches!(subject.comparison, Comparison::Less | Comparison::AtMost) {
                Comparison::Less
            } else {
                Comparison::Greater
            };
            let [decided, tied] = [strictly, Comparison::Equal]
                .map(|comparison| self.compare(Subject { comparison, ..subject }, operand, of_tests));
            tree = Tree::Connect(!of_tests.value, vec![decided, Tree::Connect(of_tests.value, vec![tied, tree])]);
            self.variables[subject.variable].mentions += 1;
        }
        Some(tree)
    }

    fn prefix(&mut self, operator: Oid, collation: Oid, left: Expr, right: Expr, want: Want) -> Option<Tree> {
        let like = PatternOperator::of(operator).filter(|like| !like.is_regex && !like.ignores_case)?;
        let (tested, Operand::Known(pattern)) = (left.uncast(), self.operand(right)?) else { return None };
        let bounds = prefix_bounds(pattern)?;
        let order = Order::of(tested.type_oid(), collation)
            .filter(|order| order.is_text() && order.is_deterministic() && is_testable(tested))?;
        self.between(tested, order.bytewise(), bounds, if like.negated { want.flipped() } else { want })
    }

    fn containment(&mut self, operator: Oid, left: Expr, right: Expr, want: Want) -> Option<Tree> {
        const RANGE_CONTAINS_ELEMENT: u32 = 3889;
        const ELEMENT_IN_RANGE: u32 = 3891;
        let (tested, range) = match operator.to_u32() {
            ELEMENT_IN_RANGE => (left.uncast(), right),
            RANGE_CONTAINS_ELEMENT => (right.uncast(), left),
            _ => return None,
        };
        let Operand::Known(range) = self.operand(range).filter(|_| is_testable(tested))? else { return None };
        let (bounds, subtype, collation) = range.range_bounds()?;
        let order =
            Order::of(tested.type_oid(), collation).filter(|order| Order::of(subtype, collation) == Some(*order))?;
        match bounds {
            Some(bounds) => self.between(tested, order, bounds, want),
            None => self.between(tested, order, [Bound::Unbounded; 2], want.flipped()),
        }
    }

    fn between(&mut self, tested: Expr, order: Order, [low, high]: [Bound; 2], want: Want) -> Option<Tree> {
        let subject = self.subject(tested, order, Comparison::AtLeast, order.input_type)?;
        let ends = [(low, Comparison::AtLeast, Comparison::Greater), (high, Comparison::AtMost, Comparison::Less)];
        let tests = ends.map(|(bound, inclusive, exclusive)| match bound {
            Bound::Included(value) => {
                self.compare(Subject { comparison: inclusive, ..subject }, Operand::Known(value), want)
            }
            Bound::Excluded(value) => {
                self.compare(Subject { comparison: exclusive, ..subject }, Operand::Known(value), want)
            }
            Bound::Unbounded if want.value == want.or_null => Tree::constant(want.value),
            Bound::Unbounded => null_test(subject.variable, want.or_null),
        });
        Some(Tree::Connect(want.value, tests.into()))
    }
}

/// `LIKE 'ab%'` is the range from 'ab' up to 'ac', in the order of bytes. `None` for a pattern with other wildcards.
pub fn prefix_bounds(pattern: Value) -> Option<[Bound; 2]> {
    let pattern = Pattern::like(pattern.as_text()?, text::pattern_encoding()?)?;
    if let Some(exact) = pattern.as_exact() {
        return Some([Bound::Included(Value::from_text(exact)); 2]);
    }
    let prefix = pattern.as_prefix()?;
    let successor =
        prefix.iter().rposition(|&byte| byte < u8::MAX).map(|at| [&prefix[..at], &[prefix[at] + 1]].concat());
    let end = successor.map_or(Bound::Unbounded, |next| Bound::Excluded(Value::from_text(&next)));
    Some([Bound::Included(Value::from_text(prefix)), end])
}

fn null_test(variable: usize, is_null: bool) -> Tree {
    Tree::Leaf(Formula::test(variable, if is_null { CellSet::null() } else { CellSet::not_null() }))
}

/// Whether it has one value for each row.
fn is_testable(expr: Expr) -> bool {
    expr.as_column().is_some() || !expr.is_row_independent() && !expr.is_volatile()
}
