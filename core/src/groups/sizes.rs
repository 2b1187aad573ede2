//! The sizes of groups, from how many rows of each were sampled.
//!
//! A group's sampled rows are binomial in its size. The distribution of sizes starts as a gamma distribution with the mean and
//! variance that the counts imply, and expectation-maximisation then fits it to them. It is weak where groups seldom have two
//! sampled rows: then only that mean and variance are known, unless an index tells the sizes of some.
//!
//! ```text
//! a fifth of the rows are sampled; 40 keys were seen about 190 times, and 9,000 once to six times
//! so 40 groups have about 950 rows, and 10,000 about 11, of which a tenth were not seen
//! ```

use super::normal;

/// A group with more sampled rows has its size to within 15%, and needs no fit.
const MAX_FITTED_COUNT: usize = 48;
const FITTING_ROUNDS: usize = 40;
/// Up to this size each is tried, and from there on each is larger than the last by this part of it.
const SIZE_STEPS: f64 = 8.0;

#[derive(Clone, Debug)]
pub struct SimulatedGroup {
    /// The group's rows, at least 1.
    pub rows: f64,
    /// The groups that it stands for.
    pub weight: f64,
    /// The group's sampled rows.
    pub sampled: Vec<u32>,
}

/// What a sample shows of some groups.
pub struct SampledGroups {
    /// The sampled rows of each group that has any, from the group that looks largest.
    pub seen: Vec<Vec<u32>>,
    /// The fraction of all rows that were sampled.
    pub coverage: f64,
    /// The estimate of the number of groups, seen or not.
    pub groups: f64,
    /// The true sizes of some of those that were seen, if an index has told them.
    pub known_sizes: Vec<f64>,
}

/// About `wanted` groups that stand for all.
pub fn simulate(
    SampledGroups { seen, coverage, groups, known_sizes }: SampledGroups,
    wanted: usize,
) -> Vec<SimulatedGroup> {
    let mut random = fastrand::Rng::with_seed(0);

    let fit = (coverage < 1.0).then(|| Fit::new(&seen, coverage, groups, &known_sizes));
    // A filter on an aggregate mostly looks for the largest groups, so the stretches that one stands for start at a single group.
    let count = if fit.is_some() && !seen.is_empty() { wanted } else { wanted.min(seen.len()) };
    let surplus = seen.len() as f64 - count as f64;
    let edge =
        |pick: usize| pick as f64 + surplus * (pick as f64 / count as f64).powi(if surplus > 0.0 { 3 } else { 1 });
    let picked = (0..count).map(|pick| (edge(pick).midpoint(edge(pick + 1)) as usize, edge(pick + 1) - edge(pick)));
    let group = |(at, weight): (usize, f64)| {
        let count = seen[at].len();
        let rows = fit.as_ref().map_or(count as f64, |fit| fit.draw_size(count, &mut random));
        SimulatedGroup { rows, weight: weight / chance_of_being_seen(rows, coverage), sampled: seen[at].clone() }
    };
    picked.map(group).collect()
}

/// Simulates `groups` that no sample can tell apart. The rows are taken to fall into them at random, with as much skew again.
pub fn without_identity(rows: f64, groups: f64, wanted: usize) -> Vec<SimulatedGroup> {
    const SKEW: f64 = 0.5;
    let (mut random, count) = (fastrand::Rng::with_seed(0), wanted.min(groups.ceil() as usize).max(1));
    let surplus = (rows / groups - 1.0).max(0.0);
    let spread = if count > 1 { (SKEW * SKEW + 1.0 / surplus.max(0.25)).ln_1p().sqrt() } else { 0.0 };
    let group = |_| {
        let extra = surplus * (spread * normal(&mut random) - spread * spread / 2.0).exp();
        SimulatedGroup {
            rows: (1.0 + extra + random.f64()).floor(),
            weight: groups / count as f64,
            sampled: Vec::new(),
        }
    };
    (0..count).map(group).collect()
}

fn chance_of_being_seen(size: f64, coverage: f64) -> f64 {
    1.0 - (1.0 - coverage.min(1.0)).powf(size)
}

struct Fit {
    coverage: f64,
    sizes: Vec<f64>,
    /// The chance of each count from 1 together with each size, among the groups that were seen.
    joint: Vec<Vec<f64>>,
}

impl Fit {
    fn new(seen: &[Vec<u32>], coverage: f64, groups: f64, known_sizes: &[f64]) -> Self {
        let mut frequencies = vec![0.0; seen.iter().map(Vec::len).max().unwrap_or(1).min(MAX_FITTED_COUNT)];
        for rows in seen.iter().filter(|rows| rows.len() <= MAX_FITTED_COUNT) {
            frequencies[rows.len() - 1] += 1.0;
        }
        let largest = 2.0 * (frequencies.len() as f64 + 2.0) / coverage;
        let next = |size: &f64| Some(size + step_after(*size)).filter(|&next| next <= largest);
        let sizes: Vec<f64> = std::iter::successors(Some(1.0), next).collect();
        let likelihoods = likelihoods(&sizes, frequencies.len(), coverage);

        let unfitted = seen.len() as f64 - frequencies.iter().sum::<f64>();
        let mut fractions = first_fractions(&sizes, &frequencies, coverage, groups - unfitted);
        add_known_sizes(&mut fractions, &sizes, known_sizes);
        let with_selectivities = |of_count: &[f64], fractions: &[f64]| -> Vec<f64> {
            of_count.iter().zip(fractions).map(|(likelihood, fraction)| likelihood * fraction).collect()
        };
        for _ in 0..FITTING_ROUNDS {
            let mut next = vec![0.0; sizes.len()];
            for (of_count, frequency) in likelihoods.iter().zip(&frequencies).filter(|(_, groups)| **groups > 0.0) {
                let joint = with_selectivities(of_count, &fractions);
                let scale = frequency / joint.iter().sum::<f64>().max(f64::MIN_POSITIVE);
                next.iter_mut().zip(joint).for_each(|(fraction, chance)| *fraction += scale * chance);
            }
            fractions = next;
        }
        Self {
            coverage,
            sizes,
            joint: likelihoods.iter().map(|of_count| with_selectivities(of_count, &fractions)).collect(),
        }
    }

    fn draw_size(&self, count: usize, random: &mut fastrand::Rng) -> f64 {
        let Some(joint) = self.joint.get(count - 1) else { return (count as f64 / self.coverage).round() };
        let mut left = random.f64() * joint.iter().sum::<f64>();
        let is_reached = |&at: &usize| {
            left -= joint[at];
            left < 0.0
        };
        let size = (0..joint.len()).find(is_reached).map_or(count as f64 / self.coverage, |at| self.sizes[at]);
        let step = step_after(size);
        (size + (step - 1.0) * (random.f64() - 0.5)).round().max(count as f64)
    }
}

/// The chance of each count from 1 for each size, given that the group was seen at all.
fn likelihoods(sizes: &[f64], counts: usize, coverage: f64) -> Vec<Vec<f64>> {
    let of_size = |count: f64, size: f64| match size >= count {
        true => {
            let of_one_choice = count * coverage.ln() + (size - count) * (-coverage).ln_1p();
            (statrs::function::factorial::ln_binomial(size as u64, count as u64) + of_one_choice).exp()
                / chance_of_being_seen(size, coverage)
        }
        false => 0.0,
    };
    (1..=counts).map(|count| sizes.iter().map(|&size| of_size(count as f64, size)).collect()).collect()
}

/// The fraction of each size among the groups that were seen, by the mean and the variance of the ordinary groups.
fn first_fractions(sizes: &[f64], frequencies: &[f64], coverage: f64, groups: f64) -> Vec<f64> {
    /// Every size gets this much, so that the fit can find groups that the gamma distribution all but rules out.
    const TRACE: f64 = 1e-6;
    const THIN_COUNT: f64 = 1.0;
    let sum = |most: f64, of: &dyn Fn(f64) -> f64| {
        let counts = (1..).map(f64::from).zip(frequencies).filter(|(count, _)| *count <= most);
        counts.map(|(count, frequency)| frequency * of(count)).sum::<f64>()
    };
    let most_ordinary = 4.0 + 4.0 * sum(f64::INFINITY, &|count| count) / groups.max(1.0);
    let outliers = sum(f64::INFINITY, &|_| 1.0) - sum(most_ordinary, &|_| 1.0);
    let ordinary = (groups - outliers).max(sum(most_ordinary, &|_| 1.0)).max(1.0);
    let mean = (sum(most_ordinary, &|count| count) / coverage / ordinary).max(1.0);
    let pairs = sum(most_ordinary, &|count| count * (count - 1.0)) / (coverage * coverage * ordinary);

    // Each size takes what a continuous distribution has within half a row of it, so that starts at one half.
    let centre = mean - 0.5;
    // The number of groups of a thin sample rests on their being equally large, so it cannot show that they are.
    let min_variance = if coverage * mean < THIN_COUNT { mean - 1.0 } else { 0.02 * (mean - 1.0) * mean };
    let variance = (pairs + mean - mean * mean).max(min_variance).max(1e-3);
    let below = |size: f64| statrs::function::gamma::gamma_lr(centre * centre / variance, centre / variance * size);
    let mut passed = 0.0;
    let fraction = |&size: &f64| {
        let step = step_after(size);
        let before = std::mem::replace(&mut passed, below(size + step / 2.0 - 0.5));
        (passed - before).max(0.0) * chance_of_being_seen(size, coverage) + TRACE * coverage
    };
    sizes.iter().map(fraction).collect()
}

/// Beside them, the `fractions` so far count as a few groups.
fn add_known_sizes(fractions: &mut [f64], sizes: &[f64], known_sizes: &[f64]) {
    const WORTH_OF_MOMENTS: f64 = 4.0;
    let total: f64 = fractions.iter().sum();
    fractions.iter_mut().for_each(|fraction| *fraction *= WORTH_OF_MOMENTS / total);
    for &known in known_sizes {
        let nearest = sizes.partition_point(|&size| size + (size / SIZE_STEPS).floor() / 2.0 < known);
        fractions.get_mut(nearest).into_iter().for_each(|fraction| *fraction += 1.0);
    }
}

/// The distance from one of the sizes that are fitted to the next.
fn step_after(size: f64) -> f64 {
    (size / SIZE_STEPS).floor().max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The estimated number of groups with more than `least` rows, over the true one.
    fn ratio(sizes: &[usize], coverage: f64, least: usize) -> f64 {
        let mut random = fastrand::Rng::with_seed(1);
        let sample = |&size: &usize| vec![0; (0..size).filter(|_| random.f64() < coverage).count()];
        let mut seen: Vec<_> = sizes.iter().map(sample).filter(|rows| !rows.is_empty()).collect();
        seen.sort_by_key(|rows| std::cmp::Reverse(rows.len()));
        let groups =
            simulate(SampledGroups { seen, coverage, groups: sizes.len() as f64, known_sizes: Vec::new() }, 4096);
        let estimate: f64 = groups.iter().filter(|group| group.rows > least as f64).map(|group| group.weight).sum();
        estimate / sizes.iter().filter(|&&size| size > least).count() as f64
    }

    #[test]
    fn finds_the_tail_of_each_distribution_from_a_thin_sample() {
        let even: Vec<usize> = (0..300_000).map(|group| 1 + group % 7).collect();
        let few_huge: Vec<usize> = (0..10_000).map(|group| if group < 40 { 900 } else { 11 }).collect();
        let zipf: Vec<usize> = (1..200_000).map(|rank| 1 + 100_000 / rank).collect();
        let duplicates: Vec<usize> = (0..500_000).map(|group| 1 + usize::from(group % 20 == 0)).collect();
        for (name, sizes, coverage, least) in [
            ("even", &even, 0.025, 0),
            ("even", &even, 0.025, 4),
            ("few huge", &few_huge, 0.2, 500),
            ("few huge", &few_huge, 0.02, 100),
            ("zipf", &zipf, 0.02, 10),
            ("zipf", &zipf, 0.02, 1000),
            ("duplicates", &duplicates, 0.06, 1),
        ] {
            let ratio = ratio(sizes, coverage, least);
            assert!((0.5..2.0).contains(&ratio), "{name}, over {least}: {ratio}");
        }
    }

    #[test]
    fn a_whole_sample_gives_the_sizes_as_they_are() {
        assert_eq!(ratio(&[1, 5, 5, 9, 200], 1.0, 5), 1.0);
    }

    #[test]
    fn groups_without_identity_hold_all_rows() {
        for (rows, groups) in [(1e6, 1.0), (1e6, 1e3), (1e6, 4e5), (1e6, 1e6)] {
            let total: f64 = without_identity(rows, groups, 1024).iter().map(|group| group.rows * group.weight).sum();
            assert!((total / rows - 1.0).abs() < 0.1, "{groups}: {total}");
        }
    }
}
