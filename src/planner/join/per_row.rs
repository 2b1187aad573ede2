//! What a scan on the inside of a nested loop finds for one outer row.

use super::Joins;
use super::key::{KeyColumns, equated_columns};
use super::layout::Member;
use crate::pg::planning::{Clause, Rel, RelId};
use crate::planner::run::{Level, memoized};
use rowcast_core::Selectivity;
use std::rc::Rc;

impl Joins {
    /// The share of `inner`'s filtered rows that one outer row finds through `clauses`, if samples tell.
    pub fn share_per_outer_row(&self, level: &Level, inner: Rel, clauses: &[Clause]) -> Option<Selectivity> {
        self.share_by_outer_relation(level, inner, clauses, true)
    }

    /// The same among all of `inner`'s rows, which is what an index has to fetch.
    pub fn share_of_partners(&self, level: &Level, inner: Rel, clauses: &[Clause]) -> Option<Selectivity> {
        self.share_by_outer_relation(level, inner, clauses, false)
    }

    fn share_by_outer_relation(
        &self,
        level: &Level,
        inner: Rel,
        clauses: &[Clause],
        is_filtered: bool,
    ) -> Option<Selectivity> {
        if inner.parent_members().is_some() {
            return None;
        }
        let outer_of = |clause: &Clause| {
            equated_columns(*clause).map(|(a, b)| if a.relation == inner.id() { b.relation } else { a.relation })
        };
        let mut clauses = clauses.to_vec();
        clauses.sort_by_key(outer_of);
        let (mut share, mut unsampled) = (None, Vec::new());
        for of_outer in clauses.chunk_by(|a, b| outer_of(a) == outer_of(b)) {
            match outer_of(&of_outer[0]).and_then(|outer| self.keyed_share(level, outer, inner, of_outer, is_filtered))
            {
                Some(sampled) => share = Some(share.unwrap_or(Selectivity::ALL) * sampled),
                None => unsampled.extend(of_outer),
            }
        }
        let share = share? * level.query.stock_selectivity(inner, unsampled);
        // Other joins may leave just the outer rows that have partners, as Postgres assumes of all.
        let is_joined_further = |outer: RelId| self.pairs_of(outer).len() > 1;
        let may_be_narrowed = clauses.iter().filter_map(outer_of).any(is_joined_further);
        Some(if may_be_narrowed { share.max(level.query.stock_selectivity(inner, clauses)) } else { share })
    }

    fn keyed_share(
        &self,
        level: &Level,
        outer: RelId,
        inner: Rel,
        clauses: &[Clause],
        is_filtered: bool,
    ) -> Option<Selectivity> {
        let pair = self.pair(outer, inner.id()).filter(|pair| {
            pair.classes.len() == clauses.len() && clauses.iter().all(|clause| clause.class().is_some())
        });
        if let Some(pair) = pair.filter(|_| is_filtered || inner.filters().is_empty()) {
            return pair.hits.map(|_| Selectivity::new(pair.selectivity));
        }
        let key = KeyColumns::of(level, outer, clauses)?;
        memoized(&self.keyed_shares, (key.clone(), is_filtered), || {
            let (outer, inner_side) = (self.side(level, outer)?, self.side(level, inner.id())?);
            let (inner_rows, inner_side) = if is_filtered {
                (inner.rows(), inner_side)
            } else {
                (inner_side.table_rows(), Rc::new(inner_side.unfiltered()))
            };
            let all_pairs = outer.rel.rows() * inner_rows;
            let size = self.sample(level, &[Member::root(outer), Member::below(inner_side, 0, vec![key])], false)?;
            let prior = all_pairs * level.query.stock_selectivity(inner, clauses.iter().copied()).get();
            Some(Selectivity::new(size.blend(prior) / all_pairs))
        })
    }
}
