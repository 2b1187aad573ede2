//! LIKE, ILIKE and literal regular expressions, matched against a column's dictionary without calling the operator.

use crate::evidence::Matches;
use crate::pg::Oid;
use crate::pg::nodes::{Column, Expr, ExprKind, Order, PatternOperator, text};
use crate::pg::server::shield;
use crate::summary::{Key, Rows, shared};
use rowcast_core::model::Prediction;
use rowcast_core::pattern::Pattern;
use rowcast_core::sample::Dictionary;

pub struct PatternTest {
    column: Column,
    pattern: Pattern,
    /// The collation under which the column is put in lower case first.
    folding: Option<Oid>,
    negated: bool,
}

impl PatternTest {
    pub fn of(clause: Expr) -> Option<Self> {
        let ExprKind::Operator { operator, collation, left, right } = clause.kind() else { return None };
        let (operator, ExprKind::Constant(Some(constant))) = (PatternOperator::of(operator)?, right.uncast().kind())
        else {
            return None;
        };
        let (tested, folding) = left.as_lower().map_or((left, None), |(argument, folding)| (argument, Some(folding)));
        let column = tested.as_column()?;
        let is_plain_text = |collation| {
            Order::of(column.type_oid, collation).is_some_and(|order| order.is_text() && order.is_deterministic())
        };
        if !is_plain_text(collation) || !folding.is_none_or(is_plain_text) {
            return None;
        }
        let (source, encoding) = (constant.without_domain().as_text()?, text::pattern_encoding()?);
        let read = |source: &[u8]| {
            if operator.is_regex { Pattern::literal_regex(source, encoding) } else { Pattern::like(source, encoding) }
        };
        let mut pattern = read(source)?;
        if operator.ignores_case {
            pattern = read(&text::lower(source, collation))?;
        }
        Some(Self {
            column,
            pattern,
            folding: folding.or(operator.ignores_case.then_some(collation)),
            negated: operator.negated,
        })
    }

    pub fn is_prefix(&self) -> bool {
        self.folding.is_none() && self.pattern.as_prefix().is_some()
    }

    /// Folding case and reading a regular expression as a pattern only approximate what the operators do.
    pub(super) fn is_exact(clause: Expr) -> bool {
        let ExprKind::Operator { operator, left, .. } = clause.kind() else { return false };
        left.as_column().is_some() && PatternOperator::of(operator).is_some_and(|it| !it.is_regex && !it.ignores_case)
    }

    pub(super) fn negation(self) -> Self {
        Self { negated: !self.negated, ..self }
    }

    pub(super) fn matches(&self, rows: &Rows) -> Option<Matches> {
        let column = rows.column(self.column)?;
        let dictionary = &column.data.dictionary;
        let entries = match self.folding {
            None => dictionary.search(&self.pattern, text::of_entry),
            Some(collation) => {
                let (build, restriction) = (rows.summary.stamp.build, rows.restriction_fingerprint());
                let key = Key::LowerCase { build, restriction, part: column.part, collation };
                let lowered = shared(key, rows.sharing(), || {
                    let lower = |entry| text::lower(text::of_entry(entry), collation);
                    shield::in_scratch_memory(|| dictionary.iter().map(lower).collect::<Dictionary>()).ok()
                })?;
                lowered.search(&self.pattern, |entry| entry)
            }
        };
        let mut passing = column.data.in_entries(&entries);
        if self.negated {
            let matching = std::mem::replace(&mut passing, column.data.stored_values());
            passing.and_not(&matching);
        }
        Some(Matches::with_undecided(passing, column.data.too_wide()))
    }

    /// What the column's string model expects. Negated patterns are common enough for the sample alone.
    pub(super) fn predict(&self, rows: &Rows) -> Option<Prediction> {
        let model = (!self.negated).then(|| rows.summary.string_model(self.column.number))??;
        Some(model.predict(&self.pattern, self.folding.is_some()))
    }
}
