//! What a server's log must never say, unless a test provoked it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::Result;

/// A crash shows to a client only as a lost connection, and a bug that rowcast survived does not show at all.
const ALARMS: [&str; 7] = [
    "terminated by signal",
    "PANIC:",
    "TRAP:",
    "rowcast: internal error",
    "reference leak",
    "refcount leak",
    "resource was not closed",
];

/// Gives each line its process and its database, so that tests on one server can tell their own lines.
pub(crate) const LINE_PREFIX: &str = "%m [%p] %q{%d} ";

/// Watches a log from the moment that it is made.
pub struct LogWatch {
    file: PathBuf,
    start: u64,
    /// Lines of other databases are left to the tests that own those.
    database: Option<String>,
    expected: Mutex<Vec<String>>,
}

impl LogWatch {
    pub(crate) fn new(file: PathBuf, database: Option<&str>) -> Self {
        let start = file.metadata().map_or(0, |metadata| metadata.len());
        Self { file, start, database: database.map(|name| format!("] {{{name}}} ")), expected: Mutex::default() }
    }

    /// Lines that have this text are no alarm.
    pub fn expect(&self, text: &str) {
        self.expected.lock().expect("no panic under this lock").push(text.into());
    }

    /// Each alarming line, with the line after it, which often names the statement.
    pub fn alarms(&self) -> Vec<String> {
        let (text, expected) =
            (self.text().unwrap_or_default(), self.expected.lock().expect("no panic under this lock"));
        let is_own = |line: &str| self.database.as_ref().is_none_or(|own| line.contains(own) || !line.contains("] {"));
        let is_alarm = |line: &str| {
            ALARMS.iter().any(|alarm| line.contains(alarm)) && !expected.iter().any(|text| line.contains(text))
        };
        let lines: Vec<&str> = text.lines().collect();
        let found = (0..lines.len()).filter(|&at| is_own(lines[at]) && is_alarm(lines[at]));
        found.map(|at| lines[at..lines.len().min(at + 2)].join("\n")).collect()
    }

    /// Fails the running test if there is an alarm. For destructors.
    pub(crate) fn check(&self) {
        let alarms = self.alarms();
        if alarms.is_empty() {
            return;
        }
        let report = format!("the server logged:\n{}", alarms.join("\n"));
        if std::thread::panicking() { eprintln!("{report}") } else { panic!("{report}") }
    }

    fn text(&self) -> Result<String> {
        let (mut file, mut bytes) = (File::open(&self.file)?, Vec::new());
        file.seek(SeekFrom::Start(self.start))?;
        file.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}
