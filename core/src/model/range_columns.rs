//! Chooses the columns that a range model covers, and puts them in a form that is quick to count on.

/// More columns would each get too few training queries.
pub(super) const MAX_COLUMNS: usize = 24;
/// Dependence is judged on this many rows, cut into this many buckets per column.
const DEPENDENCE_ROWS: usize = 4_096;
const DEPENDENCE_BUCKETS: usize = 16;

/// One column of the transient sample.
#[derive(Clone, Copy, Debug)]
pub struct TrainingColumn<'a> {
    pub id: i16,
    /// One per row: 0 for NULL, then dense in sort order.
    pub codes: &'a [u32],
}

pub(super) struct Column {
    pub id: i16,
    /// The codes are as in [`TrainingColumn`], but neighbours share a code where there are too many.
    pub codes: Vec<u16>,
    /// The stored sample's codes, sorted.
    pub sorted: Vec<u16>,
    /// The stored rows below each code, and below one past the highest.
    rows_below: Vec<u32>,
}

impl Column {
    pub fn new(column: &TrainingColumn, stored_rows: usize) -> Column {
        let highest = column.codes.iter().copied().max().unwrap_or(0);
        let shift = highest.div_ceil(u32::from(u16::MAX)).next_power_of_two().trailing_zeros();
        let codes: Vec<u16> = column.codes.iter().map(|&code| u64::from(code).div_ceil(1 << shift) as u16).collect();
        let mut sorted = codes[..stored_rows].to_vec();
        sorted.sort_unstable();
        let past_highest = u64::from(highest).div_ceil(1 << shift) + 1;
        let rows_below = (0..=past_highest).map(|code| sorted.partition_point(|&other| u64::from(other) < code) as u32);
        Column { id: column.id, codes, rows_below: rows_below.collect(), sorted }
    }

    /// The most that a column of so many rows takes.
    pub fn size_in_bytes(rows: usize, stored_rows: usize) -> usize {
        size_of::<u16>() * (rows + stored_rows) + size_of::<u32>() * rows.min(usize::from(u16::MAX))
    }

    /// How many stored rows are below `code`, and how many at or below it.
    pub fn ranks(&self, code: u16) -> (usize, usize) {
        let below = |code: usize| self.rows_below.get(code).map_or(self.sorted.len(), |&rows| rows as usize);
        (below(usize::from(code)), below(usize::from(code) + 1))
    }

    /// The number of codes, NULL's included.
    pub fn distinct(&self) -> usize {
        self.rows_below.len() - 1
    }
}

/// At most `limit` columns that are not constant, preferring those that depend most on another.
pub(super) fn choose<'a>(
    columns: &[TrainingColumn<'a>],
    limit: usize,
    interrupt: &dyn Fn(),
) -> Vec<TrainingColumn<'a>> {
    let mut varying = columns.to_vec();
    varying.retain(|column| column.codes.windows(2).any(|pair| pair[0] != pair[1]));
    if varying.len() <= limit {
        return varying;
    }
    let buckets: Vec<Vec<u8>> =
        varying.iter().inspect(|_| interrupt()).map(|column| rank_buckets(column.codes)).collect();
    let mut strongest = vec![0.0_f64; varying.len()];
    for left in 0..varying.len() {
        interrupt();
        for right in 0..left {
            let dependence = mutual_information(&buckets[left], &buckets[right]);
            strongest[left] = strongest[left].max(dependence);
            strongest[right] = strongest[right].max(dependence);
        }
    }
    let mut places: Vec<usize> = (0..varying.len()).collect();
    places.sort_by(|&left, &right| strongest[right].total_cmp(&strongest[left]));
    places[..limit].iter().map(|&place| varying[place]).collect()
}

/// Cuts the first rows into buckets of about equal size.
pub(super) fn rank_buckets<Code: Copy + Ord>(codes: &[Code]) -> Vec<u8> {
    let codes = &codes[..codes.len().min(DEPENDENCE_ROWS)];
    let mut sorted = codes.to_vec();
    sorted.sort_unstable();
    // The middle rank keeps a rare value apart from a common neighbour.
    let twice_middle_rank =
        |code| sorted.partition_point(|other| other < code) + sorted.partition_point(|other| other <= code);
    codes.iter().map(|code| (twice_middle_rank(code) * DEPENDENCE_BUCKETS / (2 * codes.len())) as u8).collect()
}

pub(super) fn mutual_information(left: &[u8], right: &[u8]) -> f64 {
    let mut joint = [[0.0; DEPENDENCE_BUCKETS]; DEPENDENCE_BUCKETS];
    for (&left, &right) in left.iter().zip(right) {
        joint[usize::from(left)][usize::from(right)] += 1.0;
    }
    let rows = left.len() as f64;
    let entropy = |counts: &[f64]| -> f64 {
        counts.iter().filter(|&&count| count > 0.0).map(|count| count / rows * (rows / count).ln()).sum()
    };
    let left_counts = joint.map(|row| row.iter().sum());
    let right_counts: [f64; DEPENDENCE_BUCKETS] = std::array::from_fn(|at| joint.iter().map(|row| row[at]).sum());
    entropy(&left_counts) + entropy(&right_counts) - entropy(joint.as_flattened())
}
