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
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};

/// About 10,000 uses. When the file is full, the next build keeps the newer half.
const MAX_FILE_BYTES: usize = 512 << 10;
/// A use is recorded again this many times before it would expire.
const RENEWALS: i64 = 8;

/// The uses of one summary that this connection knows to be recorded, each with a time until which that will do.
#[derive(Default)]
pub struct Noted {
    until: RefCell<FxHashMap<Use, i64>>,
    /// No shape of ranges is recorded before this time, since the table has enough.
    shapes_until: Cell<i64>,
}

impl Noted {
    pub fn note(&self, table: Oid, used: Use) {
        let (now, is_shape) = (process::statement_start(), matches!(used, Use::Ranges(_)));
        let is_noted = self.until.borrow().get(&used).is_some_and(|&until| now < until);
        if is_noted || is_shape && now < self.shapes_until.get() {
            return;
        }
        let (file, period) = (File::Uses.read(), renewal_period());
        let (start, json) = (format!("{} ", table.to_u32()), serde_json::to_string(&used).unwrap_or_default());
        let of_table = file.lines().filter(|line| line.starts_with(&start)).filter_map(split);
        let recent: Vec<_> = of_table.filter(|&(_, time, _)| time > now - period).collect();
        let shapes = || recent.iter().filter(|line| line.2.starts_with(r#"{"Ranges""#)).count();
        let recorded = recent.iter().find(|line| line.2 == json).map(|line| line.1);
        if recorded.is_none() && is_shape && shapes() >= Usage::MAX_RANGE_SHAPES {
            return self.shapes_until.set(now + period);
        }
        if recorded.is_none() && file.len() < MAX_FILE_BYTES {
            File::Uses.append(&format!("{start}{now} {json}"));
        }
        self.until.borrow_mut().insert(used, recorded.unwrap_or(now) + period);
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
            lines
                .extend(usage.iter().map(|(used, time)| (time, format!("{} {time} {}\n", table.to_u32(), json(used)))));
        }
        lines.sort_unstable();
        let mut text = String::new();
        while let Some((_, line)) = lines.pop().filter(|_| text.len() < MAX_FILE_BYTES / 2) {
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
