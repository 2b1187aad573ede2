//! The stored form of integers and of sorted values: each takes about the bits that tell it from its neighbours.
//!
//! ```text
//! 30,000 codes of a column with 10 values        4 bits each
//! 30,000 of the keys from 1 to 40,000, sorted    3 bits each, as differences
//! 30,000 MD5 digests in hex, sorted              16 bytes each: 3 digits are shared with the one before, and a digit has 4 bits
//! ```

use super::{Dictionary, MAX_VALUE_BYTES};
use num_integer::Integer;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Each block has its own width, so an outlier widens only this many.
const BLOCK: usize = 128;
/// No column that a build stores is larger, so a damaged one cannot claim more memory.
const MAX_UNPACKED_BYTES: usize = 64 << 20;

/// Blocks of integers. Each is a count, a width and a least value, and then the differences from that in so many bits.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Packed(pub ByteBuf);

impl Packed {
    pub fn new(values: impl IntoIterator<Item = u64>) -> Self {
        let (mut values, mut block, mut bytes) = (values.into_iter(), Vec::with_capacity(BLOCK), Vec::new());
        loop {
            block.clear();
            block.extend(values.by_ref().take(BLOCK));
            let Some(&least) = block.iter().min() else { return Self(ByteBuf::from(bytes)) };
            let width = u64::BITS - block.iter().fold(0, |bits, value| bits | (value - least)).leading_zeros();
            bytes = postcard::to_extend(&(block.len() as u8, width as u8, least), bytes).expect("a vector has room");
            let (mut pending, mut bits) = (0_u128, 0);
            for value in &block {
                pending |= u128::from(value - least) << bits;
                bits += width;
                if bits >= 64 {
                    bytes.extend((pending as u64).to_le_bytes());
                    (pending, bits) = (pending >> 64, bits - 64);
                }
            }
            bytes.extend(&pending.to_le_bytes()[..bits.div_ceil(8) as usize]);
        }
    }

    /// `None` if the bytes are malformed.
    pub fn unpack<T>(&self, mut convert: impl FnMut(u64) -> T) -> Option<Vec<T>> {
        let (mut rest, mut values, mut padded) = (&self.0[..], Vec::new(), [0_u8; 8 * BLOCK + 16]);
        while !rest.is_empty() {
            let ((count, width, least), after) = postcard::take_from_bytes::<(u8, u8, u64)>(rest).ok()?;
            let (count, width) = (usize::from(count), usize::from(width));
            if count > BLOCK || width > 64 || size_of_val(&values[..]) > MAX_UNPACKED_BYTES {
                return None;
            }
            let block;
            (block, rest) = after.split_at_checked((count * width).div_ceil(8))?;
            padded[..block.len()].copy_from_slice(block);
            let mask = ((1_u128 << width) - 1) as u64;
            values.extend((0..count).map(|at| {
                let window = padded[at * width / 8..].first_chunk().map_or(0, |bytes| u128::from_le_bytes(*bytes));
                convert(least.wrapping_add((window >> (at * width % 8)) as u64 & mask))
            }));
        }
        Some(values)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum PackedDictionary {
    /// Values of eight bytes, as every type has that is passed by value. Each step to the next is a multiple of `unit`, which
    /// saves 20 bits on a timestamp in whole seconds.
    Words { first: u64, unit: u64, steps: Packed },
    /// Each value after the first is some bytes of the one before, and then some of its own, as positions in the alphabet. So a
    /// prefix that all values have adds no letters.
    FrontCoded {
        first: Option<ByteBuf>,
        has_length_words: bool,
        shared: Packed,
        own: Packed,
        alphabet: ByteBuf,
        letters: Packed,
    },
}

impl PackedDictionary {
    pub fn new(dictionary: &Dictionary) -> Self {
        let words = dictionary.iter().map(|value| value.try_into().ok().map(u64::from_ne_bytes));
        match words.collect::<Option<Vec<u64>>>() {
            Some(words) if !words.is_empty() => Self::of_words(&words),
            _ => Self::front_coded(dictionary),
        }
    }

    /// `None` if it is malformed.
    pub fn unpack(&self) -> Option<Dictionary> {
        match *self {
            Self::Words { first, unit, ref steps } => {
                let mut word = first;
                let rest = steps.unpack(|step| {
                    word = word.wrapping_add((step >> 1 ^ (step & 1).wrapping_neg()).wrapping_mul(unit));
                    word
                })?;
                Some([first].into_iter().chain(rest).map(u64::to_ne_bytes).collect())
            }
            Self::FrontCoded { ref first, has_length_words, ref shared, ref own, ref alphabet, ref letters } => {
                let letters = letters.unpack(|letter| alphabet.get(letter as usize).copied().unwrap_or(0))?;
                let lengths =
                    shared.unpack(|length| length as u16)?.into_iter().zip(own.unpack(|length| length as u16)?);
                let start = if has_length_words { LENGTH_WORD_BYTES } else { 0 };
                let (mut letters, mut dictionary) = (&letters[..], first.iter().collect::<Dictionary>());
                let mut value = first.as_ref().map_or(Vec::new(), |first| first.to_vec());
                for (shared, own) in lengths {
                    value.truncate(start + usize::from(shared));
                    value.extend(letters.split_off(..usize::from(own))?);
                    let word = length_word(value.len());
                    value.get_mut(..start)?.copy_from_slice(&word[..start]);
                    if value.len() > MAX_VALUE_BYTES || dictionary.size_in_bytes() > MAX_UNPACKED_BYTES {
                        return None;
                    }
                    dictionary.push(&value);
                }
                Some(dictionary)
            }
        }
    }

    fn of_words(words: &[u64]) -> Self {
        let steps = || words.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]) as i64);
        let gcd = |unit: u64, step: i64| Some(unit.gcd(&step.unsigned_abs())).filter(|&unit| unit != 1);
        let unit = steps().try_fold(0, gcd).and_then(|unit| i64::try_from(unit).ok()).unwrap_or(1).max(1);
        // The sign goes into the lowest bit, since the bits of negative floating-point numbers descend.
        let steps = Packed::new(steps().map(|step| step / unit).map(|step| (step << 1 ^ step >> 63) as u64));
        Self::Words { first: words[0], unit: unit as u64, steps }
    }

    fn front_coded(dictionary: &Dictionary) -> Self {
        let has_length_words = dictionary.iter().all(|value| value.starts_with(&length_word(value.len())));
        let start = if has_length_words { LENGTH_WORD_BYTES } else { 0 };
        let (mut shared, mut own, values) = (Vec::new(), Vec::new(), || dictionary.iter().map(|value| &value[start..]));
        for (previous, value) in values().zip(values().skip(1)) {
            let common = value.iter().zip(previous).take_while(|(a, b)| a == b).count();
            shared.push(common as u64);
            own.push(&value[common..]);
        }
        let (mut counts, mut positions) = ([0_u32; 256], [0; 256]);
        own.iter().copied().flatten().for_each(|&byte| counts[usize::from(byte)] += 1);
        // With the common letters first, a block without a rare one needs fewer bits.
        let mut alphabet: Vec<u8> = (0..=u8::MAX).filter(|&byte| counts[usize::from(byte)] > 0).collect();
        alphabet.sort_by_key(|&byte| std::cmp::Reverse(counts[usize::from(byte)]));
        alphabet.iter().zip(0..).for_each(|(&byte, position)| positions[usize::from(byte)] = position);
        Self::FrontCoded {
            first: dictionary.iter().next().map(ByteBuf::from),
            has_length_words,
            shared: Packed::new(shared),
            own: Packed::new(own.iter().map(|bytes| bytes.len() as u64)),
            alphabet: ByteBuf::from(alphabet),
            letters: Packed::new(own.iter().copied().flatten().map(|&byte| positions[usize::from(byte)])),
        }
    }
}

const LENGTH_WORD_BYTES: usize = 4;

/// What a varlena of this length starts with on a little-endian machine. Left in, it would end most shared prefixes at once.
fn length_word(length: usize) -> [u8; LENGTH_WORD_BYTES] {
    (4 * length as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    fn packed_bytes(dictionary: &Dictionary) -> usize {
        let packed = PackedDictionary::new(dictionary);
        assert_eq!(packed.unpack().as_ref(), Some(dictionary));
        postcard::to_allocvec(&packed).unwrap().len()
    }

    fn varlena(text: &[u8]) -> Vec<u8> {
        [&length_word(LENGTH_WORD_BYTES + text.len()), text].concat()
    }

    proptest! {
        #[test]
        fn integers_of_any_width_come_back(values in vec(any::<u64>(), 0..300), shift in 0..64_u32) {
            let values: Vec<u64> = values.iter().map(|value| value >> shift).collect();
            prop_assert_eq!(Packed::new(values.iter().copied()).unpack(|value| value), Some(values));
        }

        #[test]
        fn values_of_any_kind_come_back(texts in vec(vec(0..4_u8, 0..12), 0..200), words in vec(any::<u64>(), 0..9), shift in 0..64_u32) {
            packed_bytes(&texts.iter().collect());
            packed_bytes(&texts.iter().map(|text| varlena(text)).collect());
            packed_bytes(&words.iter().map(|word| (word << shift).to_ne_bytes()).collect());
        }
    }

    #[test]
    fn sorted_values_take_little_more_than_they_tell() {
        let seconds: Dictionary = (-5000..5000_i64).map(|n| ((3 * n + n % 2) * 1_000_000).to_ne_bytes()).collect();
        assert!(packed_bytes(&seconds) < 10_000 / 2);
        let mut random = fastrand::Rng::with_seed(1);
        let mut digests: Vec<String> = (0..10_000).map(|_| format!("{:032x}", random.u128(..))).collect();
        digests.sort();
        assert!(packed_bytes(&digests.iter().map(|digest| varlena(digest.as_bytes())).collect()) < 10_000 * 17);
    }
}
