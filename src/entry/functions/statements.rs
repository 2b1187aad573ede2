//! `rowcast.statements`, `rowcast.statement_modes` and `rowcast.set_statement`.

use crate::error::Error;
use crate::feedback::choices;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::{message, process};
use crate::{explain, feedback};
use rowcast_core::feedback::{Mode, StatementId};
use serde_json::json;

pub fn statements(_: &Arguments) -> Result<Reply, Error> {
    let records = feedback::memory().ok_or(Error::NotPreloaded)?.records(feedback::database());
    Ok(Reply::Json(records.iter().map(explain::describe_statement).collect()))
}

pub fn modes(_: &Arguments) -> Result<Reply, Error> {
    let describe = |it: &choices::Choice| json!({ "queryid": it.query_id as i64, "mode": choices::name_of(it.mode) });
    Ok(Reply::Json(choices::all().iter().map(describe).collect()))
}

pub fn set_statement(arguments: &Arguments) -> Result<Reply, Error> {
    let query_id = arguments.datum(0).ok_or(Error::NullArgument("queryid"))?.value() as u64;
    let mode = choices::mode_named(arguments.text(1).ok_or(Error::NullArgument("mode"))?).ok_or(Error::BadMode)?;
    if query_id == 0 {
        return Err(Error::NoQueryId);
    }
    if process::is_read_only() {
        return Err(Error::ReadOnly("a statement's mode"));
    }
    let records = feedback::memory().map_or_else(Vec::new, |memory| memory.records(feedback::database()));
    let seen = records.iter().map(|record| record.id).filter(|id| id.query_id == query_id).max_by_key(|id| id.shape);
    let is_chosen = choices::all().iter().any(|choice| choice.query_id == query_id);
    if seen.is_none() && !is_chosen && mode != Mode::Auto {
        message::warn(
            "no statement with this queryid is in rowcast.statements; if the ID is right, choose again once it has run, or a restore will lose the choice",
        );
    }
    choices::choose(seen.unwrap_or(StatementId { query_id, ..StatementId::default() }), mode);
    Ok(Reply::Void)
}
