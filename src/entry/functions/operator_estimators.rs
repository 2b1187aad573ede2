//! `rowcast.restrictsel` and `rowcast.joinsel`: they run an operator over the values in its columns' statistics.

use crate::error::Error;
use crate::pg::Oid;
use crate::pg::nodes::{Expr, ExprKind, Value};
use crate::pg::planning::Statistics;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::{guard, shield};
use pgrx::pg_sys::{self, Datum, JoinType};
use rowcast_core::Selectivity;
use rowcast_core::operator::{self, Witnesses};

/// Postgres's own guess for an equality of which it knows nothing.
const DEFAULT_SELECTIVITY: f64 = 0.005;

/// # Safety
/// The arguments are those of a restriction estimator.
pub(super) unsafe fn restriction(arguments: &Arguments) -> Result<Reply, Error> {
    let estimate = || unsafe {
        let [root, operator, operands, rel] =
            [0, 1, 2, 3].map(|position| arguments.datum(position).unwrap_or(Datum::null()));
        let (mut data, mut other, mut is_left) = (Default::default(), std::ptr::null_mut(), true);
        let (root, operands, rel) = (root.cast_mut_ptr(), operands.cast_mut_ptr(), rel.value() as i32);
        if !pg_sys::get_restriction_variable(root, operands, rel, &mut data, &mut other, &mut is_left) {
            return None;
        }
        let statistics = Statistics::from_raw(data);
        let operator = Operator::new(operator, arguments.collation())?;
        let (values, witnesses) = operator.witnesses(&statistics, usize::from(!is_left))?;
        let constant = match Expr::from_raw(other).kind() {
            ExprKind::Constant(None) => return Some(Selectivity::IMPOSSIBLE),
            ExprKind::Constant(constant) => constant,
            _ => None,
        };
        operator.run(|test| match constant {
            Some(constant) if is_left => Some(operator::restriction(&witnesses, |at| test(values[at], constant))),
            Some(constant) => Some(operator::restriction(&witnesses, |at| test(constant, values[at]))),
            // An unknown value is taken to be one of the column's own.
            None => (operator.operand_types[0] == operator.operand_types[1]).then(|| {
                operator::join(&witnesses, &witnesses, false, |left, right| test(values[left], values[right]))
            }),
        })
    };
    Ok(reply(estimate()))
}

/// # Safety
/// The arguments are those of a join estimator.
pub(super) unsafe fn join(arguments: &Arguments) -> Result<Reply, Error> {
    let estimate = || unsafe {
        let [root, operator, operands, _, join] =
            [0, 1, 2, 3, 4].map(|position| arguments.datum(position).unwrap_or(Datum::null()));
        let (join, operands) =
            (join.cast_mut_ptr::<pg_sys::SpecialJoinInfo>(), operands.cast_mut_ptr::<pg_sys::List>());
        if join.is_null() || operands.as_ref()?.length != 2 {
            return None;
        }
        let (mut left, mut right, mut is_reversed) = (Default::default(), Default::default(), false);
        pg_sys::get_join_variables(root.cast_mut_ptr(), operands, join, &mut left, &mut right, &mut is_reversed);
        let (left, right) = (Statistics::from_raw(left), Statistics::from_raw(right));
        let operator = Operator::new(operator, arguments.collation())?;
        let ((left_values, left), (right_values, right)) =
            (operator.witnesses(&left, 0)?, operator.witnesses(&right, 1)?);
        let is_semi = matches!((*join).jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI);
        operator.run(|test| {
            Some(match is_reversed {
                false => operator::join(&left, &right, is_semi, |a, b| test(left_values[a], right_values[b])),
                true => operator::join(&right, &left, is_semi, |b, a| test(left_values[a], right_values[b])),
            })
        })
    };
    Ok(reply(estimate()))
}

fn reply(estimate: Option<Selectivity>) -> Reply {
    Reply::Float(estimate.map_or(DEFAULT_SELECTIVITY, Selectivity::get))
}

struct Operator {
    function: Oid,
    operand_types: [Oid; 2],
    collation: Oid,
}

impl Operator {
    /// `None` unless it is a test that the user may run, and that running does no harm.
    unsafe fn new(operator: Datum, collation: Oid) -> Option<Self> {
        let (operator, [mut left, mut right]) = (Oid::from(operator.value() as u32), [Oid::INVALID; 2]);
        unsafe {
            pg_sys::op_input_types(operator, &mut left, &mut right);
            let function = pg_sys::get_opcode(operator);
            let (user, execute) = (pg_sys::GetUserId(), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
            #[cfg(feature = "pg15")]
            let permission = pg_sys::pg_proc_aclcheck(function, user, execute);
            #[cfg(not(feature = "pg15"))]
            let permission = pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, user, execute);
            let is_fit = permission == pg_sys::AclResult::ACLCHECK_OK
                && pg_sys::func_volatile(function) as u8 != pg_sys::PROVOLATILE_VOLATILE
                && pg_sys::get_func_rettype(function) == pg_sys::BOOLOID;
            is_fit.then_some(Self { function, operand_types: [left, right], collation })
        }
    }

    /// The stored values, if the operator may see them and takes their type as this operand.
    fn witnesses(&self, statistics: &Statistics, operand: usize) -> Option<(Vec<Value>, Witnesses)> {
        if !statistics.exist() || !statistics.admit_function(self.function) {
            return None;
        }
        let (common, histogram) = (statistics.common_values(), statistics.histogram().values);
        let witnesses = Witnesses {
            common: common.frequencies,
            others: histogram.len(),
            null_fraction: statistics.null_fraction(),
            distinct: statistics.distinct(),
        };
        let values = [common.values, histogram].concat();
        // SAFETY: a catalog look-up.
        unsafe { pg_sys::IsBinaryCoercible(values.first()?.type_oid, self.operand_types[operand]) }
            .then_some((values, witnesses))
    }

    /// `None` if the operator raised an error on some value.
    fn run(&self, estimate: impl FnOnce(&dyn Fn(Value, Value) -> bool) -> Option<Selectivity>) -> Option<Selectivity> {
        let mut result = None;
        // SAFETY: the call has room for its two arguments, whose types were checked.
        let run = || unsafe {
            let mut function = pg_sys::FmgrInfo::default();
            pg_sys::fmgr_info(self.function, &mut function);
            let size = size_of::<pg_sys::FunctionCallInfoBaseData>() + 2 * size_of::<pg_sys::NullableDatum>();
            let (call, address) = (pg_sys::palloc0(size).cast::<pg_sys::FunctionCallInfoBaseData>(), function.fn_addr);
            ((*call).flinfo, (*call).fncollation, (*call).nargs) = (&mut function, self.collation, 2);
            result = estimate(&|left, right| {
                guard::check_for_interrupts();
                shield::give_way_to_recovery();
                (*call).isnull = false;
                (*call).args.as_mut_slice(2).copy_from_slice(
                    &[left, right].map(|value| pg_sys::NullableDatum { value: value.datum(), isnull: false }),
                );
                address.is_some_and(|address| {
                    pg_sys::ffi::pg_guard_ffi_boundary(|| address(call)).value() != 0 && !(*call).isnull
                })
            });
        };
        shield::in_scratch_memory(run).ok()?;
        result
    }
}
