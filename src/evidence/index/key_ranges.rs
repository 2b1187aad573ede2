//! Spells out the key ranges of an [`IndexAccess`] with their values.

use super::IndexAccess;
use super::access::{KeyPart, Role};
use crate::pg::Oid;
use crate::pg::access::{KeyTest, NotListed};
use crate::pg::nodes::{Bound, Comparator, Order, Value};
use crate::pg::planning::IndexColumn;
use rowcast_core::logic::Comparison;

/// Holds a comparator for each part of an access. A merged condition has its own, and so gets `None`.
pub(super) struct Comparators(Vec<Option<Comparator>>);

pub(super) struct KeyRanges<'a> {
    pub access: &'a IndexAccess,
    pub comparators: &'a Comparators,
    /// The value of each join key.
    pub joined: &'a [Value],
}

impl Comparators {
    /// `joined` are the types of the join keys' values. `None` if a value is not known at plan time, or may not be compared.
    pub fn of(access: &IndexAccess, joined: &[Oid]) -> Option<Self> {
        let of_part = |part: &KeyPart| {
            let IndexColumn { order, expr, collation, .. } = part.column;
            let operand_type = match part.role {
                Role::Merged { .. } => return Some(None),
                Role::Joined => *joined.get(part.condition)?,
                _ => access.conditions[part.condition].values(access.index.rel.query).map(|_| part.operand_type)?,
            };
            let comparator = order.comparator(order.input_type, operand_type)?;
            // The built-in comparison of arrays, ranges or rows calls that of what they hold, which may be anyone's code.
            let is_trusted = !comparator.calls_function() || Order::of(expr.type_oid(), collation).is_some();
            is_trusted.then_some(Some(comparator))
        };
        access.parts.iter().map(of_part).collect::<Option<_>>().map(Self)
    }
}

impl<'a> KeyRanges<'a> {
    pub fn all(&self) -> Vec<Vec<KeyTest<'a>>> {
        let mut ranges = Vec::new();
        _ = self.for_each(&mut |tests| {
            ranges.push(tests.to_vec());
            Ok(())
        });
        ranges
    }

    /// Stops at the first error of `visit`.
    pub fn for_each(&self, visit: &mut dyn FnMut(&[KeyTest<'a>]) -> Result<(), NotListed>) -> Result<(), NotListed> {
        // An empty list leaves no range, however many combinations the columns before it have.
        if self.access.ranges == 0.0 { Ok(()) } else { self.extend(&mut Vec::new(), visit) }
    }

    /// Extends `tests`, which has one for each of the first parts, by each combination of the remaining parts' values.
    fn extend(
        &self,
        tests: &mut Vec<KeyTest<'a>>,
        visit: &mut dyn FnMut(&[KeyTest<'a>]) -> Result<(), NotListed>,
    ) -> Result<(), NotListed> {
        let (at, parts) = (tests.len(), &self.access.parts);
        let Some(part) = parts.get(at) else { return visit(tests) };
        let values = |part: &KeyPart| {
            self.access.conditions[part.condition].values(self.access.index.rel.query).unwrap_or_default()
        };
        let comparator = self.comparators.0[at].as_ref();
        let equal_to = |value| Some([(Bound::Included(value), comparator); 2]);
        let mut go_on = |bounds| {
            tests.push(KeyTest { bounds, descending: part.column.descending, nulls_first: part.column.nulls_first });
            let result = if matches!(part.role, Role::Limits(_)) { visit(tests) } else { self.extend(tests, visit) };
            tests.pop();
            result
        };
        match part.role {
            Role::IsNull => go_on(None),
            Role::Joined => go_on(equal_to(self.joined[part.condition])),
            Role::Fixes => values(part).iter().try_for_each(|&value| go_on(equal_to(value))),
            Role::Prefix(bounds) => go_on(Some(bounds.map(|bound| (bound, comparator)))),
            Role::Merged { .. } => {
                let merged = self.access.conditions[part.condition].merged.as_ref().ok_or(NotListed::Unreadable)?;
                merged.runs.iter().try_for_each(|run| go_on(merged.bounds(run)))
            }
            // The remaining parts are the ends of one range.
            Role::Limits(_) => {
                let mut ends = [(Bound::Unbounded, None); 2];
                for (part, comparator) in parts.iter().zip(&self.comparators.0).skip(at) {
                    // No row passes a comparison with NULL.
                    let Some(&value) = values(part).first() else { return Ok(()) };
                    let (end, bound) = match part.role {
                        Role::Limits(Comparison::AtLeast) => (0, Bound::Included(value)),
                        Role::Limits(Comparison::Greater) => (0, Bound::Excluded(value)),
                        Role::Limits(Comparison::AtMost) => (1, Bound::Included(value)),
                        _ => (1, Bound::Excluded(value)),
                    };
                    ends[end] = (bound, comparator.as_ref());
                }
                go_on(Some(ends))
            }
        }
    }
}
