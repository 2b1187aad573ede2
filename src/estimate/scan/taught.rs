//! What earlier executions make of a relation's size, and of each of its filters that is a mere guess.
//!
//! ```text
//! may_see(folder) passed 0.5% by itself      may_see(folder) AND id > 30000 passes 0.5% of what the sample gives the range
//! ```

use super::{Group, RelSize, Scan, Scans, Sizing};
use crate::estimate::recall::Recall;
use crate::estimate::translate::Basis;
use crate::pg::ColumnNumber;
use crate::pg::nodes::Expr;
use rowcast_core::feedback::{Question, Ranges, Recalled, Region, Topic};
use rowcast_core::logic::CellSet;
use rowcast_core::{Estimate, Selectivity, whole_rows};
use std::rc::Rc;

impl Scans {
    /// For a relation in FROM. `parts` are its partitions or branches, which follow it in proportion.
    #[inline(never)]
    pub(super) fn take_lesson(&self, size: &mut RelSize, parts: &mut [RelSize]) {
        let Some(recall) = Recall::of(&self.context) else { return };
        if matches!(size.sizing, Sizing::LeftAlone | Sizing::UniqueLookup(_)) || size.rows.value <= 0.0 {
            return;
        }
        let is_taught = |size: &RelSize| size.gain_of_filters() != 1.0;
        if !recall.has_doubt(size.rows, [size.rel].into_iter()) && !is_taught(size) && !parts.iter().any(is_taught) {
            return;
        }
        let (mut question, mut suspect) = (Question::new(recall.of_rel(size.rel), size.rows), None);
        match &size.sizing {
            Sizing::Parent => {
                let leaves = parts.iter().filter(|part| !part.rel.is_parent());
                question.own_rows = leaves.map(|leaf| whole_rows(leaf.rows.value / leaf.gain_of_filters())).sum();
            }
            Sizing::Filtered(scan, estimate, _) if size.rel.table().is_some() => {
                question.own_rows /= size.gain_of_filters();
                question.is_sampled = estimate.hits.is_some();
                question.most_rows = scan.table_rows;
                question.ranges = scan.ranges(recall);
                match (&scan.guesses()[..], &scan.groups(&scan.all())[..]) {
                    // The filter's topic is the scan's, so it has been looked up already.
                    ([_], [_]) if !estimate.is_current => question.prior = Estimate::guess(question.own_rows),
                    ([guess], _) if !estimate.is_current && scan.has_own_columns(guess) => {
                        suspect = scan.topic_of(recall, guess)
                    }
                    _ => {}
                }
            }
            _ if size.rel.table().is_none() => self.ask_of_computed_rows(recall, size, &mut question),
            _ => {}
        }
        let lesson = recall.lesson(question, suspect);
        if lesson.recalled.is_some() || question.prior.value != size.rows.value {
            let factor = lesson.rows().value / size.rows.value;
            for part in parts {
                part.rows = lesson.rows().with_value(whole_rows(part.rows.value) * factor);
                part.gain_of_parent = Some(factor);
            }
            size.rows = lesson.rows();
        }
        size.lesson = Some(lesson);
    }

    /// For a function or a subquery. What is known of all its rows also holds under filters that it has not run with.
    fn ask_of_computed_rows(&self, recall: Recall, size: &RelSize, question: &mut Question) {
        let (rel, input) = (size.rel, self.inputs.get(&size.rel.id()));
        if input.is_none() && rel.has_declared_rows() && !size.rows.uncertainty.is_precise() {
            question.prior = Estimate::guess(size.rows.value);
        }
        let Sizing::Filtered(_, estimate, _) = &size.sizing else { return };
        let all_rows = input.map_or(question.prior.with_value(rel.tuples()), |input| input.rows);
        if let Some(all) = recall.of_filters(rel, &[]).and_then(|topic| recall.answer(&Question::new(topic, all_rows)))
        {
            question.prior =
                all.rows.times(estimate.share).with_value(size.rows.value * all.rows.value / all.prior_rows);
        }
    }
}

impl RelSize {
    /// The factor by which what has been learned of its single filters has changed it.
    fn gain_of_filters(&self) -> f64 {
        let gain = |recalled: Recalled| recalled.rows.value / recalled.prior_rows;
        match &self.sizing {
            Sizing::Filtered(scan, estimate, _) if !estimate.is_current => {
                scan.guesses().iter().filter_map(|group| group.recalled(scan)).map(gain).product()
            }
            _ => 1.0,
        }
    }
}

impl Scan {
    /// For a group of whose share nothing is known but `guess`, as rows of the table that the query names.
    pub(super) fn recall_filter(&self, group: &Group, guess: Estimate) -> Option<(Estimate, Recalled)> {
        let recall = Recall::of(&self.context).filter(|_| self.rel.table().is_some())?;
        let topic = self.topic_of(recall, group)?;
        let question =
            Question { most_rows: topic.table_rows, ..Question::new(topic, guess.of_rows(topic.table_rows)) };
        let recalled = recall.answer(&question)?;
        Some((recalled.rows.with_value(Selectivity::new(recalled.rows.value / topic.table_rows)), recalled))
    }

    /// The groups that neither the statistics nor the sample can judge.
    fn guesses(&self) -> Vec<Rc<Group>> {
        let mut groups = self.groups(&self.all());
        groups.retain(|group| !self.can_judge(group) && group.untaught_belief(self).is_guess());
        groups
    }

    /// Whether no other filter reads one of its columns, and so picks the very values that it is run on.
    fn has_own_columns(&self, group: &Group) -> bool {
        let columns_of = |is_in_group: bool| {
            let clauses =
                self.clauses.iter().enumerate().filter(move |(at, _)| group.clauses.contains(at) == is_in_group);
            clauses.flat_map(|(_, clause)| clause.expr.columns().unwrap_or_default())
        };
        !columns_of(true).any(|own| columns_of(false).any(|other| other == own))
    }

    fn topic_of(&self, recall: Recall, group: &Group) -> Option<Topic> {
        let filters: Vec<Expr> = group.clauses.iter().map(|&clause| self.clauses[clause].written).collect();
        recall.of_filters(self.rel, &filters)
    }

    /// `None` unless there is no sample, and at least two columns are each held to one stretch of their histogram.
    fn ranges(&self, recall: Recall) -> Option<Ranges> {
        if self.sample.is_ok() {
            return None;
        }
        let (mut axes, mut others, mut is_any_wide) = (Vec::new(), Vec::new(), false);
        for group in self.groups(&self.all()) {
            match self.stretch_of(&group) {
                Some(axis) => axes.push(axis),
                None => others.push(group.belief(self).value),
            }
            is_any_wide |= group.as_cells().is_some_and(|(_, cells)| !cells.is_list());
        }
        if axes.len() < 2 || !is_any_wide {
            return None;
        }
        axes.sort_by_key(|&(column, _)| column);
        let rows = self.table_rows * others.iter().copied().product::<Selectivity>().get();
        Some(Ranges {
            columns: recall.of_columns(self.rel, axes.iter().map(|&(column, _)| column))?,
            region: Region::new(&axes.iter().map(|&(_, stretch)| stretch).collect::<Vec<_>>())?,
            rows,
            has_other_filters: !others.is_empty(),
        })
    }

    /// The group's column, with the shares of its rows that lie below the group's range, and up to its end.
    fn stretch_of(&self, group: &Group) -> Option<(ColumnNumber, (f64, f64))> {
        let (variable, cells) = group.as_cells().filter(|(_, cells)| cells.runs().len() == 1)?;
        let (column, described) = (self.logic.variables[variable].expr.as_column()?, self.described(variable));
        let below = CellSet::from_runs(cells.runs().map(|run| 0..run.start));
        let [low, width] = [&below, cells].map(|cells| described.distribution.share(cells).get());
        (described.basis >= Basis::Statistics).then_some((column.number, (low, low + width)))
    }
}
