//! Finds the first sampled matches along a scan, and from them where its last wanted row lies.

use super::cdf::{SortKeyCdf, Sorted};
use super::scan_range::ScanRange;

use crate::estimate::scan::{Scan, rows};
use crate::evidence::{Stratum, Want};
use crate::pg::nodes::Column;
use rowcast_core::join::WeightedRow;
use rowcast_core::limit::{self, Cluster};
use rowcast_core::sample::Bitmap;

/// The matches of one sample that are put in order. They show an empty stretch of half a percent of the scan.
const MAX_MATCHES: usize = 2048;
/// For a key that is not known yet, so many of its sampled values are tried.
const TRIED_VALUES: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Located {
    pub fraction: f64,
    /// Otherwise it is the least that can be expected, as some filter or change is not in it.
    pub is_certain: bool,
}

/// The matches among some rows.
pub(super) struct Matches<'a> {
    pub sorted: Sorted,
    /// Each with the rows of the table that it stands for.
    pub rows: Vec<WeightedRow>,
    /// Set if they are of this scan's stored sample, and may be gone by now.
    pub stored_by: Option<&'a Scan>,
}

/// Locates the matches for a scan that is expected to have these `rows`. `None` if samples hold too few of them.
pub(super) fn of_scan(scan: &Scan, scan_range: &ScanRange, wanted: f64, rows: f64) -> Option<Located> {
    let numbers: Vec<_> = scan_range.keys.as_ref()?.iter().map(|key| key.column.number).collect();
    let strata = rows::strata(scan, &numbers, Want::Hits)?;
    let cdf = SortKeyCdf::new(scan, scan_range, &strata.parts.iter().map(|part| &part.rows).collect::<Vec<_>>())?;
    let open: Vec<usize> =
        strata.unjudged.iter().copied().filter(|clause| !scan_range.served.contains(clause)).collect();
    let is_current = !strata.are_outdated && (cdf.is_current() || strata.parts.len() == 1);
    let unknown_keys: Option<Vec<Column>> = open.iter().map(|&clause| scan.predicate.unknown_key(clause)).collect();
    if let Some(keys) = unknown_keys.filter(|keys| !keys.is_empty()) {
        let of_value = |part: Stratum| {
            let even = limit::even_fraction(wanted, part.weight() * part.passing.count() as f64);
            fraction(scan, scan_range, &cdf, &[part], wanted, 1.0).unwrap_or(even)
        };
        let fractions: Vec<f64> = with_sampled_values(&strata.parts[0], &keys)?.into_iter().map(of_value).collect();
        let is_run_for_many = open.iter().any(|&clause| scan.predicate.clauses[clause].expr.has_runtime_parameters());
        let fraction =
            if is_run_for_many { limit::for_many_values(fractions) } else { fractions.into_iter().reduce(f64::max) };
        return Some(Located { fraction: fraction?, is_certain: is_current });
    }
    let judged_rows: f64 = strata.parts.iter().map(|part| part.weight() * part.passing.count() as f64).sum();
    let unjudged_selectivity = if strata.unjudged.is_empty() { 1.0 } else { (rows / judged_rows).min(1.0) };
    let fraction = fraction(scan, scan_range, &cdf, &strata.parts, wanted, unjudged_selectivity)?;
    Some(Located { fraction, is_certain: is_current && open.is_empty() })
}

/// The fraction of the scan up to the `wanted`th row of all `matches`, which are of disjoint parts of the table.
pub(super) fn fraction_to_reach(
    scan_range: &ScanRange,
    cdf: &SortKeyCdf,
    matches: Vec<Matches>,
    wanted: f64,
) -> Option<f64> {
    let samples: Vec<Vec<Cluster>> =
        matches.into_iter().map(|matches| first_clusters(scan_range, cdf, matches, wanted)).collect::<Option<_>>()?;
    let seen: usize =
        samples.iter().flatten().filter(|cluster| cluster.rows > 0.0).map(|cluster| cluster.matches).sum();
    (seen >= limit::MIN_MATCHES).then(|| limit::fraction_to_reach(wanted, &samples))
}

/// A further fraction of the rows that pass in `parts` is `kept`.
fn fraction(
    scan: &Scan,
    scan_range: &ScanRange,
    cdf: &SortKeyCdf,
    parts: &[Stratum],
    wanted: f64,
    kept: f64,
) -> Option<f64> {
    let matches = |(position, part): (usize, &Stratum)| {
        let count = part.passing.count();
        let weight = (kept * part.weight() * count as f64 / count.clamp(1, MAX_MATCHES) as f64) as f32;
        let rows = part.passing.ones().take(MAX_MATCHES).map(|row| WeightedRow { row: row as u32, weight }).collect();
        Some(Matches { sorted: Sorted::of(&part.rows, scan_range)?, rows, stored_by: (position == 0).then_some(scan) })
    };
    fraction_to_reach(scan_range, cdf, parts.iter().enumerate().map(matches).collect::<Option<_>>()?, wanted)
}

/// Each is twice as large as the one before, until they stand for the `wanted` rows.
fn first_clusters(scan_range: &ScanRange, cdf: &SortKeyCdf, matches: Matches, wanted: f64) -> Option<Vec<Cluster>> {
    let Matches { sorted, rows, stored_by } = matches;
    let mut ranked: Vec<(u128, WeightedRow)> =
        rows.into_iter().map(|it| (sorted.rank(scan_range, it.row as usize), it)).collect();
    let (mut rest, mut clusters, mut found) = (&mut ranked[..], Vec::new(), 0.0);
    while found < wanted && !rest.is_empty() {
        let size = (limit::MATCHES_PER_CLUSTER << clusters.len().saturating_sub(1)).min(rest.len());
        rest.select_nth_unstable_by_key(size - 1, |(rank, _)| *rank);
        let (members, later) = rest.split_at_mut(size);
        let ends = [members.iter().min_by_key(|(rank, _)| *rank)?, members.last()?];
        let [first, last] = ends.map(|(_, end)| cdf.fraction_before(&sorted, end.row as usize));
        let left = stored_by
            .filter(|scan| !scan.is_untouched())
            .and_then(|scan| scan.sample.as_ref().ok()?.survival(scan.context.budget(), &bitmap_of(members)));
        let left = left.map_or(1.0, |survival| survival.unchanged_fraction());
        let rows = left * members.iter().map(|(_, member)| f64::from(member.weight)).sum::<f64>();
        clusters.push(Cluster { first: first?, last: last?, matches: size, rows });
        (rest, found) = (later, found + rows);
    }
    Some(clusters)
}

fn bitmap_of(members: &[(u128, WeightedRow)]) -> Bitmap {
    let rows = || members.iter().map(|(_, member)| member.row as usize);
    let mut bitmap = Bitmap::filled(rows().max().map_or(0, |last| last + 1), false);
    rows().for_each(|row| bitmap.set(row, true));
    bitmap
}

/// The passing rows for each of a few combinations of values that `keys` have in them. The commonest is likely to be one.
fn with_sampled_values(stratum: &Stratum, keys: &[Column]) -> Option<Vec<Stratum>> {
    let columns: Vec<_> = keys.iter().map(|&key| stratum.rows.whole_column(key)).collect::<Option<_>>()?;
    let entries = |row: usize| columns.iter().map(|column| column.entry(row)).collect::<Option<Vec<usize>>>();
    let (mut untried, mut parts) = (stratum.passing.clone(), Vec::new());
    // Rows are in random order, so each value comes up with a chance that grows with its rows.
    while parts.len() < TRIED_VALUES {
        let Some(values) = untried.ones().take(MAX_MATCHES).find_map(entries) else { break };
        let mut part = stratum.clone();
        columns
            .iter()
            .zip(values)
            .for_each(|(column, entry)| part.passing.and(&column.data.in_entry_range(entry..entry + 1)));
        untried.and_not(&part.passing);
        parts.push(part);
    }
    Some(parts)
}
