//! What to expect of several groups together, short of counting them all in the sample.

use super::group::Group;
use super::matches::locate_constants;
use super::{Estimate, LEAST_GUESSED_ROWS, Sample, Scan};
use crate::api::settings;
use crate::planner::reasoning::Method;
use rowcast_core::Selectivity;
use rowcast_core::blend::Prior;
use rowcast_core::logic::Combination;
use rowcast_core::maxent::{Known, MAX_PREDICATES, MaxEntropy};
use rowcast_core::model::{ColumnFilter, Prediction, pairwise_prior};
use rowcast_core::sample::Bitmap;

impl Scan {
    /// The prior for all of `groups`, and whether a model had a part in it.
    pub(super) fn joint_prior(
        &self,
        sample: &Sample,
        groups: &[&Group],
        marginals: &[Estimate],
        joint_hits: usize,
    ) -> (Prior, bool) {
        let shares: Vec<Selectivity> = marginals.iter().map(|marginal| marginal.selectivity).collect();
        if let Some(declared) = self.with_declared_statistics(groups, &shares) {
            return (Prior::of_column(declared), false);
        }
        if let Some(pattern) = marginals.iter().position(|marginal| marginal.method == Method::Model) {
            let others = (0..groups.len()).filter(|&group| group != pattern).map(|group| shares[group]).product();
            return (
                Prior::of_search(shares[pattern], marginals[pattern].hits, joint_hits, others, self.table_rows),
                true,
            );
        }
        // The most selective groups that have a bitmap are judged together, and the others are taken as independent.
        let mut order: Vec<usize> = (0..groups.len()).collect();
        order.sort_by(|&a, &b| {
            (groups[a].matches.is_none(), shares[a].get())
                .partial_cmp(&(groups[b].matches.is_none(), shares[b].get()))
                .expect("never NaN")
        });
        let coded = groups.iter().filter(|group| group.matches.is_some()).count().min(MAX_PREDICATES);
        let (together, apart) = order.split_at(if coded < 2 { 0 } else { coded });
        let of_apart: Selectivity = apart.iter().map(|&group| shares[group]).product();
        if together.is_empty() {
            return (Prior::of_product(of_apart), false);
        }

        let bitmaps: Vec<&Bitmap> =
            together.iter().filter_map(|&group| Some(&groups[group].matches.as_ref()?.yes)).collect();
        let joint_hits = |mask: u32| Bitmap::count_all(&members(&bitmaps, mask)) as u32;
        let singles: Vec<f64> = together.iter().map(|&group| shares[group].get()).collect();
        let modelled = self.predict(sample, together.iter().map(|&group| (groups[group], shares[group])), &joint_hits);
        let rows = bitmaps.iter().map(|bitmap| bitmap.rows()).min().unwrap_or(0);
        let prediction = modelled.unwrap_or_else(|| pairwise_prior(&singles, rows, &joint_hits));
        let selectivity = Selectivity::new(prediction.selectivity) * of_apart;
        let prior = if apart.is_empty() {
            Prior::measured(selectivity, prediction.spread)
        } else {
            Prior::of_product(selectivity)
        };
        (prior, modelled.is_some())
    }

    fn predict<'a>(
        &self,
        sample: &Sample,
        groups: impl Iterator<Item = (&'a Group, Selectivity)>,
        joint_hits: &dyn Fn(u32) -> u32,
    ) -> Option<Prediction> {
        let model = settings::ENABLE_MODELS.get().then(|| sample.rows.summary.range_model())??;
        let covered = |group: &Group, share: Selectivity| {
            let (variable, cells) = group.as_cells().filter(|_| group.pattern.is_none())?;
            let variable = &self.logic.variables[variable];
            let id = variable.expr.as_column().map(|column| column.number).filter(|&id| model.covers(id))?;
            let (column, equal) = locate_constants(variable, &sample.rows)?;
            let (low, high) = column.data.extent(cells, &equal);
            // The ranks are rough, and a single range is exactly as wide as its share.
            let high = if cells.runs().len() == 1 {
                (low + share.get()).min(1.0)
            } else {
                high.max(low + share.get()).min(1.0)
            };
            Some(ColumnFilter { id, low, high, selectivity: share.get() })
        };
        // No column has a negative number.
        let filter = |(group, share): (&Group, Selectivity)| {
            covered(group, share).unwrap_or(ColumnFilter { id: -1, low: 0.0, high: 1.0, selectivity: share.get() })
        };
        model.predict(&groups.map(filter).collect::<Vec<_>>(), joint_hits)
    }

    /// `None` unless a `CREATE STATISTICS` object says something about the groups together.
    pub(super) fn with_declared_statistics(&self, groups: &[&Group], shares: &[Selectivity]) -> Option<Selectivity> {
        if !self.rel.has_extended_statistics() {
            return None;
        }
        // Redundant clauses would count twice in Postgres's figure.
        let essential = |group: &Group| {
            let sufficient = group.clauses.iter().find(|&&clause| self.logic.formulas[clause] == group.formula);
            sufficient
                .map_or(group.clauses.clone(), |&clause| vec![clause])
                .into_iter()
                .map(|clause| self.clauses[clause])
                .collect::<Vec<_>>()
        };
        let stock = |clauses| self.rel.query.stock_selectivity(self.rel, clauses).get();
        let together = stock(groups.iter().flat_map(|group| essential(group)).collect());
        let apart: Vec<f64> = groups.iter().map(|group| stock(essential(group))).collect();
        let is_declared = (together / apart.iter().product::<f64>() - 1.0).abs() > 1e-6;
        let least = shares.iter().copied().fold(Selectivity::ALL, Selectivity::min);
        is_declared.then(|| Selectivity::new(together).min(least))
    }

    /// `None` unless several of the groups are mere guesses, which do not simply multiply.
    pub(super) fn with_guesses(
        &self,
        groups: &[&Group],
        shares: &[Selectivity],
    ) -> Option<(Selectivity, &'static str)> {
        let is_guess = |group: &Group| group.marginal.get().is_some_and(|marginal| marginal.method == Method::Default);
        let (guessed, known): (Vec<_>, Vec<_>) =
            groups.iter().zip(shares.iter().copied()).partition(|(group, _)| is_guess(group));
        let of_known: Selectivity = known.iter().map(|group| group.1).product();
        if guessed.len() < 2 {
            return None;
        }
        if self.rel.table().is_none() {
            let floor = Selectivity::new(LEAST_GUESSED_ROWS / (self.table_rows * of_known.get()));
            let of_guessed = Combination::Backoff.and(guessed.iter().map(|group| group.1).collect()).max(floor);
            return Some((
                of_known * of_guessed,
                "With each further guess counting for less, as an underestimate is the costlier error",
            ));
        }
        // Postgres knows two bounds on one expression for a range even where rowcast cannot order its values.
        let is_lone_test = |group: &&Group| {
            group.as_cells().is_some_and(|(variable, _)| self.logic.variables[variable].is_opaque)
                && self.logic.formulas[group.clauses[0]] == group.formula
        };
        let (lone, merged): (Vec<_>, Vec<_>) = guessed.into_iter().partition(|(group, _)| is_lone_test(group));
        let of_lone =
            self.rel.query.stock_selectivity(self.rel, lone.iter().map(|(group, _)| self.clauses[group.clauses[0]]));
        Some((of_known * of_lone * merged.iter().map(|group| group.1).product(), "Taken as independent"))
    }

    /// From each group's own share, the sample's pairs and any declared statistics. `None` if there are too many.
    pub(super) fn maximum_entropy(&self, groups: &[&Group], shares: &[Selectivity]) -> Option<Selectivity> {
        let count = Some(groups.len()).filter(|&count| count <= MAX_PREDICATES)?;
        let declared =
            |mask| self.with_declared_statistics(&members(groups, mask), &members(shares, mask)).map(Selectivity::get);
        let sampled = |mask| {
            let bitmaps: Vec<&Bitmap> =
                members(groups, mask).iter().map(|group| Some(&group.matches.as_ref()?.yes)).collect::<Option<_>>()?;
            let product = members(shares, mask).into_iter().product();
            let trials = bitmaps.iter().map(|bitmap| bitmap.rows()).min()? as f64;
            Some(
                Prior::of_guess(product)
                    .update_table(Bitmap::count_all(&bitmaps) as f64, trials, self.table_rows)
                    .get(),
            )
        };
        let all = (1 << count) - 1;
        let known = (1..=all).filter_map(|predicates: u32| {
            let selectivity = match predicates.count_ones() {
                1 => shares[predicates.trailing_zeros() as usize].get(),
                2 => sampled(predicates).or_else(|| declared(predicates))?,
                _ => self
                    .rel
                    .declares_statistics_on(&self.columns_of(&members(groups, predicates)))
                    .then(|| declared(predicates))??,
            };
            Some(Known { predicates, selectivity })
        });
        Some(Selectivity::new(MaxEntropy::solve(count, &known.collect::<Vec<_>>())?.selectivity(all)))
    }

    fn columns_of(&self, groups: &[&Group]) -> Vec<crate::pg::nodes::Column> {
        groups
            .iter()
            .flat_map(|group| &group.clauses)
            .filter_map(|&clause| self.clauses[clause].expr.columns())
            .flatten()
            .collect()
    }
}

fn members<T: Copy>(items: &[T], mask: u32) -> Vec<T> {
    items.iter().enumerate().filter(|item| mask >> item.0 & 1 == 1).map(|item| *item.1).collect()
}
