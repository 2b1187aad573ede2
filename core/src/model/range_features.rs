//! Turns a conjunction into the numbers that a range model's trees test.

use serde::{Deserialize, Serialize};

use super::bounded;
use super::pairwise::{EVIDENCE_FEATURES, Evidence};
use super::range::ColumnFilter;
use super::range_columns::{Column, MAX_COLUMNS, mutual_information, rank_buckets};

const DEPENDENCE_FEATURES: usize = 3;
/// The bounds of a column without a filter.
const UNFILTERED: [f32; 2] = [-1.0, 2.0];

/// The covered columns, in the order of their features.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Layout {
    ids: Vec<i16>,
    /// Each column's number of values, which tells how common one may be that the stored sample missed.
    distinct: Vec<u32>,
    /// The mutual information of each column with each, row by row. It lets similar pairs share what the trees learn.
    dependence: Vec<f32>,
}

impl Layout {
    pub fn new(columns: &[Column], interrupt: &dyn Fn()) -> Layout {
        let buckets: Vec<Vec<u8>> =
            columns.iter().inspect(|_| interrupt()).map(|column| rank_buckets(&column.codes)).collect();
        let rows = buckets.iter().inspect(|_| interrupt());
        let dependence = rows.flat_map(|left| buckets.iter().map(|right| mutual_information(left, right) as f32));
        Layout {
            ids: columns.iter().map(|column| column.id).collect(),
            distinct: columns.iter().map(|column| column.distinct() as u32).collect(),
            dependence: dependence.collect(),
        }
    }

    pub fn place(&self, id: i16) -> Option<usize> {
        self.ids.iter().position(|&other| other == id)
    }

    pub fn features(&self, filters: &[ColumnFilter], evidence: &Evidence) -> Vec<f32> {
        let mut covered: Vec<(usize, &ColumnFilter)> =
            filters.iter().filter_map(|filter| Some((self.place(filter.id)?, filter))).collect();
        covered.sort_by(|left, right| left.1.selectivity.total_cmp(&right.1.selectivity));

        let mut features = Vec::with_capacity(self.feature_count());
        features.extend(evidence.features());
        features.extend(self.dependence_features(&covered));
        features.push(covered.first().map_or(0.0, |&(place, _)| self.distinct[place] as f32));
        let bounds_start = features.len();
        features.extend(self.ids.iter().flat_map(|_| UNFILTERED));
        let (bounds, _) = features[bounds_start..].as_chunks_mut();
        for (place, filter) in covered {
            bounds[place] = [filter.low as f32, filter.high as f32];
        }
        features
    }

    pub fn feature_count(&self) -> usize {
        EVIDENCE_FEATURES + DEPENDENCE_FEATURES + 1 + UNFILTERED.len() * self.ids.len()
    }

    pub fn is_valid(&self) -> bool {
        self.ids.len() <= MAX_COLUMNS
            && self.distinct.len() == self.ids.len()
            && self.dependence.len() == self.ids.len().pow(2)
    }

    pub fn size_in_bytes(&self) -> usize {
        size_of_val(self.ids.as_slice())
            + size_of_val(self.distinct.as_slice())
            + size_of_val(self.dependence.as_slice())
    }

    /// How much filters depend on more selective ones: the second, the most, and all weighted by what they filter.
    fn dependence_features(&self, covered: &[(usize, &ColumnFilter)]) -> [f32; DEPENDENCE_FEATURES] {
        let (mut second, mut greatest, mut weighted) = (0.0, 0.0_f32, 0.0);
        for (rank, &(place, filter)) in covered.iter().enumerate().take(MAX_COLUMNS) {
            let row = &self.dependence[place * self.ids.len()..];
            let strongest = covered[..rank].iter().map(|&(other, _)| row[other]).fold(0.0, f32::max);
            if rank == 1 {
                second = strongest;
            }
            greatest = greatest.max(strongest);
            weighted -= strongest * bounded(filter.selectivity).ln() as f32;
        }
        [second, greatest, weighted]
    }
}
