//! Runs expressions on sampled values.

use super::{Column, Expr, Layout, Value};
use crate::pg::server::guard;
use pgrx::pg_sys::{self, Datum, ffi::pg_guard_ffi_boundary};

/// One expression, ready to run. Use it only inside [`Evaluator::shielded`].
pub struct Evaluator {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    slot: *mut pg_sys::TupleTableSlot,
    calls: usize,
}

impl Evaluator {
    /// Runs `work` so that an error on a sampled value ends it without reaching the user. Says whether it finished.
    /// `None` where errors cannot be caught, as in a parallel worker.
    pub fn shielded(work: impl FnOnce()) -> Option<bool> {
        guard::can_catch_errors().then(|| guard::in_scratch_memory(|| guard::attempt(work).is_ok()))
    }

    /// `clause` can run at plan time, and reads only `columns`.
    pub fn new(clause: Expr, columns: &[Column]) -> Self {
        // SAFETY: the copy reads each column from the slot, which has it with its type, and starts with all NULL.
        unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
            for (number, column) in (1..).zip(columns) {
                pg_sys::TupleDescInitEntry(descriptor, number, std::ptr::null(), column.type_oid, -1, 0);
            }
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreAllNullTuple(slot);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = slot;
            let copy = Expr(pg_sys::copyObjectImpl(clause.0.cast()).cast());
            for mention in copy.column_expressions() {
                let position = columns.iter().position(|&column| Some(column) == mention.as_column());
                (*mention.0.cast::<pg_sys::Var>()).varattno = position.expect("all columns are given") as i16 + 1;
            }
            pg_sys::fix_opfuncids(copy.0);
            Self { state: pg_sys::ExecInitExpr(copy.0.cast(), std::ptr::null_mut()), context, slot, calls: 0 }
        }
    }

    /// `value` is of the column at this position among those given to [`Self::new`].
    pub fn set(&mut self, position: usize, value: Option<Value>) {
        // SAFETY: the bound is checked.
        unsafe {
            assert!(position < (*(*self.slot).tts_tupleDescriptor).natts as usize);
            *(*self.slot).tts_values.add(position) = value.map_or(Datum::null(), |value| value.datum);
            *(*self.slot).tts_isnull.add(position) = value.is_none();
        }
    }

    pub fn passes(&mut self) -> bool {
        self.run().is_some_and(|result| result.value() != 0)
    }

    /// `layout` is that of the expression's type. The value lasts until the next call.
    pub fn value(&mut self, layout: Layout) -> Option<Value> {
        self.run().map(|datum| Value { datum, type_oid: layout.type_oid })
    }

    fn run(&mut self) -> Option<Datum> {
        const CALLS_PER_RESET: usize = 32;
        self.calls += 1;
        // SAFETY: this is ExecEvalExprSwitchContext.
        unsafe {
            let (state, context) = (self.state, self.context);
            if self.calls.is_multiple_of(CALLS_PER_RESET) {
                guard::check_for_interrupts();
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            }
            let run = (*state).evalfunc.expect("a compiled expression has an entry point");
            let mut is_null = false;
            let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let result = pg_guard_ffi_boundary(|| run(state, context, &mut is_null));
            pg_sys::MemoryContextSwitchTo(outer);
            (!is_null).then_some(result)
        }
    }
}
