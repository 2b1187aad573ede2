//! Catalog look-ups that need no open table.

use super::TableColumn;
use crate::pg::list::oids;
use crate::pg::nodes::text;
use crate::pg::{ColumnNumber, Oid, missing};
use pgrx::pg_sys::{self, SysCacheIdentifier};
use rustc_hash::FxHashSet;
use std::ffi::CStr;

/// The security label provider, and its one label, by which tables and columns are kept out of samples.
pub const LABEL_PROVIDER: &CStr = c"rowcast";
pub const EXCLUDE_LABEL: &CStr = c"exclude";

/// The users' tables, materialised views and partitioned tables, ascending.
pub fn user_tables(with_foreign: bool) -> Vec<Oid> {
    let mut tables = scan(pg_sys::RelationRelationId, |class: &pg_sys::FormData_pg_class| {
        let kind = class.relkind as u8;
        let is_wanted = is_table_kind(kind) && (with_foreign || kind != pg_sys::RELKIND_FOREIGN_TABLE);
        (is_wanted && class.oid.to_u32() >= pg_sys::FirstNormalObjectId).then_some(class.oid)
    });
    tables.sort_by_key(|oid| oid.to_u32());
    tables
}

/// Those that take connections and are no template.
pub fn databases() -> Vec<Oid> {
    const DROPPED: i32 = -2;
    scan(pg_sys::DatabaseRelationId, |database: &pg_sys::FormData_pg_database| {
        (database.datallowconn && !database.datistemplate && database.datconnlimit != DROPPED).then_some(database.oid)
    })
}

/// The referencing and the referenced table of each foreign key, without the copies made for partitions.
pub fn foreign_key_tables() -> Vec<[Oid; 2]> {
    const CONSTRAINT_CATALOG: u32 = 2606;
    /// The start of a row of `pg_constraint`, which the bindings lack.
    #[repr(C)]
    struct Constraint {
        oid: Oid,
        name: pg_sys::NameData,
        schema: Oid,
        kind: u8,
        flags: [bool; if cfg!(feature = "pg18") { 4 } else { 3 }],
        table: Oid,
        domain: Oid,
        index: Oid,
        parent: Oid,
        referenced: Oid,
    }
    scan(CONSTRAINT_CATALOG.into(), |key: &Constraint| {
        (key.kind == b'f' && key.parent == Oid::INVALID).then_some([key.table, key.referenced])
    })
}

pub fn is_table(oid: Oid) -> bool {
    // SAFETY: a catalog look-up, which gives 0 for what does not exist.
    is_table_kind(unsafe { pg_sys::get_rel_relkind(oid) } as u8)
}

pub fn table_name(oid: Oid) -> String {
    // SAFETY: a catalog look-up, which gives null for what does not exist.
    unsafe { text::from_c(pg_sys::get_rel_name(oid)) }
}

/// The partitioned tables above a partition.
pub fn ancestors(table: Oid) -> Vec<Oid> {
    // SAFETY: catalog look-ups.
    unsafe {
        if pg_sys::get_rel_relispartition(table) { oids(missing::get_partition_ancestors(table)) } else { Vec::new() }
    }
}

/// With `of_family`, those of the table together with its partitions or children.
pub fn has_statistics(table: Oid, column: ColumnNumber, of_family: bool) -> bool {
    let cache = SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: a catalog look-up with this cache's three keys.
    unsafe { pg_sys::SearchSysCacheExists(cache, table.into(), column.into(), of_family.into(), 0.into()) }
}

/// Whether an ANALYZE in this transaction or a later one wrote those statistics.
pub fn has_statistics_since(table: Oid, column: ColumnNumber, of_family: bool, transaction: u32) -> bool {
    let cache = SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: the row is read while it is pinned.
    unsafe {
        let Some(row) = pg_sys::SearchSysCache3(cache, table.into(), column.into(), of_family.into()).as_mut() else {
            return false;
        };
        let (writer, flags) = ((*row.t_data).t_choice.t_heap.t_xmin, u32::from((*row.t_data).t_infomask));
        pg_sys::ReleaseSysCache(row);
        flags & pg_sys::HEAP_XMIN_FROZEN != pg_sys::HEAP_XMIN_FROZEN
            && pg_sys::TransactionIdIsNormal(writer)
            && writer.into_inner().wrapping_sub(transaction) as i32 >= 0
    }
}

/// Whether the table, or this column of it, is marked to stay out of samples, here or on a partitioned table above.
pub fn is_excluded(table: Oid, column: Option<&TableColumn>) -> bool {
    // SAFETY: catalog look-ups, none of which fails on what does not exist.
    [table].into_iter().chain(ancestors(table)).any(|owner| unsafe {
        let number = column.map_or(0, |column| pg_sys::get_attnum(owner, column.name.as_ptr()));
        let address =
            pg_sys::ObjectAddress { classId: pg_sys::RelationRelationId, objectId: owner, objectSubId: number.into() };
        !pg_sys::GetSecurityLabel(&address, LABEL_PROVIDER.as_ptr()).is_null()
            || number > 0 && has_no_statistics_target(owner, number)
    })
}

/// Each object with a security label of any provider: its OID, its catalog and its column.
pub fn labelled_objects() -> FxHashSet<[u32; 3]> {
    scan(pg_sys::SecLabelRelationId, |address: &[u32; 3]| Some(*address)).into_iter().collect()
}

/// When ANALYZE last finished with the table, by hand or through autovacuum.
pub fn last_analyzed(table: Oid) -> Option<i64> {
    let functions = [pg_sys::pg_stat_get_last_analyze_time, pg_sys::pg_stat_get_last_autoanalyze_time];
    // SAFETY: both take an OID, and return a timestamp or NULL.
    let times =
        functions.map(|function| unsafe { pgrx::direct_function_call_as_datum(function, &[Some(table.into())]) });
    times.into_iter().flatten().map(|time| time.value() as i64).max()
}

unsafe fn has_no_statistics_target(table: Oid, column: ColumnNumber) -> bool {
    unsafe {
        let row = pg_sys::SearchSysCacheAttNum(table, column);
        if row.is_null() {
            return false;
        }
        let (cache, mut is_null) = (SysCacheIdentifier::ATTNUM as i32, false);
        let target = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_attribute_attstattarget as i16, &mut is_null);
        pg_sys::ReleaseSysCache(row);
        !is_null && target.value() as i16 == 0
    }
}

fn is_table_kind(kind: u8) -> bool {
    [
        pg_sys::RELKIND_RELATION,
        pg_sys::RELKIND_MATVIEW,
        pg_sys::RELKIND_PARTITIONED_TABLE,
        pg_sys::RELKIND_FOREIGN_TABLE,
    ]
    .contains(&kind)
}

/// `Form` is the catalog's row type.
fn scan<Form, Picked>(catalog: Oid, pick: impl Fn(&Form) -> Option<Picked>) -> Vec<Picked> {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let mut picked = Vec::new();
    // SAFETY: each row is read before the scan moves on.
    unsafe {
        let relation = pg_sys::table_open(catalog, lock);
        let scan =
            pg_sys::systable_beginscan(relation, Oid::INVALID, false, std::ptr::null_mut(), 0, std::ptr::null_mut());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            picked.extend(pick(&*pg_sys::heap_tuple_get_struct::<Form>(row)));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(relation, lock);
    }
    picked
}
