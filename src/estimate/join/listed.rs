//! Joins of a table to a list whose rows the query spells out. Such a join is a filter of the table, and is estimated as one.
//!
//! ```text
//! sale JOIN unnest(ARRAY[1, 2, 3]) w (id) ON w.id = sale.shop_id     has the rows of     shop_id IN (1, 2, 3)
//! ```

use super::JoinNote;
use crate::estimate::context::Trace;
use crate::estimate::scan::Scans;
use crate::evidence::ConstantRelation;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, Rel};
use rowcast_core::scan::draws::even_order;
use rowcast_core::{Estimate, RowEstimate, Selectivity, Uncertainty};
use rustc_hash::FxHashMap;

/// This many keys stand for all of a longer list. Those of one column merge into one pass over the sample, and the others
/// take one for each key.
const MAX_SIMPLE_KEYS: usize = 1024;
const MAX_COMPOSITE_TESTS: usize = 128;

struct ListedKey {
    /// The first that has it.
    row: usize,
    repeats: usize,
}

/// What the table's rows that pass its own filters find in the list.
#[derive(Clone, Copy)]
pub(super) struct ListMatch {
    /// The selectivity that has a match.
    pub matched: Estimate,
    /// The fraction of all pairs that match.
    pub selectivity: Estimate,
}

/// `None` unless the `equalities` are all between `table` and the columns of an unfiltered `list`.
pub(super) fn match_list(
    scans: &Scans,
    [table, list]: [Rel; 2],
    equalities: &[Clause],
    trace: &Trace<JoinNote>,
) -> Option<ListMatch> {
    let constant_relation = (table.table().is_some() && !table.is_left_alone() && list.filters().is_empty())
        .then(|| scans.constant_relation(list))??;
    let joined = Expr::all_of(
        &Some(equalities).filter(|all| !all.is_empty())?.iter().map(|clause| clause.expr).collect::<Vec<_>>(),
    );
    let mut keys = distinct_rows(&constant_relation, list, joined)?;
    // Keys that the list has about equally often are estimated together.
    keys.sort_by_key(|key| (key.repeats, key.row));
    let (mut selectivities, mut pairs) = (Vec::new(), 0.0);
    for alike in keys.chunk_by(|a, b| a.repeats.ilog2() == b.repeats.ilog2()) {
        let most = if equalities.len() == 1 { MAX_SIMPLE_KEYS } else { MAX_COMPOSITE_TESTS / equalities.len() };
        let tests: Vec<Expr> = even_order(alike.len())
            .take(most)
            .map(|at| constant_relation.fill_in(list, joined, alike[at].row))
            .collect();
        let each = selectivity_passing(scans, table, Expr::any_of(&tests))?.of_rows(1.0 / tests.len() as f64);
        let each = each.widened(if tests.len() < alike.len() { Uncertainty::UNIFORMITY } else { Uncertainty::EXACT });
        selectivities.push(each.with_value(each.value * alike.len() as f64));
        pairs += each.value * alike.iter().map(|key| key.repeats as f64).sum::<f64>();
    }
    let sum = RowEstimate::sum(selectivities.into_iter()).filter(|sum| !sum.is_guess())?;
    let matched = sum.with_value(Selectivity::new(sum.value));
    trace.note(|| JoinNote::Listed { table, list, keys: keys.len(), selectivity: matched.value });
    Some(ListMatch { matched, selectivity: sum.with_value(Selectivity::new(pairs / constant_relation.rows() as f64)) })
}

/// `None` unless `test` folds to a filter of the table.
fn selectivity_passing(scans: &Scans, table: Rel, test: Expr) -> Option<Estimate> {
    let test = table.query.fold_safely(test).filter(|test| test.only_relation() == Some(table.id()))?;
    scans.selectivity_passing(table, test.into())
}

/// Returns each combination of the values that `joined` reads, but for those with a NULL, which match nothing.
fn distinct_rows(constant_relation: &ConstantRelation, list: Rel, joined: Expr) -> Option<Vec<ListedKey>> {
    let read = joined.columns()?.into_iter().filter(|column| column.relation == list.id());
    let columns: Vec<&[Expr]> = read.map(|column| constant_relation.column(column.number)).collect::<Option<_>>()?;
    let bytes = |constant: Option<&Expr>| match constant?.kind() {
        ExprKind::Constant(value) => value?.to_bytes(),
        _ => None,
    };
    let mut keys: FxHashMap<Vec<Vec<u8>>, ListedKey> = FxHashMap::default();
    for row in 0..constant_relation.rows() {
        if let Some(values) = columns.iter().map(|column| bytes(column.get(row))).collect() {
            keys.entry(values).or_insert(ListedKey { row, repeats: 0 }).repeats += 1;
        }
    }
    Some(keys.into_values().collect())
}
