//! All that feedback keeps, in one array of words that the server's processes share, and the file that holds it between restarts.

use super::fact::Fact;
use super::fingerprint::{Fingerprint, Sources, mix};
use super::histogram::Histogram;
use super::history::Histories;
use super::ledger::{DatabaseCounters, StatementRecord};
use super::misestimate::Entry;
use super::slots::{Label, Slots};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use twox_hash::XxHash3_64;

const HISTOGRAMS: usize = 128;
const MISESTIMATES: usize = 1024;
const STATEMENTS: usize = 8192;
const DATABASES: usize = 2048;
/// Tables that fall on the same counter seem to be written more than they are.
const WRITE_COUNTERS: usize = 8192;
/// What a counter gains when all rows of its table are written.
const WHOLE_TABLE: f64 = (1_u64 << 32) as f64;
/// The lowest bit of a counter is no part of its count.
const HAS_MISLED: u64 = 1;
/// The words of each part, in the order of the fields.
const PARTS: [usize; 8] = [
    Histories::words_for(STATEMENTS),
    Slots::<Fact>::words_for(Memory::FACTS),
    Slots::<Histogram>::words_for(HISTOGRAMS),
    Slots::<Entry>::words_for(MISESTIMATES),
    STATEMENTS,
    WRITE_COUNTERS,
    Slots::<StatementRecord>::words_for(STATEMENTS),
    Slots::<DatabaseCounters>::words_for(DATABASES),
];

/// It changes with the layout of the words, with the way that keys are made, and with what a role may learn.
const FILE_VERSION: u32 = 4;
const FILE_MARK: &[u8; 4] = b"RCFB";

pub struct Memory<'a> {
    words: &'a [AtomicU64],
    histories: Histories<'a>,
    pub(super) facts: Slots<'a, Fact>,
    pub(super) histograms: Slots<'a, Histogram>,
    pub(super) misestimates: Slots<'a, Entry>,
    pub(super) counting: &'a [AtomicU64],
    writes: &'a [AtomicU64],
    pub(super) ledger: Slots<'a, StatementRecord>,
    pub(super) counters: Slots<'a, DatabaseCounters>,
}

/// Whose statement it is. Each owner learns for itself alone, so it knows only what it has counted, and can mislead nobody else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub database: u32,
    pub role: u32,
    /// The role of the connection, which differs inside a `SECURITY DEFINER` function.
    pub caller: u32,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileError {
    #[error("it is damaged")]
    Damaged,
    #[error("it has format {0}, which this version cannot read")]
    OtherVersion(u32),
}

impl Owner {
    pub(super) fn key(self, key: u64) -> u64 {
        mix(key, mix(self.word(), self.role.into()))
    }

    pub(super) fn label(self, fingerprint: &Fingerprint, worth: u64) -> Label {
        Label { owner: self.word(), worth, sources: fingerprint.sources }
    }

    pub(super) fn word(self) -> u64 {
        u64::from(self.database) << 32 | u64::from(self.caller)
    }
}

impl Label {
    pub(super) fn database(self) -> u32 {
        (self.owner >> 32) as u32
    }
}

/// The worth of a fact that is seen at this time. One that has come up again outlasts a week of those that came up once.
pub(super) fn worth_at(minute: u64, is_repeated: bool) -> u64 {
    const WEEK: u64 = 7 * 24 * 60;
    minute + if is_repeated { WEEK } else { 0 }
}

impl<'a> Memory<'a> {
    pub const FACTS: usize = 16_384;
    pub const WORDS: usize = PARTS[0] + PARTS[1] + PARTS[2] + PARTS[3] + PARTS[4] + PARTS[5] + PARTS[6] + PARTS[7];

    /// Takes [`Self::WORDS`] words. If all are 0, nothing is known.
    #[inline]
    pub fn new(words: &'a [AtomicU64]) -> Self {
        let mut rest = words;
        let [histories, facts, histograms, misestimates, counting, writes, ledger, counters] =
            PARTS.map(|length| rest.split_off(..length).expect("the caller gives all words"));
        let (facts, histograms, misestimates) = (Slots::new(facts), Slots::new(histograms), Slots::new(misestimates));
        let (histories, ledger, counters) = (Histories::new(histories), Slots::new(ledger), Slots::new(counters));
        Self { words, histories, facts, histograms, misestimates, counting, writes, ledger, counters }
    }

    /// The one part of the same words that every statement reads.
    #[inline]
    pub fn histories(words: &'a [AtomicU64]) -> Histories<'a> {
        Histories::new(&words[..PARTS[0]])
    }

    /// `fraction` is the part of the table that a statement has written.
    pub fn note_writes(&self, database: u32, table: u32, fraction: f64) {
        self.write_counter(database, table).fetch_add((fraction.min(2.0) * WHOLE_TABLE) as u64 & !HAS_MISLED, Relaxed);
    }

    /// How many times over the table has been written.
    pub fn written(&self, database: u32, table: u32) -> f64 {
        (self.write_counter(database, table).load(Relaxed) & !HAS_MISLED) as f64 / WHOLE_TABLE
    }

    /// Whether a precise estimate of the table has ever been disproved. Until then, its precise estimates need not be looked up.
    pub fn has_misled(&self, database: u32, table: u32) -> bool {
        self.write_counter(database, table).load(Relaxed) & HAS_MISLED != 0
    }

    pub(super) fn note_misleading(&self, database: u32, table: u32) {
        self.write_counter(database, table).fetch_or(HAS_MISLED, Relaxed);
    }

    /// The number of facts, histograms included.
    pub fn fact_count(&self, database: u32) -> usize {
        let is_in_it = |label: Label| label.database() == database;
        self.facts.count(is_in_it) + self.histograms.count(is_in_it)
    }

    /// Drops all that rests on any of these tables or functions.
    pub fn forget_objects(&self, database: u32, oids: &[u32]) {
        let gone: Vec<Sources> = oids.iter().copied().map(Sources::of).collect();
        self.remove(|label| label.database() == database && gone.iter().any(|&it| label.sources.may_include(it)));
    }

    pub fn forget_role(&self, database: u32, role: u32) {
        self.remove(|label| label.owner == Owner { database, role, caller: role }.word());
    }

    /// Says how many facts and histograms there were.
    pub fn forget_databases(&self, is_unwanted: impl Fn(u32) -> bool) -> usize {
        self.remove(|label| is_unwanted(label.database()))
    }

    /// No other process may be left. `None` if nothing has been learned, or an immediate shutdown has ended one in mid-write.
    pub fn to_file(&self) -> Option<Vec<u8>> {
        let is_whole = self.facts.is_at_rest() && self.histograms.is_at_rest() && self.misestimates.is_at_rest();
        let entries = self.facts.count(|_| true) + self.misestimates.count(|_| true) + self.histories.0.count(|_| true);
        let is_whole =
            is_whole && self.histories.0.is_at_rest() && self.ledger.is_at_rest() && self.counters.is_at_rest();
        (is_whole && entries + self.ledger.count(|_| true) > 0).then(|| {
            let body: Vec<u8> = self.words.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes()).collect();
            [FILE_MARK, &FILE_VERSION.to_le_bytes()[..], &XxHash3_64::oneshot(&body).to_le_bytes(), &body].concat()
        })
    }

    /// No process may be reading. It changes nothing if the file is not whole.
    pub fn load_file(&self, file: &[u8]) -> Result<(), FileError> {
        let (version, rest) =
            file.strip_prefix(FILE_MARK).and_then(<[u8]>::split_first_chunk).ok_or(FileError::Damaged)?;
        if u32::from_le_bytes(*version) != FILE_VERSION {
            return Err(FileError::OtherVersion(u32::from_le_bytes(*version)));
        }
        let (checksum, body) = rest.split_first_chunk().ok_or(FileError::Damaged)?;
        if body.len() != 8 * Self::WORDS || u64::from_le_bytes(*checksum) != XxHash3_64::oneshot(body) {
            return Err(FileError::Damaged);
        }
        self.words
            .iter()
            .zip(body.as_chunks().0)
            .for_each(|(word, &bytes)| word.store(u64::from_ne_bytes(bytes), Relaxed));
        Ok(())
    }

    fn remove(&self, is_unwanted: impl Fn(Label) -> bool) -> usize {
        self.histories.0.remove(&is_unwanted);
        self.misestimates.remove(&is_unwanted);
        self.ledger.remove(&is_unwanted);
        self.facts.remove(&is_unwanted) + self.histograms.remove(&is_unwanted)
    }

    fn write_counter(&self, database: u32, table: u32) -> &AtomicU64 {
        // The tables of one database mostly have OIDs that are close together, and so get counters of their own.
        &self.writes[table.wrapping_add(database.wrapping_mul(0x9E37_79B9)) as usize % WRITE_COUNTERS]
    }
}
