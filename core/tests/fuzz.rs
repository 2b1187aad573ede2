//! A stored part whose checksum fits may still hold anything, and so may a pattern. Whatever is read must be safe to use.

use fastrand::Rng;
use rowcast_core::change::{Horizon, NewRows, NewStratum, Positions, RowPosition, Watch};
use rowcast_core::logic::{CellSet, Comparison};
use rowcast_core::model::{ColumnFilter, Prediction, RangeModel, StringModel, Training, TrainingColumn};
use rowcast_core::pattern::{Encoding, Pattern};
use rowcast_core::sample::{Codes, Column, ColumnBuilder, Value};
use rowcast_core::shared::{ImageReader, InPlace};
use rowcast_core::summary::{
    ColumnEntry, Demand, Draft, DraftLink, DraftRows, Footprint, FormatError, Header, Link, Origin, Part, RowSet,
    TableVersion, Upkeep, Usage, Use, UsedMapping, seal,
};
use std::rc::Rc;

const TRAINING: Training = Training { seed: 7, table_rows: 3000.0, memory_bytes: 64 << 20, interrupt: &|| {} };

/// How many inputs each test tries. `ROWCAST_FUZZ_INPUTS` makes a longer run.
fn inputs() -> usize {
    std::env::var("ROWCAST_FUZZ_INPUTS").map_or(1000, |count| count.parse().expect("ROWCAST_FUZZ_INPUTS is a number"))
}

fn damage(payload: &mut Vec<u8>, random: &mut Rng) {
    // Lengths and totals lie near the ends.
    let reach = if random.bool() { payload.len().min(32) } else { payload.len() };
    let offset = random.usize(..reach.max(1));
    let at = if random.bool() { offset } else { payload.len().saturating_sub(offset + 1) };
    match random.u8(..8) {
        _ if payload.is_empty() => {}
        0 => payload.truncate(at),
        1 => drop(payload.remove(at)),
        2 => drop(payload.splice(at..=at, [0xff, 0xff, 0xff, 0xff, 0x0f])),
        3 => payload[at] = [0, 0x7f, 0xff][random.usize(..3)],
        4 => payload[at] = random.u8(..),
        _ => payload[at] ^= 1 << random.u8(..8),
    }
}

fn check<P: Part + PartialEq>(part: &P, exercise: impl Fn(&P)) {
    let stored = part.encode();
    assert!(P::decode(&stored).is_ok_and(|decoded| decoded == *part));
    check_damaged(&stored, exercise);
}

fn check_damaged<P: Part>(stored: &[u8], exercise: impl Fn(&P)) {
    let (mut random, mut decoded) = (Rng::with_seed(1), 0);
    for _ in 0..inputs() {
        let mut payload = stored[seal(&[]).len()..].to_vec();
        (0..random.usize(1..4)).for_each(|_| damage(&mut payload, &mut random));
        if let Ok(damaged) = P::decode(&seal(&payload)) {
            // A block of equal integers takes three bytes, however many it has.
            assert!(damaged.size_in_bytes() < 400 * stored.len());
            exercise(&damaged);
            decoded += 1;
        }
    }
    assert!(decoded > 20, "only {decoded} damaged parts were put to use");
}

fn assert_sane(prediction: Prediction) {
    assert!((0.0..=1.0).contains(&prediction.selectivity) && prediction.spread > 0.0, "{prediction:?}");
}

fn like(pattern: &str) -> Pattern {
    Pattern::like(pattern.as_bytes(), Encoding::Utf8).unwrap()
}

#[test]
fn any_flipped_bit_or_lost_tail_is_noticed() {
    let stored = Codes::new(&[1, 2, 300]).encode();
    for at in 0..stored.len() {
        let mut flipped = stored.clone();
        flipped[at] ^= 4;
        let error = Codes::decode(&flipped).err();
        assert!(matches!(
            (at, error),
            (..4, Some(FormatError::UnknownVersion(_))) | (4.., Some(FormatError::Checksum))
        ));
        assert!(Codes::decode(&stored[..at]).is_err());
    }
}

fn header() -> Header {
    let table_version = TableVersion { file: 5, row_type: 6 };
    let link = Link { table: 9, table_version, key: vec![(1, 1)], part: 2, referenced: Some(1) };
    let columns = vec![ColumnEntry { number: 1, type_oid: 23, collation: 0, part: 1 }];
    let mut usage = Usage::default();
    usage.record(Use::LinkedColumn { table: 9, column: 2 }, 5);
    Header {
        built_at: 1,
        next_transaction: 2,
        table_rows: 1000.0,
        table_pages: 10,
        row_sets: vec![RowSet { rows: 100, columns, links: vec![link] }, RowSet::default()],
        edges_considered: vec![3],
        range_model: Some(3),
        string_models: vec![(1, 4)],
        bytes: 99,
        origin: Some(Origin { version: table_version, horizon: Horizon::default(), wal_position: 7, positions: 5 }),
        user_mappings: Some(vec![UsedMapping { foreign_table: 16_384, fingerprint: 9 }]),
        upkeep: Some(Upkeep { checksums: vec![1, 2], usage, abridged: vec![1], ..Upkeep::default() }),
    }
}

#[test]
fn headers() {
    check(&header(), |header| {
        assert!(header.table_rows.is_finite() && header.table_rows >= 0.0 && !header.row_sets.is_empty());
        let mut referenced = header.row_sets.iter().flat_map(|set| &set.links).filter_map(|link| link.referenced);
        assert!(referenced.all(|set| (set as usize) < header.row_sets.len()));
    });
}

#[test]
fn new_rows() {
    let mut builder = ColumnBuilder::new(3);
    builder.set(1, b"new");
    let entry = ColumnEntry { number: 1, type_oid: 25, collation: 100, part: 0 };
    let positions = Positions::new(&[1, 300, 70_000].map(|page| RowPosition { page, slot: 1 }), &[2, 0, 1], 3);
    let columns = vec![(entry, builder.finish(0..3, usize::MAX, Ord::cmp))];
    let strata = vec![NewStratum { rows: 30.0, error: 0.1, positions, columns }];
    check(&NewRows { build: 1, watch: Watch::default(), strata }, |rows| {
        for NewStratum { rows, positions, columns, .. } in &rows.strata {
            assert!(*rows >= 1.0 && columns.iter().all(|(_, column)| column.rows() <= positions.rows()));
            (0..positions.rows()).for_each(|row| _ = positions.get(row));
        }
    });
}

#[test]
fn codes_of_each_width() {
    for step in [1, 300, 70_000] {
        check(&Codes::new(&(0..70).map(|row| row * step).collect::<Vec<_>>()), |codes| {
            let ranges = [0..3, 40..1000, 69_000..u32::MAX];
            assert!(codes.matching(&ranges).ones().eq(codes.matching_scalar(&ranges).ones()));
            let all = codes.gather(&(0..codes.rows() as u32).collect::<Vec<_>>());
            assert_eq!(all.into_iter().max().unwrap_or(0), codes.largest());
        });
    }
}

#[test]
fn columns_of_each_packing() {
    let varlena = |text: String| [&(4 * (4 + text.len() as u32)).to_le_bytes(), text.as_bytes()].concat();
    check_column(|row| "ab".repeat(row % 9).into());
    check_column(|row| varlena(format!("abba{}", row * row)));
    check_column(|row| (1_000_000 * (row as i64 - 20).pow(3)).to_ne_bytes().into());
    check_column(|row| [row as u8; 16].into());
}

/// Formats 1 to 3 have codes and values as they lie in memory.
#[test]
fn columns_of_the_older_formats() {
    let lengths_and_values = [&[1, 2, 2, 3, 16][..], b"ab\0\0\0\0\0\0bab\0\0\0\0\0"].concat();
    let stored = seal(&[&lengths_and_values[..], &[1, 4, 3, 0, 2, 3], &[0]].concat());
    let column = Column::decode(&stored).unwrap();
    assert!(column.dictionary.iter().eq([&b"ab"[..], b"bab"]) && column.nulls().ones().eq([1]));
    check_damaged(&stored, use_column);
}

/// The worker loads a stored summary to replace some of its parts, and a superuser can import any header.
#[test]
fn drafts() {
    let table_version = TableVersion { file: 5, row_type: 6 };
    let rows = |table, links| {
        let entry = ColumnEntry { number: 1, type_oid: 23, collation: 0, part: 0 };
        DraftRows {
            table,
            count: 3,
            columns: vec![(entry, seal(&[table as u8])), (entry.of_hashes(), seal(&[0]))],
            links,
        }
    };
    let link = |table, referenced| DraftLink {
        table,
        table_version,
        key: vec![(1, 1)],
        codes: seal(&[9, table as u8]),
        referenced,
    };
    let own = rows(1, vec![link(2, Some(rows(2, vec![link(3, None)]))), link(4, None)]);
    let (positions, string_models) = (Some(seal(&[7])), vec![(1, seal(&[8]))]);
    let parts = Draft { header: header(), rows: own, positions, range_model: None, string_models }.into_parts();
    let read = |part| parts.get(part as usize).map(|part: &(u32, Vec<u8>)| part.1.clone());
    let stored = Header::decode(&parts[0].1).unwrap();
    assert_eq!(Draft::load(1, &stored, &read).unwrap().into_parts(), parts);
    check(&stored, |header| {
        if let Some(mut draft) = Draft::load(1, header, &read) {
            draft.fit_links(Footprint::new(Some(0), 3), &|_, _, _| Demand::Unused);
            assert!(Header::decode(&draft.into_parts()[0].1).is_ok());
        }
    });
}

fn check_column(value: impl Fn(usize) -> Vec<u8>) {
    let mut builder = ColumnBuilder::new(300);
    (2..300).for_each(|row| builder.set(row, &value(row)));
    builder.set_too_wide(1);
    check(&builder.finish(0..300, usize::MAX, Ord::cmp), use_column);
}

fn use_column(column: &Column) {
    let words = column.image().words().collect::<Vec<_>>().leak();
    let column = &Column::view(&mut ImageReader::new(words, Rc::new(()))).filter(|view| view == column).unwrap();
    assert!(column.first_rows(9).is_valid());
    for row in 0..column.rows() {
        if let Value::Entry(entry) = column.value(row) {
            column.dictionary.get(entry);
        }
    }
    let found = column.dictionary.search(&like("%ba%"), |value| value);
    assert!(column.in_entries(&found).count() <= column.stored_values().count());
    let start = column.dictionary.partition_point(0..column.dictionary.entries(), |value| value < &b"abab"[..]);
    let (cells, equal) = (CellSet::comparing(Comparison::AtLeast, 0), start..start);
    assert_eq!(column.in_cells(&cells, std::slice::from_ref(&equal)).rows(), column.rows());
    assert!(column.extent(&cells, &[equal]).0 <= 1.0);
}

#[test]
fn range_models() {
    let mut random = Rng::with_seed(1);
    let first: Vec<u32> = (0..3000).map(|_| random.u32(1..=100)).collect();
    let second = first.iter().map(|code| code + random.u32(..2)).collect();
    let table = [first, second, (0..3000).map(|_| random.u32(..=100)).collect()];
    let columns: Vec<_> = table.iter().zip(0..).map(|(codes, id)| TrainingColumn { id, codes }).collect();
    let filters = [0, 1, 2].map(|id| ColumnFilter { id, low: 0.1, high: 0.2, selectivity: 0.1 });
    check(&RangeModel::train(&columns, &[], 300, &TRAINING).unwrap(), |model| {
        model.predict(&filters, &|_| 3).into_iter().for_each(assert_sane);
    });
}

#[test]
fn string_models() {
    let mut random = Rng::with_seed(2);
    let syllables = ["an", "ber", "co", "dél", "fi", "gor", "hu", "ka", "lin", "mo", "nes", "ør", "pa", "ru", "sto"];
    let mut names: Vec<String> = (0..3000).map(|_| (0..3).map(|_| syllables[random.usize(..15)]).collect()).collect();
    names.sort();
    let values: Vec<_> = names.chunk_by(|a, b| a == b).map(|same| (same[0].as_bytes(), same.len() as u32)).collect();
    check(&StringModel::train(&values, 3000, 300, Encoding::Utf8, &TRAINING).unwrap(), |model| {
        for (pattern, ignore_case) in [("%ber_o%", false), ("dél%ka", true), ("%", false), ("zz", false)] {
            assert_sane(model.predict(&like(pattern), ignore_case));
        }
    });
}

#[test]
fn patterns() {
    let (mut random, mut matched) = (Rng::with_seed(2), 0);
    let draw = |random: &mut Rng| -> Vec<u8> {
        let special = b"ab%%_\\^$.*(\xc3\xa9\xf0";
        let byte =
            |random: &mut Rng| if random.u8(..8) == 0 { random.u8(..) } else { special[random.usize(..special.len())] };
        (0..random.usize(..8)).map(|_| byte(random)).collect()
    };
    for _ in 0..50 * inputs() {
        let (source, text) = (draw(&mut random), draw(&mut random));
        let encoding = if random.bool() { Encoding::Utf8 } else { Encoding::SingleByte };
        let read = [Pattern::like(&source, encoding), Pattern::literal_regex(&source, encoding)];
        for pattern in read.iter().flatten().filter(|pattern| pattern.matches(&text)) {
            let is_as_described = memchr::memmem::find(&text, pattern.longest_literal()).is_some()
                && pattern.as_prefix().is_none_or(|prefix| text.starts_with(prefix))
                && pattern.as_exact().is_none_or(|exact| text == exact);
            assert!(is_as_described, "{source:?} matches {text:?}");
            matched += 1;
        }
    }
    assert!(matched > inputs(), "only {matched} patterns matched");
}
