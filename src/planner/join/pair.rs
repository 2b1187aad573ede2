//! Two relations that equalities join directly.

use super::Joins;
use super::key::{KeyColumns, are_hashed_alike};
use super::one_sample::KeyLookup;
use crate::pg::planning::{Clause, Rel, RelId};
use crate::planner::reasoning::{Notes, listed};
use crate::planner::run::Level;
use rowcast_core::Selectivity;
use serde_json::json;

pub struct Pair {
    /// The position of each class that the two share, with Postgres's selectivity for its clause.
    pub classes: Vec<(usize, f64)>,
    /// Of pairs of rows that pass their filters.
    pub selectivity: f64,
    /// With the columns that both sides fix to one constant, and without them. Empty if samples cannot be joined.
    pub keys: Vec<KeyColumns>,
    /// What the samples' word is worth.
    pub hits: Option<f64>,
    /// Where only one side has a sample.
    pub lookups: Vec<KeyLookup>,
    pub notes: Notes,
}

impl Pair {
    pub fn new(level: &Level, joins: &Joins, rels: [Rel; 2]) -> Self {
        let (query, ids) = (level.query, rels.map(Rel::id));
        let class_of = |clause: Clause| joins.classes.iter().position(|class| Some(class.id) == clause.class());
        let clauses_for = |outer, inner| {
            query
                .implied_equalities(outer, inner)
                .into_iter()
                .filter(|&clause| class_of(clause).is_some())
                .collect::<Vec<_>>()
        };
        let clauses = clauses_for(rels[0], rels[1]);
        let classes: Vec<_> = clauses
            .iter()
            .filter_map(|&clause| Some((class_of(clause)?, clause.join_selectivity(query).get())))
            .collect();
        let stock: f64 = classes.iter().map(|class| class.1).product();

        let mut pair = Self {
            selectivity: stock,
            classes,
            keys: keys(level, joins, ids, &clauses),
            hits: None,
            lookups: Vec::new(),
            notes: level.notes(),
        };
        pair.keys.first().inspect(|key| key.record(level));
        let describe = || listed(clauses.iter().map(|clause| clause.expr.to_sql(query)));
        pair.selectivity = pair.by_statistics(level, &clauses, rels);
        pair.notes.add("statistics", || {
            let text = format!(
                "The statistics give {} of all pairs of rows for {}.",
                Selectivity::new(pair.selectivity),
                describe()
            );
            (text, json!({ "selectivity": pair.selectivity }))
        });
        let all_pairs = rels[0].rows() * rels[1].rows();
        if let Some(size) = joins.sample_pair(level, &pair, ids) {
            (pair.selectivity, pair.hits) =
                (Selectivity::new(size.blend(all_pairs * pair.selectivity) / all_pairs).get(), Some(size.size.hits));
            size.explain(level, all_pairs * pair.selectivity, &pair.notes);
            query.ignore_foreign_keys(ids);
        } else if !ids.iter().any(|&id| level.sizes.is_unique_lookup(id)) {
            pair.lookups =
                clauses.iter().filter_map(|&clause| joins.look_up_keys(level, clause, &pair.notes)).collect();
            // The columns of one key mostly tell the same story.
            let factor = pair.lookups.iter().map(|lookup| lookup.factor).reduce(f64::max).unwrap_or(1.0);
            pair.selectivity = Selectivity::new(pair.selectivity * factor).get();
        }

        let to_one = pair.keys.last().and_then(|key| (0..2).find(|&side| key.from(ids[1 - side]).is_to_one(level)));
        let matched = to_one.map(|side| Selectivity::new(pair.selectivity * rels[side].rows()));
        for clauses in [clauses_for(rels[1], rels[0]), clauses] {
            for clause in clauses {
                let own = pair.classes.iter().position(|class| Some(class.0) == class_of(clause));
                let Some(own) = own else { continue };
                clause.set_join_selectivity(pair.share_of_clause(own));
                if let Some(matched) = matched {
                    clause.set_matched_share(query, if own == 0 { matched } else { Selectivity::ALL });
                }
            }
        }
        pair
    }

    /// The most selective clause keeps its share where it can, as a merge join may use it alone.
    fn share_of_clause(&self, own: usize) -> Selectivity {
        let leading =
            (0..self.classes.len()).min_by(|&a, &b| self.classes[a].1.total_cmp(&self.classes[b].1)).unwrap_or(0);
        let others = self.classes.len() as f64 - 1.0;
        let of_leading = if others == 0.0 { self.selectivity } else { self.classes[leading].1.max(self.selectivity) };
        Selectivity::new(if own == leading { of_leading } else { (self.selectivity / of_leading).powf(1.0 / others) })
    }

    fn by_statistics(&self, level: &Level, clauses: &[Clause], rels: [Rel; 2]) -> f64 {
        let ids = rels.map(Rel::id);
        let mut selectivity = self.selectivity;
        if let Some(target) = level.query.foreign_key_target(ids, self.classes.len()).and_then(|id| level.query.rel(id))
        {
            selectivity = 1.0 / target.tuples().max(1.0);
        } else if self.classes.len() > 1 {
            // A key of several columns has no more distinct values than its relation has rows.
            let most_keys = rels[0].tuples().max(rels[1].tuples()).max(1.0);
            selectivity = selectivity.max(self.classes.iter().map(|class| class.1).fold(1.0 / most_keys, f64::min));
        }
        let overlap: f64 =
            clauses.iter().filter_map(|&clause| Joins::overlap_of_key_filters(level, clause, &self.notes)).product();
        Selectivity::new(selectivity * overlap).get()
    }
}

fn keys(level: &Level, joins: &Joins, ids: [RelId; 2], clauses: &[Clause]) -> Vec<KeyColumns> {
    let Some(key) = KeyColumns::of(level, ids[0], clauses) else { return Vec::new() };
    let fixed = joins.classes.iter().filter(|class| class.has_constant).filter_map(|class| {
        let [a, b] =
            ids.map(|id| class.members.iter().find(|member| member.0 == id).and_then(|member| member.1.as_column()));
        a.zip(b).filter(|&(a, b)| are_hashed_alike(a, b).is_some())
    });
    let longer: Vec<_> = fixed.chain(key.0.iter().copied()).collect();
    let longer = (longer.len() > key.0.len()).then(|| KeyColumns::checked(level, longer)).flatten();
    longer.into_iter().chain([key]).collect()
}
