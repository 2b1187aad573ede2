//! What the stored sample says of a conjunction through its parts, which have hits even where the whole has none.
//!
//! The maximum-entropy estimate from singles and pairs is corrected by how far it misses the conjunctions that leave
//! one filter out. Assumes that the whole deviates from it as those do.

use super::{Prediction, SMALLEST_SELECTIVITY, bounded};
use crate::maxent::{Known, MaxEntropy};

/// Beyond this, the least selective filters count as one, which bounds the work.
const MAX_PARTS: usize = 6;
/// Masks have no room for more.
const MAX_FILTERS: usize = u32::BITS as usize;

/// Imaginary hits that agree with an expectation, and so draw a small count towards it.
const SMOOTHING_HITS: f64 = 0.8;
/// Users mostly look for what exists, so an estimate of next to nothing more often shows a correlation that the sample
/// missed. Of its shortfall from `rare_hits`, only this power is believed. These figures are fitted to real tables.
const RARE_EXPONENT: f64 = 0.42;
const WITH_PAIRS: Doubt = Doubt { rare_hits: 0.5, spread: 0.7 };
/// The only pair of two filters is the whole conjunction, so their prior rests on independence.
const WITHOUT_PAIRS: Doubt = Doubt { rare_hits: 1.5, spread: 1.2 };

pub(super) const EVIDENCE_FEATURES: usize = 17;

/// The prior for a conjunction where there is no model.
///
/// `joint_hits` counts the sample's rows that pass every filter in a mask, where bit `i` stands for
/// `selectivities[i]`. It is never asked for all filters together, so that their hits can update the prior.
pub fn pairwise_prior(selectivities: &[f64], sample_rows: usize, joint_hits: &dyn Fn(u32) -> u32) -> Prediction {
    Evidence::gather(selectivities, sample_rows, joint_hits).prior()
}

struct Doubt {
    rare_hits: f64,
    spread: f64,
}

/// One filter, or several that count as one.
#[derive(Clone, Copy)]
struct Part {
    filters: u32,
    selectivity: f64,
}

/// The least and the greatest of some logarithms, and their sum.
#[derive(Clone, Copy, Default)]
struct Extent {
    least: f64,
    greatest: f64,
    sum: f64,
    count: f64,
}

impl Extent {
    fn add(&mut self, value: f64) {
        let (least, greatest) = if self.count == 0.0 { (value, value) } else { (self.least, self.greatest) };
        *self = Extent {
            least: least.min(value),
            greatest: greatest.max(value),
            sum: self.sum + value,
            count: self.count + 1.0,
        };
    }

    fn mean(self) -> f64 {
        self.sum / self.count.max(1.0)
    }
}

pub(super) struct Evidence {
    sample_rows: f64,
    /// Most selective first.
    parts: Vec<Part>,
    maximum_entropy: f64,
    /// The range of the pairs' hits over what independence expects.
    pair_lifts: Extent,
    /// With each part left out in turn, the hits over what maximum entropy expects.
    remainder_lifts: Extent,
    remainder_hits: Extent,
}

impl Evidence {
    pub fn gather(selectivities: &[f64], sample_rows: usize, joint_hits: &dyn Fn(u32) -> u32) -> Evidence {
        let sample_rows = sample_rows.max(1) as f64;
        let parts = parts(selectivities, sample_rows, joint_hits);
        let everything = (1_u32 << parts.len()) - 1;
        // Indexed by a mask of parts; three parts' remainders are their pairs.
        let mut counted = [None; 1 << MAX_PARTS];
        let mut hits = |chosen: u32| {
            *counted[chosen as usize].get_or_insert_with(|| {
                let members = parts.iter().enumerate().filter(|(place, _)| chosen >> place & 1 == 1);
                f64::from(joint_hits(members.fold(0, |filters, (_, part)| filters | part.filters)))
            })
        };

        let mut known = Vec::with_capacity(MAX_PARTS * (MAX_PARTS + 1) / 2);
        let mut pair_lifts = Extent::default();
        for (place, part) in parts.iter().enumerate() {
            known.push(Known { predicates: 1 << place, selectivity: part.selectivity });
            for (other_place, other) in parts[..place].iter().enumerate().filter(|_| parts.len() > 2) {
                let pair = 1 << place | 1 << other_place;
                let independent = part.selectivity * other.selectivity;
                let lift = smoothed_lift(hits(pair), independent * sample_rows);
                known.push(Known { predicates: pair, selectivity: independent * lift });
                pair_lifts.add(lift.ln());
            }
        }
        let solution =
            MaxEntropy::solve_roughly(parts.len(), &known).expect("there are no more parts than the solver takes");

        let (mut remainder_lifts, mut remainder_hits) = (Extent::default(), Extent::default());
        for remainder in (0..parts.len()).filter(|_| parts.len() > 2).map(|place| everything ^ 1 << place) {
            let found = hits(remainder);
            remainder_lifts.add(smoothed_lift(found, solution.selectivity(remainder) * sample_rows).ln());
            remainder_hits.add(found.ln_1p());
        }
        let maximum_entropy = bounded(solution.selectivity(everything));
        Evidence { sample_rows, parts, maximum_entropy, pair_lifts, remainder_lifts, remainder_hits }
    }

    pub fn prior(&self) -> Prediction {
        let corrected = self.maximum_entropy * self.remainder_lifts.mean().exp() * self.sample_rows;
        let Doubt { rare_hits, spread } = if self.parts.len() > 2 { WITH_PAIRS } else { WITHOUT_PAIRS };
        let expected =
            if corrected < rare_hits { rare_hits * (corrected / rare_hits).powf(RARE_EXPONENT) } else { corrected };
        Prediction { selectivity: (expected / self.sample_rows).min(self.smallest()), spread }
    }

    pub fn smallest(&self) -> f64 {
        self.parts.first().map_or(1.0, |part| part.selectivity)
    }

    /// The other estimates are given as ratios to the prior, since trees cannot subtract.
    pub fn features(&self) -> [f32; EVIDENCE_FEATURES] {
        let prior = self.prior().selectivity.ln();
        let logarithms = || self.parts.iter().map(|part| part.selectivity.ln());
        let in_hits = self.sample_rows.ln();
        [
            self.parts.len() as f64,
            prior + in_hits,
            self.maximum_entropy.ln() - prior,
            logarithms().sum::<f64>() - prior,
            logarithms().rev().fold(0.0, |backoff, logarithm| logarithm + backoff / 2.0) - prior,
            self.smallest().ln() - prior,
            self.smallest().ln() + in_hits,
            logarithms().nth(1).unwrap_or(0.0),
            self.pair_lifts.least,
            self.pair_lifts.greatest,
            self.pair_lifts.sum,
            self.remainder_lifts.least,
            self.remainder_lifts.greatest,
            self.remainder_lifts.mean(),
            self.remainder_hits.least,
            self.remainder_hits.mean(),
            self.remainder_hits.least - in_hits - prior,
        ]
        .map(|feature| feature as f32)
    }
}

fn parts(selectivities: &[f64], sample_rows: f64, joint_hits: &dyn Fn(u32) -> u32) -> Vec<Part> {
    let filters = selectivities.iter().take(MAX_FILTERS).enumerate();
    let mut parts: Vec<Part> =
        filters.map(|(place, &selectivity)| Part { filters: 1 << place, selectivity: bounded(selectivity) }).collect();
    let most_selective_first = |left: &Part, right: &Part| left.selectivity.total_cmp(&right.selectivity);
    parts.sort_by(most_selective_first);
    if parts.len() > MAX_PARTS {
        let rest = parts.split_off(MAX_PARTS - 1);
        let filters = rest.iter().fold(0, |filters, part| filters | part.filters);
        let independent: f64 = rest.iter().map(|part| part.selectivity).product();
        let lift = smoothed_lift(f64::from(joint_hits(filters)), independent * sample_rows);
        parts.push(Part { filters, selectivity: bounded(independent * lift).min(rest[0].selectivity) });
        parts.sort_by(most_selective_first);
    }
    parts
}

/// Hits over expected hits, drawn towards 1.
fn smoothed_lift(hits: f64, expected_hits: f64) -> f64 {
    // Even one hit is strong evidence against expecting next to none.
    let smoothing =
        SMOOTHING_HITS * if hits > expected_hits { expected_hits.clamp(SMALLEST_SELECTIVITY, 1.0) } else { 1.0 };
    (hits + smoothing) / (expected_hits + smoothing)
}
