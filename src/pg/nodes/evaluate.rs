//! Runs expressions on sampled values.

use super::{Column, Expr, Layout, Value};
use crate::pg::server::guard;
use crate::pg::server::shield::{self, Failure};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum};

/// No ordinary expression over sampled values, which have 1 kB at most, needs this much for one row.
const MAX_BYTES_PER_CALL: usize = 1 << 20;
/// Memory is freed after a call that leaves more than this. Less is not worth the reset.
const MAX_GARBAGE_BYTES: usize = 64 << 10;

/// One expression, ready to run. Use it only inside [`Evaluator::shielded`].
pub struct Evaluator {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    slot: *mut pg_sys::TupleTableSlot,
    calls: usize,
}

impl Evaluator {
    /// Runs `work` so that neither an error nor a notice about a sampled value reaches the user. It is abandoned if a
    /// call turns out to be costly.
    pub fn shielded<R>(work: impl FnOnce() -> R) -> Result<R, Failure> {
        shield::in_scratch_memory(work)
    }

    /// `clause` can run at plan time, and reads only `columns`.
    pub fn new(clause: Expr, columns: &[Column]) -> Self {
        // SAFETY: the copy reads each column from the slot, which has it with its type, and starts with all NULL.
        unsafe {
            let descriptor = descriptor_of(&columns.iter().map(|column| column.type_oid).collect::<Vec<_>>());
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
        const CALLS_PER_LOOK_AT_RECOVERY: usize = 32;
        guard::check_for_interrupts();
        self.calls += 1;
        if self.calls.is_multiple_of(CALLS_PER_LOOK_AT_RECOVERY) {
            shield::give_way_to_recovery();
        }
        // SAFETY: this is ExecEvalExprSwitchContext.
        unsafe {
            let (state, context, memory) = (self.state, self.context, (*self.context).ecxt_per_tuple_memory);
            if (*memory).mem_allocated > MAX_GARBAGE_BYTES {
                pg_sys::MemoryContextReset(memory);
            }
            let run = (*state).evalfunc.expect("a compiled expression has an entry point");
            let mut is_null = false;
            let result = guard::in_memory(memory, || pg_guard_ffi_boundary(|| run(state, context, &mut is_null)));
            if (*memory).mem_allocated > MAX_BYTES_PER_CALL {
                guard::abandon();
            }
            (!is_null).then_some(result)
        }
    }
}

/// The descriptor of rows that have columns of these types.
pub(super) fn descriptor_of(types: &[pg_sys::Oid]) -> pg_sys::TupleDesc {
    // SAFETY: each column is filled in before the descriptor is used.
    unsafe {
        let descriptor = pg_sys::CreateTemplateTupleDesc(types.len() as i32);
        for (number, &type_oid) in (1..).zip(types) {
            pg_sys::TupleDescInitEntry(descriptor, number, c"value".as_ptr(), type_oid, -1, 0);
        }
        #[cfg(feature = "since-pg19")]
        pg_sys::TupleDescFinalize(descriptor);
        descriptor
    }
}
