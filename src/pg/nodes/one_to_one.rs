//! Expressions that give different results for different values of their column, or nearly so.

use super::built_in::is_built_in;
use super::{Expr, ExprKind, text};
use crate::pg::list::items;
use pgrx::pg_sys::{self, CoercionForm, NodeTag};

impl Expr {
    /// The column under casts, changes of case and added constants, which has about as many distinct values.
    pub fn underlying_column(self) -> Option<Self> {
        std::iter::successors(Some(self.uncast()), |expr| expr.kept_operand().map(Self::uncast))
            .find(|expr| expr.as_column().is_some())
    }

    fn kept_operand(self) -> Option<Self> {
        // SAFETY: each cast follows the tag, and the operator and the function exist.
        unsafe {
            match (self.tag(), self.kind()) {
                (_, ExprKind::Operator { operator, left, right, .. }) if is_built_in(operator) => {
                    let is_shift = matches!(text::from_c(pg_sys::get_opname(operator)).as_str(), "+" | "-" | "||");
                    let mut operands = [[left, right], [right, left]].into_iter().filter(|_| is_shift);
                    operands.find(|[_, other]| other.is_row_independent()).map(|[kept, _]| kept)
                }
                (NodeTag::T_CoerceViaIO, _) => Some(Self(self.cast::<pg_sys::CoerceViaIO>().arg.cast())),
                (NodeTag::T_FuncExpr, _) => {
                    let call = self.cast::<pg_sys::FuncExpr>();
                    let is_cast = call.funcformat != CoercionForm::COERCE_EXPLICIT_CALL
                        && call.funcformat != CoercionForm::COERCE_SQL_SYNTAX
                        && ![pg_sys::DATEOID, pg_sys::TIMEOID, pg_sys::BOOLOID].contains(&call.funcresulttype);
                    let changes_case = [pg_sys::F_LOWER_TEXT, pg_sys::F_UPPER_TEXT].contains(&call.funcid.to_u32());
                    items(call.args).next().map(Self).filter(|_| is_cast || changes_case)
                }
                _ => None,
            }
        }
    }
}
