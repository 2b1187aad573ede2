//! Adds up the rows that pass some filters today: the old ones that are still there, and the new ones.

use crate::scan::Tally;
use crate::{Estimate, RowEstimate, Selectivity, Uncertainty};

/// Some hits of the stored sample, looked up where they lay.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Survival {
    /// The fraction of the hits whose pages may have been written to. Only those are checked.
    pub suspect_fraction: f64,
    pub checked: usize,
    /// Neither updated nor deleted.
    pub unchanged: usize,
}

impl Survival {
    /// A few checks show that the rows are all there. If they are not, more measure how many are.
    pub fn is_enough(self) -> bool {
        if self.has_losses() {
            self.checked >= 48 && self.unchanged >= 16 || self.checked >= 128
        } else {
            self.checked >= 12
        }
    }

    pub fn has_losses(self) -> bool {
        self.unchanged < self.checked
    }

    /// The fraction of the hits that is still as it was, going by the checks alone.
    pub fn unchanged_fraction(self) -> f64 {
        if self.has_losses() {
            1.0 - self.suspect_fraction * (1.0 - self.unchanged as f64 / self.checked as f64)
        } else {
            1.0
        }
    }

    /// The fraction that is left of the `rows` that the hits stand for.
    pub fn fraction(self, rows: f64) -> Estimate {
        if !self.has_losses() {
            return Estimate::proven(Selectivity::ALL);
        }
        let (checked, unchanged) = (self.checked as f64, self.unchanged as f64);
        let unchecked = (self.suspect_fraction * rows - checked).max(0.0);
        // Changes mostly take all rows of a kind, so where no row is left, far less than one in as many more is expected.
        let rate = unchanged.max(0.1) / checked;
        let of_suspects = (unchanged + rate * unchecked) / (checked + unchecked);
        let fraction = Selectivity::new(1.0 - self.suspect_fraction * (1.0 - of_suspects));
        let of_rate = Uncertainty::of_hits(unchanged.max(0.3) / (1.0 - rate));
        Estimate::proven(fraction).widened(of_rate.diluted(rate * unchecked / (fraction.get() * rows).max(1.0)))
    }
}

/// What the sample of one stratum of new rows shows of the filters.
#[derive(Clone, Copy, Debug)]
pub struct NewCount {
    pub tally: Tally,
    /// The fraction that would pass if the filters were independent among the new rows, as far as each has hits there.
    pub independent_selectivity: Selectivity,
    pub most_hits_on_a_page: usize,
    /// The stratum's rows, and the relative standard error of that figure.
    pub rows: f64,
    pub error: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct CurrentRows {
    pub rows: RowEstimate,
    pub old_rows: f64,
    pub new_rows: f64,
    pub gone_rows: f64,
}

impl NewCount {
    /// The rows that pass. The `old_selectivity` of the older rows that did is no more than a guess of that.
    pub fn passing(self, old_selectivity: Selectivity) -> f64 {
        self.tally
            .estimate(Some(Estimate::guess(old_selectivity.max(self.independent_selectivity))), self.rows)
            .value
            .get()
            * self.rows
    }

    fn variance(self, passing: f64) -> f64 {
        /// Rows of one page are alike, so they say less than as many from anywhere would.
        const DESIGN_EFFECT: f64 = 1.5;
        let rate = (self.tally.trials as f64 / self.rows).min(1.0);
        let failing_fraction = 1.0 - self.tally.hits as f64 / self.tally.trials.max(1) as f64;
        let scattered = DESIGN_EFFECT * (self.tally.hits as f64 * failing_fraction + 0.25);
        // Where the hits lie on a page or two, the sample could as well have had one such page more or less.
        let bunched = 0.5 * (self.most_hits_on_a_page as f64).powi(2);
        scattered.max(bunched) * (1.0 - rate) / (rate * rate) + (self.error * passing).powi(2)
    }
}

impl CurrentRows {
    /// `then` is the fraction that passed of the `table_rows` that the stored sample stands for.
    pub fn new(then: Estimate, table_rows: f64, survival: Survival, new: &[NewCount]) -> Self {
        let rows_then = then.of_rows(table_rows);
        let old = rows_then.times(survival.fraction(rows_then.value));
        let (mut new_rows, mut variance) = (0.0, 0.0);
        for count in new {
            let passing = count.passing(then.value);
            (new_rows, variance) = (new_rows + passing, variance + count.variance(passing));
        }
        let total = (old.value + new_rows).max(f64::MIN_POSITIVE);
        let of_new = Uncertainty::log_normal((variance.sqrt() / total.max(1.0)).ln_1p());
        let rows = Estimate::new(total, old.uncertainty.diluted(old.value / total).and(of_new), then.method);
        Self { rows, old_rows: old.value, new_rows, gone_rows: rows_then.value - old.value }
    }

    /// The fraction that has come or gone, of the rows that pass or passed.
    pub fn changed_fraction(self) -> f64 {
        (self.new_rows + self.gone_rows) / (self.rows.value + self.gone_rows).max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Method;

    fn current(fraction: f64, survival: Survival, new_hits: usize) -> CurrentRows {
        let then = Estimate::new(Selectivity::new(fraction), Uncertainty::log_normal(0.03), Method::Sample);
        let (tally, independent_selectivity) =
            (Tally { hits: new_hits, undecided: 0, trials: 2000 }, Selectivity::new(0.0));
        let new = NewCount { tally, independent_selectivity, most_hits_on_a_page: 1, rows: 4e4, error: 0.01 };
        CurrentRows::new(then, 4e5, survival, &[new])
    }

    #[test]
    fn old_rows_that_are_left_and_new_ones_add_up() {
        let found = current(0.02, Survival { suspect_fraction: 1.0, checked: 48, unchanged: 36 }, 50);
        assert!((found.rows.value / 7000.0 - 1.0).abs() < 0.01 && found.rows.uncertainty.is_precise());
        assert!((found.changed_fraction() - 1.0 / 3.0).abs() < 0.01);
    }

    #[test]
    fn a_value_that_only_new_rows_have_is_counted_by_them() {
        let found = current(1e-9, Survival::default(), 1200);
        assert!((found.rows.value / 24_000.0 - 1.0).abs() < 0.01 && found.rows.uncertainty.factor() < 1.1);
    }

    #[test]
    fn where_all_checked_rows_are_gone_few_are_expected_and_that_is_vague() {
        let found = current(0.02, Survival { suspect_fraction: 1.0, checked: 128, unchanged: 0 }, 0);
        assert!(found.rows.value < 40.0 && !found.rows.uncertainty.is_precise());
    }

    #[test]
    fn no_new_hit_leaves_room_for_a_few_new_rows() {
        let found = current(1e-9, Survival::default(), 0);
        assert!(found.rows.value < 1.0 && !found.rows.uncertainty.is_precise());
    }

    #[test]
    fn checks_go_on_only_while_rows_are_missing() {
        let is_enough = |checked, unchanged| Survival { suspect_fraction: 1.0, checked, unchanged }.is_enough();
        assert!(is_enough(12, 12) && is_enough(48, 30) && is_enough(128, 0));
        assert!(!is_enough(11, 11) && !is_enough(12, 11) && !is_enough(100, 3));
    }
}
