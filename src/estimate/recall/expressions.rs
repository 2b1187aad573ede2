//! The topic of an expression. A column counts by what it is a column of, and not by that relation's alias or place in the query.

use super::Recall;
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Expr, ExprKind, NodeOutline, Outline, Symmetry};
use crate::pg::planning::{Query, Rel, Source};
use rowcast_core::feedback::{Obstacle, Topic};

/// For one call of the planner. At about 50 ns each, that takes a millisecond.
const MOST_NODES: usize = 20_000;
const MOST_DEPTH: usize = 100;

/// Where an expression stands.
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
    /// In any order.
    pub(super) fn of_expressions(self, scope: Scope, exprs: impl IntoIterator<Item = Expr>) -> Topic {
        Topic::all(exprs.into_iter().map(|expr| self.of_expression(scope, expr)))
    }

    pub(super) fn of_expression(self, scope: Scope, expr: Expr) -> Topic {
        self.of_node(Scope { may_be_momentary: expr.is_mutable(), ..scope }, expr)
    }

    /// Runs `work` unless the statement is too large or too deeply nested.
    pub(super) fn within_limits(self, work: impl FnOnce() -> Topic) -> Topic {
        let (visited, depth) = (&self.notebook.topics().visited_nodes, &self.notebook.topics().depth);
        if visited.replace(visited.get() + 1) >= MOST_NODES || depth.get() >= MOST_DEPTH {
            return Topic::blocked(Obstacle::TooLarge);
        }
        let outer = depth.replace(depth.get() + 1);
        let topic = work();
        depth.set(outer);
        topic
    }

    /// For what has other values in each statement that it occurs in.
    pub(super) fn in_this_statement(self, name: &str, number: u32) -> Topic {
        Topic::named(name, &[number, self.notebook.statement(self.context.query).map_or(0, |statement| statement.0)])
    }

    fn of_node(self, scope: Scope, expr: Expr) -> Topic {
        self.within_limits(|| match expr.uncast().outline(scope.query) {
            Outline::Column(rel, number) => {
                scope.query.rel(rel).map_or_else(Topic::default, |rel| self.of_column(scope, rel, number))
            }
            Outline::Constant(type_oid, bytes) => Topic::constant(type_oid.to_u32(), bytes),
            Outline::ValueOf(subquery, column) => Topic::named("value", &[column]).then(self.of_result(subquery)),
            Outline::Parameter(type_oid) => Topic::parameter(type_oid.to_u32()),
            Outline::OuterValue(type_oid) => self.in_this_statement("outer value", type_oid.to_u32()),
            Outline::Branch(rel) => {
                scope.query.rel(rel).map_or_else(Topic::default, |rel| self.of_rel(rel).mentioned())
            }
            Outline::Node(node) => {
                let value = scope.may_be_momentary.then(|| present_value(scope.query, expr.uncast())).flatten();
                let mut topic = self.of_inner_node(
                    Scope { may_be_momentary: scope.may_be_momentary && value.is_none(), ..scope },
                    &node,
                );
                if let Some(value) = value {
                    (topic.key.exact, topic.is_momentary) = (self.of_node(scope, value).key.exact, true);
                }
                topic
            }
        })
    }

    fn of_inner_node(self, scope: Scope, node: &NodeOutline) -> Topic {
        let children = node.children.iter().map(|&child| self.of_node(scope, child));
        let labelled = |label: [u32; 3]| Topic::named("node", &label);
        let mut topic = match (&node.symmetry, node.children.len()) {
            (Symmetry::Full, _) => labelled(node.label).then(Topic::all(children)),
            (&Symmetry::Mirrors(mirror), 2) => {
                let sides: Vec<Topic> = children.collect();
                let swapped = labelled(mirror).then(sides[1].mentioned()).then(sides[0].mentioned());
                Topic::all([labelled(node.label).then(sides[0]).then(sides[1]), swapped])
            }
            _ => children.fold(labelled(node.label), Topic::then),
        };
        if let Some((function, version)) = node.function {
            // An operator and its commutator have different functions, so the version stays out of an operator's key.
            let is_mirrored = matches!(node.symmetry, Symmetry::Mirrors(_));
            topic = if is_mirrored { topic } else { topic.then(Topic::named("version", &version)) };
            topic = topic.depending_on(function.to_u32());
        }
        node.subquery.map_or(topic, |subquery| topic.then(self.of_result(subquery)))
    }

    /// Of a subquery in an expression.
    fn of_result(self, subquery: Query) -> Topic {
        let outputs = subquery.outputs().into_iter().map(|output| self.of_expression(subquery.into(), output));
        outputs.fold(self.of_level(subquery), Topic::then)
    }

    fn of_column(self, scope: Scope, rel: Rel, number: ColumnNumber) -> Topic {
        let (rel, number) = (rel.named_table(), rel.named_column(number));
        let column = match rel.table() {
            Some(_) => self.of_table_column(rel, number),
            None => self.of_output((number > 0).then(|| rel.source_of(number)).flatten(), number),
        };
        if scope.filtered == Some(rel) { column } else { self.of_rel(rel).mentioned().then(column) }
    }

    /// A subquery's column counts by the expression behind it, wherever that stands in its select list.
    fn of_output(self, source: Option<Source>, number: ColumnNumber) -> Topic {
        self.within_limits(|| match source {
            Some(Source::Output { query, expr }) => self.of_expression(query.into(), expr),
            Some(Source::Branches(branches)) => {
                Topic::all(branches.into_iter().map(|branch| self.of_output(branch.source_of(number), number)))
            }
            Some(Source::Listed(_)) | None => Topic::named("column", &[number as u32]),
        })
    }
}

/// Of a part such as `now()` or `current_setting(...)`, which then counts as a constant.
fn present_value(query: Query, part: Expr) -> Option<Expr> {
    let is_foldable = part.is_call() && part.is_row_independent() && part.is_mutable();
    is_foldable.then(|| query.fold_safely(part))?.filter(|value| matches!(value.uncast().kind(), ExprKind::Constant(_)))
}
