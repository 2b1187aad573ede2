//! The plain aggregates, whose results rowcast can simulate.

use super::built_in::is_built_in;
use super::{Column, Expr, Value, text};
use crate::pg::Oid;
use crate::pg::list::{items, make_list, make_node};
use pgrx::pg_sys::{self, Datum, NodeTag};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AggregateKind {
    Count,
    CountDistinct,
    Sum,
    Average,
    Least,
    Greatest,
}

#[derive(Clone, Copy)]
pub struct Aggregate {
    pub kind: AggregateKind,
    /// It is NULL where a FILTER drops the row. `None` for a bare `count(*)`.
    pub argument: Option<Expr>,
}

impl Expr {
    /// `None` for any other aggregate, and for a sum or an average of what is no plain number.
    pub fn as_plain_aggregate(self) -> Option<Aggregate> {
        // SAFETY: the cast follows the tag, the arguments are target entries, and the function exists.
        let (call, name, argument) = unsafe {
            let call = (self.tag() == NodeTag::T_Aggref).then(|| self.cast::<pg_sys::Aggref>())?;
            let argument = items::<pg_sys::TargetEntry>(call.args).next().map(|entry| Self((*entry).expr.cast()));
            (call, text::from_c(pg_sys::get_func_name(call.aggfnoid)), argument)
        };
        let is_of_numbers = is_number(self.type_oid()) && argument.is_some_and(|it| is_number(it.type_oid()));
        let kind = match (name.as_str(), call.aggdistinct.is_null()) {
            _ if !is_built_in(call.aggfnoid) || call.agglevelsup != 0 => return None,
            ("count", true) => AggregateKind::Count,
            ("count", false) => AggregateKind::CountDistinct,
            ("sum", true) if is_of_numbers => AggregateKind::Sum,
            ("avg", true) if is_of_numbers => AggregateKind::Average,
            ("min" | "bool_and" | "every", _) => AggregateKind::Least,
            ("max" | "bool_or", _) => AggregateKind::Greatest,
            _ => return None,
        };
        let filter = (!call.aggfilter.is_null()).then_some(Self(call.aggfilter.cast()));
        let argument = filter.map_or(argument, |filter| Some(argument.unwrap_or(filter).only_where(filter)));
        Some(Aggregate { kind, argument })
    }

    /// A column of no relation, with this expression's type and collation.
    pub fn stand_in(self, position: usize) -> Self {
        let number = i16::try_from(position + 1).expect("an expression has few aggregates");
        // SAFETY: makes a node, which only rowcast's evaluator gets.
        Self(unsafe { pg_sys::makeVar(0, number, self.type_oid(), -1, self.collation(), 0) }.cast())
    }

    /// `CASE WHEN test THEN self END`.
    fn only_where(self, test: Self) -> Self {
        let (case, arm) =
            (make_node::<pg_sys::CaseExpr>(NodeTag::T_CaseExpr), make_node::<pg_sys::CaseWhen>(NodeTag::T_CaseWhen));
        // SAFETY: both nodes are new, and both results have the type of the whole.
        unsafe {
            ((*arm).expr, (*arm).result, (*arm).location) = (test.0.cast(), self.0.cast(), -1);
            ((*case).casetype, (*case).casecollid, (*case).location) = (self.type_oid(), self.collation(), -1);
            ((*case).args, (*case).defresult) = (make_list([arm]), self.constant_like(None).0.cast());
        }
        Self(case.cast())
    }
}

impl Column {
    /// The position that [`Expr::stand_in`] made it for.
    pub fn stands_in_for(self) -> Option<usize> {
        (self.relation == 0).then(|| self.number as usize - 1)
    }
}

impl Value {
    /// `None` unless the type is that of a count, a sum or an average of numbers.
    pub fn from_number(number: f64, type_oid: Oid) -> Option<Self> {
        let double = Datum::from(number.to_bits());
        let datum = match type_oid {
            pg_sys::INT8OID => Datum::from(number.round() as i64),
            pg_sys::FLOAT4OID => Datum::from((number as f32).to_bits()),
            pg_sys::FLOAT8OID => double,
            // Converting a double prints and parses it, which takes ten times as long.
            pg_sys::NUMERICOID if (1e-2..1e12).contains(&number.abs()) => {
                // SAFETY: the function takes any integer.
                unsafe { crate::pg::missing::int64_div_fast_to_numeric((number * 1e4).round() as i64, 4) }.into()
            }
            // SAFETY: the function takes any double.
            pg_sys::NUMERICOID => {
                unsafe { pgrx::direct_function_call_as_datum(pg_sys::float8_numeric, &[Some(double)]) }?
            }
            _ => return None,
        };
        Some(Self { datum, type_oid })
    }
}

fn is_number(type_oid: Oid) -> bool {
    use pg_sys::{FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
    [INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID].contains(&type_oid)
}
