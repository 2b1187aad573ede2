//! Compares lines of output whose figures may move a little without anything being wrong.

use pg_test::q_error;

/// Whether the lines have the same words, and figures that are within a factor of `tolerance`.
pub fn is_nearly(old: &str, new: &str, tolerance: f64) -> bool {
    let figure = |word: &str| word.trim_matches(['(', ')', ',', '.', '%', ':', ';']).parse::<f64>().ok();
    // `q_error` floors both sides at 1, which would hide a change in a small percentage.
    let is_close = |(old, new)| {
        old == new || figure(old).zip(figure(new)).is_some_and(|(old, new)| q_error(1e6 * old, 1e6 * new) <= tolerance)
    };
    let [old, new] = [old, new].map(str::split_whitespace);
    old.clone().count() == new.clone().count() && old.zip(new).all(is_close)
}

/// Takes the age of the sample out of a sentence of the reasoning.
pub fn without_age(sentence: &str) -> String {
    let parts = sentence.split_once("taken ").and_then(|(start, rest)| Some((start, rest.split_once(" ago")?.1)));
    parts.map_or(sentence.to_owned(), |(start, end)| format!("{start}taken [some time] ago{end}"))
}

#[test]
fn only_small_changes_of_figures_are_overlooked() {
    let recorded = "town: 250 (200 to 300) by sample, 0.002%";
    assert!(is_nearly(recorded, "town: 255 (204 to 306) by sample, 0.002%", 1.05));
    for changed in [
        "town: 280 (200 to 300) by sample, 0.002%",
        "town: 250 (200 to 300) by model, 0.002%",
        "town: 250 (200 to 300) by sample, 0.004%",
        "town:",
    ] {
        assert!(!is_nearly(recorded, changed, 1.05), "{changed}");
    }
}
