//! Arrays of small integers, and the kernel that tests them against ranges.

use super::Bitmap;
use super::packing::Packed;
use crate::shared::{Array, Image, ImageReader, InPlace};
use bytemuck::Pod;
use multiversion::multiversion;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::ops::Range;

/// Past this many ranges, one table look-up for each row beats one pass for each range.
const MAX_VECTOR_PASSES: usize = 12;

/// Unsigned integers in the narrowest width that holds them all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "StoredCodes", try_from = "StoredCodes")]
pub enum Codes {
    Narrow(Array<u8>),
    Medium(Array<u16>),
    Wide(Array<u32>),
}

macro_rules! for_each_width {
    ($codes:expr, $slice:ident => $body:expr) => {
        match $codes {
            Codes::Narrow($slice) => $body,
            Codes::Medium($slice) => $body,
            Codes::Wide($slice) => $body,
        }
    };
}

impl Codes {
    pub fn new(codes: &[u32]) -> Self {
        match codes.iter().fold(0, |bits, code| bits | code) {
            ..0x100 => Self::Narrow(codes.iter().map(|&code| code as u8).collect()),
            0x100..0x1_0000 => Self::Medium(codes.iter().map(|&code| code as u16).collect()),
            _ => Self::Wide(codes.to_vec().into()),
        }
    }

    pub fn rows(&self) -> usize {
        for_each_width!(self, codes => codes.len())
    }

    #[inline]
    pub fn get(&self, row: usize) -> u32 {
        for_each_width!(self, codes => codes[row].widen())
    }

    /// The codes of `rows`, in that order.
    pub fn gather(&self, rows: &[u32]) -> Vec<u32> {
        for_each_width!(self, codes => rows.iter().map(|&row| codes[row as usize].widen()).collect())
    }

    /// A copy in which all other rows than `kept` have the code 0.
    #[must_use]
    pub fn blanked_except(&self, kept: &Bitmap) -> Self {
        let mut copy = self.clone();
        let rows = kept.ones().take_while(|&row| row < self.rows());
        for_each_width!(&mut copy, codes => {
            let codes = codes.to_mut();
            codes.fill(0);
            rows.for_each(|row| codes[row] = Code::saturating(self.get(row)));
        });
        copy
    }

    /// How many rows have each code below `codes`.
    pub fn tally(&self, codes: usize) -> Vec<u32> {
        let mut counts = vec![0; codes + 1];
        for_each_width!(self, all => all.iter().for_each(|code| counts[codes.min(code.widen() as usize)] += 1));
        counts.truncate(codes);
        counts
    }

    /// What `table` has at each row's code.
    pub(super) fn translate(&self, table: &[u32]) -> Vec<u32> {
        for_each_width!(self, codes => codes.iter().map(|code| table[code.widen() as usize]).collect())
    }

    pub fn fraction_below(&self, code: u32) -> f64 {
        let below = self.matching(std::slice::from_ref(&(0..code))).count();
        below as f64 / self.rows().max(1) as f64
    }

    pub fn largest(&self) -> u32 {
        for_each_width!(self, codes => codes.iter().copied().max().map_or(0, Code::widen))
    }

    pub fn size_in_bytes(&self) -> usize {
        for_each_width!(self, codes => size_of_val(&codes[..]))
    }

    /// The rows whose code lies in one of `ranges`, which are sorted.
    pub fn matching(&self, ranges: &[Range<u32>]) -> Bitmap {
        if ranges.len() > MAX_VECTOR_PASSES {
            let mut wanted = vec![0_u8; self.largest() as usize + 1];
            let last = wanted.len();
            for range in ranges {
                wanted[last.min(range.start as usize)..last.min(range.end as usize)].fill(1);
            }
            return for_each_width!(self, codes => look_up(codes, &wanted));
        }
        let mut words = vec![0; self.rows().div_ceil(64)];
        for range in ranges.iter().filter(|range| !range.is_empty()) {
            for_each_width!(self, codes => mark_range(codes, range.start, range.end - 1, &mut words));
        }
        Bitmap::from_words(words, self.rows())
    }

    /// [`Self::matching`] one row at a time: the reference for tests and benchmarks.
    pub fn matching_scalar(&self, ranges: &[Range<u32>]) -> Bitmap {
        let mut rows = Bitmap::filled(self.rows(), false);
        for row in 0..self.rows() {
            rows.set(row, ranges.iter().any(|range| range.contains(&self.get(row))));
        }
        rows
    }
}

trait Code: Pod + Ord {
    fn widen(self) -> u32;
    fn saturating(code: u32) -> Self;
    fn wrapping_minus(self, other: Self) -> Self;
}

macro_rules! code {
    ($($width:ty),*) => {$(
        impl Code for $width {
            fn widen(self) -> u32 {
                self.into()
            }
            fn saturating(code: u32) -> Self {
                code.try_into().unwrap_or(Self::MAX)
            }
            fn wrapping_minus(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }
        }
    )*};
}
code!(u8, u16, u32);

#[multiversion(targets("x86_64+avx2"))]
fn mark_range<C: Code>(codes: &[C], first: u32, last: u32, words: &mut [u64]) {
    let low = C::saturating(first);
    if low.widen() == first {
        let width = C::saturating(last).wrapping_minus(low);
        mark(codes, words, |code| u8::from(code.wrapping_minus(low) <= width));
    }
}

fn look_up<C: Code>(codes: &[C], wanted: &[u8]) -> Bitmap {
    let mut words = vec![0; codes.len().div_ceil(64)];
    mark(codes, &mut words, |code| wanted[code.widen() as usize]);
    Bitmap::from_words(words, codes.len())
}

/// Tests a block of codes into bytes, which vectorises, and then packs each eight bytes into bits.
#[inline(always)]
fn mark<C: Code>(codes: &[C], words: &mut [u64], test: impl Fn(C) -> u8) {
    const BLOCK: usize = 1024;
    const GATHER_LOW_BITS: u64 = 0x0102_0408_1020_4080;
    let mut flags = [0_u8; BLOCK];
    for (codes, words) in codes.chunks(BLOCK).zip(words.chunks_mut(BLOCK / 64)) {
        for (flag, &code) in flags.iter_mut().zip(codes) {
            *flag = test(code);
        }
        for (word, flags) in words.iter_mut().zip(flags.as_chunks::<64>().0) {
            let mut packed = [0_u8; 8];
            for (bits, &eight) in packed.iter_mut().zip(flags.as_chunks::<8>().0) {
                *bits = (u64::from_le_bytes(eight).wrapping_mul(GATHER_LOW_BITS) >> 56) as u8;
            }
            *word |= u64::from_le_bytes(packed);
        }
    }
}

impl InPlace for Codes {
    fn write<'a>(&'a self, image: &mut Image<'a>) {
        image.number(match self {
            Self::Narrow(_) => 1,
            Self::Medium(_) => 2,
            Self::Wide(_) => 4,
        });
        for_each_width!(self, codes => codes.write(image));
    }

    fn view(image: &mut ImageReader) -> Option<Self> {
        match image.number()? {
            1 => Array::view(image).map(Self::Narrow),
            2 => Array::view(image).map(Self::Medium),
            _ => Array::view(image).map(Self::Wide),
        }
    }
}

/// Formats 1 to 3 have codes of this width in the machine's byte order. Later ones have the width [`PACKED`].
#[derive(Serialize, Deserialize)]
struct StoredCodes {
    width: u8,
    bytes: ByteBuf,
}

const PACKED: u8 = 0;

impl From<Codes> for StoredCodes {
    fn from(codes: Codes) -> Self {
        let packed = for_each_width!(codes, codes => Packed::new(codes.iter().map(|code| code.widen().into())));
        Self { width: PACKED, bytes: packed.0 }
    }
}

impl TryFrom<StoredCodes> for Codes {
    type Error = &'static str;

    fn try_from(StoredCodes { width, bytes }: StoredCodes) -> Result<Self, Self::Error> {
        match width {
            PACKED => Ok(Self::new(&Packed(bytes).unpack(|code| code as u32).ok_or("bad block of codes")?)),
            1 => Ok(Self::Narrow(bytes.into_vec().into())),
            2 if bytes.len().is_multiple_of(2) => Ok(Self::Medium(bytemuck::pod_collect_to_vec(&bytes).into())),
            4 if bytes.len().is_multiple_of(4) => Ok(Self::Wide(bytemuck::pod_collect_to_vec(&bytes).into())),
            _ => Err("bad code width"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_agrees_with_the_scalar_loop() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let largest = [200, 300, 70_000][round % 3];
            let values: Vec<u32> = (0..random.usize(..2500)).map(|_| random.u32(..largest)).collect();
            let mut edges: Vec<u32> = (0..2 * random.usize(..16)).map(|_| random.u32(..2 * largest)).collect();
            edges.sort_unstable();
            let ranges: Vec<_> = edges.chunks(2).map(|pair| pair[0]..pair[1]).collect();
            let codes = Codes::new(&values);
            assert_eq!(codes.matching(&ranges), codes.matching_scalar(&ranges));
        }
    }
}
