//! The symbols behind the SQL functions. `sql/` declares the functions, and gives their results their columns.

mod compare;
mod counters;
mod exclude;
mod explain;
mod feedback;
mod operator_estimators;
mod statements;
mod status;
mod summaries;

pub use status::note_how_loaded;

use crate::error::Error;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::{guard, message};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

/// # Safety
/// Postgres makes the call, with the arguments that the SQL script declares for `function`.
unsafe fn serve(call: FunctionCallInfo, function: unsafe fn(&Arguments) -> Result<Reply, Error>) -> Datum {
    unsafe {
        let arguments = Arguments::new(call);
        let reply = || function(&arguments).unwrap_or_else(|error| message::raise(error)).into_datum(&arguments);
        match guard::entry(reply) {
            Ok(result) => result,
            // Nothing is left to drop by now.
            Err(error) => error.raise(),
        }
    }
}

macro_rules! export {
    ($($symbol:ident, $info:ident: $function:path;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $info() -> &'static pg_sys::Pg_finfo_record {
            &pg_sys::Pg_finfo_record { api_version: 1 }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(call: FunctionCallInfo) -> Datum {
            unsafe { serve(call, $function) }
        }
    )*};
}

export! {
    rowcast_explain, pg_finfo_rowcast_explain: explain::explain;
    rowcast_compare, pg_finfo_rowcast_compare: compare::compare;
    rowcast_statements, pg_finfo_rowcast_statements: statements::statements;
    rowcast_statement_modes, pg_finfo_rowcast_statement_modes: statements::modes;
    rowcast_set_statement, pg_finfo_rowcast_set_statement: statements::set_statement;
    rowcast_counters, pg_finfo_rowcast_counters: counters::counters;
    rowcast_status, pg_finfo_rowcast_status: status::status;
    rowcast_analyze, pg_finfo_rowcast_analyze: summaries::analyze;
    rowcast_forget, pg_finfo_rowcast_forget: summaries::forget;
    rowcast_exclude, pg_finfo_rowcast_exclude: exclude::exclude;
    rowcast_summaries, pg_finfo_rowcast_summaries: summaries::summaries;
    rowcast_export_summary, pg_finfo_rowcast_export_summary: summaries::export_summary;
    rowcast_import_summary, pg_finfo_rowcast_import_summary: summaries::import_summary;
    rowcast_misestimates, pg_finfo_rowcast_misestimates: feedback::misestimates;
    rowcast_reset_feedback, pg_finfo_rowcast_reset_feedback: feedback::reset;
    rowcast_restrictsel, pg_finfo_rowcast_restrictsel: operator_estimators::restriction;
    rowcast_joinsel, pg_finfo_rowcast_joinsel: operator_estimators::join;
}
