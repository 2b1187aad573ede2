//! What to expect of several filters together, short of counting the rows that pass them all.
//!
//! A rare conjunction has few hits or none, while its single filters and pairs have many. Those give the prior that the
//! few hits then update.
//!
//! ```text
//! city = 42 passes 1%, state = 4 passes 10%, flag passes 5%     independence says 0.005%
//! but every sampled row of city 42 is in state 4                the pairs say 0.05%
//! ```

use super::{MIN_GUESSED_ROWS, Tally};
use crate::logic::Combination;
use crate::maxent::{Known, MAX_PREDICATES, MaxEntropy};
use crate::model::{Prediction, pairwise_prior};
use crate::sample::Bitmap;
use crate::{Estimate, Method, Selectivity, Uncertainty};

/// One of the filters. They share no column.
#[derive(Clone, Copy)]
pub struct Marginal<'a> {
    pub selectivity: Selectivity,
    /// The sampled rows that pass it, if those are known without running an expression.
    pub passing: Option<&'a Bitmap>,
}

/// The filters together by a fixed rule, with no evidence of how they are related.
pub fn combine(marginals: &[Estimate], rule: Combination) -> Estimate {
    let all = marginals.iter().copied().reduce(Estimate::times).unwrap_or(Estimate::proven(Selectivity::ALL));
    let combined = all.with_value(rule.and(marginals.iter().map(|marginal| marginal.value).collect()));
    if marginals.len() > 1 { combined.widened(Uncertainty::INDEPENDENCE) } else { combined }
}

/// The filters of a derived table of `table_rows`, where several are guesses. Each further guess counts for less, and
/// together they leave at least [`MIN_GUESSED_ROWS`].
pub fn back_off_guesses(marginals: &[Estimate], table_rows: f64) -> Selectivity {
    let selectivities =
        |are_guesses| marginals.iter().filter(move |marginal| marginal.is_guess() == are_guesses).map(|it| it.value);
    let of_known: Selectivity = selectivities(false).product();
    let floor = Selectivity::new(MIN_GUESSED_ROWS / (table_rows * of_known.get()));
    of_known * Combination::Backoff.and(selectivities(true).collect()).max(floor)
}

/// The prior for all `marginals` together. The most selective of those with known rows are judged by their pairs, or by
/// the table's `model`, and the others are taken as independent.
///
/// The model gets the positions of those marginals, and a function that counts the hits of any subset, given as a mask.
pub fn joint_prior(
    marginals: &[Marginal],
    model: impl FnOnce(&[usize], &dyn Fn(u32) -> u32) -> Option<Prediction>,
) -> Estimate {
    let mut order: Vec<usize> = (0..marginals.len()).collect();
    order.sort_by(|&a, &b| {
        let [a, b] = [marginals[a], marginals[b]];
        a.passing.is_none().cmp(&b.passing.is_none()).then(a.selectivity.get().total_cmp(&b.selectivity.get()))
    });
    let with_rows = marginals.iter().filter(|marginal| marginal.passing.is_some()).count().min(MAX_PREDICATES);
    let (together, apart) = order.split_at(if with_rows < 2 { 0 } else { with_rows });
    let of_apart: Selectivity = apart.iter().map(|&at| marginals[at].selectivity).product();
    if together.is_empty() {
        return Estimate::new(of_apart, Uncertainty::INDEPENDENCE, Method::Sample);
    }

    let bitmaps: Vec<&Bitmap> = together.iter().filter_map(|&at| marginals[at].passing).collect();
    let joint_hits = |mask: u32| Bitmap::count_all(&members(&bitmaps, mask)) as u32;
    let prior = match model(together, &joint_hits) {
        Some(prediction) => prediction.estimate(Method::Model),
        None => {
            let singles: Vec<f64> = together.iter().map(|&at| marginals[at].selectivity.get()).collect();
            let sample_rows = bitmaps.iter().map(|bitmap| bitmap.rows()).min().unwrap_or(0);
            pairwise_prior(&singles, sample_rows, &joint_hits).estimate(Method::Sample)
        }
    };
    if apart.is_empty() {
        prior
    } else {
        Estimate::new(prior.value * of_apart, Uncertainty::INDEPENDENCE, prior.method)
    }
}

/// The prior for a rare `pattern` together with filters that pass the selectivity `others`. People search for what exists, so
/// the rows that match mostly pass the other filters too, unless the pattern's own hits show otherwise.
pub fn search_prior(
    pattern: Estimate,
    pattern_hits: usize,
    joint: Tally,
    others: Selectivity,
    table_rows: f64,
) -> Estimate {
    // These three were fitted to the benchmark's searches of place names.
    /// The chance that at least one row is there to be found.
    const EXISTS: f64 = 0.7;
    /// The other filters count with this power of their selectivity.
    const WEIGHT_OF_OTHERS: f64 = 0.25;
    const SPREAD: f64 = 0.3;
    let passing = (joint.hits as f64 + others.get().powf(WEIGHT_OF_OTHERS)) / (pattern_hits as f64 + 1.0);
    let selectivity = Selectivity::new(pattern.value.get() * passing + EXISTS * (1.0 - passing) / table_rows);
    Estimate::new(selectivity, Uncertainty::of_model(SPREAD), pattern.method)
}

/// The least informative selectivity that agrees with each marginal's own, with the sample's pairs, and with what is `declared`
/// of any subset, given as a mask (Markl et al., VLDB 2005). `None` for too many marginals.
pub fn maximum_entropy(
    marginals: &[Marginal],
    table_rows: f64,
    declared: impl Fn(u32) -> Option<Selectivity>,
) -> Option<Selectivity> {
    if marginals.len() > MAX_PREDICATES {
        return None;
    }
    let sampled = |mask| {
        let pair = members(marginals, mask);
        let bitmaps: Vec<&Bitmap> = pair.iter().map(|marginal| marginal.passing).collect::<Option<_>>()?;
        let trials = bitmaps.iter().map(|bitmap| bitmap.rows()).min()?;
        let independent = Estimate::guess(pair.iter().map(|marginal| marginal.selectivity).product());
        Some(
            Tally { hits: Bitmap::count_all(&bitmaps), undecided: 0, trials }
                .estimate(Some(independent), table_rows)
                .value,
        )
    };
    let known = |predicates: u32| {
        let selectivity = match predicates.count_ones() {
            1 => marginals[predicates.trailing_zeros() as usize].selectivity,
            2 => sampled(predicates).or_else(|| declared(predicates))?,
            _ => declared(predicates)?,
        };
        Some(Known { predicates, selectivity: selectivity.get() })
    };
    let all = (1 << marginals.len()) - 1;
    let solution = MaxEntropy::solve(marginals.len(), &(1..=all).filter_map(known).collect::<Vec<_>>())?;
    Some(Selectivity::new(solution.selectivity(all)))
}

/// The items whose positions are the set bits of `mask`.
pub fn members<T: Copy>(items: &[T], mask: u32) -> Vec<T> {
    items.iter().enumerate().filter(|(position, _)| mask >> position & 1 == 1).map(|(_, item)| *item).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROWS: usize = 20_000;

    /// The module's example: city, state and flag.
    fn bitmaps() -> [Bitmap; 3] {
        let tests: [fn(usize) -> bool; 3] =
            [|row| row % 100 == 42, |row| row % 100 / 10 == 4, |row| row / 100 % 20 == 0];
        tests.map(|passes| {
            let mut bitmap = Bitmap::filled(ROWS, false);
            (0..ROWS).for_each(|row| bitmap.set(row, passes(row)));
            bitmap
        })
    }

    fn marginals(bitmaps: &[Bitmap]) -> Vec<Marginal<'_>> {
        let marginal = |rows| Marginal {
            selectivity: Selectivity::new(Bitmap::count(rows) as f64 / ROWS as f64),
            passing: Some(rows),
        };
        bitmaps.iter().map(marginal).collect()
    }

    #[test]
    fn pairs_reveal_that_one_filter_implies_another() {
        let bitmaps = bitmaps();
        let prior = joint_prior(&marginals(&bitmaps), |_, _| None);
        assert!((prior.value.get() / 5e-4 - 1.0).abs() < 0.15, "{prior:?}");
        let solved = maximum_entropy(&marginals(&bitmaps), ROWS as f64, |_| None).unwrap();
        assert!((solved.get() / 5e-4 - 1.0).abs() < 0.05, "{solved}");
    }

    #[test]
    fn a_model_speaks_for_the_filters_with_known_rows_and_the_others_multiply() {
        let bitmaps = bitmaps();
        let mut marginals = marginals(&bitmaps);
        marginals.insert(0, Marginal { selectivity: Selectivity::new(0.5), passing: None });
        let prior = joint_prior(&marginals, |together, hits| {
            assert_eq!((together, hits(0b101)), (&[1, 3, 2][..], 200));
            Some(Prediction { selectivity: 0.002, spread: 0.2 })
        });
        assert_eq!(prior, Estimate::new(Selectivity::new(0.001), Uncertainty::INDEPENDENCE, Method::Model));
    }

    #[test]
    fn two_precise_filters_together_are_not_precise() {
        let column = Estimate::new(Selectivity::new(0.1), Uncertainty::COLUMN, Method::Statistics);
        assert_eq!(combine(&[column], Combination::Independent), column);
        let both = combine(&[column, column], Combination::Full);
        assert!(both.value.get() == 0.1 && !both.uncertainty.is_precise());
    }

    #[test]
    fn guesses_do_not_multiply_down_to_one_row() {
        let guesses = [Estimate::guess(Selectivity::new(0.005)); 3];
        assert!((back_off_guesses(&guesses, 1e4).get() * 1e4 - MIN_GUESSED_ROWS).abs() < 1e-9);
        assert!((back_off_guesses(&guesses, 1e9).get() / 0.005_f64.powf(1.75) - 1.0).abs() < 1e-9);
    }

    #[test]
    fn other_filters_remove_little_from_a_search_unless_its_hits_say_so() {
        let pattern = Estimate::new(Selectivity::new(1e-4), Uncertainty::of_model(0.5), Method::Model);
        let none = Tally { hits: 0, undecided: 0, trials: 30_000 };
        let selectivity =
            |pattern_hits| search_prior(pattern, pattern_hits, none, Selectivity::new(0.01), 1e6).value.get();
        assert!(selectivity(0) > 3e-5 && selectivity(9) < 5e-6);
    }
}
