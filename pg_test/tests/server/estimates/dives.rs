//! Rows that no statistics know of, found in an index or in the table at plan time.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::ensure;
use pg_test::{Result, q_error};

use super::{check, check_node, check_reasoning, database, each, planning_buffers, top};

/// The last 3,000 rows came after ANALYZE, and all their values are new.
const EVENTS: &str = "
    CREATE TABLE event (id int, tenant int, kind int, name text, day date, closed int);
    INSERT INTO event SELECT g, g % 50, g % 3, 'old' || g, date '2020-01-01' + g % 100, g FROM generate_series(1, 10000) g;
    ANALYZE event;
    INSERT INTO event SELECT 10000 + g, 100 + g % 3, g % 4, 'New' || g % 10, date '2021-01-01' + g % 10, NULL
      FROM generate_series(1, 3000) g;
";

/// Makes this the one index that a dive can use.
fn with_index(index: &str) -> String {
    format!("DROP INDEX IF EXISTS probed; CREATE INDEX probed ON event {index}")
}

#[test]
fn every_form_of_index_is_counted() -> Result<()> {
    let mut database = database(&[EVENTS])?;
    let cases: [(&str, &[&str]); 12] = [
        (
            "(tenant)",
            &["tenant = 100", "tenant IN (100, 102, 777)", "tenant > 60", "tenant = 100::int8 OR tenant = 101"],
        ),
        ("(tenant) WITH (deduplicate_items = off)", &["tenant = 101::int2", "tenant BETWEEN 100 AND 5000000000"]),
        ("(tenant DESC)", &["tenant > 100", "tenant >= 100 AND tenant < 102", "tenant > 60 AND tenant <> 101"]),
        ("(tenant, kind)", &["tenant = 100 AND kind = 3", "tenant IN (100, 101) AND kind > 1"]),
        ("(tenant DESC, day DESC) INCLUDE (id)", &["tenant = 100 AND day < '2021-01-04'"]),
        ("(closed)", &["closed IS NULL", "closed IS NULL OR closed < 100"]),
        ("(closed NULLS FIRST)", &["closed IS NULL", "closed > 9000 OR closed IS NULL", "closed IS NOT NULL"]),
        ("(closed DESC NULLS LAST, tenant)", &["closed IS NULL AND tenant = 100"]),
        ("(day)", &["day >= timestamp '2021-01-05 12:00'", "day > timestamptz '2020-12-01'"]),
        ("(lower(name))", &["lower(name) = 'new1'"]),
        ("(name text_pattern_ops)", &["name LIKE 'New%'", "name = 'New1'"]),
        ("(kind) WHERE closed IS NULL", &["closed IS NULL AND kind = 1", "closed IS NULL"]),
    ];
    each(cases, |(index, filters)| {
        database.execute(&with_index(index))?;
        check(&mut database, 1.15, "SELECT * FROM event WHERE", filters)?;
        each(filters, |filter| {
            check_reasoning(
                &mut database,
                &format!("SELECT * FROM event WHERE {filter}"),
                "index",
                "Index probed holds",
            )
        })
    })
}

#[test]
fn a_short_range_is_exact_and_a_long_one_reads_few_pages() -> Result<()> {
    let setup = "CREATE TABLE long (id int); CREATE INDEX long_id ON long (id) WITH (fillfactor = 10);
        INSERT INTO long SELECT generate_series(1, 60000); SET rowcast.enable_samples = off";
    let mut database = database(&[setup])?;
    let short = top(&mut database, "SELECT * FROM long WHERE id > 500 AND id <= 570")?;
    let dive = short.step("dive")?;
    assert!(dive["index"] == "long_id" && dive["exact"] == true && dive["rows"] == 70.0, "{dive}");
    assert_eq!(dive["ranges"].as_array().map(Vec::len), Some(1));

    let query = "SELECT * FROM long WHERE id > 500";
    check(&mut database, 1.15, query, &[""])?;
    let pages = top(&mut database, query)?.step("dive")?["pages_read"].as_f64();
    assert!(database.number("SELECT pg_relation_size('long_id') / 8192")? > 1000.0);
    assert!(pages.is_some_and(|pages| pages < 60.0), "{pages:?}");
    Ok(())
}

#[test]
fn a_dive_combines_with_other_filters_and_costs_the_index() -> Result<()> {
    let mut database = database(&[EVENTS, &with_index("(tenant)")])?;
    check(&mut database, 2.0, "SELECT * FROM event WHERE tenant = 100 AND", &["kind = 1", "id % 2 = 0"])?;
    database.execute("SET enable_seqscan = off; SET enable_indexscan = off")?;
    check_node(&mut database, "SELECT * FROM event WHERE tenant = 100 AND kind = 1", "Bitmap Index Scan", 1000.0, 1.1)
}

#[test]
fn dead_entries_are_allowed_for() -> Result<()> {
    let changes =
        ["DELETE FROM job WHERE state = 0 AND id % 10 > 0", "UPDATE job SET state = 2 WHERE id BETWEEN 1 AND 4500"];
    each(changes, |change| {
        let setup = "CREATE TABLE job AS SELECT g AS id, g / 5000 AS state FROM generate_series(0, 9999) g;
            CREATE INDEX ON job (state); ANALYZE job";
        let mut database = database(&[setup, change])?;
        check_reasoning(&mut database, "SELECT * FROM job WHERE state = 0", "index", "dead entries")?;
        check(&mut database, 2.0, "SELECT * FROM job WHERE state = 0", &[""])
    })
}

#[test]
fn the_reasoning_says_why_no_dive_was_made() -> Result<()> {
    let mut database = database(&[EVENTS])?;
    let no_index = "no B-tree starts with";
    let cases = [
        ("(tenant)", "tenant IN (1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21)", "rowcast.max_dive_ranges"),
        ("(kind, tenant)", "tenant = 100", no_index),
        ("USING hash (tenant)", "tenant = 100", no_index),
        ("(tenant) WHERE kind = 1", "tenant = 100", no_index),
        (
            "(tenant); UPDATE pg_index SET indisvalid = false WHERE indexrelid = 'probed'::regclass",
            "tenant = 100",
            no_index,
        ),
        ("(tenant); CREATE UNIQUE INDEX ON event (id)", "id = 5 AND tenant = 5", "is unique"),
        ("(tenant); SET rowcast.enable_dives = off", "tenant = 100", "rowcast.enable_dives is off"),
    ];
    each(cases, |(index, filter, reason)| {
        database.execute(&with_index(index))?;
        let explained = top(&mut database, &format!("SELECT * FROM event WHERE {filter}"))?;
        let is_right = explained.method != "index" && explained.reasoning.contains(reason);
        ensure!(is_right, "{index}: {filter}: {}", explained.reasoning);
        Ok(())
    })
}

#[test]
fn many_partitions_share_one_budget_of_pages() -> Result<()> {
    let setup = "CREATE TABLE parts (id int, a int) PARTITION BY HASH (id);
        DO $$ BEGIN FOR n IN 0..149 LOOP
          EXECUTE format('CREATE TABLE part%s PARTITION OF parts FOR VALUES WITH (MODULUS 150, REMAINDER %1$s)', n); END LOOP; END $$;
        CREATE INDEX ON parts (a);
        INSERT INTO parts SELECT g, g % 20 FROM generate_series(1, 6000) g;
        SET rowcast.enable_samples = off;
        ANALYZE parts";
    let mut database = database(&[setup])?;
    let scans = "rowcast.explain('SELECT * FROM parts WHERE a IN (1, 3, 5, 7, 9, 11, 13, 15)')";
    let dived = database.number(&format!("SELECT count(*) FROM {scans} WHERE method = 'index'"))?;
    assert!((1.0..150.0).contains(&dived), "{dived}");
    assert!(database.boolean(&format!("SELECT bool_or(reasoning LIKE '%budget%') FROM {scans}"))?);
    Ok(())
}

#[test]
fn dives_stay_right_while_others_insert_delete_vacuum_and_reindex() -> Result<()> {
    let setup = "CREATE TABLE busy AS SELECT g * 2 AS k FROM generate_series(5001, 5500) g;
        CREATE INDEX busy_k ON busy (k) WITH (fillfactor = 20); SET rowcast.enable_samples = off";
    let mut database = database(&[setup])?;
    // The churn splits and empties the pages on both sides of the 500 rows that stay.
    let scripts = [
        "INSERT INTO busy SELECT g FROM generate_series(8000, 13000) g WHERE g NOT BETWEEN 10000 AND 11000;
         DELETE FROM busy WHERE k NOT BETWEEN 10000 AND 11000",
        "VACUUM (TRUNCATE false) busy",
        "REINDEX INDEX busy_k;\nREINDEX INDEX CONCURRENTLY busy_k",
    ];
    let sessions = scripts.iter().map(|_| database.connect()).collect::<Result<Vec<_>>>()?;
    let is_failing = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let is_failing = &is_failing;
        let start = |(mut session, script): (pg_test::Session, &'static str)| {
            scope.spawn(move || {
                session.execute("SET deadlock_timeout = 20")?;
                for statement in
                    (0..12).flat_map(|_| script.split(";\n")).take_while(|_| !is_failing.load(Ordering::Relaxed))
                {
                    // Postgres's own maintenance commands can deadlock with each other.
                    let error = session.attempt(statement)?;
                    ensure!(error.as_ref().is_none_or(|error| error.sqlstate == "40P01"), "{statement}: {error:?}");
                }
                Ok(())
            })
        };
        let others: Vec<_> = sessions.into_iter().zip(scripts).map(start).collect();
        let mut undived = 0;
        let mut dive = || loop {
            let steady = top(&mut database, "SELECT * FROM busy WHERE k BETWEEN 10000 AND 11000")?;
            let is_close = steady.node["rows"].as_f64().is_some_and(|rows| q_error(rows, 500.0) < 2.0);
            // Each REINDEX CONCURRENTLY retires the index that a planner may just have chosen.
            undived += usize::from(steady.method != "index");
            ensure!(is_close || steady.method != "index" && undived <= 2, "not 500 rows: {}", steady.reasoning);
            database.estimate("SELECT * FROM busy WHERE k < 9990 OR k > 11500")?;
            if others.iter().all(|other| other.is_finished()) {
                return Ok(());
            }
        };
        dive().inspect_err(|_| is_failing.store(true, Ordering::Relaxed))?;
        others.into_iter().try_for_each(|other| other.join().expect("no panic"))
    })
}

#[test]
fn a_table_that_was_never_analysed_is_sampled_at_plan_time() -> Result<()> {
    let setup = "CREATE TABLE t (n int, c1 int) PARTITION BY HASH (n);
        DO $$ BEGIN FOR n IN 0..3 LOOP
          EXECUTE format('CREATE TABLE t%s PARTITION OF t FOR VALUES WITH (MODULUS 4, REMAINDER %1$s)', n); END LOOP; END $$;
        INSERT INTO t SELECT n, n % 500 FROM generate_series(1, 10000) n";
    let mut database = database(&[setup])?;
    check(&mut database, 2.0, "SELECT * FROM t WHERE", &["c1 > 1", "c1 = 1"])?;
    check_reasoning(&mut database, "SELECT * FROM t WHERE c1 > 1", "sample", "read at plan time")
}

#[test]
fn a_sample_at_plan_time_follows_the_visible_rows() -> Result<()> {
    let mut database = database(&["CREATE TABLE t AS SELECT g % 10 AS a FROM generate_series(1, 1000) g"])?;
    // An older transaction holds back the horizon of every snapshot.
    let mut bystander = database.connect()?;
    bystander.execute("BEGIN; SELECT pg_current_xact_id()")?;
    let (mut writer, query) = (database.connect()?, "SELECT * FROM t WHERE a = 1");
    for (change, rows) in [
        ("SELECT", 100.0),
        ("BEGIN; INSERT INTO t SELECT 1 FROM generate_series(1, 400)", 100.0),
        ("COMMIT", 500.0),
        ("BEGIN; DELETE FROM t WHERE a = 1", 500.0),
        ("ROLLBACK", 500.0),
        ("UPDATE t SET a = 1 WHERE a = 2", 600.0),
        ("DELETE FROM t WHERE a = 1", 1.0),
    ] {
        writer.execute(change)?;
        assert_eq!(database.estimate(query)?, rows, "after {change}");
    }
    Ok(())
}

#[test]
fn a_table_that_changed_beyond_recognition_is_sampled_again() -> Result<()> {
    let setup = "CREATE TABLE t AS SELECT 1 AS a FROM generate_series(1, 200); ANALYZE t;
        INSERT INTO t SELECT 2 + g % 2 FROM generate_series(1, 20000) g";
    check(&mut *database(&[setup])?, 1.2, "SELECT * FROM t WHERE", &["a = 2", "a > 1"])
}

#[test]
fn a_range_is_counted_once_however_many_paths_ask() -> Result<()> {
    let mut database = database(&[EVENTS, &with_index("(tenant)")])?;
    let query = "SELECT * FROM event e JOIN (SELECT generate_series(1, 9) AS g OFFSET 0) s ON g = kind WHERE tenant = 100 ORDER BY tenant";
    let one_dive = top(&mut database, "SELECT * FROM event WHERE tenant = 100")?.step("dive")?["pages_read"].as_f64();
    let fetched = "SELECT pg_stat_get_xact_blocks_fetched('probed'::regclass)";
    database.execute("BEGIN")?;
    let before = database.number(fetched)?;
    database.plan(query)?;
    let pages = database.number(fetched)? - before;
    assert!(pages > 0.0 && one_dive.is_some_and(|one| pages < 2.0 * one), "{pages} pages, and {one_dive:?} for a dive");
    Ok(())
}

#[test]
fn the_dives_of_a_query_use_at_most_600_buffers_in_heap_and_index_together() -> Result<()> {
    let setup =
        "CREATE TABLE queue AS SELECT g AS id, g % 10 * 2 AS kind, ''::char(200) FROM generate_series(1, 30000) g;
        CREATE INDEX ON queue (kind); ANALYZE queue;
        DELETE FROM queue WHERE id % 101 > 0";
    let mut database = database(&[setup])?;
    let scan = "SELECT * FROM queue WHERE kind IN (0, 2, 4, 6, 8, 10, 12, 14, 16, 18)";
    // A scan that the dives have no budget left for turns to its sample, whose look at the table has another.
    for (samples, query) in [("off", [scan; 5].join(" UNION ALL ")), ("on", scan.to_owned())] {
        database.execute(&format!("SET rowcast.enable_samples = {samples}"))?;
        // The first plan also reads the catalogs and the summary.
        database.plan(&query)?;
        let buffers = planning_buffers(&mut database, &query)?;
        assert!((1.0..=600.0).contains(&buffers), "{buffers} buffers for {query}");
    }
    check(&mut database, 3.0, scan, &[""])
}
