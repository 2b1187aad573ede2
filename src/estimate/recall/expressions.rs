//! The fingerprint of an expression. A column counts by what it is a column of, and not by that relation's alias or place in
//! the query.

use super::Recall;
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Expr, ExprKind, NodeOutline, Outline, Symmetry};
use crate::pg::planning::{Query, Rel, Source};
use rowcast_core::feedback::{Fingerprint, Obstacle};

/// One call of the planner hashes at most this many nodes. At about 50 ns each, that takes a millisecond.
const MAX_NODES: usize = 20_000;
const MAX_DEPTH: usize = 100;

/// A scope says where an expression stands.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub query: Query,
    /// The relation whose filter it is, by the table that the query names.
    filtered: Option<Rel>,
    /// It calls a function that is not immutable.
    may_be_momentary: bool,
}

impl From<Query> for Scope {
    fn from(query: Query) -> Self {
        Self { query, filtered: None, may_be_momentary: false }
    }
}

impl Scope {
    pub fn of_filters(rel: Rel) -> Self {
        Self { filtered: Some(rel.named_table()), ..rel.query.into() }
    }
}

impl Recall<'_> {
    /// The fingerprint of these expressions in any order.
    pub(super) fn of_expressions(self, scope: Scope, exprs: impl IntoIterator<Item = Expr>) -> Fingerprint {
        Fingerprint::all(exprs.into_iter().map(|expr| self.of_expression(scope, expr)))
    }

    pub(super) fn of_expression(self, scope: Scope, expr: Expr) -> Fingerprint {
        self.of_node(Scope { may_be_momentary: expr.is_mutable(), ..scope }, expr)
    }

    /// Runs `work` unless the statement is too large or too deeply nested.
    pub(super) fn within_limits(self, work: impl FnOnce() -> Fingerprint) -> Fingerprint {
        let (visited, depth) =
            (&self.feedback_context.fingerprints().visited_nodes, &self.feedback_context.fingerprints().depth);
        if visited.replace(visited.get() + 1) >= MAX_NODES || depth.get() >= MAX_DEPTH {
            return Fingerprint::blocked(Obstacle::TooLarge);
        }
        let outer = depth.replace(depth.get() + 1);
        let fingerprint = work();
        depth.set(outer);
        fingerprint
    }

    /// A fingerprint for what has other values in each statement that it occurs in.
    pub(super) fn in_this_statement(self, name: &str, number: u32) -> Fingerprint {
        Fingerprint::named(name, &[number, self.feedback_context.statement])
    }

    fn of_node(self, scope: Scope, expr: Expr) -> Fingerprint {
        self.within_limits(|| match expr.uncast().outline(scope.query) {
            Outline::Column(rel, number) => {
                scope.query.rel(rel).map_or_else(Fingerprint::default, |rel| self.of_column(scope, rel, number))
            }
            Outline::Constant(type_oid, bytes) => Fingerprint::constant(type_oid.to_u32(), bytes),
            Outline::ValueOf(subquery, column) => Fingerprint::named("value", &[column]).then(self.of_result(subquery)),
            Outline::Parameter(type_oid) => Fingerprint::parameter(type_oid.to_u32()),
            Outline::OuterValue(type_oid) => self.in_this_statement("outer value", type_oid.to_u32()),
            Outline::Branch(rel) => {
                scope.query.rel(rel).map_or_else(Fingerprint::default, |rel| self.of_rel(rel).mentioned())
            }
            Outline::Node(node) => {
                let value = scope.may_be_momentary.then(|| present_value(scope.query, expr.uncast())).flatten();
                let mut fingerprint = self.of_inner_node(
                    Scope { may_be_momentary: scope.may_be_momentary && value.is_none(), ..scope },
                    &node,
                );
                if let Some(value) = value {
                    (fingerprint.key.exact, fingerprint.is_momentary) = (self.of_node(scope, value).key.exact, true);
                }
                fingerprint
            }
        })
    }

    fn of_inner_node(self, scope: Scope, node: &NodeOutline) -> Fingerprint {
        let children = node.children.iter().map(|&child| self.of_node(scope, child));
        let labelled = |label: [u32; 3]| Fingerprint::named("node", &label);
        let mut fingerprint = match (&node.symmetry, node.children.len()) {
            (Symmetry::Full, _) => labelled(node.label).then(Fingerprint::all(children)),
            (&Symmetry::Mirrors(mirror), 2) => {
                let sides: Vec<Fingerprint> = children.collect();
                let swapped = labelled(mirror).then(sides[1].mentioned()).then(sides[0].mentioned());
                Fingerprint::all([labelled(node.label).then(sides[0]).then(sides[1]), swapped])
            }
            _ => children.fold(labelled(node.label), Fingerprint::then),
        };
        if let Some((function, version)) = node.function {
            // An operator and its commutator have different functions, so the version stays out of an operator's key.
            let is_mirrored = matches!(node.symmetry, Symmetry::Mirrors(_));
            fingerprint =
                if is_mirrored { fingerprint } else { fingerprint.then(Fingerprint::named("version", &version)) };
            fingerprint = fingerprint.depending_on(function.to_u32());
        }
        node.subquery.map_or(fingerprint, |subquery| fingerprint.then(self.of_result(subquery)))
    }

    /// The fingerprint of a subquery in an expression.
    fn of_result(self, subquery: Query) -> Fingerprint {
        let outputs = subquery.outputs().into_iter().map(|output| self.of_expression(subquery.into(), output));
        outputs.fold(self.of_level(subquery), Fingerprint::then)
    }

    fn of_column(self, scope: Scope, rel: Rel, number: ColumnNumber) -> Fingerprint {
        let (rel, number) = (rel.named_table(), rel.named_column(number));
        let column = match rel.table() {
            Some(_) => self.of_table_column(rel, number),
            None => self.of_output((number > 0).then(|| rel.source_of(number)).flatten(), number),
        };
        if scope.filtered == Some(rel) { column } else { self.of_rel(rel).mentioned().then(column) }
    }

    /// A subquery's column counts by the expression behind it, wherever that stands in its select list.
    fn of_output(self, source: Option<Source>, number: ColumnNumber) -> Fingerprint {
        self.within_limits(|| match source {
            Some(Source::Output { query, expr }) => self.of_expression(query.into(), expr),
            Some(Source::Branches(branches)) => {
                Fingerprint::all(branches.into_iter().map(|branch| self.of_output(branch.source_of(number), number)))
            }
            Some(Source::Listed(_)) | None => Fingerprint::named("column", &[number as u32]),
        })
    }
}

/// The present value of a part such as `now()` or `current_setting(...)`, which then counts as a constant.
fn present_value(query: Query, part: Expr) -> Option<Expr> {
    let is_foldable = part.is_call() && part.is_row_independent() && part.is_mutable();
    is_foldable.then(|| query.fold_safely(part))?.filter(|value| matches!(value.uncast().kind(), ExprKind::Constant(_)))
}
