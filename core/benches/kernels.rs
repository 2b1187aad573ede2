//! The vectorised range test on dictionary codes, beside the same test one row at a time.

use criterion::{Criterion, criterion_group, criterion_main};
use rowcast_core::sample::Codes;
use std::hint::black_box;

fn range_test(criterion: &mut Criterion) {
    let mut random = fastrand::Rng::with_seed(1);
    for (width, distinct) in [("8-bit", 200), ("16-bit", 20_000)] {
        let codes = Codes::new(&(0..30_000).map(|_| random.u32(..distinct)).collect::<Vec<_>>());
        let range = distinct / 4..distinct / 2;
        let ranges = std::slice::from_ref(&range);
        let mut group = criterion.benchmark_group(format!("range test on 30,000 {width} codes"));
        group.bench_function("vector", |bencher| bencher.iter(|| codes.matching(black_box(ranges))));
        group.bench_function("scalar", |bencher| bencher.iter(|| codes.matching_scalar(black_box(ranges))));
        group.finish();
    }
}

criterion_group!(benches, range_test);
criterion_main!(benches);
