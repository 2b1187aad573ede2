//! `rowcast.misestimates` and `rowcast.reset_feedback`.

use crate::error::Error;
use crate::pg::server::function::{Arguments, Reply};
use crate::{explain, feedback};

pub fn misestimates(_: &Arguments) -> Result<Reply, Error> {
    let all = feedback::memory().ok_or(Error::NotPreloaded)?.misestimates(feedback::database());
    Ok(Reply::Json(all.iter().filter_map(explain::describe_misestimate).collect()))
}

pub fn reset(_: &Arguments) -> Result<Reply, Error> {
    feedback::memory().ok_or(Error::NotPreloaded).map(|_| Reply::Count(feedback::reset()))
}
