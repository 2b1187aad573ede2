//! The histogram against counting points one by one.

use super::*;
use fastrand::Rng;

const POINTS: usize = 20_000;

struct Cloud {
    /// Each coordinate is the point's rank on that axis, as a fraction.
    points: Vec<Vec<f64>>,
    random: Rng,
}

impl Cloud {
    fn new(draw: impl Fn(&mut Rng) -> Vec<f64>) -> Self {
        let mut random = Rng::with_seed(11);
        let mut points: Vec<Vec<f64>> = (0..POINTS).map(|_| draw(&mut random)).collect();
        for axis in 0..points[0].len() {
            points.sort_by(|a, b| a[axis].total_cmp(&b[axis]));
            points.iter_mut().enumerate().for_each(|(rank, point)| point[axis] = rank as f64 / POINTS as f64);
        }
        Self { points, random }
    }

    fn diagonal(axes: usize) -> Self {
        Self::new(|random| {
            let along = random.f64();
            (0..axes).map(|_| along + 0.04 * random.f64()).collect()
        })
    }

    fn clusters() -> Self {
        Self::new(|random| {
            let cluster = f64::from(random.u8(..12));
            vec![cluster + random.f64(), cluster * 5.0 % 12.0 + random.f64()]
        })
    }

    /// A box near one of the points, with its true fraction.
    fn query(&mut self, width: f64) -> (Region, f64) {
        let centre = self.points[self.random.usize(..POINTS)].clone();
        let mut around = |centre: f64| {
            let width = width * (0.5 + self.random.f64());
            let low = centre - width * self.random.f64();
            (low, low + width)
        };
        let ranges: Vec<(f64, f64)> = centre.into_iter().map(&mut around).collect();
        let is_inside = |point: &&Vec<f64>| point.iter().zip(&ranges).all(|(x, range)| (range.0..=range.1).contains(x));
        (Region::new(&ranges).unwrap(), self.points.iter().filter(is_inside).count() as f64 / POINTS as f64)
    }

    fn teach(&mut self, histogram: &mut Histogram, queries: usize, width: f64) {
        for _ in 0..queries {
            let (region, fraction) = self.query(width);
            histogram.learn(region, fraction, 1.0 / POINTS as f64, 0.0);
            assert_well_formed(&histogram.tree());
        }
    }

    /// The median and the 90th percentile of the q-errors of new queries.
    fn errors(&mut self, estimate: impl Fn(Region) -> f64, width: f64) -> [f64; 2] {
        let error = |(region, fraction): (Region, f64)| (estimate(region) / fraction).ln().abs().exp();
        let mut errors: Vec<f64> = (0..200).map(|_| self.query(width)).map(error).collect();
        errors.sort_by(f64::total_cmp);
        [errors[100], errors[180]]
    }
}

fn assert_well_formed(tree: &Tree) {
    assert!(tree.0.len() <= MAX_BUCKETS && tree.0[0].region == Region::ALL);
    for (at, bucket) in tree.0.iter().enumerate().skip(1) {
        assert!(bucket.fraction >= 0.0 && tree.0[bucket.parent as usize].region.contains(bucket.region));
        let mut ancestors = std::iter::successors(Some(at), |&at| Some(tree.0[at].parent as usize));
        assert!(ancestors.nth(MAX_BUCKETS) == Some(0));
        let mut siblings = tree.0[1..at].iter().filter(|other| other.parent == bucket.parent);
        assert!(siblings.all(|other| other.region.within(bucket.region).volume() == 0.0));
    }
}

#[test]
fn boxes_that_never_ran_come_out_far_better_than_by_independence() {
    for (mut cloud, width) in [(Cloud::diagonal(2), 0.06), (Cloud::clusters(), 0.08), (Cloud::diagonal(3), 0.15)] {
        let mut histogram = Histogram::default();
        cloud.teach(&mut histogram, 200, width);
        let with_feedback = cloud.errors(|region| histogram.fraction(region).unwrap_or(region.volume()), width);
        let independent = cloud.errors(Region::volume, width);
        assert!(
            with_feedback[0] < 1.5 && with_feedback[1] < 3.0 && independent[0] > 4.0,
            "{with_feedback:?} against {independent:?}"
        );
    }
}

#[test]
fn independent_columns_stay_right() {
    let (mut cloud, mut histogram) = (Cloud::new(|random| vec![random.f64(), random.f64()]), Histogram::default());
    cloud.teach(&mut histogram, 200, 0.2);
    assert!(cloud.errors(|region| histogram.fraction(region).unwrap_or(region.volume()), 0.1)[1] < 1.25);
}

#[test]
fn nested_counts_are_all_met_and_say_nothing_of_other_places() {
    let square = |low, high| Region::new(&[(low, high); 2]).unwrap();
    let (counts, mut histogram) = ([(square(0.0, 0.4), 0.3), (square(0.1, 0.2), 0.2)], Histogram::default());
    counts.into_iter().for_each(|(region, fraction)| histogram.learn(region, fraction, 1e-6, 0.0));
    assert!(
        counts.iter().all(|&(region, fraction)| (histogram.fraction(region).unwrap() / fraction - 1.0).abs() < 0.05)
    );
    assert_eq!(histogram.fraction(square(0.6, 0.7)), None);
}

#[test]
fn it_follows_a_table_whose_rows_have_moved() {
    let mut histogram = Histogram::default();
    Cloud::diagonal(2).teach(&mut histogram, 200, 0.08);
    let mut moved = Cloud::clusters();
    moved.teach(&mut histogram, 300, 0.08);
    assert!(moved.errors(|region| histogram.fraction(region).unwrap_or(region.volume()), 0.08)[0] < 1.35);
}
