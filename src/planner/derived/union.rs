//! One profile from those of the partitions or branches that make up a relation.

use crate::pg::planning::Profile;
use rustc_hash::FxHashMap;

const MOST_COMMON_VALUES: usize = 100;
/// Postgres's guess for a column without statistics.
const DEFAULT_DISTINCT: f64 = 200.0;

pub struct Part {
    pub profile: Option<Profile>,
    pub rows: f64,
}

/// `parts` stand for `count` such parts. Unless they are known to be disjoint, they are taken to draw on the same
/// values, as branches that are put under one column name mostly do. Nearly unique columns are the exception.
pub fn unite(parts: &[Part], count: usize, are_disjoint: bool) -> Option<Profile> {
    let rows: f64 = parts.iter().map(|part| part.rows.max(1.0)).sum();
    let known = || parts.iter().filter_map(|part| Some((part.profile.as_ref()?, part.rows.max(1.0))));
    // Too little is known if most rows are in parts without a profile.
    if known().map(|part| part.1).sum::<f64>() < 0.5 * rows || parts.is_empty() {
        return None;
    }
    if let [Part { profile: only, .. }] = parts {
        return only.clone();
    }
    let mut united = Profile { is_readable: known().all(|part| part.0.is_readable), ..Profile::default() };
    // Values are told apart by their bytes, so that no function sees them.
    let mut positions = FxHashMap::default();
    let has_own_values = |profile: &Profile, rows: f64| {
        are_disjoint || profile.distinct > 0.9 * rows && profile.common.is_empty() && rows > DEFAULT_DISTINCT
    };
    let (mut own_values, mut shared_values) = (0.0, 0.0_f64);
    for (profile, part_rows) in known() {
        united.null_share += profile.null_share * part_rows / rows;
        for (bytes, &(value, share)) in profile.common.iter().filter_map(|value| Some((value.0.to_bytes()?, value))) {
            let position = *positions.entry(bytes).or_insert(united.common.len());
            if position == united.common.len() {
                united.common.push((value, 0.0));
            }
            united.common[position].1 += share * part_rows / rows;
        }
        if has_own_values(profile, part_rows) {
            own_values += profile.distinct * count as f64 / parts.len() as f64;
        } else {
            shared_values = shared_values.max(profile.distinct);
        }
    }
    let of_unknown = parts
        .iter()
        .filter(|part| part.profile.is_none())
        .map(|part| part.rows.min(DEFAULT_DISTINCT))
        .fold(0.0, f64::max);
    united.distinct = own_values
        .max(shared_values)
        .max(of_unknown)
        .max(united.common.len() as f64 + f64::from(u8::from(of_unknown > 0.0)));
    united.common.sort_by(|a, b| b.1.total_cmp(&a.1));
    // A value's share is right only if every part was looked at, and lists it if it has it.
    united.common.truncate(if count == parts.len() || !are_disjoint { MOST_COMMON_VALUES } else { 0 });
    let largest = known().max_by(|a, b| a.1.total_cmp(&b.1)).filter(|part| !has_own_values(part.0, part.1));
    united.histogram = largest.map_or_else(Vec::new, |largest| largest.0.histogram.clone());
    Some(united)
}
