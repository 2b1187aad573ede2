//! Sizes the relations of a query level, and writes the result into their paths.

use super::reasoning::{Account, Method, Notes, counted};
use super::reorder;
use super::run::Level;
use super::scan::Scan;
use super::scan::verdict::note_fault;
use crate::pg::planning::{Query, Rel, RelId};
use crate::summary::TableState;
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::json;
use std::cell::{Cell, RefCell};

/// With more partitions than this left after pruning, their parent's sample speaks for all of them.
const MOST_SAMPLED_PARTITIONS: usize = 32;

#[derive(Default)]
pub struct Sizes {
    /// The relation whose paths were being made when the level was sized, if others changed size then.
    first_costed: Cell<Option<RelId>>,
    is_done: Cell<bool>,
    of_rels: RefCell<FxHashMap<RelId, Size>>,
    guessed_shares: RefCell<FxHashMap<RelId, f64>>,
    many_partitions: RefCell<FxHashSet<RelId>>,
}

#[derive(Clone)]
pub struct Size {
    pub stock_rows: f64,
    pub is_unique_lookup: bool,
    pub account: Account,
}

impl Sizes {
    pub fn of(&self, rel: RelId) -> Option<Size> {
        self.of_rels.borrow().get(&rel).cloned()
    }

    pub fn is_unique_lookup(&self, rel: RelId) -> bool {
        self.of_rels.borrow().get(&rel).is_some_and(|size| size.is_unique_lookup)
    }

    pub fn guessed_share(&self, rel: RelId) -> f64 {
        self.guessed_shares.borrow().get(&rel).copied().unwrap_or(1.0)
    }

    pub fn add_notes(&self, rel: RelId, notes: &Notes) {
        self.of_rels.borrow().get(&rel).inspect(|size| size.account.notes.append(notes));
    }

    pub fn is_one_of_many(&self, rel: Rel) -> bool {
        self.many_partitions.borrow().contains(&rel.id())
    }
}

/// Sizes all relations when the first one's paths are made, as the cost of each depends on the size of the others.
pub fn size_level(level: &Level, current: Rel) {
    // A wrapper costs the LIMIT that it would send by its own row count. With a higher count of ours, fetching all rows
    // and stopping early would look cheaper than that.
    if level.sizes.is_done.replace(true) || level.query.may_send_limit_abroad() {
        return;
    }
    let rels = level.query.base_rels();
    let mut have_others_changed = false;
    for &rel in &rels {
        let before = rel.rows();
        size(level, rel, rels.len() > 1);
        have_others_changed |= rel != current && before.max(rel.rows()) > 2.0 * before.min(rel.rows());
    }
    level.sizes.first_costed.set(have_others_changed.then_some(current.id()));
    level.estimate_pairs(&rels);
}

pub fn finish_scan(level: &Level, rel: Rel) {
    size_level(level, rel);
    let Some(size) = level.sizes.of(rel.id()).filter(|_| !rel.is_left_alone() && !rel.is_empty()) else { return };
    if !rel.is_parent() && rel.table().is_some() {
        if level.sizes.first_costed.get() == Some(rel.id()) {
            rel.redo_parameterized_scans();
        }
        rel.recost_combined_bitmaps(|clauses| {
            let scan = level.extra_scan(rel, clauses.to_vec())?;
            let estimate = scan.estimate(level, &scan.all(), &Notes::none());
            (estimate.method > Method::Default).then(|| scan.share_of_tuples(estimate))
        });
        rel.discount_added_loops(|outer| {
            let rows =
                outer.into_iter().filter_map(|id| Some([level.sizes.of(id)?.stock_rows, level.query.rel(id)?.rows()]));
            // Postgres counts as many loops as the smallest has rows.
            rows.reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])])
        });
    }
    for parameterization in rel.parameterizations() {
        let clauses = parameterization.clauses();
        let sampled = level.joins().and_then(|joins| joins.share_per_outer_row(level, rel, &clauses));
        if sampled.is_some() || rel.rows() != size.stock_rows {
            let share = sampled.unwrap_or_else(|| rel.query.stock_selectivity(rel, clauses));
            parameterization.set_rows(rel.rows() * share.get());
        }
    }
    rel.update_paths();
    if !size.is_unique_lookup && !rel.is_parent() {
        reorder::order_scan_filters(level, rel);
    }
}

/// A filter of a joined table runs at least once for each of its rows that is in the result.
pub fn count_subplan_runs(level: &Level) {
    let Some(joins) = level.joins().filter(|_| !level.query.may_stop_early()) else {
        return;
    };
    for rel in level.query.base_rels() {
        rel.filters().into_iter().for_each(|filter| filter.expect_subplan_runs(joins.result_rows().min(rel.tuples())));
    }
}

fn size(level: &Level, rel: Rel, is_joined: bool) {
    let (stock_rows, notes, mut is_unique_lookup) = (rel.rows(), level.notes(), false);
    let filters = rel.filters();
    let (method, is_accurate) = if rel.is_left_alone() {
        notes.say("stock", || "System catalogs and sampled scans keep Postgres's estimate.".into());
        (Method::Default, filters.is_empty())
    } else if rel.is_parent() {
        size_parent(level, rel, is_joined, &notes)
    } else if let Some(index) = rel.indexes().into_iter().find(|index| index.is_looked_up(&filters)) {
        is_unique_lookup = true;
        notes.say("unique", || {
            format!(
                "Index {} is unique, so at most one row passes. No index was asked, as it could add nothing.",
                index.name()
            )
        });
        rel.set_rows(1.0);
        (Method::Logic, true)
    } else if filters.is_empty() && !is_joined && !notes.are_wanted() {
        (Method::Default, true)
    } else if let Some(scan) = level.scan(rel) {
        size_scan(level, &scan, &notes)
    } else {
        notes.say("limit", || "The filters are too large or too deeply nested, so Postgres's estimate stays.".into());
        (Method::Default, false)
    };
    let is_guessed_below = notes.are_wanted() && rel.subquery().is_some_and(Query::filters_groups);
    if is_guessed_below {
        note_fault(
            &notes,
            "its HAVING".into(),
            "it tests an aggregate; put the groups in a temporary table and ANALYZE that",
        );
    }
    let is_accurate = is_accurate && !is_guessed_below;
    let size = Size { stock_rows, is_unique_lookup, account: Account { method, is_accurate, notes } };
    level.sizes.of_rels.borrow_mut().insert(rel.id(), size);
}

fn size_scan(level: &Level, scan: &Scan, notes: &Notes) -> (Method, bool) {
    let rel = scan.rel;
    let dynamic = scan.sample.as_ref().ok().filter(|sample| sample.is_dynamic());
    if scan.clauses.is_empty() {
        let source = dynamic.map_or("Postgres's own count".into(), |sample| sample.description());
        dynamic.inspect(|sample| rel.set_rows(sample.table_rows));
        notes.say("size", || format!("No filter applies, so all {} pass, by {source}.", counted(rel.rows(), "row")));
        let is_counted = rel.table().and_then(TableState::of).is_some_and(|state| state.recorded_size.is_some());
        return (
            if dynamic.is_some() {
                Method::Sample
            } else if is_counted {
                Method::Statistics
            } else {
                Method::Default
            },
            true,
        );
    }
    let estimate = scan.estimate(level, &scan.all(), notes);
    if rel.table().is_none() {
        level.sizes.guessed_shares.borrow_mut().insert(rel.id(), scan.guessed_share(estimate));
    }
    // A foreign-data wrapper may know more than the statistics show.
    if !rel.is_foreign() || estimate.method >= Method::Sample {
        rel.set_rows(estimate.rows(scan));
    }
    notes.add("result", || {
        let text = match estimate.selectivity.is_impossible() {
            true => "The estimate is one row, the least that the planner works with.".into(),
            false => format!("That is {} of {:.0}.", counted(rel.rows(), "row"), scan.table_rows),
        };
        (text, json!({ "rows": rel.rows(), "table_rows": scan.table_rows }))
    });
    (estimate.method, notes.are_wanted() && scan.is_accurate(level, estimate, notes))
}

fn size_parent(level: &Level, parent: Rel, is_joined: bool, notes: &Notes) -> (Method, bool) {
    let children = parent.children();
    let are_many = level.sizes.is_one_of_many(parent) || children.len() > MOST_SAMPLED_PARTITIONS;
    if are_many {
        level.sizes.many_partitions.borrow_mut().extend(children.iter().map(|child| child.id()));
    }
    children.iter().for_each(|&child| size(level, child, is_joined));
    let total = || children.iter().map(|child| child.rows()).sum::<f64>();
    let accounts: Vec<Account> = children
        .iter()
        .filter(|_| notes.are_wanted())
        .filter_map(|child| Some(level.sizes.of(child.id())?.account))
        .collect();
    let mut method = accounts.iter().map(|account| account.method).max().unwrap_or(Method::Default);

    let scan = (are_many && !parent.filters().is_empty()).then(|| level.scan(parent)).flatten();
    if let Some(scan) = scan.filter(|scan| scan.sample.is_ok()) {
        let estimate = scan.estimate(level, &scan.all(), notes);
        if estimate.method >= Method::Sample && !estimate.selectivity.is_impossible() {
            // Partitions may have been added since, so the sample only corrects the statistics by a ratio.
            let factor = estimate.selectivity.get() / scan.by_statistics_alone().get();
            // An index knows better, and one row is a floor, not an estimate.
            let is_counted =
                |child: &Rel| level.sizes.of(child.id()).is_some_and(|size| size.account.method >= Method::Index);
            for &child in children.iter().filter(|child| !child.is_parent() && child.rows() > 1.0 && !is_counted(child))
            {
                child.set_rows((child.rows() * factor).min(child.tuples()));
                level.sizes.of_rels.borrow_mut().entry(child.id()).and_modify(|size| {
                    size.account.method = estimate.method;
                    size.account.notes.say("parent", || {
                        format!("The sample of {} corrects that by a factor of {factor:.2}.", parent.name())
                    });
                });
            }
            method = estimate.method;
        }
    }
    if !children.is_empty() {
        parent.set_rows(total());
    }
    (method, accounts.iter().all(|account| account.is_accurate))
}
