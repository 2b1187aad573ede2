//! What the models cost: to train, to load, and to ask while planning.

use std::collections::BTreeMap;
use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use fastrand::Rng;
use rowcast_core::maxent::{Known, MaxEntropy};
use rowcast_core::model::{ColumnFilter, RangeModel, StringModel, Training, TrainingColumn, pairwise_prior};
use rowcast_core::pattern::{Encoding, Pattern};

const STORED_ROWS: usize = 30_000;
const ROWS: usize = 10 * STORED_ROWS;
const TRAINING: Training = Training { seed: 1, table_rows: 1e7, memory_bytes: 64 << 20, interrupt: &|| {} };
const CODES: u32 = 1_000;

/// Columns in groups of three that follow each other loosely.
fn table(columns: usize) -> Vec<Vec<u32>> {
    let mut random = Rng::with_seed(1);
    let mut table: Vec<Vec<u32>> = Vec::new();
    for column in 0..columns {
        let code = |row: usize| match column % 3 {
            0 => random.u32(..CODES),
            _ => (table[column - 1][row] + random.u32(..CODES / 5)) % CODES,
        };
        table.push((0..ROWS).map(code).collect());
    }
    table
}

/// The stored hits of every subset of the filters "in the lowest third" on each column, so that counting is not timed.
fn subset_hits(columns: &[Vec<u32>]) -> Vec<u32> {
    let passed = |row: usize| columns.iter().rev().fold(0, |mask, codes| mask << 1 | u32::from(codes[row] < CODES / 3));
    let rows: Vec<u32> = (0..STORED_ROWS).map(passed).collect();
    (0..1 << columns.len()).map(|mask| rows.iter().filter(|&row| row & mask == mask).count() as u32).collect()
}

fn maximum_entropy(criterion: &mut Criterion) {
    let table = table(8);
    for count in [3, 5, 8] {
        let known: Vec<Known> = (0_u32..)
            .zip(subset_hits(&table[..count]))
            .filter(|(predicates, _)| matches!(predicates.count_ones(), 1 | 2))
            .map(|(predicates, hits)| Known { predicates, selectivity: f64::from(hits) / STORED_ROWS as f64 })
            .collect();
        criterion.bench_function(&format!("maxent/{count} predicates"), |bencher| {
            bencher.iter(|| MaxEntropy::solve(count, black_box(&known)))
        });
    }
}

fn ranges(criterion: &mut Criterion) {
    let table = table(18);
    let columns: Vec<TrainingColumn> = table.iter().zip(0..).map(|(codes, id)| TrainingColumn { id, codes }).collect();
    let train = || RangeModel::train(&columns, &[], STORED_ROWS, &TRAINING).expect("the columns are correlated");
    let model = train();
    let stored = postcard::to_allocvec(&model).expect("a model can be stored");
    let mut group = criterion.benchmark_group("ranges");
    for count in [2, 4, 6] {
        let hits = subset_hits(&table[..count]);
        let joint_hits = |mask: u32| hits[mask as usize];
        let selectivities: Vec<f64> =
            (0..count).map(|place| f64::from(hits[1 << place]) / STORED_ROWS as f64).collect();
        let filter = |(&selectivity, id)| ColumnFilter { id, low: 0.0, high: selectivity, selectivity };
        let filters: Vec<ColumnFilter> = selectivities.iter().zip(0..).map(filter).collect();
        group.bench_function(format!("pairwise prior, {count} filters"), |bencher| {
            bencher.iter(|| pairwise_prior(black_box(&selectivities), STORED_ROWS, &joint_hits))
        });
        group.bench_function(format!("predict, {count} filters"), |bencher| {
            bencher.iter(|| model.predict(black_box(&filters), &joint_hits))
        });
    }
    group.bench_function("load", |bencher| {
        bencher.iter(|| postcard::from_bytes::<RangeModel>(black_box(&stored)).map(|model| model.is_valid()))
    });
    group.sample_size(10).bench_function("train", |bencher| bencher.iter(train));
}

fn strings(criterion: &mut Criterion) {
    let mut random = Rng::with_seed(2);
    let syllables: Vec<String> =
        (0..300).map(|_| (0..random.usize(2..4)).map(|_| random.lowercase()).collect()).collect();
    let mut names: BTreeMap<String, u32> = BTreeMap::new();
    for _ in 0..ROWS {
        let name = (0..4).map(|_| syllables[random.usize(..300).min(random.usize(..300))].as_str()).collect();
        *names.entry(name).or_default() += 1;
    }
    let values: Vec<(&[u8], u32)> = names.iter().map(|(name, &rows)| (name.as_bytes(), rows)).collect();
    let train = || StringModel::train(&values, ROWS, STORED_ROWS, Encoding::Utf8, &TRAINING).expect("names are varied");
    let model = train();
    let stored = postcard::to_allocvec(&model).expect("a model can be stored");
    let text = format!("%{}%", syllables[..3].concat());
    let pattern = Pattern::like(text.as_bytes(), Encoding::Utf8).expect("the pattern has no backslash");
    let mut group = criterion.benchmark_group("strings");
    group.bench_function("predict", |bencher| bencher.iter(|| model.predict(black_box(&pattern), false)));
    group.bench_function("load", |bencher| {
        bencher.iter(|| postcard::from_bytes::<StringModel>(black_box(&stored)).map(|model| model.is_valid()))
    });
    group.sample_size(10).bench_function("train", |bencher| bencher.iter(train));
}

criterion_group!(benches, maximum_entropy, ranges, strings);
criterion_main!(benches);
