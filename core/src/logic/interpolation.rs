//! Places a string between two bounds of a histogram.

/// Bytes beyond these change no estimate.
const DIGITS: usize = 8;
/// So many hexadecimal digits in a row are no word.
const MIN_HEXADECIMAL_BYTES: usize = 16;

/// Reads the bytes after the bounds' common prefix as fractions. The digits are the kinds of character that the bounds have, so
/// both ends of a range within one bucket get the same scale.
pub fn scale_bytes(values: [&[u8]; 3]) -> [f64; 3] {
    let [low, _, high] = values;
    let common = low.iter().zip(high).take_while(|(low, high)| low == high).count();
    let tails = values.map(|bytes| bytes.get(common..bytes.len().min(common + DIGITS)).unwrap_or_default());
    let is_hexadecimal = [low, high].iter().all(|bound| {
        bound.get(common..common + MIN_HEXADECIMAL_BYTES).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit))
    });
    let last_letter = if is_hexadecimal { 5 } else { 25 };
    let mut alphabet = [false; 256];
    for &byte in tails[0].iter().chain(tails[2]) {
        let kind = match byte {
            b'0'..=b'9' => b'0'..=b'9',
            b'a'..=b'z' => b'a'..=b'a' + last_letter,
            b'A'..=b'Z' => b'A'..=b'A' + last_letter,
            b' '..=b'~' => byte..=byte,
            _ => u8::MIN..=u8::MAX,
        };
        kind.for_each(|byte| alphabet[usize::from(byte)] = true);
    }
    let below = |end: usize| alphabet[..end].iter().filter(|&&is_digit| is_digit).count() as f64;
    let base = below(alphabet.len());
    tails.map(|tail| tail.iter().rev().fold(0.0, |fraction, &byte| (fraction + below(byte.into())) / base))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn width([low, high]: [&str; 2], range: [&str; 2]) -> f64 {
        let position = |middle: &str| {
            let [low, middle, high] = scale_bytes([low, middle, high].map(str::as_bytes));
            (middle - low) / (high - low)
        };
        position(range[1]) - position(range[0])
    }

    #[test]
    fn a_prefix_of_a_digest_takes_a_sixteenth_for_each_digit() {
        let bucket = ["9c00000000000000000e", "a000000000000000000e"];
        assert_eq!([width(bucket, ["9f0", "9f1"]), width(bucket, ["9d9", "9d:"])], [1.0 / 64.0; 2]);
    }

    #[test]
    fn words_and_raw_bytes_have_their_own_bases() {
        assert!((width(["bad", "cad"], ["be", "bf"]) - 1.0 / 26.0).abs() < 1e-12);
        assert_eq!(scale_bytes([&[0, 7], &[64], &[128, 7]])[1], 0.25);
    }
}
