//! Tests of the words of a document, or of the elements of an array.

use super::{Expr, ExprKind, Value};
use crate::pg::list::items;
use pgrx::pg_sys::{self, Oid};
use rowcast_core::join::SetTest;

impl Expr {
    /// What an operator between two arrays tests of their elements.
    pub fn as_array_test(self) -> Option<SetTest> {
        let ExprKind::Operator { operator, .. } = self.kind() else { return None };
        match operator.to_u32() {
            pg_sys::OID_ARRAY_OVERLAP_OP => Some(SetTest::Overlaps),
            pg_sys::OID_ARRAY_CONTAINS_OP => Some(SetTest::Contains(0)),
            pg_sys::OID_ARRAY_CONTAINED_OP => Some(SetTest::Contains(1)),
            _ => None,
        }
    }

    /// `None` unless it is an array.
    pub fn element_type(self) -> Option<Oid> {
        // SAFETY: a catalog look-up.
        Some(unsafe { pg_sys::get_base_element_type(self.type_oid()) }).filter(|&element| element != Oid::INVALID)
    }
    /// The two operands, if Postgres's estimator for this test reads the most common elements of one.
    pub fn element_test_operands(self) -> Option<[Self; 2]> {
        if let ExprKind::Operator { operator, left, right, .. } = self.kind() {
            // SAFETY: a catalog look-up.
            let estimator = unsafe { pg_sys::get_oprrest(operator) }.to_u32();
            return [pg_sys::F_TSMATCHSEL, pg_sys::F_ARRAYCONTSEL].contains(&estimator).then_some([left, right]);
        }
        // SAFETY: the tag is checked, and such a node has a list of two expressions.
        unsafe {
            let is_any = (*self.0).type_ == pg_sys::NodeTag::T_ScalarArrayOpExpr;
            let mut operands = items(is_any.then(|| (*self.0.cast::<pg_sys::ScalarArrayOpExpr>()).args)?).map(Self);
            Some([operands.next()?, operands.next()?])
        }
    }
}

impl Value {
    /// Whether it is a text-search query of one word, an array of one element, or an element itself.
    pub fn is_one_element(self) -> bool {
        if self.type_oid == pg_sys::TSQUERYOID {
            // SAFETY: such a query is a varlena, which starts with the number of its words and operators.
            return unsafe { self.payload() }.first_chunk().is_some_and(|&count| i32::from_ne_bytes(count) == 1);
        }
        self.array_elements().is_none_or(|elements| elements.len() == 1)
    }
}
