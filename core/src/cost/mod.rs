//! When a cost is worth correcting, and by how much.

pub mod pages;

use crate::Selectivity;

/// Whether a figure is so far from the planner's that paths must be made again. A smaller change in the number of loops or
/// of groups seldom changes the choice between them.
pub fn needs_new_paths(figure: f64, stock: f64) -> bool {
    const MIN_FACTOR: f64 = 2.0;
    figure.max(stock) > MIN_FACTOR * figure.min(stock)
}

/// Whether a bitmap's selectivity differs enough from Postgres's to be worth making its paths again.
pub fn changes_bitmap(selectivity: Selectivity, stock: Selectivity) -> bool {
    const MIN_FACTOR: f64 = 1.2;
    selectivity.max(stock).get() > MIN_FACTOR * selectivity.min(stock).get()
}

/// Whether all loops together cost enough for a new price of their pages. Below about two milliseconds, another plan would gain less
/// than the statement loses by not resting.
pub fn pays_for_pricing_pages(cost: f64) -> bool {
    cost >= 1000.0
}

/// Whether look-ups pay so much for their pages that following some rows, which takes about a millisecond, could pay.
pub fn pays_for_following_rows(page_cost: f64) -> bool {
    page_cost >= 5000.0
}

/// A scan of a BRIN index takes at most as long as reading so many buffers. All but two of its pages have a few hundred summaries to
/// test, and each page of the table may go into the bitmap.
pub fn buffers_for_brin(index_pages: u32, table_pages: u32) -> usize {
    (64 * index_pages.saturating_sub(2) as usize) + table_pages as usize / 64
}

/// Whether Postgres takes a BRIN index that returns this fraction of its table over a sequential scan, even one by several workers.
pub fn is_narrow_for_brin(selectivity: Selectivity) -> bool {
    selectivity.get() < 0.25
}

/// With fewer loops, a cache of their results gains or loses less than counting their keys takes, for each of so many `joins`.
pub fn pays_for_counting_keys(loops: f64, joins: usize) -> bool {
    loops >= 300.0 * joins as f64
}

/// The sampled rows that show whether the keys of so many `rows` repeat. If each key is there twice, some twenty pairs of them meet.
pub fn rows_for_counting_keys(rows: f64) -> usize {
    (6.0 * rows.sqrt()).clamp(256.0, 4096.0) as usize
}

/// Following rows to find the pages that their keys lie on takes longer than that.
pub fn pays_for_bounding_keys(loops: f64, joins: usize) -> bool {
    pays_for_counting_keys(loops / 16.0, joins)
}

/// Whether a merge join with so many `rows` would be far slower than look-ups if it read all `table_rows` of the other side.
pub fn pays_for_finding_last_key(rows: f64, table_rows: f64) -> bool {
    table_rows >= 20_000.0 && table_rows >= 8.0 * rows
}

/// A cache that misses more often than this is slower than none.
pub fn repeats_enough(keys: f64, loops: f64) -> bool {
    keys < 0.6 * loops
}

/// Whether another number of keys could take a cache away that Postgres has chosen, or bring in one that it has not.
pub fn may_misjudge_memoize(stock_keys: f64, loops: f64, has_cache: bool) -> bool {
    has_cache || stock_keys > 0.1 * loops
}

pub fn changes_memoize(keys: f64, stock_keys: f64, loops: f64, has_cache: bool) -> bool {
    needs_new_paths(keys, stock_keys) && if repeats_enough(keys, loops) { keys < stock_keys } else { has_cache }
}

/// The distinct keys of so many `loops`, which come from a table whose `rows` have `keys` equally frequent ones.
pub fn keys_among(loops: f64, keys: f64, rows: f64) -> f64 {
    (keys * (1.0 - (1.0 - (loops / rows).min(1.0)).powf(rows / keys))).max(1.0)
}

/// So many entries of a hash table take a few megabytes, and stay in the processor's caches.
const CACHED_ENTRIES: f64 = 32_768.0;
/// A row that is looked up in a larger one waits for memory this many times as long as `cpu_tuple_cost` stands for.
const PER_HASHED_ROW: f64 = 2.0;

/// What a hash join of these rows costs beyond Postgres's figure, in units of `cpu_tuple_cost`. Once the table has outgrown the
/// processor's caches, or is split into batches to keep it from that, each row of either side takes several times as long.
pub fn hash_join_surcharge(outer_rows: f64, inner_rows: f64) -> f64 {
    const PER_ENTRY: f64 = 3.0;
    (1.0 - CACHED_ENTRIES / inner_rows).max(0.0) * (PER_HASHED_ROW * outer_rows + PER_ENTRY * inner_rows)
}

/// What hashing `rows` into `groups` costs beyond Postgres's figure, in units of `cpu_tuple_cost`. Once the table has outgrown
/// the processor's caches, each row waits for memory, and each entry is moved as the table grows and is read again at the end.
pub fn hash_table_surcharge(rows: f64, groups: f64) -> f64 {
    const PER_GROUP: f64 = 8.0;
    (1.0 - CACHED_ENTRIES / groups).max(0.0) * (PER_HASHED_ROW * rows + PER_GROUP * groups)
}

/// The fraction of a GiST index that a search for one value is charged for where a B-tree could find it too. An index of
/// signatures, as for trigrams, must follow every branch whose signature could hold the value.
pub const SIGNATURE_SEARCH_FRACTION: f64 = 0.1;

/// Postgres charges each loop of an index scan the `heap_cost` of one row at least. Where most loops find none, it would
/// rather read the whole table than make look-ups that end in the index. The rows are taken at twice their estimate, so that
/// the plan does not rest on the low end.
pub fn empty_loop_discount(heap_cost: f64, rows_per_loop: f64) -> f64 {
    heap_cost * (1.0 - 2.0 * rows_per_loop).max(0.0)
}

/// Whether an index scan that is costed for so many `entries` cannot return its `rows`, by more than their rounding.
pub fn reads_too_few(entries: f64, rows: f64) -> bool {
    rows > 1.25 * entries + 1.0
}

/// The selectivity for costing an index range that each loop of a join reads, and that has only a `guess`. An index of the join key
/// alone risks nothing, so this is the geometric mean of the guess and the worst case.
pub fn hedged_range(guess: Selectivity) -> Selectivity {
    Selectivity::new(guess.get().sqrt())
}

/// A join that reads an empty input last is charged this many times its cost, and one that reads it first as much less. Should
/// the input have rows after all, as it may by the time that a cached plan runs, a small factor keeps the loss small.
pub const EMPTY_INPUT_FACTOR: f64 = 2.0;

/// Whether the evidence leaves hardly a chance of even one row.
pub fn is_shown_empty(rows: crate::RowEstimate) -> bool {
    rows.value < 0.5 && rows.uncertainty.is_within(1.5 / rows.value) && !rows.is_guess()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_is_judged_again_only_where_the_choice_could_change() {
        let changes = |(keys, stock_keys, has_cache)| changes_memoize(keys, stock_keys, 1000.0, has_cache);
        assert_eq!([(50.0, 900.0, false), (1000.0, 100.0, true)].map(changes), [true; 2]);
        assert_eq!([(600.0, 900.0, false), (1000.0, 100.0, false)].map(changes), [false; 2]);
        assert_eq!([keys_among(100.0, 1e4, 1e4), keys_among(5e4, 80.0, 6000.0)].map(f64::round), [100.0, 80.0]);
    }

    #[test]
    fn a_small_hash_table_costs_what_postgres_says() {
        assert_eq!(hash_table_surcharge(1e7, 1000.0), 0.0);
        assert!(hash_table_surcharge(1e6, 1e6) > 9e6);
        assert_eq!([1000.0, 1e6].map(|inner| (hash_join_surcharge(1e6, inner) / 1e6).round()), [0.0, 5.0]);
    }

    #[test]
    fn only_loops_that_mostly_find_nothing_are_spared_the_heap() {
        assert_eq!([0.0, 0.25, 0.5, 3.0].map(|rows| empty_loop_discount(8.0, rows)), [8.0, 4.0, 0.0, 0.0]);
    }
}
