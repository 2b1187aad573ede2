//! Gathers what is known of several groups together, short of counting them all: extended statistics, the table's models,
//! and the sample's pairs. The core's `scan::conjunction` makes a prior of it.

use super::matches::locate_constants;
use super::{Group, Sample, Scan, ScanEstimate};
use crate::pg::nodes::Column;
use crate::pg::planning::Clause;
use rowcast_core::model::{ColumnFilter, Prediction};
use rowcast_core::scan::{self, Conjunct, Tally, members};
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};
use std::rc::Rc;

/// A pattern with fewer hits is one that someone searches for, and not one that describes a class of rows. With this
/// many, its hits say enough of how it goes with the other filters.
const RARE_PATTERN_HITS: usize = 30;

impl Scan {
    /// The prior for the `joint` tally of all `groups`.
    pub(super) fn joint_prior(
        &self,
        sample: &Sample,
        groups: &[Rc<Group>],
        marginals: &[ScanEstimate],
        joint: Tally,
    ) -> Estimate {
        let shares: Vec<Estimate> = marginals.iter().map(|marginal| marginal.share).collect();
        if let Some(declared) = self.by_extended_statistics(groups, &shares) {
            return declared;
        }
        let uses_models = self.context.settings().uses_models;
        let search = groups.iter().zip(marginals).position(|(group, marginal)| {
            let is_modelled =
                uses_models && group.pattern.as_ref().is_some_and(|pattern| pattern.has_model(&sample.rows));
            is_modelled && marginal.hits.is_some_and(|hits| hits < RARE_PATTERN_HITS)
        });
        if let Some(search) = search {
            let others = (0..groups.len()).filter(|&group| group != search).map(|group| shares[group].value).product();
            let pattern_hits = marginals[search].hits.unwrap_or(0);
            return scan::search_prior(shares[search], pattern_hits, joint, others, self.table_rows);
        }
        scan::joint_prior(&conjuncts(groups, &shares), |together, joint_hits| {
            let filters = together.iter().map(|&group| (&*groups[group], shares[group].value));
            uses_models.then(|| self.predict_ranges(sample, filters, joint_hits))?
        })
    }

    /// `None` unless a `CREATE STATISTICS` object says something about the groups together.
    pub(super) fn by_extended_statistics(&self, groups: &[Rc<Group>], shares: &[Estimate]) -> Option<Estimate> {
        if !self.rel.has_extended_statistics() {
            return None;
        }
        let stock = |clauses: Vec<Clause>| self.rel.query.stock_selectivity(self.rel, clauses);
        let together = stock(groups.iter().flat_map(|group| self.essential_clauses(group)).collect());
        let apart: f64 = groups.iter().map(|group| stock(self.essential_clauses(group)).get()).product();
        // Postgres does not say whether it has used such an object, but otherwise it multiplies.
        let is_declared = (together.get() / apart - 1.0).abs() > 1e-6;
        let share = shares.iter().map(|share| share.value).fold(together, Selectivity::min);
        is_declared.then(|| Estimate::new(share, Uncertainty::COLUMN, Method::Statistics))
    }

    /// The product of the groups' shares, except that Postgres combines its own guesses. It knows two bounds on one
    /// expression for a range, even where rowcast cannot order the values and sees two unrelated tests.
    pub(super) fn with_guessed_ranges(&self, groups: &[Rc<Group>], shares: &[Estimate]) -> Selectivity {
        let is_lone_guess = |(group, share): &(&Rc<Group>, &Estimate)| {
            let is_opaque = group.as_cells().is_some_and(|(variable, _)| self.logic.variables[variable].is_opaque);
            share.is_guess() && is_opaque && self.logic.formulas[group.clauses[0]] == group.formula
        };
        let (lone, others): (Vec<_>, Vec<_>) = groups.iter().zip(shares).partition(is_lone_guess);
        let of_lone =
            self.rel.query.stock_selectivity(self.rel, lone.iter().map(|(group, _)| self.clauses[group.clauses[0]]));
        of_lone * others.iter().map(|(_, share)| share.value).product()
    }

    /// `None` if there are too many groups.
    pub(super) fn maximum_entropy(&self, groups: &[Rc<Group>], shares: &[Estimate]) -> Option<Selectivity> {
        let positions: Vec<usize> = (0..groups.len()).collect();
        scan::maximum_entropy(&conjuncts(groups, shares), self.table_rows, |mask| {
            let subset: Vec<Rc<Group>> =
                members(&positions, mask).into_iter().map(|at| Rc::clone(&groups[at])).collect();
            // For three groups, Postgres would also differ from the product if an object covered just two.
            let is_covered = subset.len() == 2 || self.rel.declares_statistics_on(&self.columns_of(&subset));
            is_covered.then(|| Some(self.by_extended_statistics(&subset, &members(shares, mask))?.value))?
        })
    }

    fn predict_ranges<'a>(
        &self,
        sample: &Sample,
        groups: impl Iterator<Item = (&'a Group, Selectivity)>,
        joint_hits: &dyn Fn(u32) -> u32,
    ) -> Option<Prediction> {
        /// The model knows columns by their numbers, which are never negative.
        const NO_COLUMN: i16 = -1;
        let model = sample.rows.summary.range_model()?;
        let on_column = |group: &Group, share: f64| {
            let (variable, cells) = group.as_cells().filter(|_| group.pattern.is_none())?;
            let variable = &self.logic.variables[variable];
            let id = variable.expr.as_column().map(|column| column.number).filter(|&id| model.covers(id))?;
            let (column, equal) = locate_constants(variable, &sample.rows)?;
            let (low, high) = column.data.extent(cells, &equal);
            // The ranks are rough, and a single range is exactly as wide as its share.
            let high = if cells.runs().len() == 1 { low + share } else { high.max(low + share) };
            Some(ColumnFilter { id, low, high: high.min(1.0), selectivity: share })
        };
        let filter = |(group, share): (&Group, Selectivity)| {
            on_column(group, share.get()).unwrap_or(ColumnFilter {
                id: NO_COLUMN,
                low: 0.0,
                high: 1.0,
                selectivity: share.get(),
            })
        };
        model.predict(&groups.map(filter).collect::<Vec<_>>(), joint_hits)
    }

    /// Just one of the group's clauses if that implies the others, which Postgres would count again.
    fn essential_clauses(&self, group: &Group) -> Vec<Clause> {
        let sufficient = group.clauses.iter().find(|&&clause| self.logic.formulas[clause] == group.formula);
        sufficient.map_or(&group.clauses[..], std::slice::from_ref).iter().map(|&clause| self.clauses[clause]).collect()
    }

    fn columns_of(&self, groups: &[Rc<Group>]) -> Vec<Column> {
        let clauses = groups.iter().flat_map(|group| &group.clauses);
        clauses.filter_map(|&clause| self.clauses[clause].expr.columns()).flatten().collect()
    }
}

fn conjuncts<'a>(groups: &'a [Rc<Group>], shares: &[Estimate]) -> Vec<Conjunct<'a>> {
    let conjunct = |(group, share): (&'a Rc<Group>, &Estimate)| Conjunct {
        share: share.value,
        passing: group.matches.as_ref().map(|matches| &matches.passing),
    };
    groups.iter().zip(shares).map(conjunct).collect()
}
