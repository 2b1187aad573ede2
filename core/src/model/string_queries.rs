//! Draws patterns from real values, and counts their rows.

use fastrand::Rng;

use super::gram_index::{Entry, GramIndex};
use super::grams::LONGEST_FOLDED_GRAM;
use super::string_corpus::{Corpus, fold_into};
use super::string_features::marked_literals;
use crate::pattern::Pattern;

const IGNORE_CASE_FRACTION: f64 = 0.25;
const UNDERSCORE_FRACTION: f64 = 0.08;
/// Drawn evenly: how many characters a lone literal has, and how many each of two has.
const LITERAL_LENGTHS: [usize; 12] = [3, 3, 4, 4, 5, 5, 6, 6, 7, 8, 10, 14];
const PAIRED_LENGTHS: [usize; 4] = [2, 2, 3, 4];
/// A pattern is looked for only in the values that hold its rarest gram, and of many such only in this number.
const MAX_TRIED_VALUES: usize = 400;
const ENOUGH_MATCHING_VALUES: usize = 40;

pub(super) struct Query {
    pub pattern: Pattern,
    pub ignore_case: bool,
    /// The rows that match, beside the one that the pattern was cut from.
    pub other_rows: f64,
}

impl Query {
    /// Gives `None` if the pattern came out too short to be rare.
    pub fn draw(corpus: &Corpus, index: &GramIndex, random: &mut Rng) -> Option<Query> {
        let source = corpus.value_of_row(random.u32(..corpus.total_rows()));
        let ignore_case = random.f64() < IGNORE_CASE_FRACTION;
        let text = corpus.text(source, ignore_case);
        let mut characters = Vec::new();
        let mut start = 0;
        while start < text.len() {
            let end = corpus.encoding.character_end(text, start);
            characters.push(&text[start..end]);
            start = end;
        }
        let pattern = Pattern::like(&draw_pattern(&characters, random), corpus.encoding)?;

        let candidates = rarest_gram(&pattern, corpus, index)?;
        let matches = |value| pattern.matches(corpus.text(value, ignore_case));
        let other_rows = f64::from(corpus.rows(source) - 1) + matching_rows(candidates, source, corpus, matches);
        Some(Query { pattern, ignore_case, other_rows })
    }
}

fn rarest_gram<'a>(pattern: &Pattern, corpus: &Corpus, index: &'a GramIndex) -> Option<&'a [Entry]> {
    let rarest_of = |literal: Vec<u8>| {
        let mut folded = Vec::new();
        fold_into(&mut folded, &literal, corpus.encoding);
        let grams = folded.windows(folded.len().clamp(2, LONGEST_FOLDED_GRAM));
        grams.map(|gram| index.find(gram)).min_by_key(|occurrences| occurrences.len())
    };
    marked_literals(pattern).into_iter().filter_map(rarest_of).min_by_key(|occurrences| occurrences.len())
}

/// The rows of those `candidates`, other than `source`, that match; scaled up from a fraction if they are many.
fn matching_rows(candidates: &[Entry], source: usize, corpus: &Corpus, matches: impl Fn(usize) -> bool) -> f64 {
    // Candidates are sorted by their text. Steps of a large prime visit each once, in an order that is spread out.
    const PRIME: u64 = 2_654_435_761;
    let (mut tried, mut matching) = (0, Vec::new());
    while tried < candidates.len().min(MAX_TRIED_VALUES) && matching.len() < ENOUGH_MATCHING_VALUES {
        let value = candidates[(tried as u64 * PRIME % candidates.len() as u64) as usize].value();
        if value != source && matches(value) && !matching.contains(&value) {
            matching.push(value);
        }
        tried += 1;
    }
    let rows: f64 = matching.iter().map(|&value| f64::from(corpus.rows(value))).sum();
    rows * candidates.len() as f64 / tried.max(1) as f64
}

/// The text of a pattern that matches `characters`.
fn draw_pattern(characters: &[&[u8]], random: &mut Rng) -> Vec<u8> {
    let count = characters.len();
    let lone = LITERAL_LENGTHS[random.usize(..LITERAL_LENGTHS.len())].min(count);
    let [first, second] = [(); 2].map(|()| PAIRED_LENGTHS[random.usize(..PAIRED_LENGTHS.len())].min(count / 2));
    let inside = random.usize(..=count - lone);
    let early = random.usize(..=count - first - second);
    let late = random.usize(early + first..=count - second);
    // What lies between the `%` signs, as start and length.
    let none = (0, 0);
    let pieces: &[(usize, usize)] = match random.u8(..20) {
        0..9 => &[none, (inside, lone), none],
        9..13 => &[(0, lone), none],
        13..16 => &[none, (count - lone, lone)],
        16..18 => &[(0, first), (count - second, second)],
        18 => &[none, (early, first), (late, second), none],
        _ => &[(0, first), (late, second), none],
    };
    let hidden = (random.f64() < UNDERSCORE_FRACTION).then(|| random.usize(..lone.max(1)));
    let mut pattern = Vec::new();
    for (place, &(start, length)) in pieces.iter().enumerate() {
        if place > 0 {
            pattern.push(b'%');
        }
        for (offset, character) in characters[start..start + length].iter().enumerate() {
            if hidden == Some(offset) {
                pattern.push(b'_');
            } else {
                pattern.extend(character.iter().flat_map(|&byte| [b'\\', byte]));
            }
        }
    }
    pattern
}
