//! The order in which to run filters.

use crate::Selectivity;

#[derive(Clone, Copy, Debug)]
pub struct Filter {
    pub cost: f64,
    pub selectivity: Selectivity,
    /// A filter that can raise an error may rely on all that ran before it, so it overtakes none.
    pub can_fail: bool,
    /// Nothing crosses such a filter, as its effects would change.
    pub is_barrier: bool,
}

/// A new order must save this fraction of the work, so that noise does not change plans.
const MIN_SAVING: f64 = 0.1;

/// The positions of `filters` by cost for each row removed, or `None` if that saves little. Assumes independence.
pub fn cheaper_order(filters: &[Filter]) -> Option<Vec<usize>> {
    let rank = |position: usize| filters[position].cost / (1.0 - filters[position].selectivity.get()).max(1e-9);
    let mut order: Vec<usize> = Vec::with_capacity(filters.len());
    for (position, filter) in filters.iter().enumerate() {
        let can_overtake = |&&earlier: &&usize| {
            !filter.can_fail && !filter.is_barrier && !filters[earlier].is_barrier && rank(position) < rank(earlier)
        };
        let overtaken = order.iter().rev().take_while(can_overtake).count();
        order.insert(order.len() - overtaken, position);
    }
    let before = cost_per_row(filters.iter());
    (cost_per_row(order.iter().map(|&position| &filters[position])) < (1.0 - MIN_SAVING) * before).then_some(order)
}

pub fn cost_per_row<'a>(filters: impl DoubleEndedIterator<Item = &'a Filter>) -> f64 {
    filters.rev().fold(0.0, |later, filter| filter.cost + filter.selectivity.get() * later)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn safe(selectivity: f64) -> Filter {
        Filter { cost: 1.0, selectivity: Selectivity::new(selectivity), can_fail: false, is_barrier: false }
    }

    #[test]
    fn the_selective_filter_goes_first() {
        assert_eq!(cheaper_order(&[safe(0.99), safe(0.5), safe(0.01)]), Some(vec![2, 1, 0]));
        assert_eq!(cheaper_order(&[safe(0.5), safe(0.45)]), None);
    }

    #[test]
    fn a_filter_that_can_fail_stays_behind_its_guards() {
        let failing = Filter { can_fail: true, ..safe(0.001) };
        assert_eq!(cheaper_order(&[safe(0.99), failing]), None);
        assert_eq!(
            cheaper_order(&[safe(0.99), Filter { can_fail: true, ..safe(0.9) }, safe(0.1)]),
            Some(vec![2, 0, 1])
        );
    }

    #[test]
    fn nothing_crosses_a_barrier() {
        assert_eq!(cheaper_order(&[safe(0.99), Filter { is_barrier: true, ..safe(0.99) }, safe(0.01)]), None);
    }
}
