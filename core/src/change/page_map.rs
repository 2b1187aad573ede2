//! Divides a table's pages by what its visibility map and its size say of the chance that they hold new rows.

use super::TableMarks;
use crate::sample::Bitmap;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Region {
    /// The last page that the summary knew, and all after it.
    Tail,
    /// The other pages that have been written to since they were last vacuumed.
    Unvacuumed,
    /// These hold new rows only if a vacuum has come between.
    Vacuumed,
}

pub struct PageMap {
    /// A page has two bits, as in the visibility map. The first says that it is all-visible, and the second is cleared here.
    bits: Bitmap,
    pub marks: TableMarks,
}

const FIRST_BITS: u64 = 0x5555_5555_5555_5555;
const PAGES_PER_WORD: u32 = 32;

impl PageMap {
    /// Pages past the end of `words` count as unvacuumed. `last_vacuum` is the newest WAL position in the map.
    pub fn new(pages: u32, mut words: Vec<u64>, last_vacuum: u64) -> Self {
        words.iter_mut().for_each(|word| *word &= FIRST_BITS);
        let mapped_bits = (64 * words.len()).min(2 * pages as usize);
        let bits = Bitmap::from_words(words, mapped_bits);
        Self { marks: TableMarks { pages, unvacuumed_pages: pages - bits.count() as u32, last_vacuum }, bits }
    }

    pub fn is_vacuumed(&self, page: u32) -> bool {
        self.bits.get(2 * page as usize)
    }

    /// The pages in `region`, for a summary that knew `old_pages`.
    pub fn count(&self, region: Region, old_pages: u32) -> u32 {
        let tail = self.tail(old_pages);
        let vacuumed = || self.words(Region::Vacuumed, tail).map(u64::count_ones).sum::<u32>();
        match region {
            Region::Tail => self.marks.pages - tail,
            Region::Unvacuumed => tail - vacuumed(),
            Region::Vacuumed => vacuumed(),
        }
    }

    /// The pages that have these ascending `ranks` among those of `region`.
    pub fn select(&self, region: Region, old_pages: u32, ranks: &[u32]) -> Vec<u32> {
        let tail = self.tail(old_pages);
        if region == Region::Tail || region == Region::Unvacuumed && self.bits.rows() == 0 {
            let first = if region == Region::Tail { tail } else { 0 };
            return ranks.iter().map(|rank| first + rank).collect();
        }
        let (mut pages, mut passed) = (Vec::with_capacity(ranks.len()), 0);
        for (position, word) in (0..).zip(self.words(region, tail)) {
            while let Some(rank) = ranks.get(pages.len()).filter(|&&rank| rank < passed + word.count_ones()) {
                let rest = (passed..*rank).fold(word, |rest, _| rest & (rest - 1));
                pages.push(position * PAGES_PER_WORD + rest.trailing_zeros() / 2);
            }
            passed += word.count_ones();
        }
        pages
    }

    fn tail(&self, old_pages: u32) -> u32 {
        old_pages.min(self.marks.pages).saturating_sub(1)
    }

    /// The words of a bitmap with a bit for each page before `end` that is in `region`.
    fn words(&self, region: Region, end: u32) -> impl Iterator<Item = u64> {
        let mapped = self.bits.words();
        let count = end.div_ceil(PAGES_PER_WORD) as usize;
        (0..if region == Region::Vacuumed { count.min(mapped.len()) } else { count }).map(move |position| {
            let word = mapped.get(position).copied().unwrap_or(0);
            let pages = (end - position as u32 * PAGES_PER_WORD).min(PAGES_PER_WORD);
            (if region == Region::Vacuumed { word } else { !word }) & FIRST_BITS >> (64 - 2 * pages)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_page_is_in_the_one_region_that_its_bit_and_position_say() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (pages, old_pages) = (random.u32(..200), random.u32(..220));
            let words: Vec<u64> = (0..random.usize(..9)).map(|_| random.u64(..)).collect();
            let is_visible =
                |page: u32| words.get(page as usize / 32).is_some_and(|word| word >> (page % 32 * 2) & 1 == 1);
            let region_of = |page: u32| match is_visible(page) {
                _ if page + 1 >= old_pages.min(pages) => Region::Tail,
                true => Region::Vacuumed,
                false => Region::Unvacuumed,
            };
            let map = PageMap::new(pages, words.clone(), 0);
            assert_eq!(map.marks.unvacuumed_pages as usize, (0..pages).filter(|&page| !is_visible(page)).count());
            for region in [Region::Tail, Region::Unvacuumed, Region::Vacuumed] {
                let ranks: Vec<u32> = (0..map.count(region, old_pages)).collect();
                let expected: Vec<u32> = (0..pages).filter(|&page| region_of(page) == region).collect();
                assert_eq!(map.select(region, old_pages, &ranks), expected);
            }
        }
    }
}
