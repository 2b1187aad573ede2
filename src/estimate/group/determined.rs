//! Drops the grouping keys that others determine, through unique keys and the joins to them.
//!
//! ```text
//! recipe r JOIN cook c ON c.id = r.cook_id, GROUP BY r.id, c.name     Postgres: recipes times names     r.id alone decides
//! ```

use crate::estimate::level::Level;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Rel, RelId, Statistics};

/// Each key takes a pass over the joins for each table, so a longer list is left as it is.
const MAX_KEYS: usize = 64;

/// Removes the determined keys from `keys`, and returns them. Postgres's own estimate is right for those of a single table.
pub(super) fn remove_determined(level: &Level, keys: &mut Vec<Expr>) -> Vec<Expr> {
    if keys.len() > MAX_KEYS || keys.iter().all(|key| key.only_relation() == keys[0].only_relation()) {
        return Vec::new();
    }
    let unique_keys: Vec<_> =
        level.query.base_rels().into_iter().flat_map(|rel| unique_keys_of(level, rel, keys)).collect();
    let mut removed = Vec::new();
    for position in (0..keys.len()).rev() {
        let key = keys.remove(position);
        if Closure::of(level, keys, &unique_keys).determines(key) {
            removed.push(key)
        } else {
            keys.insert(position, key)
        }
    }
    removed
}

/// The sets of expressions that tell the relation's rows apart.
fn unique_keys_of(level: &Level, rel: Rel, keys: &[Expr]) -> Vec<(RelId, Vec<Expr>)> {
    if rel.table().is_some() {
        let indexes = rel.indexes().filter(|index| index.is_unique() && index.covers_the_scan());
        return indexes.map(|index| (rel.id(), index.key_expressions().collect())).collect();
    }
    // Postgres knows a subquery's column to be unique if the subquery groups by it alone.
    let exprs = level.lookup_keys().iter().map(|link| link.expr).chain(keys.iter().copied());
    let is_unique =
        |expr: &Expr| expr.only_relation() == Some(rel.id()) && Statistics::of(rel.query, *expr, None).is_unique();
    exprs.filter(is_unique).map(|expr| (rel.id(), vec![expr])).collect()
}

/// All that has one value in each group of some keys.
struct Closure {
    exprs: Vec<Expr>,
    rels: Vec<RelId>,
}

impl Closure {
    fn of(level: &Level, keys: &[Expr], unique_keys: &[(RelId, Vec<Expr>)]) -> Self {
        let mut closure = Self { exprs: keys.into(), rels: Vec::new() };
        loop {
            let size = closure.exprs.len() + closure.rels.len();
            for link in level.lookup_keys() {
                if !closure.determines(link.expr) && closure.determines(link.other_side) {
                    closure.exprs.push(link.expr);
                }
            }
            for (rel, key) in unique_keys {
                let is_known = |&part: &Expr| closure.determines(part) || super::count::is_fixed(level.query, part);
                if !closure.rels.contains(rel) && key.iter().all(is_known) {
                    closure.rels.push(*rel);
                }
            }
            if closure.exprs.len() + closure.rels.len() == size {
                return closure;
            }
        }
    }

    fn determines(&self, expr: Expr) -> bool {
        expr.only_relation().is_some_and(|rel| self.rels.contains(&rel))
            || self.exprs.iter().any(|known| known.uncast().equals(expr.uncast()))
    }
}
