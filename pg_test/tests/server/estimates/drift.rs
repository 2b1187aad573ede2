//! Records the estimate, the interval and the plan of each query that an accuracy test checks.
//!
//! A test's own bound is wide enough to be met in several ways, so an estimate can drift a long way inside it. The records in
//! `pg_test/snapshots/pg<version>/` make that show in review. `INSTA_UPDATE=always cargo xtask test estimates` rewrites those that
//! no longer match. Plans differ between versions of Postgres, so each recorded version has its own.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Mutex;
use std::{env, fs, thread};

use super::*;
use crate::figures::is_nearly;

/// On Postgres 19 a mere scan may mark pages all-visible, as other tests' transactions allow, so its plans vary from run to run.
const RECORDED_VERSIONS: [&str; 2] = ["15", "18"];
/// Minor versions of Postgres move figures by up to this factor.
const TOLERANCE: f64 = 1.1;
/// Whether dead rows have been pruned depends on the transactions that other tests have open on the same server.
const TOLERANCE_WITH_DEAD_ROWS: f64 = 1.6;
const HAS_DEAD_ROWS: &str = "
    SELECT EXISTS (SELECT FROM pg_stat_user_tables WHERE n_tup_upd + n_tup_del > 0 AND schemaname <> 'rowcast'
                   UNION ALL SELECT FROM pg_stat_xact_user_tables WHERE n_tup_upd + n_tup_del > 0 AND schemaname <> 'rowcast')";

/// For each test of a file, its queries in order, each with its outcome.
type Records = BTreeMap<String, Vec<(String, String)>>;

/// Compares the query's outcome with that of the same call in the recorded run of the running test.
pub fn record(session: &mut Session, query: &str) -> Result<()> {
    let plan = session.explain("COSTS", query)?;
    let mut outcome = format!("{} rows from {}", plan["Plan"]["Plan Rows"], shape(&plan["Plan"]));
    // A prepared statement has no reasoning, and neither has a query without a scan.
    let node = if query.starts_with("EXECUTE") { Value::Null } else { top(session, query)?.node };
    if let [Some(rows), Some(low), Some(high)] = ["rows", "low_rows", "high_rows"].map(|field| node[field].as_f64()) {
        outcome = format!("{rows} ({low} to {high}) by {}; {outcome}", node["method"].as_str().unwrap_or_default());
    }
    let version = session.text("SELECT current_setting('server_version_num')::int / 10000")?;
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("snapshots/pg{version}"));
    let tolerance =
        if session.stock(|session| session.boolean(HAS_DEAD_ROWS))? { TOLERANCE_WITH_DEAD_ROWS } else { TOLERANCE };
    if RECORDED_VERSIONS.contains(&&*version) { compare(&directory, query, outcome, tolerance) } else { Ok(()) }
}

fn shape(node: &Value) -> String {
    let name = ["Node Type", "Index Name", "Alias"].map(|field| node[field].as_str());
    let name = [name[0], name[1].or(name[2])].into_iter().flatten().collect::<Vec<_>>().join(" ");
    match node["Plans"].as_array() {
        Some(inputs) => format!("{name} [{}]", inputs.iter().map(shape).collect::<Vec<_>>().join(", ")),
        None => name,
    }
}

fn compare(directory: &Path, query: &str, outcome: String, tolerance: f64) -> Result<()> {
    static FILES: Mutex<()> = Mutex::new(());
    // Each test runs on a thread of its own, which has the test's name.
    thread_local!(static CALLS: Cell<usize> = const { Cell::new(0) });
    let (position, thread) = (CALLS.replace(CALLS.get() + 1), thread::current());
    let (module, test) = thread.name().and_then(|name| name.rsplit_once("::")).context("this thread is no test")?;
    let path = directory.join(module.trim_start_matches("estimates::").replace("::", "-") + ".txt");
    let query: String = query.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(200).collect();

    let _lock = FILES.lock().expect("no panic under this lock");
    let mut records = parse(&fs::read_to_string(&path).unwrap_or_default());
    let own = records.entry(test.into()).or_default();
    let recorded = own.get(position).filter(|(old_query, _)| *old_query == query).map(|(_, outcome)| outcome);
    if recorded.is_some_and(|old| is_nearly(old, &outcome, tolerance)) {
        return Ok(());
    }
    let is_updating = env::var("INSTA_UPDATE").is_ok_and(|mode| mode == "always");
    ensure!(
        is_updating,
        "{} has drifted for {query}\n  was {}\n  now {outcome}",
        path.display(),
        recorded.map_or("not recorded", |old| old)
    );
    // A query that differs shows that the test has changed, so its later records are out of place too.
    if recorded.is_none() {
        own.truncate(position);
        own.push(Default::default());
    }
    own[position] = (query, outcome);
    let lines = |(test, own): (&String, &Vec<(String, String)>)| {
        format!(
            "# {test}\n{}",
            own.iter().map(|(query, outcome)| format!("{query}\n    {outcome}\n")).collect::<String>()
        )
    };
    Ok(fs::write(path, records.iter().map(lines).collect::<Vec<_>>().join("\n"))?)
}

fn parse(text: &str) -> Records {
    let of_test = |section: &str| {
        let lines: Vec<&str> = section.lines().collect();
        let own = lines.get(1..)?.chunks_exact(2).map(|pair| (pair[0].to_owned(), pair[1].trim().to_owned()));
        Some((lines[0].strip_prefix("# ")?.to_owned(), own.collect()))
    };
    text.split("\n\n").filter_map(of_test).collect()
}
