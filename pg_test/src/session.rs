//! Connections, with the questions that tests of a planner keep asking.

use std::io::Write;
use std::sync::mpsc::{Receiver, channel};

use anyhow::{Context, Result, bail};
use postgres::error::DbError;
use postgres::{Client, NoTls, SimpleQueryMessage};
use serde_json::Value;

/// The factor by which an estimate is off, with both numbers floored at one row.
pub fn q_error(estimate: f64, actual: f64) -> f64 {
    let (estimate, actual) = (estimate.max(1.0), actual.max(1.0));
    (estimate / actual).max(actual / estimate)
}

/// Quotes text as an SQL string.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// An error that the server reported. Absent fields are empty.
#[derive(Debug)]
pub struct ServerError {
    pub sqlstate: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
}

/// A connection. Values are read as text, so any type will do, and every error names its statement.
pub struct Session {
    client: Client,
    notices: Receiver<String>,
}

impl Session {
    pub(crate) fn connect(mut config: postgres::Config) -> Result<Self> {
        let (sender, notices) = channel();
        config.notice_callback(move |notice| drop(sender.send(notice.to_string())));
        Ok(Self { client: config.connect(NoTls)?, notices })
    }

    /// Runs statements as one batch, and so in one transaction: `VACUUM` needs a call of its own.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.client.batch_execute(sql).with_context(|| failed(sql))
    }

    /// Runs a script a statement at a time, as psql would. A statement ends with a line that ends in a semicolon.
    pub fn execute_script(&mut self, script: &str) -> Result<()> {
        script.split_inclusive(";\n").try_for_each(|statement| self.execute(statement))
    }

    /// Feeds `data` to a `COPY ... FROM STDIN` statement.
    pub fn copy_in(&mut self, sql: &str, data: &[u8]) -> Result<()> {
        let mut writer = self.client.copy_in(sql).with_context(|| failed(sql))?;
        data.chunks(1 << 16).try_for_each(|chunk| writer.write_all(chunk))?;
        writer.finish().with_context(|| failed(sql))?;
        Ok(())
    }

    /// Every row that the statements return. NULL reads as the empty string, as in psql.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        let messages = self.client.simple_query(sql).with_context(|| failed(sql))?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        Ok(rows.map(|row| (0..row.len()).map(|at| row.get(at).unwrap_or_default().to_owned()).collect()).collect())
    }

    /// The first column of every row.
    pub fn column(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(self.rows(sql)?.into_iter().filter_map(|row| row.into_iter().next()).collect())
    }

    /// The first column of the only row.
    pub fn text(&mut self, sql: &str) -> Result<String> {
        match <[String; 1]>::try_from(self.column(sql)?) {
            Ok([value]) => Ok(value),
            Err(values) => bail!("expected one row, not {}, from: {sql}", values.len()),
        }
    }

    pub fn number(&mut self, sql: &str) -> Result<f64> {
        let text = self.text(sql)?;
        text.parse().with_context(|| format!("expected a number, not \"{text}\", from: {sql}"))
    }

    pub fn boolean(&mut self, sql: &str) -> Result<bool> {
        match self.text(sql)?.as_str() {
            "t" => Ok(true),
            "f" => Ok(false),
            other => bail!("expected a Boolean, not \"{other}\", from: {sql}"),
        }
    }

    pub fn json(&mut self, sql: &str) -> Result<Value> {
        serde_json::from_str(&self.text(sql)?).with_context(|| format!("expected JSON from: {sql}"))
    }

    /// Runs statements and returns the server's error, if any. Losing the connection is an error of this call.
    pub fn attempt(&mut self, sql: &str) -> Result<Option<ServerError>> {
        match self.client.batch_execute(sql) {
            Ok(()) => Ok(None),
            Err(error) => match error.as_db_error() {
                Some(reported) => Ok(Some(reported.into())),
                None => Err(error).with_context(|| failed(sql)),
            },
        }
    }

    /// Runs statements that must fail.
    pub fn error(&mut self, sql: &str) -> Result<ServerError> {
        self.attempt(sql)?.with_context(|| format!("expected an error from: {sql}"))
    }

    /// The notices and warnings since the last call, each as psql would print it, with its detail and hint.
    pub fn take_notices(&mut self) -> Vec<String> {
        self.notices.try_iter().collect()
    }

    /// The rows that the planner expects at the top of the plan.
    pub fn estimate(&mut self, query: &str) -> Result<f64> {
        self.explain("COSTS", query)?["Plan"]["Plan Rows"].as_f64().context("the plan has no row count")
    }

    pub fn stock_estimate(&mut self, query: &str) -> Result<f64> {
        self.stock(|session| session.estimate(query))
    }

    /// The rows that the query returns.
    pub fn actual(&mut self, query: &str) -> Result<f64> {
        let count = format!("SELECT count(*) FROM ({query}) AS counted");
        // Finding out the truth must not teach it.
        self.with_setting("rowcast.enable_feedback", "off", |session| session.number(&count))
    }

    /// The factor by which the query's estimate is off.
    pub fn q_error(&mut self, query: &str) -> Result<f64> {
        Ok(q_error(self.estimate(query)?, self.actual(query)?))
    }

    /// The count and a hash of the query's rows, whatever their order.
    pub fn digest(&mut self, query: &str) -> Result<String> {
        self.text(&format!("SELECT (count(*), sum(hashtext(digested::text))) FROM ({query}) AS digested"))
    }

    /// The text of `EXPLAIN`.
    pub fn plan(&mut self, query: &str) -> Result<String> {
        Ok(self.column(&format!("EXPLAIN {query}"))?.join("\n"))
    }

    /// Plans `queries` and builds the table's summary again, so that it holds what they have asked for.
    pub fn prepare_summary_for(&mut self, table: &str, queries: &[impl AsRef<str>]) -> Result<()> {
        queries.iter().try_for_each(|query| self.plan(query.as_ref()).map(drop))?;
        self.execute(&format!("SELECT rowcast.analyze({})", literal(table)))
    }

    pub fn stock_plan(&mut self, query: &str) -> Result<String> {
        self.stock(|session| session.plan(query))
    }

    /// The object that `EXPLAIN (FORMAT JSON, options)` prints: "Plan", "Planning Time" and so on.
    pub fn explain(&mut self, options: &str, query: &str) -> Result<Value> {
        Ok(self.json(&format!("EXPLAIN (FORMAT JSON, {options}) {query}"))?[0].take())
    }

    /// Does something with `rowcast.enabled` off.
    pub fn stock<T>(&mut self, action: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.with_setting("rowcast.enabled", "off", action)
    }

    /// Does something with one setting changed, and changes it back.
    pub fn with_setting<T>(
        &mut self,
        name: &str,
        value: &str,
        action: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let before = self.text(&format!("SELECT current_setting('{name}', true)"))?;
        self.execute(&format!("SET {name} = {}", literal(value)))?;
        let outcome = action(self);
        let restore = if before.is_empty() { "DEFAULT".to_owned() } else { literal(&before) };
        let restored = self.execute(&format!("SET {name} = {restore}"));
        outcome.and_then(|value| restored.map(|()| value))
    }

    pub fn backend_pid(&mut self) -> Result<i32> {
        Ok(self.text("SELECT pg_backend_pid()")?.parse()?)
    }

    /// The memory that the backend shares with no other process (`RssAnon`), in kilobytes.
    pub fn backend_memory_kb(&mut self) -> Result<f64> {
        self.process_figure("RssAnon")
    }

    /// The most memory that the backend has had so far (`VmHWM`), in kilobytes.
    pub fn backend_peak_memory_kb(&mut self) -> Result<f64> {
        self.process_figure("VmHWM")
    }

    fn process_figure(&mut self, name: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.backend_pid()?))?;
        let figure = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1));
        Ok(figure.with_context(|| format!("the kernel reports no {name}"))?.parse()?)
    }

    /// The driver's connection, for prepared statements and cancel tokens.
    pub fn client(&mut self) -> &mut Client {
        &mut self.client
    }
}

impl From<&DbError> for ServerError {
    fn from(error: &DbError) -> Self {
        Self {
            sqlstate: error.code().code().to_owned(),
            message: error.message().to_owned(),
            detail: error.detail().unwrap_or_default().to_owned(),
            hint: error.hint().unwrap_or_default().to_owned(),
        }
    }
}

/// Cut short, because some tests send statements of a megabyte.
fn failed(sql: &str) -> String {
    format!("statement failed: {}", sql.trim().chars().take(600).collect::<String>())
}
