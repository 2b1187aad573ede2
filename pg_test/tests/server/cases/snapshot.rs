//! What rowcast estimates for each case, kept in `pg_test/snapshots/` so that a change in accuracy shows in review.
//!
//! `INSTA_UPDATE=always cargo xtask test cases` rewrites the files that no longer match.

use std::fs;
use std::path::Path;

use anyhow::Context;
use pg_test::{Result, Session, literal};

use super::Probe;
use crate::figures::{is_nearly, without_age};

/// One case for each kind of evidence also has its reasoning recorded.
const WITH_REASONING: [&str; 4] =
    ["correlation-town-postcode", "join-small-lookup-skewed-fact", "logic-stacked-scopes", "stale-new-tenant"];

/// Figures within this factor of the recorded ones count as unchanged, since versions of Postgres fill pages differently.
const TOLERANCE: f64 = 1.05;

/// The lines for a probe's outermost scan or join. The plan below it depends on the version of Postgres.
pub fn describe(session: &mut Session, case: &str, probe: &Probe) -> Result<Vec<String>> {
    let node = session.json(&format!("SELECT rowcast.explain_json({}, true) -> -1", literal(probe.query)))?;
    let [rows, low, high, actual] =
        ["rows", "low_rows", "high_rows", "actual_rows"].map(|field| node[field].as_f64().unwrap_or(f64::NAN));
    let method = node["method"].as_str().context("no method")?;
    let mut lines = vec![format!("{}: {rows} ({low} to {high}) by {method}, true {actual}", probe.name)];
    if WITH_REASONING.contains(&case) {
        // What the evidence cost depends on how each version of Postgres fills its pages.
        let steps = node["steps"].as_array().into_iter().flatten().filter(|step| step["step"] != "spent");
        let sentences = steps.filter_map(|step| step["text"].as_str());
        lines.extend(sentences.map(|sentence| format!("    {}", without_age(sentence))));
    }
    Ok(lines)
}

/// A version of Postgres whose statistics differ for a case has a file of its own for that.
pub fn compare(case: &str, major: u32, lines: &[String]) {
    let shared = Path::new(env!("CARGO_MANIFEST_DIR")).join("snapshots");
    let own = Some(shared.join(format!("pg{major}"))).filter(|own| own.join(format!("{case}.snap")).exists());
    let directory = own.unwrap_or(shared);
    let recorded = fs::read_to_string(directory.join(format!("{case}.snap"))).unwrap_or_default();
    let settled = lines.iter().map(|line| recorded.lines().find(|old| is_nearly(old, line, TOLERANCE)).unwrap_or(line));
    let text = settled.collect::<Vec<_>>().join("\n");
    insta::with_settings!({ snapshot_path => directory, prepend_module_to_snapshot => false, omit_expression => true }, {
        insta::assert_snapshot!(case, text);
    });
}
