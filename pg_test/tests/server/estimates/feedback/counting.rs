//! Which executions are counted, and what a count means in loops, workers, cursors, functions and after an error.

use super::*;

#[test]
fn a_node_that_stops_early_never_lowers_an_estimate() -> Result<()> {
    let common = "SELECT * FROM ticket WHERE is_below(score, 900)";
    let lessons = [
        format!("{common} LIMIT 5"),
        format!("SELECT EXISTS ({common})"),
        format!("SELECT * FROM queue q WHERE q.id = 3 AND NOT EXISTS ({common} AND score + 0 > q.id)"),
        format!("WITH c AS MATERIALIZED ({common}) SELECT * FROM c LIMIT 5"),
        format!("SELECT * FROM queue q WHERE q.id = 3 AND EXISTS ({common} AND queue_id + 0 >= q.id)"),
        format!("SELECT * FROM ({common}) t JOIN (SELECT * FROM queue WHERE is_below(id, 0)) q ON q.id = t.queue_id"),
        format!("SELECT * FROM ({common} ORDER BY id) t JOIN (SELECT id FROM queue ORDER BY id) q USING (id)"),
    ];
    let mut database = database(&[DESK])?;
    each(lessons, |lesson| {
        run(&mut database, &lesson)?;
        ensure!(database.estimate(common)? >= GUESSED_ROWS, "{lesson}");
        Ok(())
    })
}

#[test]
fn it_raises_one_as_far_as_it_got() -> Result<()> {
    let mut database = database(&[DESK])?;
    run(&mut database, "SELECT * FROM watched() LIMIT 4000")?;
    assert_eq!(database.estimate("SELECT * FROM watched()")?, 4000.0);
    check_reasoning(&mut database, "SELECT * FROM watched()", "feedback", "before it was stopped")
}

#[test]
fn a_limit_that_is_not_reached_and_a_sort_read_everything() -> Result<()> {
    let mut database = database(&[DESK])?;
    each(["LIMIT 500", "ORDER BY score LIMIT 1"], |ending| {
        check_teaches(&mut database, &format!("{OPEN_TICKETS} {ending}"), OPEN_TICKETS)
    })
}

#[test]
fn a_scan_that_a_nested_loop_narrows_is_not_taken_for_the_whole() -> Result<()> {
    let mut database = database(&[DESK, "SET enable_hashjoin = off; SET enable_mergejoin = off;"])?;
    let lesson = "SELECT * FROM watched() w JOIN ticket ON id = w WHERE is_below(score, 900)";
    assert!(database.plan(lesson)?.contains("Index Cond"));
    check_teaches_nothing(&mut database, lesson, "SELECT * FROM ticket WHERE is_below(score, 900)")
}

#[test]
fn a_node_that_runs_again_and_again_counts_for_one_loop() -> Result<()> {
    let mut database = database(&[DESK, "SET enable_material = off;"])?;
    let lesson = format!(
        "SELECT * FROM (VALUES (1), (2), (3), (4), (5), (6)) v (n) LEFT JOIN ({OPEN_TICKETS}) t ON is_below(n, 9)"
    );
    assert!(database.plan(&lesson)?.contains("Nested Loop"));
    check_teaches(&mut database, &lesson, OPEN_TICKETS)
}

#[test]
fn the_rows_of_parallel_workers_are_added_up() -> Result<()> {
    let eager = "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
                 SET min_parallel_table_scan_size = 0;";
    let mut database = database(&[DESK])?;
    let join = "SELECT t.id FROM ticket t JOIN queue q ON q.id = t.queue_id WHERE is_below(t.score + q.team, 20)";
    each([OPEN_TICKETS, join], |query| {
        let (mut parallel, lesson) = (database.connect()?, format!("SELECT count(*) FROM ({query}) q"));
        parallel.execute(eager)?;
        ensure!(parallel.plan(&lesson)?.contains("Parallel Seq Scan"), "{lesson}");
        run(&mut parallel, &lesson)?;
        check(&mut database, 1.2, query, &[""])
    })
}

#[test]
fn partitions_that_are_grouped_one_by_one_are_not_taken_for_their_table() -> Result<()> {
    let partitioned = "
        CREATE TABLE post (queue_id int, score int) PARTITION BY LIST (queue_id);
        CREATE TABLE post_1 PARTITION OF post FOR VALUES IN (1, 2, 3);
        CREATE TABLE post_2 PARTITION OF post DEFAULT;
        INSERT INTO post SELECT queue_id % 8, score FROM ticket;
        ANALYZE post;
        SET enable_partitionwise_aggregate = on;";
    let mut database = database(&[DESK, partitioned])?;
    let lesson = "SELECT queue_id, count(*) FROM post WHERE is_below(score, 900) GROUP BY 1";
    assert!(database.plan(lesson)?.starts_with("Append"));
    check_teaches_nothing(&mut database, lesson, "SELECT * FROM post WHERE is_below(score, 900)")
}

#[test]
fn a_cursor_teaches_if_it_is_read_forwards_to_its_end() -> Result<()> {
    let cases = [
        ("FETCH 100 c; FETCH 100 c; FETCH 500 c", true),
        ("COMMIT; BEGIN", true),
        ("FETCH 100 c", false),
        ("FETCH ALL c; FETCH BACKWARD 200 c; FETCH ALL c", false),
    ];
    let mut database = database(&[DESK])?;
    each(cases, |(moves, teaches)| {
        database.execute("SELECT rowcast.reset_feedback()")?;
        database.execute(&format!(
            "BEGIN; DECLARE c SCROLL CURSOR WITH HOLD FOR {OPEN_TICKETS}; {moves}; CLOSE c; COMMIT"
        ))?;
        let estimate = database.estimate(OPEN_TICKETS)?;
        ensure!(q_error(estimate, if teaches { 300.0 } else { GUESSED_ROWS }) < 1.1, "{estimate} after {moves}");
        Ok(())
    })
}

#[test]
fn statements_inside_functions_teach_even_if_a_later_one_fails() -> Result<()> {
    let mut database = database(&[DESK])?;
    database.execute(
        "DO $$ BEGIN
           PERFORM * FROM ticket WHERE is_open(queue_id);
           PERFORM 1 / (id - 20000) FROM ticket WHERE is_below(score, 1000);
         EXCEPTION WHEN division_by_zero THEN
         END $$",
    )?;
    check(&mut database, 1.1, OPEN_TICKETS, &[""])
}

#[test]
fn a_long_statement_that_fails_gives_lower_bounds() -> Result<()> {
    let mut database = database(&[DESK])?;
    let failing = "SELECT pg_sleep(CASE w WHEN 1 THEN 0.15 ELSE 0 END), 1 / (w - 5000) FROM watched() w";
    let caught =
        format!("DO $$ BEGIN EXECUTE '{failing}'; EXCEPTION WHEN division_by_zero THEN RAISE division_by_zero; END $$");
    each([failing, &format!("BEGIN; {failing}"), &caught], |statement| {
        database.execute("SELECT rowcast.reset_feedback()")?;
        ensure!(database.error(statement)?.sqlstate == "22012");
        let estimate = database.connect()?.estimate("SELECT * FROM watched()")?;
        database.execute("ROLLBACK")?;
        ensure!((4999.0..=5000.0).contains(&estimate), "{estimate} after {statement}");
        Ok(())
    })
}

#[test]
fn a_connection_can_end_with_a_counted_cursor_open() -> Result<()> {
    let mut database = database(&[DESK])?;
    let mut doomed = database.connect()?;
    let pid = doomed.backend_pid()?;
    doomed.execute(&format!(
        "BEGIN; DECLARE c CURSOR FOR {OPEN_TICKETS}; FETCH 3 c; SAVEPOINT s; FETCH 3 c; ROLLBACK TO s"
    ))?;
    assert!(database.boolean(&format!("SELECT pg_terminate_backend({pid}, 60000)"))?);
    assert_eq!(database.estimate(OPEN_TICKETS)?, GUESSED_ROWS);
    Ok(())
}

#[test]
fn short_statements_and_narrow_intervals_are_not_counted() -> Result<()> {
    let mut database = database(&[DESK])?;

    for query in ["SELECT * FROM ticket WHERE id < 50 AND is_open(queue_id)", "SELECT * FROM ticket WHERE score < 500"]
    {
        run(&mut database, query)?;
        assert!(!is_taught(&mut database, query)?, "{query}");
    }
    assert_eq!(fact_count(&mut database)?, 0.0);
    Ok(())
}

/// The sample sees no row with the new score, and nothing shows that the table has changed.
#[test]
fn a_confident_estimate_is_checked_once_its_statement_has_run_long() -> Result<()> {
    let stale = "
        CREATE TABLE job AS SELECT g AS id, g % 2 AS state FROM generate_series(1, 20000) g;
        CREATE INDEX ON job (id);
        ANALYZE job;
        SET rowcast.enable_samples = off;
        UPDATE job SET state = 1 WHERE id > 200;
        VACUUM FULL job;";
    let mut database = database(&[stale])?;
    let waiting = "SELECT * FROM job WHERE state = 0";
    let nap = |seconds: f64| format!("SELECT count(*), pg_sleep({seconds}) FROM job WHERE state = 0");
    database.execute(&nap(0.15))?;
    assert!(database.q_error(waiting)? > 10.0);
    database.execute(&nap(0.0))?;
    check(&mut database, 1.3, waiting, &[""])
}

#[test]
fn a_join_of_rows_that_were_grouped_below_it_is_not_taken_for_the_whole_join() -> Result<()> {
    let mut database = database(&[DESK, "SET max_parallel_workers_per_gather = 0"])?;
    let join = "FROM ticket t JOIN queue q ON q.id = t.queue_id WHERE is_below(t.score, 900)";
    let (lesson, whole) = (format!("SELECT q.id, count(*) {join} GROUP BY 1"), format!("SELECT * {join}"));
    let groups_early = database.boolean("SELECT current_setting('enable_eager_aggregate', true) IS NOT NULL")?;
    assert_eq!(database.plan(&lesson)?.contains("Partial"), groups_early, "{}", database.plan(&lesson)?);
    (0..3).try_for_each(|_| run(&mut database, &lesson))?;
    assert!(database.q_error(&whole)? < 1.5, "{}", top(&mut database, &whole)?.reasoning);
    let counted = format!(
        "SELECT max(greatest(rows / actual_rows, actual_rows / rows)) FROM rowcast.explain({}, true) WHERE relation LIKE '%,%'",
        literal(&lesson)
    );
    assert!(database.number(&format!("SELECT coalesce(({counted}), 1)"))? < 3.0);
    Ok(())
}
