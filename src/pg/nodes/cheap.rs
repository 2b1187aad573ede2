//! Which function calls are known to be harmless and cheap, and so may run on sampled rows.
//!
//! A query may call a function once, where a sample would call it a thousand times. The declared `COST` cannot tell
//! whether that hurts: `crypt()` declares 1, and takes milliseconds on purpose. So only calls whose work is bounded by
//! the size of their arguments qualify, and sampled values are small.

use super::built_in::{Answers, remembered};
use super::function::{Function, Origin};
use super::{Expr, ExprKind, Value};
use crate::pg::Oid;
use pgrx::pg_sys;
use rowcast_core::sample::MAX_VALUE_BYTES;

/// Built-in functions that are stable only because they read a setting or the clock.
const HARMLESS_STABLE_FUNCTIONS: &[&str] = &[
    "age",
    "array_in",
    "array_to_string",
    "concat",
    "concat_ws",
    "current_database",
    "current_setting",
    "current_user",
    "date",
    "date_part",
    "date_trunc",
    "extract",
    "format",
    "length",
    "now",
    "overlaps",
    "pg_has_role",
    "phraseto_tsquery",
    "plainto_tsquery",
    "session_user",
    "statement_timestamp",
    "time",
    "timestamp",
    "timestamptz",
    "timetz",
    "timezone",
    "to_char",
    "to_date",
    "to_number",
    "to_timestamp",
    "to_tsquery",
    "to_tsvector",
    "transaction_timestamp",
    "ts_match_tq",
    "ts_match_tt",
    "websearch_to_tsquery",
];
/// The same, for the families of comparisons, arithmetic, input and output.
const HARMLESS_STABLE_PREFIXES: &[&str] = &["date_", "enum_in", "enum_out", "interval_", "timestamp_", "timestamptz_"];

/// A larger number makes a padded string or a cast cost more than a sampled value of the greatest width does.
const MAX_LENGTH: f64 = 4096.0;
/// The result of repeating a string, or of raising a `numeric` to a power, is this many times as long as the argument.
const MAX_FACTOR: f64 = 64.0;

/// What a call must be like to be cheap. Arguments are counted from 0.
#[derive(Clone, Copy)]
enum Rule {
    Always,
    Never,
    /// Argument 1 is a constant whole number of at most this size.
    SmallNumber(f64),
    /// The same, and the result is that many times as long as argument 0.
    Repeats,
    /// Each character or element of argument 0 may turn into this argument.
    Inserts(usize),
    /// Argument 1 is a constant JSON path, with no back reference in a `like_regex`.
    PlainPath,
    /// Argument 1 is a constant regular expression without a back reference, which can take exponential time.
    PlainRegex,
    /// The function takes a regular expression, and each match turns into argument 2.
    ReplacesRegex,
    /// Argument 0 is a constant format without a large or variable width.
    PlainFormat,
}

/// How many times longer than its argument the call's result can be, which matters where such calls nest. `None` if the
/// call is not known to be cheap.
pub(super) fn growth_of_cheap_call(function: Oid, arguments: &[Expr]) -> Option<f64> {
    thread_local!(static RULES: Answers<Rule> = Answers::default());
    let constant = |position: usize| match arguments.get(position)?.uncast().kind() {
        ExprKind::Constant(value) => value.map(Value::without_domain),
        _ => None,
    };
    let is_text_without = |position: usize, is_costly: fn(&[u8]) -> bool| {
        constant(position).is_some_and(|value| texts(value).is_some_and(|texts| !texts.into_iter().any(is_costly)))
    };
    let small_number =
        |most: f64| constant(1)?.as_number().filter(|number| number.abs() <= most && number.fract() == 0.0);
    let length = |position: usize| {
        constant(position).and_then(Value::as_text).map_or(MAX_VALUE_BYTES, <[u8]>::len).max(1) as f64
    };
    match remembered(&RULES, [function; 2], || rule(function), |_| true) {
        Rule::Always => Some(1.0),
        Rule::Never => None,
        Rule::SmallNumber(most) => small_number(most).map(|_| 1.0),
        Rule::Repeats => small_number(MAX_FACTOR).map(|count| count.max(1.0)),
        Rule::Inserts(position) => Some(length(position)),
        Rule::PlainPath => (!has_back_reference(constant(1)?.as_json_path()?)).then_some(1.0),
        Rule::PlainRegex => is_text_without(1, has_back_reference).then_some(1.0),
        Rule::ReplacesRegex => is_text_without(1, has_back_reference).then(|| length(2)),
        Rule::PlainFormat => is_text_without(0, has_costly_width).then_some(1.0),
    }
}

fn rule(oid: Oid) -> Rule {
    let Some(Function { origin, volatility, returns_set: false }) = Function::of(oid) else { return Rule::Never };
    let is_harmless_if_stable = |name: &str| {
        HARMLESS_STABLE_FUNCTIONS.contains(&name)
            || HARMLESS_STABLE_PREFIXES.iter().any(|start| name.starts_with(start))
    };
    match (origin, volatility) {
        (Origin::BuiltIn(name), pg_sys::PROVOLATILE_IMMUTABLE) => rule_of_built_in(oid, &name),
        (Origin::BuiltIn(name), pg_sys::PROVOLATILE_STABLE) if is_harmless_if_stable(&name) => {
            rule_of_built_in(oid, &name)
        }
        (Origin::Alias(target), pg_sys::PROVOLATILE_IMMUTABLE) => rule(target),
        (Origin::CheapContrib, pg_sys::PROVOLATILE_IMMUTABLE) => Rule::Always,
        _ => Rule::Never,
    }
}

/// Names the built-in functions whose work grows with the value of an argument, and not just with its size.
fn rule_of_built_in(oid: Oid, name: &str) -> Rule {
    // SAFETY: catalog look-ups of a function that exists.
    let (result_type, argument_count) = unsafe { (pg_sys::get_func_rettype(oid), pg_sys::get_func_nargs(oid)) };
    match name {
        "exp" | "ln" | "log" | "log10" | "pow" | "power" if result_type != pg_sys::NUMERICOID => Rule::Always,
        "numeric_power" | "pow" | "power" | "repeat" => Rule::Repeats,
        "lpad" | "rpad" => Rule::SmallNumber(MAX_LENGTH),
        "bit" | "bpchar" if argument_count > 1 => Rule::SmallNumber(MAX_LENGTH),
        "array_to_string" => Rule::Inserts(1),
        "replace" => Rule::Inserts(2),
        "regexp_replace" => Rule::ReplacesRegex,
        "format" => Rule::PlainFormat,
        // With integers for its other arguments, it takes a position and no pattern.
        "substring" if !takes_text_second(oid) => Rule::Always,
        "substring" => Rule::PlainRegex,
        "exp" | "ln" | "log" | "log10" | "numeric_exp" | "numeric_ln" | "numeric_log" => Rule::Never,
        "array_fill" | "factorial" | "polygon" | "ts_headline" | "ts_rewrite" => Rule::Never,
        // These are declared immutable, but open tables, send messages or call a table's own functions.
        "pg_partition_root" | "postgresql_fdw_validator" | "satisfies_hash_partition" => Rule::Never,
        _ if name.starts_with("xml") || name.starts_with("xpath") => Rule::Never,
        _ if name.contains("regex") => Rule::PlainRegex,
        _ if name.starts_with("jsonb_path_") => Rule::PlainPath,
        _ => Rule::Always,
    }
}

fn takes_text_second(function: Oid) -> bool {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: the function exists, and the array that is returned has `count` elements.
    unsafe {
        pg_sys::get_func_signature(function, &mut types, &mut count);
        count > 1 && *types.add(1) == pg_sys::TEXTOID
    }
}

/// The text of a value, or those in an array, as `~ ANY (...)` has.
fn texts<'a>(value: Value) -> Option<Vec<&'a [u8]>> {
    match value.as_text() {
        Some(text) => Some(vec![text]),
        None => value.array_elements()?.into_iter().flatten().map(Value::as_text).collect(),
    }
}

fn has_back_reference(pattern: &[u8]) -> bool {
    pattern.windows(2).any(|pair| matches!(pair, [b'\\', b'1'..=b'9']))
}

/// Whether a specifier takes its width from an argument, as `%*s` does, or has one of four digits or more.
fn has_costly_width(format: &[u8]) -> bool {
    format.split(|&byte| byte == b'%').skip(1).any(|rest| {
        let specifier = rest.iter().take_while(|byte| b"0123456789$-*".contains(byte));
        specifier.clone().any(|&byte| byte == b'*') || specifier.filter(|byte| byte.is_ascii_digit()).count() >= 4
    })
}
