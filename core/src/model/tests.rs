//! The models against exact counts, on made-up tables.

use once_cell::sync::Lazy;
use std::cell::Cell;
use std::collections::BTreeMap;

use fastrand::Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::gram_index::GramIndex;
use super::grams::Gram;
use super::string_corpus::Corpus;
use super::*;
use crate::pattern::{Encoding, Pattern};

const STORED_ROWS: usize = 300;
const ROWS: usize = 10 * STORED_ROWS;
const TRAINING: Training = Training { seed: 7, table_rows: ROWS as f64, memory_bytes: 64 << 20, interrupt: &|| {} };

/// Columns 0 and 1 are nearly equal, 2 is independent of them, and 3 is constant.
static TABLE: Lazy<Vec<Vec<u32>>> = Lazy::new(|| {
    let mut random = Rng::with_seed(1);
    let first: Vec<u32> = (0..ROWS).map(|_| random.u32(1..=100)).collect();
    let second = first.iter().map(|code| code + random.u32(..2)).collect();
    vec![first, second, (0..ROWS).map(|_| random.u32(..=100)).collect(), vec![1; ROWS]]
});
static RANGE_MODEL: Lazy<RangeModel> = Lazy::new(|| train_ranges(&TABLE, &TRAINING).unwrap());

static NAMES: Lazy<Vec<String>> = Lazy::new(|| {
    let mut random = Rng::with_seed(2);
    let syllables = ["an", "ber", "co", "dél", "fi", "gor", "hu", "ka", "lin", "mo", "nes", "ør", "pa", "ru", "sto"];
    let mut name = |number: usize| {
        let stem: String = (0..3).map(|_| syllables[random.usize(..syllables.len())]).collect();
        format!("{}{stem}{}", if number.is_multiple_of(50) { "Über " } else { "" }, ["", "", "ville"][number % 3])
    };
    (0..ROWS).map(&mut name).collect()
});
static STRING_MODEL: Lazy<StringModel> = Lazy::new(|| train_strings(&NAMES, &TRAINING).unwrap());

fn training_columns(table: &[Vec<u32>]) -> Vec<TrainingColumn<'_>> {
    table.iter().zip(0..).map(|(codes, id)| TrainingColumn { id, codes }).collect()
}

fn train_ranges(table: &[Vec<u32>], training: &Training) -> Option<RangeModel> {
    RangeModel::train(&training_columns(table), &[], STORED_ROWS, training)
}

fn distinct(values: &[String]) -> Vec<(&[u8], u32)> {
    let mut counts = BTreeMap::new();
    for value in values {
        *counts.entry(value.as_bytes()).or_insert(0) += 1;
    }
    counts.into_iter().collect()
}

fn train_strings(values: &[String], training: &Training) -> Option<StringModel> {
    StringModel::train(&distinct(values), values.len(), STORED_ROWS, Encoding::Utf8, training)
}

/// A range of codes in a column: its id, and the first and last code.
type Between = (i16, u32, u32);

fn count(ranges: &[Between], mask: u32, rows: usize) -> u32 {
    let chosen = || ranges.iter().enumerate().filter(|(place, _)| mask >> place & 1 == 1);
    let passes = |&row: &usize| chosen().all(|(_, &(id, low, high))| (low..=high).contains(&TABLE[id as usize][row]));
    (0..rows).filter(passes).count() as u32
}

fn predict_ranges(model: &RangeModel, ranges: &[Between]) -> Option<Prediction> {
    let fraction = |range| f64::from(count(&[range], 1, STORED_ROWS)) / STORED_ROWS as f64;
    let describe = |&(id, first, last): &Between| {
        let (high, selectivity) = (fraction((id, 0, last)), fraction((id, first, last)));
        ColumnFilter { id, low: high - selectivity, high, selectivity }
    };
    let filters: Vec<ColumnFilter> = ranges.iter().map(describe).collect();
    let prediction = model.predict(&filters, &|mask| {
        assert!((mask.count_ones() as usize) < ranges.len(), "the whole conjunction was counted");
        count(ranges, mask, STORED_ROWS)
    })?;
    assert!(filters.iter().all(|filter| prediction.selectivity <= filter.selectivity));
    Some(prediction)
}

fn like(pattern: &str) -> Pattern {
    Pattern::like(pattern.as_bytes(), Encoding::Utf8).unwrap()
}

fn q_error(prediction: Prediction, rows: usize) -> f64 {
    let ratio = (prediction.selectivity * ROWS as f64).max(1.0) / rows.max(1) as f64;
    ratio.max(1.0 / ratio)
}

#[track_caller]
fn assert_sane(prediction: Prediction) {
    assert!((0.0..=1.0).contains(&prediction.selectivity) && prediction.spread > 0.0, "{prediction:?}");
}

/// Calls `check` with whatever still decodes after a few of the model's bytes have changed.
fn each_damaged<Model: Serialize + DeserializeOwned>(model: &Model, check: impl Fn(Model)) {
    let bytes = postcard::to_allocvec(model).unwrap();
    let mut random = Rng::with_seed(3);
    for _ in 0..300 {
        let mut damaged = bytes.clone();
        for _ in 0..3 {
            // Lengths and totals lie near the start.
            let reach = if random.bool() { 32 } else { bytes.len() };
            damaged[random.usize(..reach)] = random.u8(..);
        }
        postcard::from_bytes(&damaged).into_iter().for_each(&check);
    }
}

#[test]
fn the_pairwise_prior_sees_a_correlation_without_counting_the_whole() {
    for extra_filters in [0, 1, 7] {
        let mut ranges = vec![(0, 1, 10), (1, 1, 10), (2, 1, 50)];
        ranges.extend(vec![(2, 0, 95); extra_filters]);
        let everything = (1 << ranges.len()) - 1;
        let fraction = |place: usize| f64::from(count(&ranges, 1 << place, ROWS)) / ROWS as f64;
        let prior = pairwise_prior(&(0..ranges.len()).map(fraction).collect::<Vec<_>>(), ROWS, &|mask| {
            assert_ne!(mask, everything);
            count(&ranges, mask, ROWS)
        });
        assert!(q_error(prior, count(&ranges, everything, ROWS) as usize) < 1.3, "{prior:?}");
    }
}

#[test]
fn the_pairwise_prior_is_sane_for_any_input() {
    let mut random = Rng::with_seed(4);
    for _ in 0..500 {
        let choices = [0.0, 1.0, -1.0, 1e-300, f64::NAN, random.f64(), random.f64()];
        let selectivities: Vec<f64> = (0..random.usize(..40)).map(|_| choices[random.usize(..7)]).collect();
        let seed = random.u64(..);
        let hits = |mask| Rng::with_seed(seed ^ u64::from(mask)).u32(..100).saturating_sub(50);
        assert_sane(pairwise_prior(&selectivities, random.usize(..100), &hits));
    }
}

#[test]
fn the_range_model_learns_which_columns_go_together() {
    let median_rows = |other: i16| {
        let predict =
            |first: u32| predict_ranges(&RANGE_MODEL, &[(0, first, first + 1), (other, first - 4, first + 5)]);
        let mut rows: Vec<f64> =
            (5..90).step_by(4).map(|first| predict(first).unwrap().selectivity * ROWS as f64).collect();
        rows.sort_by(f64::total_cmp);
        rows[rows.len() / 2]
    };
    // The true counts are about 60 and 6, and the selectivities alone cannot tell the two apart.
    let (correlated, independent) = (median_rows(1), median_rows(2));
    assert!(correlated > 30.0 && (3.0..12.0).contains(&independent), "{correlated} and {independent}");
}

#[test]
fn the_range_model_needs_two_covered_columns() {
    assert!(!RANGE_MODEL.covers(3));
    assert!(predict_ranges(&RANGE_MODEL, &[(0, 1, 9), (3, 1, 1)]).is_none());
    assert!(predict_ranges(&RANGE_MODEL, &[(0, 1, 9), (1, 1, 9), (3, 1, 1)]).is_some());
}

#[test]
fn a_wide_table_keeps_its_correlated_columns() {
    let mut random = Rng::with_seed(5);
    let mut table: Vec<Vec<u32>> = (0..10).map(|_| (0..ROWS).map(|_| random.u32(..50)).collect()).collect();
    table.extend_from_slice(&TABLE);
    let chosen = range_columns::choose(&training_columns(&table), 2, &|| {});
    assert_eq!(chosen.iter().map(|column| column.id).collect::<Vec<_>>(), [10, 11]);
}

#[test]
fn training_queries_are_counted_exactly() {
    let columns: Vec<_> =
        training_columns(&TABLE).iter().map(|column| range_columns::Column::new(column, 2 * STORED_ROWS)).collect();
    let mut random = Rng::with_seed(6);
    let queries: Vec<_> = (0..100).map(|_| range_queries::Query::draw(&columns, &[], &mut random)).collect();
    let counted_rows = (ROWS - 2 * STORED_ROWS) as f64;
    for (query, found) in queries.iter().zip(range_counting::selectivities(&queries, &columns, 0.0, &|| {})) {
        let passes = |&row: &usize| {
            query.filters.iter().all(|filter| {
                filter.runs.iter().any(|&(first, last)| (first..=last).contains(&columns[filter.column].codes[row]))
            })
        };
        let others = (2 * STORED_ROWS..ROWS).filter(passes).filter(|&row| row != query.centre).count();
        assert_eq!((found * counted_rows).round() as usize, others + 1);

        let bitmap =
            |filter: &range_queries::Filter| range_counting::bitmap(&columns[filter.column].codes, &filter.runs);
        let bitmaps: Vec<_> = query.filters.iter().map(bitmap).collect();
        assert_eq!(range_counting::joint_hits(&bitmaps, u32::MAX) as usize, (0..ROWS).filter(passes).count());
    }
}

#[test]
fn grams_are_counted_exactly() {
    let values: [(&[u8], u32); 3] = [(b"Banana", 2), (b"nan", 3), (b"", 1)];
    let corpus = Corpus::new(&values, Encoding::Utf8, 100, &mut Rng::with_seed(1), &|| {});
    let index = GramIndex::new(&corpus, &|| {});
    let mut counts = BTreeMap::new();
    index.each_gram(&corpus, &|| {}, |gram, count| assert!(counts.insert(gram, count).is_none()));
    for (gram, expected) in [("a", 9), ("nan", 5), ("\0ban", 2), ("an\0", 3), ("anana\0", 2), ("\0\0", 1), ("\0", 6)] {
        assert_eq!(counts[&Gram::new(gram.as_bytes(), true)], expected, "{gram:?}");
    }
    assert_eq!(counts[&Gram::new(b"Ban", false)], 2);
    assert_eq!(index.find(b"nan").len(), 2);
}

#[test]
fn the_string_model_is_near_the_true_counts() {
    let exact = ["Über%", "%ville", "%délco%", "gorhu%", "%ørville", "ka%mo", "%lin_ur%", "%zzz%", "über%", "%"];
    let cases = exact.map(|pattern| (pattern, false)).into_iter().chain([("über%", true), ("%stopa%", true)]);
    for (text, ignore_case) in cases {
        let pattern = like(text);
        let cased = |name: &String| if ignore_case { name.to_lowercase() } else { name.clone() };
        let rows = NAMES.iter().filter(|name| pattern.matches(cased(name).as_bytes())).count();
        let prediction = STRING_MODEL.predict(&pattern, ignore_case);
        assert!(q_error(prediction, rows) < 4.0, "{text}: {prediction:?} for {rows} rows");
    }
}

#[test]
fn the_string_model_takes_any_bytes() {
    let mut random = Rng::with_seed(7);
    let mut bytes = |length| (0..random.usize(..length)).map(|_| random.u8(..)).collect::<Vec<u8>>();
    let values: Vec<Vec<u8>> = (0..ROWS).map(|row| bytes(if row == 0 { 10_000 } else { 9 })).collect();
    let values: Vec<(&[u8], u32)> = values.iter().map(|value| (value.as_slice(), 1)).collect();
    for encoding in [Encoding::Utf8, Encoding::SingleByte] {
        let model = StringModel::train(&values, ROWS, STORED_ROWS, encoding, &TRAINING).unwrap();
        for pattern in (0..200).filter_map(|length| Pattern::like(&bytes(length + 1), encoding)) {
            assert_sane(model.predict(&pattern, false));
        }
    }
}

#[test]
fn needless_or_unaffordable_models_are_declined() {
    let few_values: Vec<String> = (0..ROWS).map(|row| format!("status {}", row % 10)).collect();
    assert!(train_strings(&few_values, &TRAINING).is_none());
    assert!(train_strings(&NAMES[..STORED_ROWS], &TRAINING).is_none());
    assert!(train_strings(&[], &TRAINING).is_none());
    assert!(train_ranges(&TABLE[2..], &TRAINING).is_none());
    assert!(train_ranges(&[], &TRAINING).is_none());
    assert!(RangeModel::train(&training_columns(&TABLE), &[], ROWS, &TRAINING).is_none());

    let cramped = Training { memory_bytes: 50_000, ..TRAINING };
    assert!(train_strings(&NAMES, &cramped).is_none());
    assert!(train_ranges(&TABLE, &cramped).is_none());
}

#[test]
fn training_is_repeatable_and_can_be_interrupted() {
    let calls = Cell::new(0);
    let training = Training { interrupt: &|| calls.set(calls.get() + 1), ..TRAINING };
    assert_eq!(train_ranges(&TABLE, &training).as_ref(), Some(&*RANGE_MODEL));
    assert!(calls.replace(0) > 100);
    assert_eq!(train_strings(&NAMES, &training).as_ref(), Some(&*STRING_MODEL));
    assert!(calls.get() > 100);
}

#[test]
fn stored_models_come_back_the_same() {
    let range: RangeModel = postcard::from_bytes(&postcard::to_allocvec(&*RANGE_MODEL).unwrap()).unwrap();
    assert!(range.is_valid() && range == *RANGE_MODEL);
    let string: StringModel = postcard::from_bytes(&postcard::to_allocvec(&*STRING_MODEL).unwrap()).unwrap();
    assert!(string.is_valid() && string == *STRING_MODEL);
}

#[test]
fn a_damaged_model_is_invalid_or_harmless() {
    each_damaged(&*RANGE_MODEL, |model| {
        if model.is_valid() {
            predict_ranges(&model, &[(0, 1, 9), (1, 5, 20), (2, 1, 50)]).into_iter().for_each(assert_sane);
        }
    });
    each_damaged(&*STRING_MODEL, |model| {
        if model.is_valid() {
            assert_sane(model.predict(&like("%ber_o%ville"), false));
        }
    });
}
