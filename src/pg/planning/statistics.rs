//! A column's or an expression's row in `pg_statistic`.

use super::{Query, Rel, SyntheticStatistics};
use crate::pg::Oid;
use crate::pg::nodes::{Comparator, Expr, Value};
use crate::pg::server::guard;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, VariableStatData};
use std::ptr::NonNull;

/// Pins a catalog row, so it must not outlive the hook call that made it.
pub struct Statistics {
    data: VariableStatData,
    _pin: Option<Pin>,
}

struct Pin {
    row: NonNull<pg_sys::HeapTupleData>,
    release: unsafe extern "C-unwind" fn(pg_sys::HeapTuple),
}

/// Values from the statistics, with a fraction of rows for each if they are the most common ones.
#[derive(Default)]
pub struct Slot {
    pub values: Vec<Value>,
    pub frequencies: Vec<f64>,
    pub collation: Oid,
}

impl Statistics {
    /// Finds those of an index's or `CREATE STATISTICS` expression too.
    pub fn of(query: Query, expression: Expr, rel: Option<Rel>) -> Self {
        let mut data = VariableStatData::default();
        // SAFETY: the expression belongs to the query.
        unsafe { pg_sys::examine_variable(query.root, expression.0, rel.map_or(0, Rel::id) as i32, &mut data) };
        SyntheticStatistics::restore_access(&mut data);
        // SAFETY: Postgres has just filled it.
        unsafe { Self::from_raw(data) }
    }

    /// # Safety
    /// `examine_variable` has filled `data`, and the caller hands over the pin on its row.
    pub unsafe fn from_raw(data: VariableStatData) -> Self {
        Self { data, _pin: NonNull::new(data.statsTuple).zip(data.freefunc).map(|(row, release)| Pin { row, release }) }
    }

    pub fn exist(&self) -> bool {
        !self.data.statsTuple.is_null()
    }

    pub fn null_fraction(&self) -> f64 {
        // SAFETY: the row is pinned.
        let frequency = || unsafe {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(self.data.statsTuple)).stanullfrac
        };
        if self.exist() { frequency().into() } else { 0.0 }
    }

    /// The number of distinct values, which may be Postgres's fixed guess.
    pub fn distinct(&self) -> f64 {
        self.distinct_unless_guessed().unwrap_or_else(|guess| guess)
    }

    /// Whether the number of distinct values rests on statistics, a unique index, or a small table's size.
    pub fn knows_distinct(&self) -> bool {
        self.exist() || self.distinct_unless_guessed().is_ok()
    }

    fn distinct_unless_guessed(&self) -> Result<f64, f64> {
        let (mut data, mut is_default) = (self.data, false);
        // SAFETY: reads the struct that `examine_variable` filled.
        let distinct = unsafe { pg_sys::get_variable_numdistinct(&mut data, &mut is_default) };
        if is_default { Err(distinct) } else { Ok(distinct) }
    }

    /// A copy of these statistics with another NDV. `None` if there are none.
    pub fn with_distinct(&self, distinct: f64) -> Option<SyntheticStatistics> {
        // SAFETY: the row is pinned.
        self.exist()
            .then(|| unsafe { SyntheticStatistics::with_distinct(self.data.statsTuple, distinct, self.data.acl_ok) })
    }

    pub fn is_unique(&self) -> bool {
        self.data.isunique
    }

    /// Whether the user could read all the values anyway.
    pub fn are_readable(&self) -> bool {
        self.data.acl_ok
    }

    /// Whether `comparator` may see the stored values.
    pub fn admit(&self, comparator: &Comparator) -> bool {
        comparator.function().is_none_or(|function| self.admit_function(function))
    }

    pub fn admit_function(&self, function: Oid) -> bool {
        let mut data = self.data;
        // SAFETY: reads the struct that `examine_variable` filled.
        unsafe { pg_sys::statistic_proc_security_check(&mut data, function) }
    }

    pub fn common_values(&self) -> Slot {
        self.slot(pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS)
    }

    /// The fraction of rows that hold the most common value, if any is listed.
    pub fn top_frequency(&self) -> Option<f64> {
        self.mcv_frequencies().first().copied()
    }

    /// The fractions of the MCVs, from the greatest. Postgres's own estimates show these to any user.
    pub fn mcv_frequencies(&self) -> Vec<f64> {
        self.slot(pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_NUMBERS).frequencies
    }

    /// Whether they have the most common elements of an array, or words of a document.
    pub fn lists_elements(&self) -> bool {
        self.top_element_frequency().is_some()
    }

    /// The fraction of the rows that have the commonest of those.
    pub fn top_element_frequency(&self) -> Option<f64> {
        self.slot(pg_sys::STATISTIC_KIND_MCELEM, pg_sys::ATTSTATSSLOT_NUMBERS).frequencies.into_iter().reduce(f64::max)
    }

    /// How far the values follow the order of the rows, from -1 to 1. It is 0 if unknown.
    pub fn correlation(&self) -> f64 {
        let slot = self.slot(pg_sys::STATISTIC_KIND_CORRELATION, pg_sys::ATTSTATSSLOT_NUMBERS);
        slot.frequencies.first().copied().unwrap_or(0.0)
    }

    pub fn histogram(&self) -> Slot {
        self.slot(pg_sys::STATISTIC_KIND_HISTOGRAM, pg_sys::ATTSTATSSLOT_VALUES)
    }

    /// The values stay in the current memory context.
    fn slot(&self, kind: u32, wanted: u32) -> Slot {
        let mut slot = pg_sys::AttStatsSlot::default();
        // SAFETY: the row is pinned, and the slot's arrays have the stated lengths.
        unsafe {
            let is_found = self.exist()
                && pg_sys::get_attstatsslot(&mut slot, self.data.statsTuple, kind as i32, Oid::INVALID, wanted as i32);
            if !is_found {
                return Slot::default();
            }
            let value = |at| Value { datum: *slot.values.add(at), type_oid: slot.valuetype };
            let type_oid = if slot.nvalues > 0 { value(0).without_domain().type_oid } else { Oid::INVALID };
            Slot {
                values: (0..slot.nvalues as usize).map(|at| Value { type_oid, ..value(at) }).collect(),
                frequencies: (0..slot.nnumbers as usize).map(|at| f64::from(*slot.numbers.add(at))).collect(),
                collation: slot.stacoll,
            }
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if !guard::is_aborting() {
            // SAFETY: this is ReleaseVariableStats.
            unsafe { pg_guard_ffi_boundary(|| (self.release)(self.row.as_ptr())) };
        }
    }
}
