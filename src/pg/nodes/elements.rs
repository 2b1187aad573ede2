//! Tests of the words of a document, or of the elements of an array.

use super::{Expr, ExprKind};
use crate::pg::list::items;
use pgrx::pg_sys;

impl Expr {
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
