//! Which estimates one run corrects, in its own statement and in others.

use super::*;

#[test]
fn one_run_corrects_each_kind_of_node() -> Result<()> {
    let queries = [
        OPEN_TICKETS,
        "SELECT * FROM watched()",
        "SELECT watched()",
        "SELECT * FROM ticket t JOIN queue q ON scrambled(t.id) = scrambled(q.id) + 6",
        "SELECT * FROM ticket t LEFT JOIN queue q ON q.id = t.queue_id WHERE is_below(coalesce(q.team, 0) + t.score, 9)",
        "SELECT * FROM ticket t WHERE NOT EXISTS (SELECT FROM watched(29900) w WHERE w = t.id)",
        "SELECT scrambled(id), count(*) FROM ticket GROUP BY 1",
        "SELECT DISTINCT scrambled(id) FROM ticket",
        "SELECT queue_id FROM ticket GROUP BY 1 HAVING is_below(sum(score)::int, 140000)",
        "SELECT * FROM (SELECT id, score FROM ticket OFFSET 0) s WHERE is_below(score, 10)",
        "WITH w AS MATERIALIZED (SELECT watched(20000) AS id) SELECT * FROM w",
        "SELECT scrambled(id) FROM ticket WHERE is_open(queue_id) UNION SELECT scrambled(id) FROM queue",
        "SELECT * FROM queue q, LATERAL watched(q.team) w",
        "SELECT * FROM ticket WHERE is_below(score, (SELECT max(scrambled(id)) FROM queue))",
    ];
    let mut database = database(&[DESK])?;
    each(queries, |query| check_teaches(&mut database, query, query))
}

#[test]
fn aliases_order_and_the_statement_do_not_matter() -> Result<()> {
    let pairs = [
        ("SELECT count(*) FROM ticket a WHERE is_open(a.queue_id)", OPEN_TICKETS),
        ("UPDATE ticket SET score = score WHERE is_open(queue_id)", OPEN_TICKETS),
        (OPEN_TICKETS, "SELECT * FROM ticket t JOIN queue q ON q.id = t.queue_id WHERE is_open(t.queue_id)"),
        (OPEN_TICKETS, "SELECT * FROM ticket WHERE score < 500 AND is_open(queue_id)"),
        ("SELECT * FROM ticket WHERE score < 500 AND is_open(queue_id)", OPEN_TICKETS),
        ("SELECT * FROM watched()", "SELECT * FROM ticket JOIN watched() w (id) USING (id)"),
        ("SELECT * FROM watched()", "SELECT * FROM watched() w WHERE is_below(w, 2000)"),
        (
            "SELECT * FROM ticket t, queue q WHERE scrambled(t.id) = scrambled(q.id) + 6 AND t.score < 50 AND q.team < 3",
            "SELECT * FROM queue a JOIN ticket b ON 6 + scrambled(a.id) = scrambled(b.id) WHERE 3 > a.team AND b.score < 50",
        ),
    ];
    let mut database = database(&[DESK])?;
    each(pairs, |(lesson, query)| check_teaches(&mut database, lesson, query))
}

#[test]
fn other_columns_functions_and_kinds_of_join_are_other_topics() -> Result<()> {
    let join = |kind| format!("SELECT t.id FROM ticket t {kind} JOIN queue q ON scrambled(t.id) = q.id + 6");
    let first_ones =
        |order| format!("SELECT * FROM (SELECT score FROM ticket ORDER BY {order}) t WHERE is_below(score, 3)");
    let pairs = [
        (OPEN_TICKETS.to_owned(), "SELECT * FROM ticket WHERE is_open(score)".to_owned()),
        (OPEN_TICKETS.to_owned(), "SELECT * FROM ticket WHERE NOT is_open(queue_id)".to_owned()),
        (OPEN_TICKETS.to_owned(), "SELECT * FROM queue WHERE is_open(team)".to_owned()),
        (first_ones("score LIMIT 900"), first_ones("score OFFSET 900")),
        (first_ones("score LIMIT 900"), first_ones("score DESC LIMIT 900")),
        (join("INNER"), join("LEFT")),
    ];
    let mut database = database(&[DESK])?;
    each(pairs, |(lesson, query)| {
        database.execute("SELECT rowcast.reset_feedback()")?;
        check_teaches_nothing(&mut database, &lesson, &query)
    })
}

#[test]
fn the_same_constants_come_before_other_ones() -> Result<()> {
    let mut database = database(&[DESK])?;
    let below = |top: u32| format!("SELECT * FROM ticket WHERE is_below(score, {top})");
    check_teaches(&mut database, &below(20), &below(22))?;
    check_reasoning(&mut database, &below(22), "feedback", "Similar earlier runs")?;
    run(&mut database, &below(900))?;
    check(&mut database, 1.3, "", &[&below(20), &below(900)])
}

#[test]
fn searches_that_found_nothing_do_not_shrink_a_reasoned_estimate_to_nothing() -> Result<()> {
    let mut database = database(&[DESK, "SELECT rowcast.exclude('ticket');"])?;
    let search =
        |queue: u32, parity: u32| format!("SELECT * FROM ticket WHERE queue_id = {queue} AND id % 2 = {parity}");
    database.execute("CREATE STATISTICS parity ON (id % 2) FROM ticket; ANALYZE ticket")?;
    check_teaches_nothing(&mut database, &search(2, 1), &search(3, 1))?;
    (4..20).step_by(2).try_for_each(|queue| run(&mut database, &search(queue, 1)))?;
    assert!(database.estimate(&search(3, 1))? > database.stock_estimate(&search(3, 1))? / 12.0);
    Ok(())
}

#[test]
fn a_case_that_says_little_of_other_constants_leaves_them_alone() -> Result<()> {
    let pairs = [
        ("SELECT * FROM ticket WHERE is_below(score, 0)", "SELECT * FROM ticket WHERE is_below(score, 900)"),
        ("SELECT * FROM watched(1)", "SELECT * FROM watched(5000)"),
        (
            "SELECT * FROM ticket WHERE queue_id = 3 AND is_below(queue_id, 4)",
            "SELECT * FROM ticket WHERE is_below(queue_id, 4)",
        ),
    ];
    let mut database = database(&[DESK])?;
    each(pairs, |(lesson, query)| check_teaches_nothing(&mut database, lesson, query))
}

#[test]
fn the_errors_of_narrow_searches_are_not_applied_to_a_wide_one() -> Result<()> {
    let twins =
        "CREATE TABLE twin AS SELECT score AS a, score AS b FROM ticket; SELECT rowcast.exclude('twin'); ANALYZE twin;";
    let mut database = database(&[DESK, twins])?;
    let search = |a: u32, b: u32| format!("SELECT * FROM twin WHERE a = {a} AND b < {b}");
    (5..10).try_for_each(|a| run(&mut database, &search(a, 10)))?;
    assert!(database.q_error(&search(900, 2000))? < 2.0);
    Ok(())
}

#[test]
fn a_larger_join_takes_on_the_factor_of_a_part() -> Result<()> {
    let part = "SELECT t.id FROM ticket t JOIN queue q ON scrambled(t.id) = scrambled(q.id) + 6";
    let whole = format!("{part} JOIN queue other ON other.id = t.queue_id");
    let mut database = database(&[DESK])?;
    check_teaches(&mut database, part, &whole)
}

#[test]
fn partitions_learn_as_one_table() -> Result<()> {
    let partitioned = "
        CREATE TABLE post (id int, queue_id int) PARTITION BY RANGE (id);
        CREATE TABLE post_old PARTITION OF post FOR VALUES FROM (0) TO (15000);
        CREATE TABLE post_new (queue_id int, id int);
        ALTER TABLE post ATTACH PARTITION post_new FOR VALUES FROM (15000) TO (40000);
        INSERT INTO post SELECT id, queue_id FROM ticket;
        -- One partition has a busier past than the other.
        UPDATE post_new SET id = id;
        VACUUM ANALYZE post;";
    let (mut database, open) = (database(&[DESK, partitioned])?, "SELECT * FROM post WHERE is_open(queue_id)");
    let recent = format!("{open} AND id >= 20000");
    each([(open, open), (open, &recent), (&recent, &recent)], |(lesson, query)| {
        check_teaches(&mut database, lesson, query)
    })
}

#[test]
fn ranges_that_ran_teach_those_that_did_not() -> Result<()> {
    let trips = "
        CREATE TABLE trip AS SELECT day AS leaves, day + abs(hashint4(g)) % 30 AS returns
          FROM generate_series(1, 20000) g, LATERAL (SELECT date '2024-01-01' + g % 700 AS day) d;
        SELECT rowcast.exclude('trip');
        ANALYZE trip;";
    let mut database = database(&[trips])?;
    let window = |leaves: u32, returns: u32, days: u32| {
        let between = |first| format!("BETWEEN date '2024-01-01' + {first} AND date '2024-01-01' + {}", first + days);
        format!("SELECT * FROM trip WHERE returns {} AND leaves {}", between(returns), between(leaves))
    };
    (0..80).try_for_each(|step| run(&mut database, &window(step * 53 % 400, step * 53 % 400 + step % 3 * 15, 40)))?;
    check(&mut database, 1.8, "", &[&window(111, 125, 33), &window(290, 300, 55)])?;
    check_reasoning(&mut database, &window(111, 125, 33), "feedback", "earlier range scans")
}

#[test]
fn what_must_not_be_known_teaches_nothing() -> Result<()> {
    let mut database = database(&[DESK, "CREATE TEMPORARY TABLE scratch AS TABLE ticket; ANALYZE scratch;"])?;
    database.execute("ALTER TABLE ticket ALTER score SET STATISTICS 0")?;
    let queries = [
        "SELECT * FROM scratch WHERE is_open(queue_id)",
        "SELECT * FROM ticket WHERE is_below(score, 5)",
        "SELECT DISTINCT scrambled(score) FROM ticket",
        "SELECT * FROM (SELECT score AS hidden FROM ticket OFFSET 0) s WHERE is_below(hidden, 5)",
        "SELECT * FROM ticket t JOIN queue q ON scrambled(t.score) = q.id + 6",
    ];
    each(queries, |query| check_teaches_nothing(&mut database, query, query))
}

#[test]
fn ctes_that_each_read_the_last_twice_are_planned_at_once() -> Result<()> {
    let doubled = |level: u32| format!("c{} AS (SELECT a.x FROM c{level} a, c{level} b)", level + 1);
    let ctes: Vec<String> = (0..40).map(doubled).collect();
    let query = format!("WITH c0 (x) AS (VALUES (1), (2)), {} SELECT * FROM c40, watched()", ctes.join(", "));
    assert!(database(&[DESK])?.estimate(&query)? > 1e6);
    Ok(())
}

#[test]
fn the_setting_stops_both_learning_and_use() -> Result<()> {
    let mut database = database(&[DESK])?;
    database.with_setting("rowcast.enable_feedback", "off", |session| run(session, OPEN_TICKETS))?;
    database.execute(&format!("SELECT rowcast.explain({}, run => true)", literal(OPEN_TICKETS)))?;
    assert_eq!(database.estimate(OPEN_TICKETS)?, GUESSED_ROWS);
    run(&mut database, OPEN_TICKETS)?;
    assert!(is_taught(&mut database, OPEN_TICKETS)? && is_taught(&mut database.connect()?, OPEN_TICKETS)?);
    assert_eq!(database.stock_estimate(OPEN_TICKETS)?, GUESSED_ROWS);
    database.execute("SET rowcast.enable_feedback = off")?;
    assert_eq!(database.estimate(OPEN_TICKETS)?, GUESSED_ROWS);
    Ok(())
}

#[test]
fn the_advice_for_a_function_is_to_run_it() -> Result<()> {
    let (mut database, query) = (database(&[DESK])?, "SELECT * FROM watched() w");
    let reasoning = |session: &mut Session| session.text(&format!("SELECT reasoning FROM rowcast.explain('{query}')"));
    let before = reasoning(&mut database)?;
    assert!(before.contains("its rows are only declared") && !before.contains("an index"), "{before}");
    run(&mut database, query)?;
    assert!(!reasoning(&mut database)?.contains("not accurate"));
    Ok(())
}
