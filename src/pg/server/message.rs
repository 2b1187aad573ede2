//! Errors, warnings and notices on their way to the client.

use crate::error::Error;
use crate::pg::nodes::text;
use pgrx::pg_sys::panic::ErrorReport;

pub fn raise(error: Error) -> ! {
    let (code, hint) = error.code_and_hint();
    let report = ErrorReport::new(code, text::for_message(&error.to_string()), "rowcast");
    hint.into_iter().fold(report, |report, hint| report.set_hint(hint)).report(pgrx::PgLogLevel::ERROR);
    unreachable!("reporting an error does not return")
}

/// Tells the user of something that went wrong without stopping the statement.
pub fn warn(message: &str) {
    pgrx::warning!("rowcast: {}", text::for_message(message));
}

/// Sends a message for `ANALYZE VERBOSE`.
pub fn inform(message: &str) {
    pgrx::info!("rowcast: {}", text::for_message(message));
}

/// Writes a message to the server's log alone.
pub fn log(message: &str) {
    pgrx::log!("rowcast: {}", text::for_message(message));
}
