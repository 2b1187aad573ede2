//! `LIKE` patterns, and the regular expressions that say no more than one, matched on bytes.

use memchr::memchr_iter;
use serde::{Deserialize, Serialize};

/// How bytes make up characters, which is what `_` counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Utf8,
    SingleByte,
}

impl Encoding {
    /// The offset where the character at `position` ends. Text that is not valid is split somehow, without a panic.
    pub(crate) fn character_end(self, text: &[u8], position: usize) -> usize {
        let continuation = |byte: &&u8| self == Encoding::Utf8 && **byte & 0xC0 == 0x80;
        position + 1 + text.iter().skip(position + 1).take_while(continuation).count()
    }
}

/// A parsed pattern. It matches whole values and tells upper case from lower.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// No two literals and no two `AnyText` are adjacent, and no literal is empty.
    tokens: Vec<Token>,
    encoding: Encoding,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Literal(Vec<u8>),
    AnyCharacter,
    AnyText,
}

impl Pattern {
    /// Parses the right side of `LIKE`, or gives `None` if it ends in a lone backslash.
    pub fn like(pattern: &[u8], encoding: Encoding) -> Option<Pattern> {
        let mut parsed = Pattern { tokens: Vec::new(), encoding };
        let mut bytes = pattern.iter().copied();
        while let Some(byte) = bytes.next() {
            match byte {
                b'%' => parsed.push_any_text(),
                b'_' => parsed.tokens.push(Token::AnyCharacter),
                b'\\' => parsed.push_byte(bytes.next()?),
                _ => parsed.push_byte(byte),
            }
        }
        Some(parsed)
    }

    /// Parses the right side of `~` if it is plain text, perhaps with `^`, `$` and escaped punctuation.
    pub fn literal_regex(regex: &[u8], encoding: Encoding) -> Option<Pattern> {
        let mut parsed = Pattern { tokens: Vec::new(), encoding };
        let body = regex.strip_prefix(b"^");
        if body.is_none() {
            parsed.push_any_text();
        }
        let mut bytes = body.unwrap_or(regex).iter().copied();
        while let Some(byte) = bytes.next() {
            match byte {
                b'$' if bytes.len() == 0 => return Some(parsed),
                // Before a letter or a digit, a backslash starts a class, a constraint or a back reference.
                b'\\' => parsed.push_byte(bytes.next().filter(|next| next.is_ascii_punctuation() || *next == b' ')?),
                _ if b"^$.*+?|()[]{}".contains(&byte) => return None,
                _ => parsed.push_byte(byte),
            }
        }
        parsed.push_any_text();
        Some(parsed)
    }

    /// Takes time in proportion to the text's length times the pattern's at worst.
    pub fn matches(&self, text: &[u8]) -> bool {
        let mut runs = self.tokens.split(|token| *token == Token::AnyText);
        let Some(mut position) = runs.next().and_then(|first| self.match_at(first, text, 0)) else {
            return false;
        };
        let Some(last) = runs.next_back() else {
            return position == text.len();
        };
        // The leftmost match of a run leaves the most for those after it, so no choice is ever revisited.
        for run in runs {
            match self.find(run, text, position) {
                Some(end) => position = end,
                None => return false,
            }
        }
        match last {
            [] => true,
            [Token::Literal(literal)] => text[position..].ends_with(literal),
            _ => (position..text.len()).any(|start| self.match_at(last, text, start) == Some(text.len())),
        }
    }

    /// The longest bytes that every match must contain; empty if there are only wildcards.
    pub fn longest_literal(&self) -> &[u8] {
        let literals = self.tokens.iter().filter_map(|token| match token {
            Token::Literal(literal) => Some(literal.as_slice()),
            _ => None,
        });
        literals.max_by_key(|literal| literal.len()).unwrap_or_default()
    }

    /// The literal of exactly `literal%`. A lone `%` has the empty prefix.
    pub fn as_prefix(&self) -> Option<&[u8]> {
        match self.tokens.as_slice() {
            [Token::AnyText] => Some(&[]),
            [Token::Literal(literal), Token::AnyText] => Some(literal),
            _ => None,
        }
    }

    /// The one value that a pattern without wildcards matches.
    pub fn as_exact(&self) -> Option<&[u8]> {
        match self.tokens.as_slice() {
            [] => Some(&[]),
            [Token::Literal(literal)] => Some(literal),
            _ => None,
        }
    }

    pub(crate) fn tokens(&self) -> &[Token] {
        &self.tokens
    }

    fn push_byte(&mut self, byte: u8) {
        match self.tokens.last_mut() {
            Some(Token::Literal(literal)) => literal.push(byte),
            _ => self.tokens.push(Token::Literal(vec![byte])),
        }
    }

    fn push_any_text(&mut self) {
        if self.tokens.last() != Some(&Token::AnyText) {
            self.tokens.push(Token::AnyText);
        }
    }

    /// The offset where the leftmost match of `run` at or after `from` ends.
    fn find(&self, run: &[Token], text: &[u8], from: usize) -> Option<usize> {
        match run.first() {
            Some(Token::Literal(literal)) => {
                memchr_iter(literal[0], &text[from..]).find_map(|offset| self.match_at(run, text, from + offset))
            }
            _ => (from..text.len()).find_map(|start| self.match_at(run, text, start)),
        }
    }

    /// Where `run`, which has no `%`, ends if it matches at `start`.
    fn match_at(&self, run: &[Token], text: &[u8], start: usize) -> Option<usize> {
        run.iter().try_fold(start, |position, token| match token {
            Token::Literal(literal) => text[position..].starts_with(literal).then_some(position + literal.len()),
            _ => (position < text.len()).then(|| self.encoding.character_end(text, position)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn like(pattern: &str) -> Pattern {
        Pattern::like(pattern.as_bytes(), Encoding::Utf8).unwrap()
    }

    /// The definition of `LIKE`, over bytes or characters. `width` is how many units `_` takes from a text.
    fn naive<T: Copy + PartialEq + From<u8>>(pattern: &[T], text: &[T], width: &dyn Fn(&[T]) -> usize) -> bool {
        match pattern {
            [] => text.is_empty(),
            [first, rest @ ..] if *first == b'%'.into() => (0..=text.len()).any(|at| naive(rest, &text[at..], width)),
            [first, rest @ ..] if *first == b'_'.into() => !text.is_empty() && naive(rest, &text[width(text)..], width),
            [first, unit, rest @ ..] if *first == b'\\'.into() => {
                text.first() == Some(unit) && naive(rest, &text[1..], width)
            }
            [unit, rest @ ..] => text.first() == Some(unit) && naive(rest, &text[1..], width),
        }
    }

    fn draw<T: Copy>(random: &mut fastrand::Rng, alphabet: &[T]) -> Vec<T> {
        (0..random.usize(..8)).map(|_| alphabet[random.usize(..alphabet.len())]).collect()
    }

    #[test]
    fn agrees_with_the_definition_on_characters() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..40_000 {
            let pattern = draw(&mut random, &['a', 'é', '語', '%', '%', '_', '_', '\\']);
            let text = draw(&mut random, &['a', 'a', 'é', 'è', '語', '%']);
            let Some(parsed) = Pattern::like(String::from_iter(&pattern).as_bytes(), Encoding::Utf8) else { continue };
            let found = parsed.matches(String::from_iter(&text).as_bytes());
            assert_eq!(found, naive(&pattern, &text, &|_| 1), "{pattern:?} {text:?}");
        }
    }

    #[test]
    fn agrees_with_the_definition_on_arbitrary_bytes() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..40_000 {
            let encoding = if random.bool() { Encoding::Utf8 } else { Encoding::SingleByte };
            let alphabet = [random.u8(..), random.u8(..), 0x80, b'%', b'%', b'_', b'\\'];
            let (pattern, text) = (draw(&mut random, &alphabet), draw(&mut random, &alphabet[..4]));
            Pattern::literal_regex(&pattern, encoding).map(|regex| regex.matches(&text));
            let Some(parsed) = Pattern::like(&pattern, encoding) else { continue };
            let expected = naive(&pattern, &text, &|rest| encoding.character_end(rest, 0));
            assert_eq!(parsed.matches(&text), expected, "{pattern:?} {text:?}");
            assert!(!expected || memchr::memmem::find(&text, parsed.longest_literal()).is_some());
        }
    }

    #[test]
    fn many_wildcards_do_not_blow_up() {
        assert!(!like(&("%a_".repeat(2_000) + "%b")).matches(&[b'a'; 20_000]));
    }

    #[test]
    fn a_trailing_backslash_is_declined() {
        assert_eq!(Pattern::like(br"a\", Encoding::Utf8), None);
    }

    #[test]
    fn simple_shapes_are_recognised() {
        assert_eq!(like(r"a\%b%%").as_prefix(), Some(&b"a%b"[..]));
        assert_eq!(like("a_%").as_prefix(), None);
        assert_eq!(like(r"a\_").as_exact(), Some(&b"a_"[..]));
        assert_eq!(like("a%").as_exact(), None);
        assert_eq!(like("a%bcd_ef").longest_literal(), b"bcd");
    }

    #[test]
    fn only_literal_regexes_are_understood() {
        let regex = |text: &str| Pattern::literal_regex(text.as_bytes(), Encoding::Utf8);
        let same = [("ab", "%ab%"), ("^ab", "ab%"), ("a%$", r"%a\%"), (r"^a\.b$", "a.b"), (r"a\$", "%a$%"), ("", "%")];
        for (text, pattern) in same {
            assert_eq!(regex(text), Some(like(pattern)), "{text}");
        }
        for text in ["a.b", "a*", "a|b", "(?i)a", "***=a", r"\d", r"\é", "a{2}", "[a]", "a$b", "a^", "a\\"] {
            assert_eq!(regex(text), None, "{text}");
        }
    }
}
