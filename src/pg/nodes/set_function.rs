//! Runs the few set-returning functions that only take their arguments apart, such as `unnest`.

use super::built_in::is_built_in;
use super::evaluate::descriptor_of;
use super::support::Support;
use super::{Expr, ExprKind, Layout};
use crate::pg::Oid;
use crate::pg::list::{items, oids};
use crate::pg::server::guard;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, ExprDoneCond, NodeTag, SetFunctionReturnMode};

/// Their work is bounded by the size of their arguments, or else they return one row at a time.
const HARMLESS_FUNCTIONS: [u32; 21] = [
    pg_sys::F_UNNEST_ANYARRAY,
    pg_sys::F_GENERATE_SERIES_INT4_INT4,
    pg_sys::F_GENERATE_SERIES_INT4_INT4_INT4,
    pg_sys::F_GENERATE_SERIES_INT8_INT8,
    pg_sys::F_GENERATE_SERIES_INT8_INT8_INT8,
    pg_sys::F_GENERATE_SERIES_NUMERIC_NUMERIC,
    pg_sys::F_GENERATE_SERIES_NUMERIC_NUMERIC_NUMERIC,
    pg_sys::F_GENERATE_SERIES_TIMESTAMP_TIMESTAMP_INTERVAL,
    pg_sys::F_GENERATE_SERIES_TIMESTAMPTZ_TIMESTAMPTZ_INTERVAL,
    pg_sys::F_JSON_TO_RECORDSET,
    pg_sys::F_JSONB_TO_RECORDSET,
    pg_sys::F_JSON_ARRAY_ELEMENTS,
    pg_sys::F_JSONB_ARRAY_ELEMENTS,
    pg_sys::F_JSON_ARRAY_ELEMENTS_TEXT,
    pg_sys::F_JSONB_ARRAY_ELEMENTS_TEXT,
    pg_sys::F_STRING_TO_TABLE_TEXT_TEXT,
    pg_sys::F_STRING_TO_TABLE_TEXT_TEXT_TEXT,
    pg_sys::F_JSON_OBJECT_KEYS,
    pg_sys::F_JSONB_OBJECT_KEYS,
    pg_sys::F_GENERATE_SUBSCRIPTS_ANYARRAY_INT4,
    pg_sys::F_GENERATE_SUBSCRIPTS_ANYARRAY_INT4_BOOL,
];
/// Taking apart a larger argument would add more than a few milliseconds to planning.
const MAX_ARGUMENT_BYTES: usize = 256 << 10;
/// These keep a result within some thirty times the size of its argument.
const MAX_COLUMNS: usize = 32;
const MAX_PADDED_LENGTH: i32 = 256;

/// A call of one of those functions.
#[derive(Clone, Copy)]
pub struct SetCall {
    call: Expr,
    /// Set if the query names the columns that it returns.
    record: Option<*mut pg_sys::RangeTblFunction>,
}

impl SetCall {
    /// `None` for any other expression.
    pub fn of(call: Expr) -> Option<Self> {
        Self::checked(call, None).filter(|_| Support::of_type(call.type_oid()) == Support::Infallible)
    }

    /// Wraps a call of another function, which the caller has found harmless on small values.
    pub(super) fn of_harmless(call: Expr) -> Self {
        assert!(call.tag() == NodeTag::T_FuncExpr);
        Self { call, record: None }
    }

    /// The node in `expr` that is such a call, if it has just one.
    pub fn within(expr: Expr) -> Option<(Expr, Self)> {
        let mut calls = expr.descendants().into_iter().filter_map(|node| Some((node, Self::of(node)?)));
        calls.next().filter(|_| calls.next().is_none())
    }

    /// # Safety
    /// `function` is one of a range table entry's.
    pub(in crate::pg) unsafe fn in_from(function: *mut pg_sys::RangeTblFunction) -> Option<Self> {
        let (call, types) = unsafe { (Expr((*function).funcexpr), oids((*function).funccoltypes)) };
        if types.is_empty() {
            return Self::of(call);
        }
        // The input function of another type, or the check of a domain, may be anyone's code.
        let is_plain = |(at, &type_oid): (usize, &Oid)| {
            // SAFETY: the lists are equally long.
            let modifier = unsafe { (*(*(*function).funccoltypmods).elements.add(at)).int_value };
            let is_padded_far = match type_oid {
                pg_sys::BPCHAROID | pg_sys::BITOID => modifier > MAX_PADDED_LENGTH,
                pg_sys::BPCHARARRAYOID | pg_sys::BITARRAYOID => true,
                _ => false,
            };
            is_built_in(type_oid) && Support::of_type(type_oid) == Support::Infallible && !is_padded_far
        };
        Self::checked(call, Some(function))
            .filter(|_| types.len() <= MAX_COLUMNS && types.iter().enumerate().all(is_plain))
    }

    pub fn arguments(self) -> Vec<Expr> {
        // SAFETY: a list of expressions.
        unsafe { items(self.node().args) }.map(Expr).collect()
    }

    /// For each column, an expression with its type and collation.
    pub fn models(self) -> Vec<Expr> {
        // SAFETY: two lists of OIDs.
        let of_record = |record: *mut pg_sys::RangeTblFunction| unsafe {
            let columns = oids((*record).funccoltypes).into_iter().zip(oids((*record).funccolcollations));
            columns.map(|(type_oid, collation)| Expr(pg_sys::makeNullConst(type_oid, -1, collation).cast())).collect()
        };
        self.record.map_or_else(|| vec![self.call], of_record)
    }

    /// Returns each column's values as constants, in the current memory context. `arguments` take the place of its own. `None`
    /// unless those are small constants, and give at most `max_rows`. Call it inside a shield.
    pub fn run(self, arguments: &[Expr], max_rows: usize) -> Option<Vec<Vec<Expr>>> {
        assert!(
            arguments
                .iter()
                .map(|it| Layout::of(it.type_oid()).type_oid)
                .eq(self.arguments().iter().map(|it| Layout::of(it.type_oid()).type_oid))
        );
        let datums: Vec<Datum> = arguments.iter().map(|&argument| small_constant(argument)).collect::<Option<_>>()?;
        // SAFETY: this is how the executor calls such a function. The call's data has room for all arguments.
        unsafe {
            let descriptor = self.descriptor();
            let mut columns = Columns::new(self, max_rows);
            let context = pg_sys::CreateStandaloneExprContext();
            let mut result = pg_sys::ReturnSetInfo {
                type_: NodeTag::T_ReturnSetInfo,
                econtext: context,
                expectedDesc: descriptor,
                allowedModes: (SetFunctionReturnMode::SFRM_ValuePerCall | SetFunctionReturnMode::SFRM_Materialize)
                    as i32,
                returnMode: SetFunctionReturnMode::SFRM_ValuePerCall,
                ..Default::default()
            };
            let result = &raw mut result;
            let function = pg_sys::palloc0(size_of::<pg_sys::FmgrInfo>()).cast::<pg_sys::FmgrInfo>();
            pg_sys::fmgr_info(self.node().funcid, function);
            (*function).fn_expr = self.call.0;
            let bytes =
                size_of::<pg_sys::FunctionCallInfoBaseData>() + datums.len() * size_of::<pg_sys::NullableDatum>();
            let call = pg_sys::palloc0(bytes).cast::<pg_sys::FunctionCallInfoBaseData>();
            ((*call).flinfo, (*call).resultinfo) = (function, result.cast());
            ((*call).fncollation, (*call).nargs) = (self.node().inputcollid, datums.len() as i16);
            let address = (*function).fn_addr?;
            let mut is_within_limit = true;
            while is_within_limit {
                guard::check_for_interrupts();
                for (at, &value) in datums.iter().enumerate() {
                    (&raw mut (*call).args)
                        .cast::<pg_sys::NullableDatum>()
                        .add(at)
                        .write(pg_sys::NullableDatum { value, isnull: false });
                }
                ((*call).isnull, (*result).isDone) = (false, ExprDoneCond::ExprSingleResult);
                let datum = pg_guard_ffi_boundary(|| address(call));
                if (*result).returnMode == SetFunctionReturnMode::SFRM_Materialize {
                    is_within_limit = columns.add_stored((*result).setResult, descriptor);
                    break;
                }
                if (*result).isDone != ExprDoneCond::ExprMultipleResult {
                    break;
                }
                is_within_limit = columns.add(&[datum], &[(*call).isnull]);
            }
            // This also ends a function that still has rows to return.
            pg_sys::FreeExprContext(context, true);
            is_within_limit.then_some(columns.values)
        }
    }

    fn checked(call: Expr, record: Option<*mut pg_sys::RangeTblFunction>) -> Option<Self> {
        let found = (call.tag() == NodeTag::T_FuncExpr).then_some(Self { call, record })?;
        let returns_records =
            [pg_sys::F_JSON_TO_RECORDSET, pg_sys::F_JSONB_TO_RECORDSET].contains(&found.node().funcid.to_u32());
        (HARMLESS_FUNCTIONS.contains(&found.node().funcid.to_u32()) && returns_records == record.is_some())
            .then_some(found)
    }

    fn node<'a>(self) -> &'a pg_sys::FuncExpr {
        // SAFETY: the tag was checked.
        unsafe { self.call.cast() }
    }

    fn descriptor(self) -> pg_sys::TupleDesc {
        // SAFETY: the four lists are equally long.
        unsafe {
            if let Some(record) = self.record.map(|record| &*record) {
                let (names, types) = (record.funccolnames, record.funccoltypes);
                return pg_sys::BuildDescFromLists(names, types, record.funccoltypmods, record.funccolcollations);
            }
            descriptor_of(&[self.call.type_oid()])
        }
    }
}

/// The rows so far.
struct Columns {
    models: Vec<Expr>,
    values: Vec<Vec<Expr>>,
    max_rows: usize,
}

impl Columns {
    fn new(call: SetCall, max_rows: usize) -> Self {
        let models = call.models();
        Self { values: vec![Vec::new(); models.len()], models, max_rows }
    }

    /// False once there are too many.
    fn add(&mut self, datums: &[Datum], nulls: &[bool]) -> bool {
        for (at, model) in self.models.iter().enumerate() {
            let value = super::Value { datum: datums[at], type_oid: model.type_oid() };
            self.values[at].push(model.constant_like((!nulls[at]).then_some(value)));
        }
        self.values[0].len() <= self.max_rows
    }

    /// # Safety
    /// `store` is null or holds rows of this descriptor. It is ended.
    unsafe fn add_stored(&mut self, store: *mut pg_sys::Tuplestorestate, descriptor: pg_sys::TupleDesc) -> bool {
        if store.is_null() {
            return true;
        }
        unsafe {
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
            let (width, mut is_within_limit) = (self.models.len(), true);
            while is_within_limit && pg_sys::tuplestore_gettupleslot(store, true, false, slot) {
                pg_sys::slot_getsomeattrs_int(slot, width as i32);
                let datums = std::slice::from_raw_parts((*slot).tts_values, width);
                is_within_limit = self.add(datums, std::slice::from_raw_parts((*slot).tts_isnull, width));
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::tuplestore_end(store);
            is_within_limit
        }
    }
}

/// `None` also for NULL, with which the executor would not call most of these functions.
fn small_constant(argument: Expr) -> Option<Datum> {
    let ExprKind::Constant(Some(value)) = argument.uncast().kind() else { return None };
    // SAFETY: asked only of a varlena.
    let bytes = || unsafe { pg_sys::toast_raw_datum_size(value.datum) };
    let is_small = !Layout::of(value.type_oid).is_varlena()
        || bytes() <= MAX_ARGUMENT_BYTES
            && !value.without_domain().has_more_digits_than(rowcast_core::sample::MAX_VALUE_BYTES);
    is_small.then_some(value.datum)
}
