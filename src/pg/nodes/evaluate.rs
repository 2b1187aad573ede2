//! Runs clauses on sampled values.

use super::{Column, Expr, Value};
use crate::pg::server::guard;
use pgrx::pg_sys::{self, Datum, ffi::pg_guard_ffi_boundary};

/// One clause, ready to run. Use it only inside [`Evaluator::shielded`].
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

    /// `clause` can run at plan time, and reads only `columns`, which belong to one relation.
    pub fn new(clause: Expr, columns: &[Column]) -> Self {
        let width = columns.iter().map(|column| column.number).max().unwrap_or(0);
        // SAFETY: the slot has each column with the type that the clause expects, and starts with all of them NULL.
        unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(width.into());
            for number in 1..=width {
                let type_oid = columns.iter().find(|c| c.number == number).map_or(pg_sys::BOOLOID, |c| c.type_oid);
                pg_sys::TupleDescInitEntry(descriptor, number, std::ptr::null(), type_oid, -1, 0);
            }
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreAllNullTuple(slot);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = slot;
            let copy = pg_sys::copyObjectImpl(clause.0.cast());
            pg_sys::fix_opfuncids(copy.cast());
            Self { state: pg_sys::ExecInitExpr(copy.cast(), std::ptr::null_mut()), context, slot, calls: 0 }
        }
    }

    /// `column` is one of those given to [`Self::new`].
    pub fn set(&mut self, column: Column, value: Option<Value>) {
        let at = column.number as usize - 1;
        // SAFETY: the bound is checked.
        unsafe {
            assert!(at < (*(*self.slot).tts_tupleDescriptor).natts as usize);
            *(*self.slot).tts_values.add(at) = value.map_or(Datum::null(), |value| value.datum);
            *(*self.slot).tts_isnull.add(at) = value.is_none();
        }
    }

    pub fn passes(&mut self) -> bool {
        const CALLS_PER_RESET: usize = 32;
        self.calls += 1;
        // SAFETY: this is ExecEvalExprSwitchContext. The result is a Boolean, so it points into no memory.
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
            !is_null && result.value() != 0
        }
    }
}
