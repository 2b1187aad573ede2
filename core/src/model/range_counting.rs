//! Counts the rows of training queries: by bitmaps in the stored sample, and through an index in the rest.

use std::ops::Range;

use multiversion::multiversion;

use super::range_columns::Column;
use super::range_queries::{Filter, Query};
use super::regressor::selectivity_around_a_row;

/// Bitmaps are made in blocks of 16-bit lanes, which compile to vector instructions.
const LANES: usize = 32;
const BLOCK_ROWS: usize = LANES * u16::BITS as usize;
/// All queries are counted on this many rows at a time, which stay in the processor's cache and have 16-bit numbers.
const STRIPE_ROWS: usize = 1 << 14;
/// Counting stops at this many rows, which are within about a tenth of the truth.
const ENOUGH_ROWS: usize = 100;

/// A bit for each code that lies in a run, in an order that depends only on the number of codes.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn bitmap(codes: &[u16], runs: &[(u16, u16)]) -> Vec<u64> {
    let (blocks, rest) = codes.as_chunks::<BLOCK_ROWS>();
    let mut words = vec![0_u64; codes.len().div_ceil(BLOCK_ROWS) * LANES / 4];
    let bits: &mut [u16] = bytemuck::cast_slice_mut(&mut words);
    for &(first, last) in runs {
        for (block, bits) in blocks.iter().zip(bits.as_chunks_mut::<LANES>().0) {
            let (mut lanes, mut bit) = (*bits, 1_u16);
            for vector in block.as_chunks::<LANES>().0 {
                for (lane, code) in lanes.iter_mut().zip(vector) {
                    *lane |= if code.wrapping_sub(first) <= last - first { bit } else { 0 };
                }
                bit <<= 1;
            }
            *bits = lanes;
        }
        for (row, code) in rest.iter().enumerate() {
            bits[blocks.len() * LANES + row % LANES] |=
                u16::from(code.wrapping_sub(first) <= last - first) << (row / LANES);
        }
    }
    words
}

/// How many rows are set in all the bitmaps that `mask` names.
#[multiversion(targets("x86_64+avx2+popcnt"))]
pub(super) fn joint_hits(bitmaps: &[Vec<u64>], mask: u32) -> u32 {
    let mut joint = bitmaps[mask.trailing_zeros() as usize].clone();
    for (_, bitmap) in bitmaps.iter().enumerate().filter(|(place, _)| mask >> place & 1 == 1).skip(1) {
        for (word, other) in joint.iter_mut().zip(bitmap) {
            *word &= other;
        }
    }
    joint.iter().map(|word| word.count_ones()).sum()
}

/// Measures the queries on the rows that are not stored, so that the noise is independent of the stored sample's.
pub(super) fn selectivities(queries: &[Query], columns: &[Column], table_rows: f64, interrupt: &dyn Fn()) -> Vec<f64> {
    let (stored_rows, rows) = (columns[0].sorted.len(), columns[0].codes.len());
    let mut by_leading_column: Vec<Vec<usize>> = vec![Vec::new(); columns.len()];
    for (number, query) in queries.iter().enumerate() {
        by_leading_column[query.filters[0].column].push(number);
    }
    let mut other_rows = vec![0; queries.len()];
    let mut counted_rows = vec![0; queries.len()];
    let mut passing = Vec::new();
    for start in (stored_rows..rows).step_by(STRIPE_ROWS) {
        let stripe = start..rows.min(start + STRIPE_ROWS);
        for (column, numbers) in columns.iter().zip(&mut by_leading_column) {
            let index = StripeIndex::new(&column.codes[stripe.clone()]);
            for &number in &*numbers {
                interrupt();
                other_rows[number] += count_other_rows(&queries[number], columns, &stripe, &index, &mut passing);
                counted_rows[number] += stripe.len();
            }
            numbers.retain(|&number| other_rows[number] < ENOUGH_ROWS);
        }
    }
    let tallies = other_rows.into_iter().zip(counted_rows);
    tallies.map(|(others, counted)| selectivity_around_a_row(others as f64, counted as f64, table_rows)).collect()
}

/// Starts from the rows of the most selective filter, which are few for a query that is worth learning.
fn count_other_rows(
    query: &Query,
    columns: &[Column],
    stripe: &Range<usize>,
    index: &StripeIndex,
    passing: &mut Vec<u16>,
) -> usize {
    passing.clear();
    for &run in &query.filters[0].runs {
        passing.extend_from_slice(index.rows(run));
    }
    for filter in &query.filters[1..] {
        keep_passing(passing, filter, &columns[filter.column].codes[stripe.clone()]);
    }
    passing.iter().filter(|&&row| stripe.start + usize::from(row) != query.centre).count()
}

/// Works like `retain`, without a branch that could not be predicted.
fn keep_passing(rows: &mut Vec<u16>, filter: &Filter, codes: &[u16]) {
    let within = |code: u16, (first, last): (u16, u16)| code.wrapping_sub(first) <= last - first;
    let mut kept = 0;
    let slots = rows.as_mut_slice();
    for place in 0..slots.len() {
        let row = slots[place];
        let code = codes[usize::from(row)];
        slots[kept] = row;
        kept += usize::from(match *filter.runs {
            [run] => within(code, run),
            _ => filter.runs.iter().fold(false, |passes, &run| passes | within(code, run)),
        });
    }
    rows.truncate(kept);
}

/// A stripe's rows in the order of one column.
struct StripeIndex {
    /// The offset of the rows of each code, and of one past the highest.
    starts: Vec<u16>,
    rows: Vec<u16>,
}

impl StripeIndex {
    fn new(codes: &[u16]) -> StripeIndex {
        let mut starts = vec![0_u16; usize::from(codes.iter().copied().max().unwrap_or(0)) + 2];
        for &code in codes {
            starts[usize::from(code)] += 1;
        }
        let mut total = 0;
        for start in &mut starts {
            total += *start;
            *start = total;
        }
        let mut rows = vec![0; codes.len()];
        for (row, &code) in codes.iter().enumerate().rev() {
            let start = &mut starts[usize::from(code)];
            *start -= 1;
            rows[usize::from(*start)] = row as u16;
        }
        StripeIndex { starts, rows }
    }

    fn rows(&self, (first, last): (u16, u16)) -> &[u16] {
        let start = |code: usize| self.starts.get(code).map_or(self.rows.len(), |&start| usize::from(start));
        &self.rows[start(usize::from(first))..start(usize::from(last) + 1)]
    }
}
