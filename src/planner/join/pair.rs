//! Two relations that equalities join directly.

use super::Joins;
use super::sampling::Member;
use crate::pg::nodes::{Column, ExprKind, KeyHasher};
use crate::pg::planning::{Clause, Rel, RelId};
use crate::planner::reasoning::{Notes, listed};
use crate::planner::run::{Level, memoized};
use crate::summary::TableState;
use crate::summary::edges::Edge;
use rowcast_core::Selectivity;
use serde_json::json;
use std::rc::Rc;

/// Pairs of a column of one relation and the equal one of another.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct KeyColumns(pub Vec<(Column, Column)>);

impl KeyColumns {
    /// From `first` to the one other relation. `None` unless all clauses equate columns that samples may be joined on.
    pub fn of(level: &Level, first: RelId, clauses: &[Clause]) -> Option<Self> {
        let pairs = clauses
            .iter()
            .map(|&clause| equated_columns(clause).map(|(a, b)| if a.relation == first { (a, b) } else { (b, a) }));
        Self::checked(level, pairs.collect::<Option<_>>()?).filter(|key| key.relations()[0] == first)
    }

    fn checked(level: &Level, mut pairs: Vec<(Column, Column)>) -> Option<Self> {
        pairs.sort_by_key(|(a, b)| (a.number, b.number));
        pairs.dedup();
        let relations = pairs.first().map(|(a, b)| [a.relation, b.relation])?;
        let is_one_pair =
            relations[0] != relations[1] && pairs.iter().all(|(a, b)| [a.relation, b.relation] == relations);
        let may_read = |side: usize| {
            level
                .query
                .rel(relations[side])
                .is_some_and(|rel| rel.may_read(pairs.iter().map(|pair| [pair.0, pair.1][side])))
        };
        (is_one_pair && may_read(0) && may_read(1)).then_some(Self(pairs))
    }

    pub fn relations(&self) -> [RelId; 2] {
        [self.0[0].0.relation, self.0[0].1.relation]
    }

    /// The same key, seen from `first`.
    pub fn from(&self, first: RelId) -> Self {
        let mut pairs: Vec<_> =
            self.0.iter().map(|&(a, b)| if a.relation == first { (a, b) } else { (b, a) }).collect();
        pairs.sort_by_key(|(a, b)| (a.number, b.number));
        Self(pairs)
    }

    pub fn numbers(&self) -> Vec<(i16, i16)> {
        self.0.iter().map(|(a, b)| (a.number, b.number)).collect()
    }

    /// Whether a unique index allows each row of the first relation one partner at most.
    pub fn is_to_one(&self, level: &Level) -> bool {
        let is_in_key = |key: crate::pg::nodes::Expr| {
            key.as_column().is_some_and(|column| self.0.iter().any(|pair| pair.1.number == column.number))
        };
        let indexes = level.query.rel(self.relations()[1]).map_or_else(Vec::new, Rel::indexes);
        indexes
            .iter()
            .any(|index| index.is_unique() && index.predicate().is_empty() && index.key_expressions().all(is_in_key))
    }

    /// Asks the next ANALYZE to prepare for this join.
    pub fn record(&self, level: &Level) {
        let lasting = |id| {
            let table =
                level.query.rel(id).filter(|rel| !rel.is_left_alone() && rel.parent_members().is_none())?.table()?;
            TableState::of(table).filter(|state| !state.is_temporary).map(|_| table)
        };
        if let [Some(from), Some(to)] = self.relations().map(lasting) {
            Edge::new(from, to, self.numbers()).record();
        }
    }
}

pub fn equated_columns(clause: Clause) -> Option<(Column, Column)> {
    let ExprKind::Operator { operator, collation, left, right } = clause.expr.kind() else { return None };
    let (left, right) = (left.as_column()?, right.as_column()?);
    (are_hashed_alike(left, right)?.serves(operator, collation)).then_some((left, right))
}

fn are_hashed_alike(a: Column, b: Column) -> Option<KeyHasher> {
    let other = KeyHasher::of(b.type_oid, b.collation)?;
    KeyHasher::of(a.type_oid, a.collation).filter(|hasher| hasher.agrees_with(other))
}

pub struct Pair {
    /// The position of each class that the two share, with Postgres's selectivity for its clause.
    pub classes: Vec<(usize, f64)>,
    /// Of pairs of rows that pass their filters.
    pub selectivity: f64,
    /// With the columns that both sides fix to one constant, and without them. Empty if samples cannot be joined.
    pub keys: Vec<KeyColumns>,
    /// What the samples' word is worth.
    pub hits: Option<f64>,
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
        }

        if pair.hits.is_some() {
            query.ignore_foreign_keys(ids);
        }
        for clauses in [clauses_for(rels[1], rels[0]), clauses] {
            for clause in clauses {
                let own = pair.classes.iter().position(|class| Some(class.0) == class_of(clause));
                own.inspect(|&own| clause.set_join_selectivity(pair.share_of_clause(own)));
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
        Some(share? * level.query.stock_selectivity(inner, unsampled))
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
