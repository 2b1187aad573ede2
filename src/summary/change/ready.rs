//! The worker keeps a sample of each large table's new rows ready, so that connections need not take their own.
//!
//! It goes by the statistics system's counts, which cost next to nothing to ask. So a table that nobody writes to is not
//! even opened, and one that changes steadily is sampled less and less often until its next ANALYZE.

use super::Writes;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Lock, Snapshot, Table, activity, catalog};
use crate::pg::server::{guard, shield};
use crate::summary::accounting::Meter;
use crate::summary::files::File;
use crate::summary::pace::Pace;
use crate::summary::reader::TableState;
use crate::summary::rebuild::guard_against_exclusion;
use crate::summary::refresh::is_looked_after;
use crate::summary::sampling::abridge;
use crate::summary::store::Store;
use rowcast_core::change::{DeltaSize, NewRows};
use rowcast_core::summary::{Header, Part, Use};
use rustc_hash::FxHashMap;

/// A connection reads a smaller table's changed pages about as fast as it would a stored sample.
const MIN_PAGES: u32 = 128;
/// Half of what a connection tolerates, so that the stored sample is mostly replaced before any gives it up.
const MIN_FURTHER_CHANGE: f64 = 1.0 / 32.0;

/// Each table's changed rows and vacuums, as they were counted when its last delta sample was taken.
pub struct DeltaSamples {
    done: FxHashMap<Oid, [u64; 2]>,
    due: Vec<(Oid, [u64; 2])>,
}

impl DeltaSamples {
    /// Call inside a transaction.
    pub fn load() -> Self {
        let parse = |line: &str| {
            let numbers: Vec<u64> = line.split(' ').map(|word| word.parse().ok()).collect::<Option<_>>()?;
            let [table, changed_rows, vacuums] = numbers[..] else { return None };
            Some((Oid::from(table as u32), [changed_rows, vacuums]))
        };
        let earlier: FxHashMap<_, _> = File::DeltaSamples.read().lines().filter_map(parse).collect();
        let mut delta_samples = Self { done: FxHashMap::default(), due: Vec::new() };
        for table in catalog::tables_of_at_least(MIN_PAGES) {
            let now @ [changed_rows, vacuums] = activity::changed_rows_and_vacuums(table);
            let is_close = |then: &&[u64; 2]| {
                then[1] == vacuums && then[0].abs_diff(changed_rows) as f64 <= MIN_FURTHER_CHANGE * then[0] as f64
            };
            match earlier.get(&table).filter(is_close) {
                Some(&then) => _ = delta_samples.done.insert(table, then),
                None if changed_rows > 0 => delta_samples.due.push((table, now)),
                None => {}
            }
        }
        delta_samples
    }

    /// The tables that are due. They are recorded as done before they are sampled, as a delta sample that fails would only fail
    /// again. If that record cannot be saved there are none, or every round would write the same samples to the WAL.
    pub fn claim_due(&mut self) -> Vec<Oid> {
        self.done.extend(self.due.iter().copied());
        if self.save() { self.due.drain(..).map(|(table, _)| table).collect() } else { Vec::new() }
    }

    /// Tries again later for tables that were locked or not reached. They are due again in the next round.
    pub fn postpone(&mut self, tables: &[Oid]) {
        if !tables.is_empty() {
            tables.iter().for_each(|table| _ = self.done.remove(table));
            self.save();
        }
    }

    fn save(&self) -> bool {
        let mut lines: Vec<String> =
            self.done.iter().map(|(table, [rows, vacuums])| format!("{} {rows} {vacuums}\n", table.to_u32())).collect();
        lines.sort_unstable();
        File::DeltaSamples.read() == lines.concat() || File::DeltaSamples.replace(&lines.concat())
    }
}

/// Stores a sample of the table's new rows. It fails only if another connection is in the way.
pub fn store_new_rows(oid: Oid) -> Result<(), Error> {
    let table = Table::open(oid, Lock::TryMaintain).ok_or(Error::GaveWay)?;
    let state = (table.may_have_summary() && is_looked_after(&table)).then(|| TableState::of(oid)).flatten();
    let summary = state.and_then(|state| state.summary.clone()).filter(|summary| !summary.header.is_read_in_planning());
    let Some(Writes::Possible(written)) = summary.as_ref().map(Writes::since) else {
        return Ok(());
    };
    guard::in_scratch_memory(|| {
        let (meter, labels, pace) = (Meter::start(), catalog::labelled_objects(), Pace::background(&table));
        let take = |_| table.as_owner(|| written.take_new_rows(&table, |_| true, DeltaSize::BACKGROUND, &pace));
        match shield::attempt(|| Snapshot::with_fresh(take)) {
            Ok(Some(mut rows)) => {
                abridge_like(&mut rows, &written.summary.header);
                guard_against_exclusion(&table, [oid].into_iter(), &labels)?;
                match Store::open().ok_or(Error::StorageBusy)?.write_new_rows(&table, &rows) {
                    Err(Error::StorageDamaged) => Ok(()),
                    outcome => outcome.map(|()| meter.stop(None)),
                }
            }
            Err(shield::Failure::Abandoned) => Err(Error::GaveWay),
            Ok(None) | Err(_) => Ok(()),
        }
    })
}

/// What was not worth its bytes in the summary is not worth them here.
fn abridge_like(rows: &mut NewRows, summary: &Header) {
    const MAX_BYTES: usize = 4 << 10;
    let is_abridged = |number| {
        summary.upkeep.as_ref().is_some_and(|it| it.abridged.contains(&number) && !it.usage.has(&Use::Column(number)))
    };
    for (_, column) in rows.strata.iter_mut().flat_map(|it| &mut it.columns).filter(|it| is_abridged(it.0.number)) {
        if let bytes @ MAX_BYTES.. = column.encode().len() {
            *column = abridge(column, bytes, MAX_BYTES);
        }
    }
}
