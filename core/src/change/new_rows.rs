//! A sample of the rows that are newer than a summary, in the form in which the worker stores it.

use super::Watch;
use crate::sample::{Bitmap, Codes, Column};
use crate::shared::{Image, ImageReader, InPlace};
use crate::summary::ColumnEntry;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowPosition {
    pub page: u32,
    pub slot: u16,
}

/// The TID that each row of a sample had in its table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Positions {
    pages: Codes,
    slots: Codes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewRows {
    /// The [sample](crate::summary::Header::sample_id) whose horizon these rows lie beyond.
    pub build: u64,
    pub watch: Watch,
    /// One for each region in which any were found.
    pub strata: Vec<NewStratum>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewStratum {
    /// The rows that the sample stands for, and the relative standard error of that figure.
    pub rows: f64,
    pub error: f64,
    pub positions: Positions,
    /// The parts of the entries count from 0.
    pub columns: Vec<(ColumnEntry, Column)>,
}

impl Positions {
    /// `numbers` gives each row's place in the sample.
    pub fn new(positions: &[RowPosition], numbers: &[u32], rows: usize) -> Self {
        let (mut pages, mut slots) = (vec![0; rows], vec![0; rows]);
        for (position, &number) in positions.iter().zip(numbers).filter(|(_, number)| (**number as usize) < rows) {
            (pages[number as usize], slots[number as usize]) = (position.page, position.slot.into());
        }
        Self { pages: Codes::new(&pages), slots: Codes::new(&slots) }
    }

    pub fn rows(&self) -> usize {
        self.pages.rows()
    }

    pub fn get(&self, row: usize) -> RowPosition {
        RowPosition { page: self.pages.get(row), slot: self.slots.get(row) as u16 }
    }

    /// The most of `rows` that lie on one page.
    pub fn max_on_a_page(&self, rows: &Bitmap) -> usize {
        let mut pages: Vec<u32> = rows.ones().map(|row| self.pages.get(row)).collect();
        pages.sort_unstable();
        pages.chunk_by(|a, b| a == b).map(<[u32]>::len).max().unwrap_or(0)
    }

    pub fn is_valid(&self) -> bool {
        self.pages.rows() == self.slots.rows()
    }

    pub fn size_in_bytes(&self) -> usize {
        self.pages.size_in_bytes() + self.slots.size_in_bytes()
    }
}

impl InPlace for Positions {
    fn write<'a>(&'a self, image: &mut Image<'a>) {
        self.pages.write(image);
        self.slots.write(image);
    }

    fn view(image: &mut ImageReader) -> Option<Self> {
        Some(Self { pages: Codes::view(image)?, slots: Codes::view(image)? })
    }
}

impl NewRows {
    pub fn is_valid(&self) -> bool {
        self.strata.iter().all(|NewStratum { rows, error, positions, columns }| {
            (1.0..f64::INFINITY).contains(rows)
                && (0.0..=1.0).contains(error)
                && positions.is_valid()
                && columns.iter().all(|(_, column)| column.is_valid() && column.rows() <= positions.rows())
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let of_columns =
            |stratum: &NewStratum| stratum.columns.iter().map(|(_, data)| data.size_in_bytes()).sum::<usize>();
        self.strata.iter().map(|stratum| stratum.positions.size_in_bytes() + of_columns(stratum)).sum()
    }
}
