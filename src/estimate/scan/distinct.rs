//! Numbers of distinct values that ANALYZE has got far too low.
//!
//! Its estimator takes all values to be about equally frequent, and its sample of a large table has several rows of each page.
//! A B-tree is free of both errors, and Chao's estimator on the sample is free of the first.
//!
//! ```text
//! 100 keys hold 94% of the rows, and 29,900 hold one each     ANALYZE: 2,000 keys     25 leaves of the index: 30,000
//! ```

use super::Scans;
use crate::estimate::equality::equated_with_parameter;
use crate::evidence::Sample;
use crate::evidence::index::{IndexAccess, IndexScan};
use crate::pg::access::catalog;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Index, LookupKey, Rel, Statistics, SyntheticStatistics};
use rowcast_core::distinct::{combinations, corrects_statistics};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};

/// They give the number to within about a third, even if most pages hold just one key.
const LEAVES: usize = 24;
/// ANALYZE reads this many pages at the default statistics target. Of a smaller table its sample is a uniform one.
const ANALYZED_PAGES: u32 = 30_000;
/// With fewer distinct values, ANALYZE has seen each of them many times.
const MIN_DISTINCT: f64 = 200.0;

#[derive(Clone, Copy)]
pub struct NDistinctOverride {
    pub column: Expr,
    pub stock: f64,
    pub found: f64,
    /// `None` if the sample gave it.
    pub index: Option<Index>,
    /// What the planner gets in the place of the column's own.
    pub statistics: SyntheticStatistics,
}

/// The planner asks for a column's statistics many times in every statement, so this is kept where it takes one load.
static HAS_OVERRIDES: AtomicBool = AtomicBool::new(false);

/// Whether any open call of the planner has corrected a column's NDV.
#[inline]
pub fn may_have_overrides() -> bool {
    HAS_OVERRIDES.load(Ordering::Relaxed)
}

pub fn note_override() {
    HAS_OVERRIDES.store(true, Ordering::Relaxed);
}

/// Call when no call of the planner is left.
pub fn forget_overrides() {
    HAS_OVERRIDES.store(false, Ordering::Relaxed);
}

/// Checks the NDV of each column of `rels` that the level joins, groups or looks up by. `links` are its join keys.
#[inline(never)]
pub fn correct_keys(scans: &Scans, rels: &[Rel], links: &[LookupKey]) {
    let query = scans.context.query;
    let grouped = query.group_by().or_else(|| query.distinct_on()).into_iter().flat_map(|grouping| grouping.keys);
    let filters = rels.iter().filter(|_| query.has_other_levels()).flat_map(|rel| rel.filters());
    let looked_up = filters.filter_map(|filter| Some(equated_with_parameter(filter.expr)?.0));
    for key in links.iter().flat_map(|link| [link.expr, link.other_side]).chain(grouped).chain(looked_up) {
        let Some((column, rel)) = key.as_column().and_then(|column| Some((column, query.rel(column.relation)?))) else {
            continue;
        };
        let find = || find_ndistinct_override(scans, rel, key.uncast(), column);
        if scans.ndistinct_overrides.get_or_make((rel.id(), column.number), find).is_some() {
            note_override();
        }
    }
}

/// `None` unless [`correct_keys`] has found one.
pub fn known_ndistinct_override(scans: &Scans, rel: Rel, column: i16) -> Option<NDistinctOverride> {
    scans.ndistinct_overrides.get(&(rel.id(), column))?
}

pub fn ndistinct_overrides_of(scans: &Scans, rel: Rel) -> Vec<NDistinctOverride> {
    let mut own: Vec<NDistinctOverride> = scans.ndistinct_overrides.values().into_iter().flatten().collect();
    own.retain(|recount| recount.column.only_relation() == Some(rel.id()));
    own.sort_by_key(|recount| recount.column.as_column().map(|column| column.number));
    own
}

fn find_ndistinct_override(scans: &Scans, rel: Rel, key: Expr, column: Column) -> Option<NDistinctOverride> {
    let (table, pages) = (rel.table().filter(|_| !rel.is_left_alone())?, rel.size()?.pages);
    let statistics = Statistics::of(rel.query, key, Some(rel));
    let (stock, is_large) = (statistics.distinct(), pages > ANALYZED_PAGES);
    let may_be_low = statistics.exist()
        && corrects_statistics(rel.tuples(), stock)
        && stock >= MIN_DISTINCT
        && (is_large || statistics.top_frequency().is_some());
    if !may_be_low || catalog::has_declared_distinct(table, column.number) {
        return None;
    }
    let scan = scans.scan(rel)?;
    let sample = scan.sample.as_ref().ok().filter(|sample| !sample.is_dynamic())?;
    let indexes = rel
        .indexes()
        .filter(|index| scans.context.settings().uses_dives && !index.is_partial() && !index.is_hypothetical());
    let access =
        indexes.filter_map(|index| IndexAccess::of(index, &Rc::default(), &[key], 1)).find(|access| access.is_joined);
    let index = access.as_ref().map(|access| access.index);
    let count = || {
        let sampled = in_sample(sample, column)?;
        let is_in_doubt = !sample.is_whole() && (is_large || corrects_statistics(sampled, stock));
        let counted = access.filter(|_| is_in_doubt).and_then(|access| {
            let key_type = access.index.btree_columns().next()?.order.input_type;
            IndexScan::new(scans.context.sources(), Rc::new(access), &[key_type])?.distinct_values(LEAVES)
        });
        Some((counted.unwrap_or(sampled), counted.is_some()))
    };
    let (found, is_by_index) = sample.cached_distinct(column, index.is_some(), count)?;
    let found = Some(found.min(rel.tuples()).round()).filter(|&found| corrects_statistics(found, stock))?;
    let index = index.filter(|_| is_by_index);
    Some(NDistinctOverride { column: key, stock, found, index, statistics: statistics.with_distinct(found)? })
}

fn in_sample(sample: &Sample, column: Column) -> Option<f64> {
    let data = sample.rows.column(column)?.data;
    Some(combinations(&[&data], 0..data.rows() as u32, sample.change.then.rows))
}
