//! Why a statement that was copied from a log, a terminal or a program does not parse.

use memchr::memmem;
use std::ffi::CStr;

/// What kind of error the statement gave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Complaint {
    Syntax,
    /// An operator or a function does not fit its arguments, or the type of a parameter is unclear.
    Types,
    Other,
}

const NAMED: &CStr =
    c"Write parameters as $1, $2 and so on, not as \":name\" or \"@name\", and pass their values as params.";
const PERCENT: &CStr =
    c"Write parameters as $1, $2 and so on, not as \"%s\" or \"%(name)s\", and pass their values as params.";
const QUESTION_MARK: &CStr = c"Write parameters as $1, $2 and so on, not as \"?\".";
const PROMPT: &CStr = c"Leave out psql's prompts, such as \"name=#\", at the start of each line.";
const LOG_PREFIX: &CStr = c"Leave out the log line's prefix, up to \"statement:\" or \"execute ...:\".";
const LOGGED_PARAMETERS: &CStr =
    c"Leave out the logged parameters after the statement, and pass their values as params.";
const TYPED_PARAMETER: &CStr =
    c"pg_stat_statements has replaced a constant that cannot be a parameter. Write \"interval $1\" as \"$1::interval\", and likewise for other types.";
const EXTRACTED_FIELD: &CStr =
    c"pg_stat_statements has replaced the field of extract with a parameter. Put the field, such as year, back.";
const UNCLEAR_TYPE: &CStr =
    c"A parameter has been given another type than its constant had. Cast it, as in \"$1::interval\".";
const SPACES: &CStr = c"The query has a non-breaking or invisible space, which Postgres takes for a letter. Replace it with a plain space.";
const QUOTES: &CStr =
    c"The query has typographic quotes, which Postgres takes for letters. Replace them with plain ones.";
const META_COMMAND: &CStr = c"Leave out psql's backslash commands.";

/// The error lies between `before` and `rest`, or is at no place if `rest` is empty. Only in UTF-8 are odd spaces and quotes found.
pub fn hint(before: &[u8], rest: &[u8], complaint: Complaint) -> Option<&'static CStr> {
    let whole = [before, rest].concat();
    let has = |words: &[&str]| words.iter().any(|word| memmem::find(&whole, word.as_bytes()).is_some());
    let code = outside_quotes(&whole);
    let has_in_code = |words: &[&str]| words.iter().any(|word| memmem::find(&code, word.as_bytes()).is_some());
    let (trimmed, is_syntax) = (before.trim_ascii_end().to_ascii_lowercase(), complaint == Complaint::Syntax);
    // The parser stops at a mark, or at what follows where it has taken the mark for an operator.
    let is_at = |mark: &[u8]| rest.starts_with(mark) || is_syntax && trimmed.ends_with(mark);
    let is_operand = trimmed.last().is_some_and(|byte| b"=<>(,".contains(byte));
    let is_parameter = rest.starts_with(b"$") && is_syntax;
    Some(match () {
        () if has_in_code(&["\u{a0}", "\u{202f}", "\u{2007}", "\u{2009}", "\u{200b}", "\u{3000}", "\u{feff}"]) => {
            SPACES
        }
        () if has_in_code(&["\u{2018}", "\u{2019}", "\u{201c}", "\u{201d}"]) => QUOTES,
        () if complaint != Complaint::Other && whole.split(|&byte| byte == b'\n').any(starts_with_prompt) => PROMPT,
        () if is_syntax && has_in_code(&["LOG:", "STATEMENT:", "statement: ", "duration: "]) => LOG_PREFIX,
        () if is_syntax && (has_in_code(&["DETAIL:", "arameters: $"]) || has(&[" [[\""])) => LOGGED_PARAMETERS,
        () if is_at(b"?") && (is_syntax || complaint == Complaint::Types && is_operand) => QUESTION_MARK,
        () if has_in_code(&["%s", "%("]) && (is_at(b"%") || trimmed.ends_with(b"%")) => PERCENT,
        () if is_syntax && is_at(b":") || trimmed.ends_with(b"@") || is_operand && rest.starts_with(b"@") => NAMED,
        () if is_syntax && rest.starts_with(b"\\") => META_COMMAND,
        () if is_parameter
            && trimmed.strip_suffix(b"(").is_some_and(|it| it.trim_ascii_end().ends_with(b"extract")) =>
        {
            EXTRACTED_FIELD
        }
        () if is_parameter
            && ["interval", "date", "time", "timestamp", "timestamptz", "zone"]
                .iter()
                .any(|it| trimmed.ends_with(it.as_bytes())) =>
        {
            TYPED_PARAMETER
        }
        () if complaint == Complaint::Types && code.windows(2).any(|it| it[0] == b'$' && it[1].is_ascii_digit()) => {
            UNCLEAR_TYPE
        }
        () => return None,
    })
}

/// The text without its string constants and quoted names.
fn outside_quotes(text: &[u8]) -> Vec<u8> {
    let mut open = None;
    let is_outside = |&byte: &u8| {
        let was_open = open;
        if matches!(byte, b'\'' | b'"') && open.is_none_or(|quote| quote == byte) {
            open = open.xor(Some(byte));
        }
        was_open.is_none() && open.is_none()
    };
    text.iter().copied().filter(is_outside).collect()
}

/// A prompt is a database's name, a sign for the parser's state, perhaps one for the transaction's, and `#` or `>`.
fn starts_with_prompt(line: &[u8]) -> bool {
    let word = line.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    let name = word.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
    name > 0
        && matches!(word[name..], [b'=' | b'-' | b'(', b'#' | b'>'] | [b'=' | b'-' | b'(', b'*' | b'!', b'#' | b'>'])
}

#[cfg(test)]
mod tests {
    use super::Complaint::{Other, Syntax, Types};
    use super::*;

    /// `^` marks the place of the error.
    fn hint_for(marked: &str, complaint: Complaint) -> Option<&'static CStr> {
        let (before, rest) = marked.split_once('^').unwrap_or((marked, ""));
        hint(before.as_bytes(), rest.as_bytes(), complaint)
    }

    #[test]
    fn what_only_looks_like_a_paste_gets_no_hint() {
        let queries = [
            ("SELECT ^nope FROM t WHERE a LIKE '%s' AND b = '\u{a0}LOG:'", Other),
            ("SELECT a ^? 3 FROM t", Types),
            ("SELECT a % ^size FROM t WHERE b LIKE 'x%s'", Other),
            ("SELECT a::int\nFROM ^WHERE", Syntax),
            ("SELECT 1 ^$1", Syntax),
        ];
        assert_eq!(queries.map(|(query, complaint)| hint_for(query, complaint)), [None; 5]);
    }

    #[test]
    fn the_cause_may_lie_away_from_the_error() {
        assert_eq!(hint_for("SELECT *\nshop-*# ^FROM t", Syntax), Some(PROMPT));
        assert_eq!(hint_for("SELECT * FROM ^t\u{a0}WHERE a = 1", Other), Some(SPACES));
        assert_eq!(hint_for("^2025-01-01 10:00 UTC [7] LOG:  statement: SELECT 1", Syntax), Some(LOG_PREFIX));
        assert_eq!(hint_for("SELECT * FROM t WHERE a = %^s", Other), Some(PERCENT));
    }
}
