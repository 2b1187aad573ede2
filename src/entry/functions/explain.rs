//! `rowcast.explain_json`, on which `explain` and `is_accurate` stand.

use crate::entry::frames;
use crate::entry::run::{Purpose, Run};
use crate::error::Error;
use crate::explain::{self, Recorder};
use crate::feedback::history;
use crate::pg::nodes::text;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::plan_tree::Counts;
use crate::pg::server::statement::Statement;
use crate::pg::server::whole_error::WholeError;
use crate::settings;
use pgrx::PgSqlErrorCode::{ERRCODE_SYNTAX_ERROR, ERRCODE_UNDEFINED_FUNCTION};
use rowcast_core::feedback::history::StockPlan;
use std::ffi::{CStr, CString};

/// Some editors put this before the text of a file, where nobody sees it.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub fn explain(arguments: &Arguments) -> Result<Reply, Error> {
    let query = arguments.text(0).ok_or(Error::NullArgument("query"))?;
    let runs = arguments.flag(1).ok_or(Error::NullArgument("run"))?;
    let query = CString::new(query.trim_ascii_start().strip_prefix(BYTE_ORDER_MARK).unwrap_or(query));
    let query = query.map_err(|_| Error::EmptyQuery)?;
    let describe = || {
        let statement = Statement::parse(&query)?;
        if runs && statement.has_parameters {
            return Err(Error::RunWithParameters);
        }
        let number = statement.hash().number();
        let [stock, ours] = [Purpose::RecordStock, Purpose::Explain].map(|purpose| Run::new(purpose, number));
        let stock_plan = frames::with_run(&stock, || statement.plan());
        let plan = frames::with_run(&ours, || statement.plan());
        if settings::keeps_history() {
            let (_, history) = history::of_class(number, &StockPlan::new(stock_plan.cost(), Default::default()));
            recorder(&ours).record_history(&history);
        }
        let counts = if runs { statement.run(&plan) } else { Counts::default() };
        Ok(Reply::Json(explain::report(&plan.nodes(&counts), recorder(&ours), recorder(&stock))))
    };
    WholeError::catch(&query, describe).unwrap_or_else(|error| Ok(Reply::Raise(with_hint(error, &query))))
}

fn recorder(run: &Run) -> &Recorder {
    run.recorder.as_ref().expect("both purposes record")
}

/// Drivers such as JDBC write parameters as `?`, which Postgres takes for an operator.
fn with_hint(mut error: WholeError, query: &CStr) -> WholeError {
    let Some(offset) = error.offset_in(query) else { return error };
    let (before, rest) = text::split_at_character(query.to_bytes(), offset);
    let previous = before.trim_ascii_end().last();
    let is_placeholder = match error.code() {
        // The parser stops at the mark, or at what follows where an operator's operand should be.
        ERRCODE_SYNTAX_ERROR => previous == Some(&b'?') || rest.starts_with(b"?"),
        // In `a = ? + 1`, it is taken for a prefix operator.
        ERRCODE_UNDEFINED_FUNCTION => rest.starts_with(b"?") && previous.is_some_and(|byte| b"=<>(,".contains(byte)),
        _ => false,
    };
    if is_placeholder {
        error.set_hint(c"Write parameters as $1, $2 and so on, not as \"?\".");
    }
    error
}
