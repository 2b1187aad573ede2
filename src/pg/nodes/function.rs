//! Where a function's code comes from, which decides whether rowcast may call it.

use super::built_in::is_built_in;
use super::{Value, text};
use crate::pg::Oid;
use pgrx::pg_sys::SysCacheIdentifier::PROCOID;
use pgrx::pg_sys::{self};
use std::ffi::CString;

/// Contrib modules whose immutable functions all take time in proportion to the size of their arguments.
const CHEAP_LIBRARIES: [&str; 11] = [
    "_int",
    "btree_gin",
    "btree_gist",
    "citext",
    "cube",
    "earthdistance",
    "fuzzystrmatch",
    "hstore",
    "pg_trgm",
    "seg",
    "uuid-ossp",
];

/// The functions of PostGIS on geometries whose work is bounded by the sizes of their arguments. Those on geographies and
/// those that transform read `spatial_ref_sys`, and those that build shapes, such as a buffer, can take any time.
const CHEAP_POSTGIS_SYMBOLS: &[&str] = &[
    "LWGEOM_dwithin",
    "LWGEOM_expand",
    "LWGEOM_get_srid",
    "LWGEOM_isempty",
    "LWGEOM_length2d_linestring",
    "LWGEOM_makepoint",
    "LWGEOM_npoints",
    "LWGEOM_out",
    "LWGEOM_set_srid",
    "LWGEOM_x_point",
    "LWGEOM_y_point",
    "ST_Area",
    "ST_Distance",
    "ST_Intersects",
    "ST_MakeEnvelope",
    "ST_Point",
    "contains",
    "coveredby",
    "covers",
    "lwgeom_cmp",
    "lwgeom_eq",
    "lwgeom_hash",
    "within",
];

pub(super) struct Function {
    pub origin: Origin,
    /// The volatility as `pg_proc.provolatile` has it.
    pub volatility: u8,
    pub returns_set: bool,
}

pub(super) enum Origin {
    /// Part of Postgres, with its SQL name.
    BuiltIn(String),
    /// Declared `LANGUAGE internal`, as another name for this built-in function.
    Alias(Oid),
    CheapContrib,
    /// C code of which nothing is known, except that only a superuser can change it.
    OtherCompiled,
    /// SQL or a procedural language, or a definition that an ordinary role can replace.
    Untrusted,
}

impl Function {
    /// `None` if it does not exist.
    pub fn of(oid: Oid) -> Option<Self> {
        // SAFETY: the row is read while it is pinned.
        unsafe {
            let row = pg_sys::SearchSysCache1(PROCOID as _, oid.into()).as_mut()?;
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
            let origin = match is_built_in(oid) {
                true => Origin::BuiltIn(text::from_c(form.proname.data.as_ptr())),
                false => origin_of_added(row, form),
            };
            let function = Self { origin, volatility: form.provolatile as u8, returns_set: form.proretset };
            pg_sys::ReleaseSysCache(row);
            Some(function)
        }
    }
}

/// # Safety
/// `row` is a pinned row of `pg_proc`, and `form` is its fixed part.
unsafe fn origin_of_added(row: pg_sys::HeapTuple, form: &pg_sys::FormData_pg_proc) -> Origin {
    const INTERNAL_LANGUAGE: u32 = 12;
    const C_LANGUAGE: u32 = 13;
    unsafe {
        let column = |number: u32| {
            let mut is_null = false;
            let datum = pg_sys::SysCacheGetAttr(PROCOID as _, row, number as i16, &mut is_null);
            (!is_null).then_some(datum)
        };
        let text = |number: u32| {
            let bytes = column(number).and_then(|datum| Value { datum, type_oid: pg_sys::TEXTOID }.as_text());
            String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned()
        };
        let language = form.prolang.to_u32();
        let changes_context = form.prosecdef || column(pg_sys::Anum_pg_proc_proconfig).is_some();
        // An owner could replace the definition between this look and the call.
        if !matches!(language, INTERNAL_LANGUAGE | C_LANGUAGE)
            || changes_context
            || !pg_sys::superuser_arg(form.proowner)
        {
            return Origin::Untrusted;
        }
        let symbol = text(pg_sys::Anum_pg_proc_prosrc);
        if language == INTERNAL_LANGUAGE {
            let target =
                CString::new(symbol).map_or(Oid::INVALID, |name| pg_sys::fmgr_internal_function(name.as_ptr()));
            return Origin::Alias(target);
        }
        let path = text(pg_sys::Anum_pg_proc_probin);
        let library = path.strip_prefix("$libdir/").unwrap_or(&path);
        let is_cheap = match library {
            // The rest of it is slow on purpose.
            "pgcrypto" => matches!(&*symbol, "pg_digest" | "pg_hmac"),
            // These two set and read a flag of the connection, though they are declared immutable.
            "isn" => !matches!(&*symbol, "accept_weak_input" | "weak_input_status"),
            // Matching an `lquery` backtracks at each `*`.
            "ltree" => !symbol.contains("regex"),
            // Its operators on bounding boxes all have names of this form.
            "postgis-3" => {
                CHEAP_POSTGIS_SYMBOLS.contains(&&*symbol)
                    || symbol.starts_with("gserialized_") && symbol.ends_with("_2d") && !symbol.contains("gist")
            }
            _ if library.starts_with("timescaledb") => {
                symbol.starts_with("ts_") && symbol.ends_with("_bucket") && !symbol.contains("gapfill")
            }
            _ => CHEAP_LIBRARIES.contains(&library),
        };
        if is_cheap { Origin::CheapContrib } else { Origin::OtherCompiled }
    }
}
