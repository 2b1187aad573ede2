//! Rows like `pg_statistic`'s for columns that have none, so that all of Postgres's own estimators can use them.

use crate::pg::Oid;
use crate::pg::nodes::{Layout, Value};
use pgrx::pg_sys::{self, Datum, HeapTuple};

pub type Profile = rowcast_core::profile::Profile<Value>;

/// Lives in the memory context in which it was made.
#[derive(Clone, Copy)]
pub struct SyntheticStatistics {
    row: HeapTuple,
    /// Whether Postgres's estimators may show its values to any operator.
    shows_values: bool,
}

/// This stands in the place of a row's table: it is synthetic, and the user could read all its values.
const READABLE_MARK: Oid = Oid::from_u32(u32::MAX);

impl SyntheticStatistics {
    /// The profile's values are left out unless each can be read as this type. A branch of a UNION may have had another.
    pub fn new(mut profile: Profile, type_oid: Oid, collation: Oid) -> Self {
        let wanted = Layout::of(type_oid);
        let fits = |value: &Value| {
            value.type_oid == wanted.type_oid || wanted.is_text() && Layout::of(value.type_oid).is_text()
        };
        if !wanted.has_array_form()
            || !profile.common.iter().map(|common| &common.value).chain(&profile.histogram).all(fits)
        {
            profile.forget_values();
        }
        const COLUMNS: usize = pg_sys::Natts_pg_statistic as usize;
        let float = |number: f64| Datum::from((number as f32).to_bits());
        let (mut values, mut nulls) = ([Datum::from(0); COLUMNS], [false; COLUMNS]);
        nulls[pg_sys::Anum_pg_statistic_stanumbers1 as usize - 1..].fill(true);
        let mut set = |first_column: u32, slot: usize, value: Datum| {
            let at = first_column as usize - 1 + slot;
            (values[at], nulls[at]) = (value, false);
        };
        set(pg_sys::Anum_pg_statistic_stanullfrac, 0, float(profile.null_fraction));
        set(pg_sys::Anum_pg_statistic_stadistinct, 0, float(profile.distinct.max(1.0)));

        // SAFETY: the row is formed with the catalog's own descriptor, and each slot as ANALYZE fills it.
        unsafe {
            let operators =
                *pg_sys::lookup_type_cache(type_oid, (pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR) as i32);
            let mut common = profile.common.clone();
            common.sort_by(|a, b| b.frequency.total_cmp(&a.frequency));
            let slots = [
                (
                    pg_sys::STATISTIC_KIND_MCV,
                    operators.eq_opr,
                    common.iter().map(|common| common.value.datum).collect::<Vec<_>>(),
                ),
                (
                    pg_sys::STATISTIC_KIND_HISTOGRAM,
                    operators.lt_opr,
                    profile.histogram.iter().map(|bound| bound.datum).collect(),
                ),
            ];
            for (slot, (kind, operator, datums)) in slots.into_iter().enumerate().filter(|slot| !slot.1.2.is_empty()) {
                set(pg_sys::Anum_pg_statistic_stakind1, slot, kind.into());
                set(pg_sys::Anum_pg_statistic_staop1, slot, operator.into());
                set(pg_sys::Anum_pg_statistic_stacoll1, slot, collation.to_u32().into());
                set(pg_sys::Anum_pg_statistic_stavalues1, slot, array(datums, type_oid));
            }
            if !common.is_empty() {
                let frequencies = common.iter().map(|common| float(common.frequency)).collect();
                set(pg_sys::Anum_pg_statistic_stanumbers1, 0, array(frequencies, pg_sys::FLOAT4OID));
            }
            let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
            let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
            let row = pg_sys::heap_form_tuple((*catalog).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::table_close(catalog, lock);
            if profile.is_readable {
                (*row).t_tableOid = READABLE_MARK;
            }
            Self { row, shows_values: false }
        }
    }

    /// A copy of a table column's own `row` with another number of distinct values.
    ///
    /// # Safety
    /// `row` is one of `pg_statistic`.
    pub(super) unsafe fn with_distinct(row: HeapTuple, distinct: f64, shows_values: bool) -> Self {
        // SAFETY: the field has a fixed place and is never NULL. Only the copy is written to.
        unsafe {
            let row = pg_sys::heap_copytuple(row);
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stadistinct = distinct as f32;
            Self { row, shows_values }
        }
    }

    /// Postgres's estimators catch no errors, so they may show values that they would not have met to leakproof operators only.
    pub fn fill(self, data: &mut pg_sys::VariableStatData) {
        unsafe extern "C-unwind" fn keep(_: HeapTuple) {}
        data.freefunc = Some(keep);
        (data.statsTuple, data.acl_ok) = (self.row, self.shows_values);
    }

    /// Gives rowcast's own estimators the access that [`Self::fill`] withheld.
    pub(in crate::pg) fn restore_access(data: &mut pg_sys::VariableStatData) {
        // SAFETY: null or valid.
        data.acl_ok |= unsafe { data.statsTuple.as_ref() }.is_some_and(|row| row.t_tableOid == READABLE_MARK);
    }
}

unsafe fn array(mut datums: Vec<Datum>, type_oid: Oid) -> Datum {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    unsafe {
        pg_sys::get_typlenbyvalalign(type_oid, &mut length, &mut by_value, &mut align);
        pg_sys::construct_array(datums.as_mut_ptr(), datums.len() as i32, type_oid, length.into(), by_value, align)
            .into()
    }
}
