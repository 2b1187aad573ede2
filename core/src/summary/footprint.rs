//! How many bytes a summary may take, and which of its columns get them.
//!
//! A sample's rows are in random order, so a column that keeps only its first rows is still a sample. But a join needs a column
//! for all rows, so the budget goes to whole columns first: those that statements use, then join keys, then the cheapest others.
//!
//! ```text
//! 30,000 rows: status (11 kB), created (170 kB), token (520 kB)     the first two are whole, and token keeps 7,000 rows
//! the same after a statement has filtered on token                   all three are whole
//! ```

/// With the header and the chunks' own bytes, a summary stays below a third of its table.
const TABLE_FRACTION: f64 = 0.3;
/// A summary of this size costs too little to be worth abridging, whatever the size of its table.
const MIN_BYTES: usize = 400 << 10;
/// These two are for a sample of the default size, and grow with a larger one.
const MAX_FIRST_SIGHT_BYTES: usize = 1536 << 10;
const MAX_BYTES: usize = 2560 << 10;
const DEFAULT_SAMPLE_ROWS: usize = 30_000;
/// A table's own columns leave the rest to its links, if it has any.
const OWN_FRACTION: f64 = 0.7;
/// Numbers, times and names take less for each row. UUIDs, digests and free text take more, and are seldom filtered on.
pub const WIDE_BYTES_PER_ROW: usize = 14;
/// What a column keeps that is not whole. The most is about 7,000 UUIDs, which show a filter that passes 1% to within a quarter.
const MIN_ABRIDGED_BYTES: usize = 24 << 10;
const MAX_UNUSED_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Demand {
    Used,
    JoinKey,
    /// No statement has asked for it, but the first that does would gain.
    Unused,
}

/// Something that a summary could hold.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub demand: Demand,
    pub bytes: usize,
    pub rows: usize,
    /// How many references lead to its rows from the table's own. Each makes a use less likely.
    pub depth: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footprint {
    /// What is [`Demand::Unused`] is stored only while the summary is below this.
    first_sight: usize,
    ceiling: usize,
    spent: usize,
}

impl Footprint {
    /// `table_bytes` is `None` for a table on another server.
    pub fn new(table_bytes: Option<u64>, sample_rows: usize) -> Self {
        let share = table_bytes.map_or(usize::MAX, |bytes| (TABLE_FRACTION * bytes as f64) as usize);
        let limit =
            |most: usize| share.clamp(MIN_BYTES, most * sample_rows.max(DEFAULT_SAMPLE_ROWS) / DEFAULT_SAMPLE_ROWS);
        Self { first_sight: limit(MAX_FIRST_SIGHT_BYTES), ceiling: limit(MAX_BYTES), spent: 0 }
    }

    /// The part for the table's own columns.
    pub fn without_links(self) -> Self {
        let part = |bytes: usize| (OWN_FRACTION * bytes as f64) as usize;
        Self { first_sight: part(self.first_sight), ceiling: part(self.ceiling), ..self }
    }

    pub fn spend(&mut self, bytes: usize) {
        self.spent += bytes;
    }

    fn left(&self, demand: Demand) -> usize {
        if demand == Demand::Unused { self.first_sight } else { self.ceiling }.saturating_sub(self.spent)
    }

    /// The bytes for each of a table's own columns. One that gets fewer than it has keeps only its first rows.
    pub fn share_out(mut self, columns: &[Candidate]) -> Vec<usize> {
        if self.holds_all(columns) {
            return columns.iter().map(|column| column.bytes).collect();
        }
        let least = MIN_ABRIDGED_BYTES.min(self.first_sight / 2 / columns.len().max(1));
        let mut granted: Vec<usize> = columns.iter().map(|column| column.bytes.min(least)).collect();
        self.spend(granted.iter().sum());
        let order = by_merit(columns);
        for peers in order.chunk_by(|&a, &b| columns[a].demand == columns[b].demand) {
            let (demand, mut abridged) = (columns[peers[0]].demand, Vec::new());
            for &at in peers {
                if self.admit(columns[at], granted[at]) {
                    granted[at] = columns[at].bytes;
                } else {
                    abridged.push(at);
                }
            }
            // A key serves a join only if it is whole. A used column leaves half of what is left to the cheap ones after it.
            let (spare, most) = match demand {
                Demand::Used => (self.left(demand) / 2, usize::MAX),
                Demand::JoinKey => continue,
                Demand::Unused => (self.left(demand), MAX_UNUSED_BYTES),
            };
            for &at in &abridged {
                let more = (spare / abridged.len()).min(most.min(columns[at].bytes) - granted[at]);
                granted[at] += more;
                self.spend(more);
            }
        }
        granted
    }

    /// Whether each of these columns of referenced rows is kept. Any row may be asked for there, so none is abridged.
    pub fn choose(mut self, columns: &[Candidate]) -> Vec<bool> {
        let mut kept = vec![false; columns.len()];
        for at in by_merit(columns) {
            kept[at] = self.admit(columns[at], 0);
        }
        kept
    }

    fn holds_all(&self, columns: &[Candidate]) -> bool {
        self.spent + columns.iter().map(|column| column.bytes).sum::<usize>() <= MIN_BYTES.min(self.first_sight)
    }

    /// Pays for all of the candidate beyond the bytes that it was `granted` before, if it deserves that.
    fn admit(&mut self, Candidate { demand, bytes, rows, .. }: Candidate, granted: usize) -> bool {
        let is_wasteful = demand == Demand::Unused && bytes > (WIDE_BYTES_PER_ROW * rows).max(granted);
        let fits = !is_wasteful && bytes - granted <= self.left(demand);
        self.spend(if fits { bytes - granted } else { 0 });
        fits
    }
}

fn by_merit(candidates: &[Candidate]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..candidates.len()).collect();
    order.sort_by_key(|&at| (candidates[at].demand, candidates[at].bytes << (2 * candidates[at].depth)));
    order
}

#[cfg(test)]
mod tests {
    use super::Demand::{JoinKey, Unused, Used};
    use super::*;
    use proptest::prelude::*;

    fn columns(sizes: &[(Demand, usize)]) -> Vec<Candidate> {
        sizes
            .iter()
            .map(|&(demand, kilobytes)| Candidate { demand, bytes: kilobytes << 10, rows: 30_000, depth: 0 })
            .collect()
    }

    fn kilobytes(table_megabytes: u64, sizes: &[(Demand, usize)]) -> Vec<usize> {
        let footprint = Footprint::new(Some(table_megabytes << 20), 30_000);
        footprint.share_out(&columns(sizes)).into_iter().map(|bytes| bytes >> 10).collect()
    }

    #[test]
    fn a_wide_column_is_whole_once_it_is_used() {
        assert_eq!(kilobytes(100, &[(Unused, 11), (Unused, 170), (Unused, 520)]), [11, 170, 128]);
        assert_eq!(kilobytes(100, &[(Unused, 11), (Unused, 170), (Used, 520)]), [11, 170, 520]);
    }

    #[test]
    fn used_columns_displace_keys_and_keys_the_rest() {
        assert_eq!(kilobytes(2, &[(Unused, 200), (JoinKey, 500), (Unused, 30)]), [84, 500, 30]);
        assert_eq!(kilobytes(2, &[(Used, 200), (JoinKey, 500), (Unused, 30)]), [200, 24, 30]);
    }

    #[test]
    fn a_used_column_that_cannot_be_whole_leaves_room_for_cheap_ones() {
        assert_eq!(kilobytes(100, &[(Used, 4000), (Unused, 60)]), [1280, 60]);
    }

    proptest! {
        #[test]
        fn no_table_gets_more_than_its_share(sizes in proptest::collection::vec((0..3_usize, 0..900_usize), 0..60), megabytes in 2..20_u64) {
            let sizes: Vec<_> = sizes.into_iter().map(|(demand, size)| ([Used, JoinKey, Unused][demand], size)).collect();
            let (footprint, columns) = (Footprint::new(Some(megabytes << 20), 30_000), columns(&sizes));
            let most = MAX_BYTES.min((megabytes << 20) as usize / 3);
            let granted = footprint.share_out(&columns);
            prop_assert!(granted.iter().sum::<usize>() <= most);
            prop_assert!(granted.iter().zip(&columns).all(|(&bytes, it)| bytes <= it.bytes && (bytes > 0 || it.bytes == 0)));
            let chosen = footprint.choose(&columns).into_iter().zip(&columns).filter(|it| it.0);
            prop_assert!(chosen.map(|it| it.1.bytes).sum::<usize>() <= most);
        }
    }
}
