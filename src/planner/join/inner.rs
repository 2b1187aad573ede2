//! The size of an inner join: the product of what is known of its pairs, corrected by sampling them all at once.

use super::Joins;
use super::pair::Pair;
use super::tree::TreeNode;
use crate::pg::planning::{Clause, RelId, RelSet};
use crate::planner::reasoning::{Method, Notes, counted};
use crate::planner::run::{Level, memoized};
use crate::planner::scan::LEAST_GUESSED_ROWS;
use serde_json::json;
use std::rc::Rc;

/// By how much the joins of a set depend on one another.
pub struct Correction {
    factor: f64,
    notes: Notes,
}

impl Joins {
    /// Depends on nothing but its arguments as sets, as long as the budget lasts.
    pub(super) fn inner_rows(
        &self,
        level: &Level,
        rels: &RelSet,
        residuals: &[Clause],
        notes: &Notes,
    ) -> (f64, Method) {
        let tree = self.likeliest_tree(rels);
        let pairs = || tree.iter().filter_map(|node| node.attachment.as_ref()).map(|(_, pair)| pair);
        pairs().for_each(|pair| notes.append(&pair.notes));
        let mut rows = self.product(level, &tree);
        let mut method = if pairs().any(|pair| pair.hits.is_some()) { Method::Sample } else { Method::Statistics };

        if rels.len() > 2 && method == Method::Sample {
            let sampled = self.span(rels, rels[0], sampled_score);
            for part in sampled.chunk_by(|_, next| next.attachment.is_some()).filter(|part| part.len() > 2) {
                let correction = self.correction(level, sorted(part));
                notes.append(&correction.notes);
                rows *= correction.factor;
            }
        }
        let mut guessed: f64 = rels.iter().map(|&rel| level.sizes.guessed_share(rel)).product();
        for &clause in residuals {
            let residual = self.residual(level, clause);
            notes.append(&residual.notes);
            guessed *= if residual.method == Method::Default { residual.share.get() } else { 1.0 };
            (rows, method) = (rows * residual.share.get(), method.max(residual.method).min(Method::Sample));
        }
        let floor = (rows / guessed).min(LEAST_GUESSED_ROWS);
        if floor > rows.max(1.0) {
            notes.say("floor", || format!("Guesses alone take it below {}, so it stays there.", counted(floor, "row")));
            rows = floor;
        }
        notes.add("result", || {
            (format!("The inner join has {}.", counted(rows.max(1.0), "row")), json!({ "rows": rows }))
        });
        (rows, method)
    }

    /// Of the ways to join tables that share a key, the one through the fewest distinct values is right.
    fn likeliest_tree(&self, rels: &RelSet) -> Vec<TreeNode> {
        self.span(rels, rels[0], |pair| Some((pair.classes.len(), pair.selectivity)))
    }

    /// Assumes that the joins in `tree` are independent.
    fn product(&self, level: &Level, tree: &[TreeNode]) -> f64 {
        let of_node = |node: &TreeNode| {
            level.query.rel(node.rel).map_or(1.0, |rel| rel.rows())
                * node.attachment.as_ref().map_or(1.0, |(_, pair)| pair.selectivity)
        };
        tree.iter().map(of_node).product::<f64>() * self.left_out_share(tree)
    }

    /// `rels` are connected by sampled pairs. Past the budget, a set has the correction of the one a table smaller.
    fn correction(&self, level: &Level, rels: RelSet) -> Rc<Correction> {
        memoized(&self.corrections, rels.clone(), || {
            let notes = level.notes();
            if let Some(size) = self.sample_set(level, &rels) {
                let prior = self.product(level, &self.likeliest_tree(&rels));
                let rows = size.blend(prior);
                size.explain(level, rows, &notes);
                return Rc::new(Correction { factor: rows / prior, notes });
            }
            let mut smaller = self.span(&rels, rels[0], sampled_score);
            smaller.pop();
            let factor = if smaller.len() > 2 { self.correction(level, sorted(&smaller)).factor } else { 1.0 };
            notes.say("budget", || {
                "The samples were not joined all at once, so the joins are partly taken as independent.".into()
            });
            Rc::new(Correction { factor, notes })
        })
    }
}

pub(super) fn sampled_score(pair: &Pair) -> Option<(usize, f64)> {
    pair.hits.map(|_| (pair.classes.len(), 0.0))
}

fn sorted(tree: &[TreeNode]) -> RelSet {
    let mut rels: Vec<RelId> = tree.iter().map(|node| node.rel).collect();
    rels.sort_unstable();
    rels
}
