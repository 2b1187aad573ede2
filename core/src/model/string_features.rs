//! What the gram counts say of a pattern.
//!
//! Assumes that a byte depends only on the longest run before it that the table knows, and that a pattern's literals
//! occur independently. Both underestimate, which the trees then mend.

use super::grams::{Gram, GramTable, LONGEST_FOLDED_GRAM, LONGEST_ORIGINAL_GRAM};
use super::string_corpus::{Corpus, MARKER, fold_into};
use crate::pattern::{Encoding, Pattern, Token};

/// A longer pattern says nothing more of how rare it is.
const MAX_PATTERN_BYTES: usize = 64;
/// A gram that was left out is taken to have at most this fraction of the rows that would have kept it.
const PRUNED_FRACTION: f32 = 0.5;
/// Rounding can raise a gram's logarithm this far above that of its part.
const ROUNDING_SLACK: f32 = 0.5;

pub(super) const FEATURE_COUNT: usize = 16 + LONGEST_FOLDED_GRAM;

/// The totals that turn counts into selectivities.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct Totals {
    /// The rows that are not NULL.
    pub rows: f32,
    pub bytes: f32,
}

impl Totals {
    pub fn of(corpus: &Corpus) -> Totals {
        let bytes = |value| f64::from(corpus.rows(value)) * (corpus.marked(value, true).len() - 1) as f64;
        Totals { rows: corpus.total_rows() as f32, bytes: (0..corpus.len()).map(bytes).sum::<f64>() as f32 }
    }
}

pub(super) struct Description {
    pub features: [f32; FEATURE_COUNT],
    /// The logarithm of a rough number of rows.
    pub base: f32,
}

/// A pattern's literals, with a marker wherever one touches an end of the value.
pub(super) fn marked_literals(pattern: &Pattern) -> Vec<Vec<u8>> {
    let tokens = pattern.tokens();
    if tokens.is_empty() {
        return vec![vec![MARKER; 2]];
    }
    let mut literals = Vec::new();
    let mut room = MAX_PATTERN_BYTES;
    for (place, token) in tokens.iter().enumerate() {
        if let (Token::Literal(literal), 1..) = (token, room) {
            let start: &[u8] = if place == 0 { &[MARKER] } else { &[] };
            let end: &[u8] = if place + 1 == tokens.len() && literal.len() <= room { &[MARKER] } else { &[] };
            literals.push([start, &literal[..literal.len().min(room)], end].concat());
            room = room.saturating_sub(literal.len());
        }
    }
    literals
}

pub(super) struct Describer<'a> {
    pub grams: &'a GramTable,
    /// Discounts the row that a training pattern was cut from, as a real pattern's is seldom among those counted.
    pub without_source: bool,
    pub totals: Totals,
    pub encoding: Encoding,
}

/// A literal's Markov estimate, in logarithms of occurrences.
struct Chain {
    estimate: f32,
    /// The rarest gram of each length; one that was left out counts as its own Markov estimate.
    rarest: [f32; LONGEST_FOLDED_GRAM],
    /// The rarest gram that the table holds.
    rarest_known: f32,
    /// How many bytes had to be predicted from less than the longest run before them.
    back_offs: f32,
    /// The least likely step.
    greatest_surprise: f32,
}

impl Describer<'_> {
    pub fn describe(&self, pattern: &Pattern, ignore_case: bool) -> Description {
        let literals = marked_literals(pattern);
        let all_rows = self.totals.rows.ln();
        let mut rarest = [all_rows; LONGEST_FOLDED_GRAM];
        let (mut independent, mut least, mut rarest_known, mut rarest_original) =
            (all_rows, all_rows, all_rows, all_rows);
        let (mut back_offs, mut case_fraction, mut greatest_surprise, mut bytes, mut high_bytes) =
            (0.0, 0.0, 0.0_f32, 0, 0);
        let mut folded = Vec::new();
        for literal in &literals {
            folded.clear();
            fold_into(&mut folded, literal, self.encoding);
            let chain = self.chain(&folded, true, LONGEST_FOLDED_GRAM);
            let mut estimate = chain.estimate;
            if !ignore_case {
                let original = self.chain(literal, false, LONGEST_ORIGINAL_GRAM);
                let fraction = (original.estimate - self.chain(&folded, true, LONGEST_ORIGINAL_GRAM).estimate).min(0.0);
                estimate += fraction;
                case_fraction += fraction;
                rarest_original = rarest_original.min(original.rarest[LONGEST_ORIGINAL_GRAM - 1]);
            }
            independent += (estimate - all_rows).min(0.0);
            least = least.min(estimate);
            rarest = std::array::from_fn(|length| rarest[length].min(chain.rarest[length]));
            rarest_known = rarest_known.min(chain.rarest_known);
            back_offs += chain.back_offs;
            greatest_surprise = greatest_surprise.max(chain.greatest_surprise);
            bytes += literal.len();
            high_bytes += literal.iter().filter(|byte| !byte.is_ascii()).count();
        }
        // The row that the pattern was taken from exists, however unlikely it is.
        let base = independent.exp().ln_1p();
        let flag = |holds: bool| f32::from(u8::from(holds));
        let general: [f32; FEATURE_COUNT - LONGEST_FOLDED_GRAM] = [
            independent,
            least - base,
            rarest_known,
            rarest_known - base,
            rarest_original.min(rarest_known) - base,
            rarest[LONGEST_FOLDED_GRAM - 1] + case_fraction,
            case_fraction,
            back_offs,
            greatest_surprise,
            bytes as f32,
            high_bytes as f32,
            literals.len() as f32,
            pattern.tokens().iter().filter(|token| **token == Token::AnyCharacter).count() as f32,
            flag(ignore_case),
            flag(pattern.tokens().first() != Some(&Token::AnyText)),
            flag(pattern.tokens().last() != Some(&Token::AnyText)),
        ];
        let features =
            std::array::from_fn(|at| general.get(at).copied().unwrap_or_else(|| rarest[at - general.len()] - base));
        Description { features, base }
    }

    fn count(&self, bytes: &[u8], folded: bool) -> Option<f32> {
        let count = self.grams.count(Gram::new(bytes, folded))?;
        if !self.without_source {
            return Some(count);
        }
        Some(count.round() - 1.0).filter(|&others| others >= self.grams.threshold as f32)
    }

    fn chain(&self, text: &[u8], folded: bool, longest: usize) -> Chain {
        let everything = self.totals.bytes.ln();
        let pruned = (self.grams.threshold as f32 * PRUNED_FRACTION).ln();
        let mut chain = Chain {
            estimate: everything,
            rarest: [everything; LONGEST_FOLDED_GRAM],
            rarest_known: everything,
            back_offs: 0.0,
            greatest_surprise: 0.0,
        };
        // By length, the grams that end at the previous byte.
        let mut before = [everything; LONGEST_FOLDED_GRAM + 1];
        for end in 1..=text.len() {
            let mut here = [everything; LONGEST_FOLDED_GRAM + 1];
            let reach = longest.min(end);
            let mut known = true;
            for length in 1..=reach {
                let found = known.then(|| self.count(&text[end - length..end], folded)).flatten();
                // No gram is more frequent than its parts, whatever a mistaken fingerprint says.
                let ceiling = before[length - 1].min(here[length - 1]);
                here[length] = match found.map(f32::ln).filter(|&count| count <= ceiling + ROUNDING_SLACK) {
                    Some(count) => {
                        chain.rarest_known = chain.rarest_known.min(count);
                        count.min(ceiling)
                    }
                    None => {
                        known = false;
                        let overlap = before[length.saturating_sub(2)];
                        (before[length - 1] + here[length - 1] - overlap).min(ceiling).min(pruned)
                    }
                };
                chain.rarest[length - 1] = chain.rarest[length - 1].min(here[length]);
            }
            let step = here[reach] - before[reach - 1];
            chain.estimate += step;
            chain.greatest_surprise = chain.greatest_surprise.max(-step);
            chain.back_offs += f32::from(u8::from(!known));
            before = here;
        }
        // A literal shorter than a length is its own rarest gram.
        for length in 1..LONGEST_FOLDED_GRAM {
            chain.rarest[length] = chain.rarest[length].min(chain.rarest[length - 1]);
        }
        chain
    }
}
