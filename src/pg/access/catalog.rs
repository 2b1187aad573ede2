//! Catalog look-ups that need no open table.

use super::catalog_scan::{CatalogIndex, for_each_row, scan, scan_where};
use super::{TableColumn, TableKind, TableSize};
use crate::pg::list::oids;
use crate::pg::nodes::{Value, text};
use crate::pg::server::process;
use crate::pg::{ColumnNumber, Oid, missing};
use pgrx::pg_sys::{self, SysCacheIdentifier};
use rustc_hash::{FxHashSet, FxHasher};
use std::ffi::CStr;
use std::hash::{Hash, Hasher};

/// The security label provider, and its one label, by which tables and columns are kept out of samples.
pub const LABEL_PROVIDER: &CStr = c"rowcast";
pub const EXCLUDE_LABEL: &CStr = c"exclude";

const CONSTRAINT_CATALOG: u32 = 2606;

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

/// The users' tables that had this many pages at their last VACUUM or ANALYZE.
pub fn tables_of_at_least(pages: u32) -> Vec<Oid> {
    scan(pg_sys::RelationRelationId, |class: &pg_sys::FormData_pg_class| {
        let is_wanted = is_table_kind(class.relkind as u8) && i64::from(class.relpages) >= i64::from(pages);
        (is_wanted && class.oid.to_u32() >= pg_sys::FirstNormalObjectId).then_some(class.oid)
    })
}

pub struct Database {
    pub oid: Oid,
    /// It takes connections, and is no template.
    pub is_in_use: bool,
}

/// Works also in a process that is connected to none of them.
pub fn databases() -> Vec<Database> {
    const DROPPED: i32 = -2;
    scan(pg_sys::DatabaseRelationId, |database: &pg_sys::FormData_pg_database| {
        let is_in_use = database.datallowconn && !database.datistemplate && database.datconnlimit != DROPPED;
        Some(Database { oid: database.oid, is_in_use })
    })
}

pub fn is_own_database_in_use() -> bool {
    databases().iter().any(|database| database.oid == process::database() && database.is_in_use)
}

/// Whether `ALTER ROLE ... SET` has turned this Boolean setting on for any role, here or in all databases.
pub fn is_on_for_some_role(setting: &str) -> bool {
    const SETTINGS_CATALOG: u32 = 2964;
    /// A row of `pg_db_role_setting`, which the bindings lack.
    #[repr(C)]
    struct Settings {
        database: Oid,
        role: Oid,
        /// The start of an array of `name=value`.
        values: u8,
    }
    let turns_on = |text: &[u8]| {
        let (value, mut is_on) =
            (text.strip_prefix(setting.as_bytes()).and_then(|rest| rest.strip_prefix(b"=")), false);
        // SAFETY: it reads so many bytes.
        value
            .is_some_and(|it| unsafe { pg_sys::parse_bool_with_len(it.as_ptr().cast(), it.len(), &mut is_on) } && is_on)
    };
    let mut is_on = false;
    for_each_row(SETTINGS_CATALOG.into(), None, |row| {
        // SAFETY: a row without NULLs has its array right after the two OIDs, which leave it aligned.
        unsafe {
            let settings = pg_sys::heap_tuple_get_struct::<Settings>(row);
            let has_nulls = u32::from((*row.t_data).t_infomask) & pg_sys::HEAP_HASNULL != 0;
            if !has_nulls
                && (*settings).role != Oid::INVALID
                && [Oid::INVALID, process::database()].contains(&(*settings).database)
            {
                let values = Value { datum: (&raw mut (*settings).values).into(), type_oid: pg_sys::TEXTARRAYOID };
                is_on |= values
                    .array_elements()
                    .into_iter()
                    .flatten()
                    .flatten()
                    .any(|it| it.as_text().is_some_and(turns_on));
            }
        }
    });
    is_on
}

/// Changes when any table is made, altered, dropped, labelled or analysed.
pub fn fingerprint_of_tables() -> u64 {
    let mut hasher = FxHasher::default();
    let (classes, statistics) = (pg_sys::RelationRelationId, pg_sys::StatisticRelationId);
    for catalog in [classes, statistics, CONSTRAINT_CATALOG.into(), pg_sys::SecLabelRelationId] {
        // SAFETY: the scan lends valid rows of this catalog.
        for_each_row(catalog, None, |row| unsafe {
            let (header, position) = (&*row.t_data, row.t_self);
            let writer = header.t_choice.t_heap.t_xmin.into_inner();
            (writer, position.ip_blkid.bi_lo, position.ip_posid).hash(&mut hasher);
            // ANALYZE overwrites the row count in place, and writes nothing else for a table that it finds empty.
            if catalog == classes {
                (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row))
                    .reltuples
                    .to_bits()
                    .hash(&mut hasher);
            }
        });
    }
    hasher.finish()
}

/// The referencing and the referenced table of each foreign key, without the copies made for partitions.
pub fn foreign_key_tables() -> Vec<[Oid; 2]> {
    /// The start of a row of `pg_constraint`, which the bindings lack.
    #[repr(C)]
    struct Constraint {
        oid: Oid,
        name: pg_sys::NameData,
        schema: Oid,
        kind: u8,
        flags: [bool; if cfg!(feature = "since-pg18") { 4 } else { 3 }],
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

/// The access method of an index or a table. `None` if it does not exist.
pub fn access_method(relation: Oid) -> Option<Oid> {
    class_field(relation, |class| class.relam)
}

fn class_field<T>(relation: Oid, read: impl FnOnce(&pg_sys::FormData_pg_class) -> T) -> Option<T> {
    // SAFETY: the row is read while it is pinned.
    unsafe {
        let row = pg_sys::SearchSysCache1(SysCacheIdentifier::RELOID as _, relation.into()).as_mut()?;
        let field = read(&*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row));
        pg_sys::ReleaseSysCache(row);
        Some(field)
    }
}

pub fn is_table(oid: Oid) -> bool {
    // SAFETY: a catalog look-up, which gives 0 for what does not exist.
    is_table_kind(unsafe { pg_sys::get_rel_relkind(oid) } as u8)
}

/// Takes no lock, so it does not tell heaps from tables with another access method.
pub fn kind(oid: Oid) -> TableKind {
    // SAFETY: a catalog look-up, which gives 0 for what does not exist.
    match unsafe { pg_sys::get_rel_relkind(oid) } as u8 {
        pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW => TableKind::Heap,
        pg_sys::RELKIND_PARTITIONED_TABLE => TableKind::Partitioned,
        pg_sys::RELKIND_FOREIGN_TABLE => TableKind::Foreign,
        _ => TableKind::NoTable,
    }
}

/// What the last VACUUM or ANALYZE found. `None` if there was none.
pub fn recorded_size(table: Oid) -> Option<TableSize> {
    let size =
        class_field(table, |class| TableSize { rows: class.reltuples.into(), pages: class.relpages.max(0) as u32 });
    size.filter(|size| size.rows >= 0.0)
}

pub fn is_temporary(table: Oid) -> bool {
    // SAFETY: catalog look-ups, which give no schema for what does not exist.
    unsafe { pg_sys::isTempNamespace(pg_sys::get_rel_namespace(table)) }
}

/// False if it has just been dropped.
pub fn may_truncate(table: Oid) -> bool {
    let mut is_missing = false;
    // SAFETY: a catalog look-up.
    let result = unsafe {
        pg_sys::pg_class_aclcheck_ext(table, pg_sys::GetUserId(), pg_sys::ACL_TRUNCATE as _, &mut is_missing)
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

pub fn has_row_security(table: Oid) -> bool {
    class_field(table, |class| class.relrowsecurity).unwrap_or(false)
}

pub fn table_name(oid: Oid) -> String {
    // SAFETY: a catalog look-up, which gives null for what does not exist.
    unsafe { text::from_c(pg_sys::get_rel_name(oid)) }
}

/// The table's name with its schema, unless the search path finds it. `None` if it does not exist.
pub fn table_name_to_show(oid: Oid) -> Option<String> {
    // SAFETY: catalog look-ups. The output function gives a number for what has just been dropped.
    unsafe { (pg_sys::get_rel_relkind(oid) != 0).then(|| shown_by(pg_sys::regclassout, oid)) }
}

/// The function's name without its arguments, qualified as a table's is.
pub fn function_name_to_show(oid: Oid) -> Option<String> {
    // SAFETY: as above.
    unsafe { (!pg_sys::get_func_name(oid).is_null()).then(|| shown_by(pg_sys::regprocout, oid)) }
}

unsafe fn shown_by(output: unsafe fn(pg_sys::FunctionCallInfo) -> pg_sys::Datum, oid: Oid) -> String {
    unsafe {
        text::from_c(
            pgrx::direct_function_call_as_datum(output, &[Some(oid.into())])
                .map_or(std::ptr::null(), |name| name.cast_mut_ptr()),
        )
    }
}

/// A table, and after it all its partitions or inheritance children, but for those that are being detached.
///
/// Postgres's own `find_all_inheritors` either locks each of them, or fails when one is dropped under it.
pub fn family(table: Oid) -> Vec<Oid> {
    const INHERITS_CATALOG: u32 = 2611;
    const BY_PARENT: CatalogIndex = CatalogIndex { oid: 2187, column: 2 };
    /// A row of `pg_inherits`, which the bindings lack.
    #[repr(C)]
    struct Inherits {
        child: Oid,
        parent: Oid,
        position: i32,
        is_being_detached: bool,
    }
    let (mut family, mut known, mut next) = (vec![table], FxHashSet::default(), 0);
    while let Some(&parent) = family.get(next) {
        let child = |row: &Inherits| (!row.is_being_detached).then_some(row.child);
        let mut children = scan_where(INHERITS_CATALOG.into(), Some((BY_PARENT, parent)), child);
        children.sort_by_key(|oid| oid.to_u32());
        family.extend(children.into_iter().filter(|&child| known.insert(child)));
        next += 1;
    }
    family
}

/// Makes all connections forget what they cached of a relation, and the plans made with it, if it still exists.
pub fn invalidate(relation: Oid) {
    // SAFETY: the row is used while it is pinned.
    unsafe {
        if let Some(row) = pg_sys::SearchSysCache1(SysCacheIdentifier::RELOID as _, relation.into()).as_mut() {
            pg_sys::CacheInvalidateRelcacheByTuple(row);
            pg_sys::ReleaseSysCache(row);
        }
    }
}

/// Makes this transaction's changes, and the invalidations that they caused, take effect in this connection.
pub fn show_own_changes() {
    // SAFETY: inside a transaction.
    unsafe { pg_sys::CommandCounterIncrement() }
}

/// The partitioned tables above a partition.
pub fn ancestors(table: Oid) -> Vec<Oid> {
    // SAFETY: catalog look-ups.
    unsafe {
        if pg_sys::get_rel_relispartition(table) { oids(missing::get_partition_ancestors(table)) } else { Vec::new() }
    }
}

/// Whether the column has statistics: with `of_family`, those of the table together with its partitions or children.
pub fn has_statistics(table: Oid, column: ColumnNumber, of_family: bool) -> bool {
    let cache = SysCacheIdentifier::STATRELATTINH as _;
    // SAFETY: a catalog look-up with this cache's three keys.
    unsafe { pg_sys::SearchSysCacheExists(cache, table.into(), column.into(), of_family.into(), 0.into()) }
}

/// Whether an ANALYZE in this transaction or a later one wrote those statistics.
pub fn has_statistics_since(table: Oid, column: ColumnNumber, of_family: bool, transaction: u32) -> bool {
    let cache = SysCacheIdentifier::STATRELATTINH as _;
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
            || number > 0 && own_statistics_target(owner, number) == Some(0)
    })
}

/// Sets or removes the label of a table, or of one of its columns. The caller holds ANALYZE's lock on the table.
pub fn set_excluded(table: Oid, column: Option<ColumnNumber>, is_excluded: bool) {
    let part = column.unwrap_or(0).into();
    let address = pg_sys::ObjectAddress { classId: pg_sys::RelationRelationId, objectId: table, objectSubId: part };
    let label = if is_excluded { EXCLUDE_LABEL.as_ptr() } else { std::ptr::null() };
    // SAFETY: the object exists, and a null label removes the row.
    unsafe { pg_sys::SetSecurityLabel(&address, LABEL_PROVIDER.as_ptr(), label) }
}

/// `None` for a name that no user column of the table has.
pub fn column_number(table: Oid, name: &CStr) -> Option<ColumnNumber> {
    // SAFETY: a catalog look-up, which gives 0 for what does not exist.
    Some(unsafe { pg_sys::get_attnum(table, name.as_ptr()) }).filter(|&number| number > 0)
}

/// Each object with a security label of any provider: its OID, its catalog and its column.
pub fn labelled_objects() -> FxHashSet<[u32; 3]> {
    scan(pg_sys::SecLabelRelationId, |address: &[u32; 3]| Some(*address)).into_iter().collect()
}

/// Whether `SET STATISTICS` has asked for more than Postgres's default.
pub fn has_raised_statistics_target(table: Oid, column: ColumnNumber) -> bool {
    own_statistics_target(table, column).is_some_and(|target| target > 100)
}

/// The column's own, or else `default_statistics_target`.
pub fn statistics_target(table: Oid, column: ColumnNumber) -> usize {
    // SAFETY: reads a setting.
    own_statistics_target(table, column).unwrap_or(unsafe { pg_sys::default_statistics_target } as usize)
}

/// Whether `SET STATISTICS 0` keeps ANALYZE from it.
pub fn forbids_statistics(table: Oid, column: ColumnNumber) -> bool {
    own_statistics_target(table, column) == Some(0)
}

fn own_statistics_target(table: Oid, column: ColumnNumber) -> Option<usize> {
    // SAFETY: the row is read while it is pinned. No target is -1 in older versions, and NULL in newer ones.
    unsafe {
        let row = pg_sys::SearchSysCacheAttNum(table, column).as_mut()?;
        let (cache, mut is_null) = (SysCacheIdentifier::ATTNUM as _, false);
        let target = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_attribute_attstattarget as i16, &mut is_null);
        pg_sys::ReleaseSysCache(row);
        usize::try_from(target.value() as i16).ok().filter(|_| !is_null)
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

/// The column's NDV, by its statistics. `None` if it has none.
pub fn distinct_values(table: Oid, column: ColumnNumber) -> Option<f64> {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as _;
    // SAFETY: the row is read while it is pinned.
    let recorded = unsafe {
        let row = pg_sys::SearchSysCache3(cache, table.into(), column.into(), false.into()).as_mut()?;
        let recorded = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stadistinct;
        pg_sys::ReleaseSysCache(row);
        f64::from(recorded)
    };
    // A negative figure is a fraction of the rows.
    Some(if recorded < 0.0 { -recorded * recorded_size(table)?.rows } else { recorded })
        .filter(|&distinct| distinct >= 1.0)
}

/// Whether `ALTER COLUMN ... SET` has given it a number of distinct values. The caller holds a lock on the table, which has this
/// column.
pub fn has_declared_distinct(table: Oid, column: ColumnNumber) -> bool {
    // SAFETY: a catalog look-up, which gives null or an array of `name=value`.
    let options = Value { datum: unsafe { pg_sys::get_attoptions(table, column) }, type_oid: pg_sys::TEXTARRAYOID };
    let mut options =
        (!options.datum.is_null()).then(|| options.array_elements()).into_iter().flatten().flatten().flatten();
    options.any(|option| option.as_text().is_some_and(|text| text.starts_with(b"n_distinct=")))
}

/// Whether the current role may execute the function with this signature. Raises an error if there is none.
pub fn may_call(signature: &std::ffi::CStr) -> bool {
    // SAFETY: the SQL function takes two texts, and returns a Boolean.
    unsafe {
        let arguments = [signature, c"execute"].map(|text| Some(pg_sys::cstring_to_text(text.as_ptr()).into()));
        pgrx::direct_function_call(pg_sys::has_function_privilege_name, &arguments) == Some(true)
    }
}
