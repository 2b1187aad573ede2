//! `rowcast.explain_json`, on which `explain` and `is_accurate` stand.

use crate::entry::frames;
use crate::entry::run::{Purpose, Run};
use crate::error::Error;
use crate::explain::{self, Recorder};
use crate::feedback::history;
use crate::pg::access::catalog;
use crate::pg::nodes::text;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::plan_tree::Counts;
use crate::pg::server::statement::Statement;
use crate::pg::server::whole_error::WholeError;
use crate::settings;
use pgrx::PgSqlErrorCode as Code;
use rowcast_core::feedback::history::StockPlan;
use rowcast_core::pasted::{self, Complaint};
use std::ffi::{CStr, CString};

/// Some editors put this before the text of a file, where nobody sees it.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub fn explain(arguments: &Arguments) -> Result<Reply, Error> {
    let runs = arguments.flag(1).ok_or(Error::NullArgument("run"))?;
    with_statement(arguments, 2, |statement| {
        if runs && statement.lacks_values() {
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
    })
}

/// Parses the first argument, with the values in the argument at position `params`. An error in it keeps all its fields.
pub(super) fn with_statement(
    arguments: &Arguments,
    params: usize,
    work: impl Fn(&Statement) -> Result<Reply, Error>,
) -> Result<Reply, Error> {
    // A DBA may have revoked the first function that explains, before the others were there to revoke.
    if arguments.count() > params && !catalog::may_call(c"rowcast.explain_json(text, boolean)") {
        return Err(Error::MayNotExplain);
    }
    let (query, values) = (arguments.text(0).ok_or(Error::NullArgument("query"))?, arguments.texts(params));
    let query = CString::new(query.trim_ascii_start().strip_prefix(BYTE_ORDER_MARK).unwrap_or(query));
    let (query, mut is_parsed) = (query.map_err(|_| Error::EmptyQuery)?, false);
    let parse_and_work = || {
        Statement::with_parsed(&query, values.as_deref(), |statement| {
            is_parsed = true;
            work(statement)
        })
    };
    let outcome = WholeError::catch(&query, parse_and_work);
    outcome.unwrap_or_else(|error| Ok(Reply::Raise(if is_parsed { error } else { with_hint(error, &query) })))
}

fn recorder(run: &Run) -> &Recorder {
    run.recorder.as_ref().expect("both purposes record")
}

fn with_hint(mut error: WholeError, query: &CStr) -> WholeError {
    let complaint = match error.code() {
        Code::ERRCODE_SYNTAX_ERROR => Complaint::Syntax,
        Code::ERRCODE_UNDEFINED_FUNCTION | Code::ERRCODE_AMBIGUOUS_FUNCTION | Code::ERRCODE_INDETERMINATE_DATATYPE => {
            Complaint::Types
        }
        _ => Complaint::Other,
    };
    let offset = error.offset_in(query);
    let (before, rest) =
        offset.map_or((query.to_bytes(), &[][..]), |it| text::split_at_character(query.to_bytes(), it));

    if let Some(hint) = pasted::hint(before, rest, complaint) {
        error.set_hint(hint);
    }
    error
}
