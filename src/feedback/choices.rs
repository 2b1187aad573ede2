//! The statements for which a DBA has chosen Postgres's plan or rowcast's.
//!
//! Each is a line of the schema's comment, with the statement's query ID and, if it had run, its shape. A restore changes the
//! ID, and the shape then finds the statement again. Similar statements can share a shape, so it counts only after a restore.

use crate::pg::access::{Storage, schema_comment};
use rowcast_core::feedback::{Mode, StatementId};
use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;

const PREFIX: &str = "rowcast.set_statement:";

#[derive(Clone, Copy)]
pub struct Choice {
    pub query_id: u64,
    shape: u64,
    /// The database in which it was chosen, and whether that is another than this one.
    birthplace: u32,
    is_restored: bool,
    pub mode: Mode,
}

thread_local!(static KNOWN: RefCell<Option<Rc<[Choice]>>> = const { RefCell::new(None) });

/// Call when a schema has changed, which is how [`choose`] tells all connections.
pub fn forget() {
    KNOWN.set(None);
}

#[inline]
pub fn all() -> Rc<[Choice]> {
    KNOWN.with_borrow(Option::clone).unwrap_or_else(read)
}

#[inline]
pub fn mode_of(statement: StatementId) -> Mode {
    all().iter().find(|choice| choice.is_for(statement)).map_or(Mode::Auto, |choice| choice.mode)
}

/// Leaves the comment's other lines as they are.
pub fn choose(statement: StatementId, mode: Mode) {
    schema_comment::update(|comment| {
        let is_replaced = |line: &&str| Choice::parse(line).is_some_and(|choice| choice.is_for(statement));
        let (replaced, others): (Vec<_>, Vec<_>) = comment.lines().partition(is_replaced);
        let mut shapes =
            replaced.into_iter().filter_map(Choice::parse).map(|choice| choice.shape).chain([statement.shape]);
        let (shape, birthplace) = (shapes.rfind(|&shape| shape != 0).unwrap_or(0), schema_comment::birthplace());
        let choice = Choice { query_id: statement.query_id, shape, birthplace, is_restored: false, mode };
        let line = (mode != Mode::Auto).then(|| choice.to_string());
        others.into_iter().chain(line.as_deref()).collect::<Vec<_>>().join("\n")
    });
}

pub fn name_of(mode: Mode) -> &'static str {
    match mode {
        Mode::Stock => "stock",
        Mode::Rowcast => "rowcast",
        Mode::Auto | Mode::Observe => "auto",
    }
}

pub fn mode_named(name: &[u8]) -> Option<Mode> {
    [Mode::Auto, Mode::Stock, Mode::Rowcast]
        .into_iter()
        .find(|&mode| name_of(mode).as_bytes().eq_ignore_ascii_case(name))
}

#[cold]
fn read() -> Rc<[Choice]> {
    // News of a change may arrive during the look-up, and must not be overwritten by what was read before it.
    loop {
        KNOWN.set(Some(Rc::new([])));
        let guard = ForgetOnError;
        let mut choices: Vec<Choice> = schema_comment::read().lines().filter_map(Choice::parse).collect();
        if !choices.is_empty() && !Storage::exists() {
            choices.clear();
        }
        std::mem::forget(guard);
        let choices = Rc::from(choices);
        if KNOWN.with_borrow_mut(|known| known.as_mut().map(|known| *known = Rc::clone(&choices))).is_some() {
            return choices;
        }
    }
}

struct ForgetOnError;

impl Drop for ForgetOnError {
    fn drop(&mut self) {
        forget();
    }
}

impl Choice {
    fn is_for(&self, statement: StatementId) -> bool {
        self.query_id == statement.query_id || self.is_restored && self.shape == statement.shape && self.shape != 0
    }

    fn parse(line: &str) -> Option<Self> {
        let [query_id, mode, shape, birthplace] = line.strip_prefix(PREFIX)?.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (query_id, shape) = (query_id.parse::<i64>().ok()? as u64, u64::from_str_radix(shape, 16).ok()?);
        let birthplace = u32::from_str_radix(birthplace, 16).ok()?;
        let is_restored = birthplace != schema_comment::birthplace();
        Some(Self { query_id, shape, birthplace, is_restored, mode: mode_named(mode.as_bytes())? })
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{PREFIX} {} {} {:x} {:x}",
            self.query_id as i64,
            name_of(self.mode),
            self.shape,
            self.birthplace
        )
    }
}
