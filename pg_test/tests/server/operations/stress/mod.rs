//! Several connections change, plan, run and summarize the same few tables, while the worker runs each second.
//!
//! | Variable | Default | Meaning |
//! |---|---|---|
//! | `ROWCAST_STRESS_SECONDS` | 20 | how long it runs |
//! | `ROWCAST_STRESS_SEED` | 0 | fixes each connection's statements, though not how they interleave |
//! | `ROWCAST_STRESS_STOCK` | unset | runs without rowcast, and so checks which errors Postgres gives by itself |

mod actions;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::ensure;
use fastrand::Rng;
use pg_test::{Cluster, PRELOAD, Result, ServerError};

use super::start;
use actions::{Action, CALLS, CHANGES, QUERIES};

/// What Postgres itself says when objects come, go and change under a statement.
const STOCK_SQLSTATES: [&str; 15] = [
    "0A000", // feature_not_supported, such as a foreign key that is not valid on a partitioned table
    "23503", // foreign_key_violation
    "23505", // unique_violation, also in the catalogs
    "23514", // check_violation, for a row that fits no partition
    "2BP01", // dependent_objects_still_exist
    "40P01", // deadlock_detected
    "42704", // undefined_object
    "42710", // duplicate_object
    "42809", // wrong_object_type
    "42830", // invalid_foreign_key
    "42P01", // undefined_table
    "42P07", // duplicate_table
    "42P16", // invalid_table_definition
    "42P17", // invalid_object_definition, for partitions that overlap
    "55000", // object_not_in_prerequisite_state
];
/// Postgres's own races between commands that change the catalogs. A query or an ANALYZE may give none of them.
const STOCK_RACES: [&str; 4] =
    ["tuple concurrently", "cache lookup failed", "could not open relation with OID", "could not find tuple"];

/// How often each action succeeded.
type Successes = BTreeMap<&'static str, usize>;

#[test]
fn no_process_dies_and_no_error_is_new() -> Result<()> {
    let number = |name, default: u64| env::var(name).map_or(Ok(default), |text| text.parse());
    let (seconds, seed) = (number("ROWCAST_STRESS_SECONDS", 20)?, number("ROWCAST_STRESS_SEED", 0)?);
    let has_rowcast = env::var_os("ROWCAST_STRESS_STOCK").is_none();
    let cluster = start(&[
        if has_rowcast { PRELOAD } else { (PRELOAD.0, "") },
        ("autovacuum", "on"),
        ("autovacuum_naptime", "1"),
        ("compute_query_id", "on"),
        ("deadlock_timeout", "50ms"),
        // This shows a wait that never ends as an error.
        ("statement_timeout", "120s"),
        // The tables are then larger than their samples, so they get models and links.
        ("rowcast.sample_rows", "200"),
        // Entries are then evicted while others are read, and uses expire while others are recorded.
        ("rowcast.shared_cache_size", "256kB"),
        ("rowcast.usage_retention", "5s"),
    ])?;
    cluster
        .connect("postgres")?
        .execute("CREATE FUNCTION is_picked(n int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN n = 0; END'")?;
    let mut roles = vec![CHANGES, CHANGES, CHANGES, QUERIES, QUERIES];
    if has_rowcast {
        cluster.connect_with_rowcast("postgres")?;
        roles.push(CALLS);
    }

    let end = Instant::now() + Duration::from_secs(seconds);
    let mut seeds = Rng::with_seed(seed);
    let outcomes: Vec<Result<Successes>> = thread::scope(|scope| {
        let spawn = |&actions: &&'static [Action]| {
            let (cluster, random) = (&cluster, seeds.fork());
            scope.spawn(move || run_connection(cluster, actions, random, end))
        };
        let connections: Vec<_> = roles.iter().map(spawn).collect();
        connections.into_iter().map(|connection| connection.join().expect("no panic")).collect()
    });
    let mut successes = Successes::new();
    for (template, count) in outcomes.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten() {
        *successes.entry(template).or_default() += count;
    }

    let log = cluster.log()?;
    let is_complaint =
        |line: &&str| line.contains("rowcast: could not") && !is_hindrance(line) || line.contains("exit code");
    let complaints: Vec<_> = log.lines().filter(is_complaint).collect();
    ensure!(complaints.is_empty(), "with seed {seed}, the server logged:\n{}", complaints.join("\n"));
    let idle: Vec<_> = successes.iter().filter(|(_, count)| **count == 0).map(|(template, _)| template).collect();
    ensure!(4 * idle.len() < successes.len(), "too many kinds of statement never succeeded: {idle:#?}");
    println!("{} statements succeeded", successes.values().sum::<usize>());
    Ok(())
}

fn run_connection(cluster: &Cluster, actions: &'static [Action], mut random: Rng, end: Instant) -> Result<Successes> {
    let mut successes: Successes = actions.iter().map(|action| (action.template, 0)).collect();
    let mut session = cluster.connect("postgres")?;
    while Instant::now() < end {
        let action = actions::choose(actions, &mut random);
        let statement = action.statement(&mut random);
        match session.attempt(&statement)? {
            None => *successes.entry(action.template).or_default() += 1,
            Some(error) => {
                ensure!(is_allowed(&statement, &error), "{statement}\ngave {error:?}");
                session.execute("ROLLBACK")?;
            }
        }
        let mut notices = session.take_notices();
        // Another connection may reset the statements between the choice of one and the call that sets its mode.
        notices
            .retain(|it| it.contains("rowcast") && !is_hindrance(it) && !it.contains("no statement with this queryid"));
        ensure!(notices.is_empty(), "{statement}\ngave {notices:?}");
        // A new connection starts with empty caches.
        if random.u32(..200) == 0 {
            session = cluster.connect("postgres")?;
        }
    }
    Ok(successes)
}

fn is_allowed(statement: &str, error: &ServerError) -> bool {
    const CATALOG_WRITERS: [&str; 7] = ["ALTER", "CLUSTER", "CREATE", "DROP", "REINDEX", "TRUNCATE", "VACUUM FULL"];
    let changes_catalogs = CATALOG_WRITERS.iter().any(|command| statement.contains(command));
    STOCK_SQLSTATES.contains(&&*error.sqlstate)
        || changes_catalogs && STOCK_RACES.iter().any(|race| error.message.contains(race))
        || statement.starts_with("SELECT rowcast.") && is_hindrance(&error.message)
}

/// What rowcast says of work that it left undone, rather than wait for a lock.
fn is_hindrance(message: &str) -> bool {
    ["is locked", "are locked", "is waiting for it", "was set meanwhile"].iter().any(|words| message.contains(words))
}
