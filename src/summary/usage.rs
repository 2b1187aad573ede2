//! Records what statements ask of summaries, so that the next builds hold that.
//!
//! Planning may not write to tables, so uses are lines in a file: a table's OID, a time, and the use as JSON. They are only
//! hints. Each summary also stores those that it was built for, so losing the file takes nothing away.

use super::files::File;
use crate::pg::Oid;
use crate::pg::access::catalog;
use crate::pg::server::process;
use crate::settings;
use rowcast_core::summary::{Header, Usage, Use};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;

/// About 10,000 uses. When the file is full, the next build keeps half of it, and ranges last.
const MAX_FILE_BYTES: usize = 512 << 10;
/// A use that goes on is recorded again up to this many times before it would expire.
const RENEWALS: i64 = 8;

/// The uses of one table that this connection knows to be recorded.
#[derive(Default)]
pub struct Noted(RefCell<Known>);

#[derive(Default)]
struct Known {
    /// When all of this is forgotten, so that the uses that go on are recorded again.
    until: i64,
    uses: FxHashSet<Use>,
    /// The table's recent lines, and the length that the file had with them.
    lines: FxHashSet<String>,
    file_bytes: usize,
    asked_ranges: usize,
}

impl Noted {
    pub fn note(&self, table: Oid, used: Use) {
        let (known, now) = (&mut *self.0.borrow_mut(), process::statement_start());
        if now >= known.until {
            *known = Known { until: now + renewal_period(), ..Known::default() };
        }
        let is_ranges = matches!(used, Use::Ranges(_));
        if known.uses.contains(&used) || is_ranges && known.asked_ranges >= Usage::MAX_ASKED_RANGES {
            return;
        }
        let json = serde_json::to_string(&used).unwrap_or_default();
        if !known.lines.contains(&json) && File::Uses.bytes() != known.file_bytes {
            known.read(table, now);
        }
        // Ranges are many, and must leave room for the uses that matter more.
        if !known.lines.contains(&json) && known.file_bytes < MAX_FILE_BYTES / if is_ranges { 2 } else { 1 } {
            let line = format!("{} {now} {json}", table.to_u32());
            known.file_bytes += if File::Uses.append(&line) { line.len() + 1 } else { 0 };
        }
        known.asked_ranges += usize::from(known.lines.insert(json) && is_ranges);
        known.uses.insert(used);
    }
}

impl Known {
    fn read(&mut self, table: Oid, now: i64) {
        let (file, start) = (File::Uses.read(), format!("{} ", table.to_u32()));
        let of_table = file.lines().filter(|line| line.starts_with(&start)).filter_map(split);
        for (_, _, json) in of_table.filter(|&(_, time, _)| time > now - renewal_period()) {
            self.asked_ranges += usize::from(self.lines.insert(json.into()) && json.starts_with(r#"{"Ranges""#));
        }
        self.file_bytes = file.len();
    }
}

/// The uses of all tables of this database.
pub struct RecordedUses {
    tables: FxHashMap<Oid, Usage>,
    oldest: i64,
}

impl RecordedUses {
    pub fn read() -> Self {
        let (file, oldest) = (File::Uses.read(), process::now() - settings::usage_retention_microseconds());
        let mut tables = FxHashMap::<Oid, Usage>::default();
        for (table, time, json) in file.lines().filter_map(split).filter(|line| line.1 >= oldest) {
            if let Some(used) = serde_json::from_str(json).ok().filter(|_| catalog::is_table(table)) {
                tables.entry(table).or_default().record(used, time);
            }
        }
        let recorded = Self { tables, oldest };
        let current: usize = recorded.tables.values().map(|usage| usage.iter().count()).sum();
        // Each connection reads the file, so it is not left to grow with expired and repeated lines.
        if file.len() >= MAX_FILE_BYTES || file.lines().count() > 2 * current + 64 {
            recorded.rewrite_file();
        }
        recorded
    }

    /// The table's uses that have not expired, with those that its `stored` summary was built for.
    pub fn of(&self, table: Oid, stored: Option<&Header>) -> Usage {
        let (none, upkeep) = (Usage::default(), stored.and_then(|header| header.upkeep.as_ref()));
        upkeep.map_or(&none, |upkeep| &upkeep.usage).merged(self.tables.get(&table).unwrap_or(&none), self.oldest)
    }

    fn rewrite_file(&self) {
        let mut lines = Vec::new();
        for (table, usage) in &self.tables {
            let json = |used| serde_json::to_string(used).unwrap_or_default();
            let line = |(used, time): (_, i64)| {
                (!matches!(used, &Use::Ranges(_)), time, format!("{} {time} {}\n", table.to_u32(), json(used)))
            };
            lines.extend(usage.iter().map(line));
        }
        lines.sort_unstable();
        let mut text = String::new();
        while let Some((.., line)) = lines.pop().filter(|_| text.len() < MAX_FILE_BYTES / 2) {
            text += &line;
        }
        File::Uses.replace(&text);
    }
}

/// In microseconds.
pub fn renewal_period() -> i64 {
    settings::usage_retention_microseconds() / RENEWALS
}

fn split(line: &str) -> Option<(Oid, i64, &str)> {
    let mut words = line.splitn(3, ' ');
    Some((words.next()?.parse::<u32>().ok()?.into(), words.next()?.parse().ok()?, words.next()?))
}
