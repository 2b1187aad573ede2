//! Short statements get no more evidence than an index's count, and all others get everything.

use super::*;

/// Clinic 1 has half of all visits, and each other about 25. A visit's room follows from its doctor.
const CLINICS: &str = "
    CREATE TABLE doctor (id int PRIMARY KEY, name text, floor int);
    CREATE TABLE visit (id int PRIMARY KEY, clinic int, doctor int, room int, state text, code text);
    CREATE TABLE dose (visit int, drug int);
    INSERT INTO doctor SELECT g, 'Doctor ' || g, g % 4 FROM generate_series(0, 4999) g;
    INSERT INTO visit SELECT g, CASE WHEN g % 2 = 0 THEN 1 ELSE 2 + g / 50 END, g % 5000, g % 5000 / 100, 'seen', md5(g::text)
        FROM generate_series(1, 60000) g;
    INSERT INTO dose SELECT 1 + g / 2, g % 90 FROM generate_series(0, 119999) g;
    ALTER TABLE visit ADD FOREIGN KEY (doctor) REFERENCES doctor;
    ALTER TABLE dose ADD FOREIGN KEY (visit) REFERENCES visit;
    CREATE INDEX ON visit (clinic, id);
    CREATE INDEX ON visit (state);
    CREATE INDEX ON dose (visit);
    CREATE INDEX ON doctor (lower(name));
    VACUUM ANALYZE;
";

fn stops_early(session: &mut Session, query: &str) -> Result<bool> {
    Ok(top(session, query)?.step("effort").is_ok())
}

fn check_short(session: &mut Session, query: &str) -> Result<()> {
    ensure!(stops_early(session, query)?, "full effort for {query}\n  {}", top(session, query)?.reasoning);
    Ok(())
}

fn check_full_effort(session: &mut Session, query: &str, most: f64) -> Result<()> {
    ensure!(!stops_early(session, query)?, "stopped early for {query}\n  {}", top(session, query)?.reasoning);
    check(session, most, query, &[""])
}

fn cached_bytes(session: &mut Session) -> Result<f64> {
    session.number("SELECT status FROM rowcast.status() WHERE item = 'cache bytes'")
}

#[test]
fn short_statements_of_many_shapes_load_no_summary() -> Result<()> {
    let mut session = database(&[CLINICS, "CREATE INDEX ON visit USING hash (code);\n"])?.connect()?;
    let queries = [
        "SELECT * FROM visit WHERE clinic = 70 AND room BETWEEN 3 AND 40",
        "SELECT * FROM visit WHERE clinic IN (70, 71, 72) AND code LIKE '%a%'",
        "SELECT * FROM visit WHERE clinic = 70 OR id = 5",
        "SELECT * FROM visit WHERE code = md5('7')",
        "SELECT * FROM visit WHERE id > 100 ORDER BY id LIMIT 20",
        "SELECT * FROM dose WHERE visit = ANY ('{1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20}')",
        "SELECT * FROM doctor WHERE lower(name) = 'doctor 7' AND floor = 3",
        "SELECT * FROM visit v JOIN doctor d ON d.id = v.doctor JOIN dose ON dose.visit = v.id WHERE v.clinic = 70",
        "SELECT * FROM visit v LEFT JOIN dose ON dose.visit = v.id WHERE v.id = 9",
        "SELECT * FROM visit v WHERE clinic = 70 AND NOT EXISTS (SELECT FROM dose WHERE visit = v.id AND drug = 1)",
        "SELECT * FROM (VALUES (1), (2)) wanted (id) JOIN visit USING (id)",
        "WITH v AS MATERIALIZED (SELECT * FROM visit WHERE clinic = 70) SELECT * FROM v JOIN doctor d ON d.id = v.doctor",
    ];
    each(queries, |query| {
        check_short(&mut session, query)?;
        ensure!(cached_bytes(&mut session)? == 0.0, "a summary was loaded by {query}");
        Ok(())
    })?;
    session.plan("SELECT * FROM visit WHERE doctor = 7 AND room = 0")?;
    assert!(cached_bytes(&mut session)? > 0.0);
    Ok(())
}

#[test]
fn one_statement_is_short_or_not_by_its_value() -> Result<()> {
    let mut database = database(&[CLINICS])?;
    let of_clinic = |clinic: u32| {
        format!("SELECT * FROM visit v JOIN doctor d ON d.id = v.doctor WHERE v.clinic = {clinic} AND v.id % 2 = 0")
    };
    check_short(&mut database, &of_clinic(70))?;
    check_full_effort(&mut database, &of_clinic(1), 1.3)?;

    let (newcomer, waiting) =
        ("SELECT * FROM visit WHERE clinic = 9999", "SELECT * FROM visit WHERE state = 'waiting'");
    for query in [newcomer, waiting] {
        check_short(&mut database, query)?;
    }
    database.execute(
        "INSERT INTO visit SELECT g, 9999, 1, 0, 'seen' FROM generate_series(60001, 63000) g;
         UPDATE visit SET state = 'waiting' WHERE id <= 2000",
    )?;
    check_full_effort(&mut database, newcomer, 1.3)?;
    check_full_effort(&mut database, waiting, 1.3)?;
    // Under a LIMIT too, since Postgres would sort what it takes for a few rows.
    assert!(!stops_early(&mut database, &format!("{newcomer} ORDER BY clinic, id LIMIT 1"))?);
    Ok(())
}

#[test]
fn the_first_page_of_a_large_key_is_short_and_walks_that_keys_index() -> Result<()> {
    // The largest forum has closed, so its posts are the oldest. One post in a hundred is hidden.
    let forums = "
        CREATE TABLE post AS SELECT g AS id, CASE WHEN g <= 30000 THEN 1 ELSE 2 + g % 20 END AS forum, g % 97 = 0 AS is_hidden,
            g % 3 AS kind, repeat('x', 100) AS body FROM generate_series(1, 90000) g;
        CREATE INDEX by_id ON post (id);
        CREATE INDEX by_forum ON post (forum, id);
        VACUUM ANALYZE post;";
    let mut session = database(&[forums])?.connect()?;
    let page = |filter: &str| format!("SELECT * FROM post WHERE {filter} ORDER BY id DESC LIMIT 20");
    assert!(session.stock_plan(&page("forum = 1 AND NOT is_hidden"))?.contains("by_id"));
    each(["forum = 1", "forum = 1 AND NOT is_hidden", "forum = 7 AND NOT is_hidden"], |filter| {
        check_short(&mut session, &page(filter))?;
        let plan = session.plan(&page(filter))?;
        ensure!(plan.contains("Index Scan Backward using by_forum"), "{plan}");
        Ok(())
    })?;
    assert_eq!(cached_bytes(&mut session)?, 0.0);

    assert!(!stops_early(&mut session, &page("forum = 1 AND kind = 2"))?);
    session.execute("CREATE INDEX ON post (forum) WHERE NOT is_hidden")?;
    assert!(!stops_early(&mut session, &page("forum = 1 AND NOT is_hidden"))?);
    Ok(())
}

#[test]
fn the_reasoning_gives_the_count_and_the_bound() -> Result<()> {
    let mut database = database(&[CLINICS])?;
    check_reasoning(
        &mut database,
        "SELECT * FROM visit WHERE clinic = 70",
        "index",
        "exactly 25 entries for clinic = 70",
    )?;
    let join = top(&mut database, "SELECT * FROM visit v JOIN doctor d ON d.id = v.doctor WHERE v.clinic = 70")?;
    assert_eq!(join.step("effort")?["most_rows_read"], 50.0);
    assert!(join.reasoning.contains("one run reads at most 50 rows"), "{}", join.reasoning);
    Ok(())
}

#[test]
fn a_key_with_one_huge_value_or_an_unbounded_side_bounds_no_join() -> Result<()> {
    let flags = "CREATE TABLE flag (visit int PRIMARY KEY); INSERT INTO flag SELECT generate_series(59000, 60000);
        ALTER TABLE visit ADD assistant int; UPDATE visit SET assistant = doctor WHERE id % 200 = 0;
        ANALYZE flag, visit;\n";
    let mut database = database(&[CLINICS, flags])?;
    let unbounded = [
        "SELECT * FROM visit v JOIN doctor d ON d.id = v.assistant ORDER BY v.id LIMIT 500",
        "SELECT * FROM visit v JOIN flag f ON f.visit = v.id ORDER BY v.state LIMIT 10",
        "SELECT * FROM visit v JOIN doctor d ON d.id = v.doctor ORDER BY v.state FETCH FIRST 1 ROW WITH TIES",
        "SELECT * FROM visit a JOIN visit b USING (clinic) WHERE a.id = 2",
        "SELECT * FROM doctor d JOIN visit v ON v.doctor = d.id WHERE d.id < 3",
        "SELECT * FROM visit v RIGHT JOIN dose ON dose.visit = v.id AND v.clinic = 70",
        "SELECT * FROM visit v FULL JOIN doctor d ON d.id = v.doctor AND v.clinic = 70",
        "SELECT * FROM visit v JOIN dose ON dose.visit > v.id WHERE v.id = 5",
        "SELECT * FROM visit WHERE id > 100 AND room = 77 ORDER BY id LIMIT 20",
    ];
    each(unbounded, |query| {
        ensure!(!stops_early(&mut database, query)?, "stopped early for {query}");
        Ok(())
    })
}

#[test]
fn an_index_that_postgres_takes_for_selective_must_be_small_too() -> Result<()> {
    let mut database = database(&[CLINICS, "UPDATE visit SET state = 'waiting' WHERE id > 40000;\n"])?;
    let query = "SELECT * FROM visit WHERE clinic = 1000 AND state = 'waiting'";
    assert!(database.stock_plan(query)?.contains("visit_state_idx"));
    assert!(!stops_early(&mut database, query)?);
    assert!(!database.plan(query)?.contains("visit_state_idx"));
    Ok(())
}

#[test]
fn filters_are_still_merged_and_a_small_table_still_gets_its_sample() -> Result<()> {
    let small = "CREATE TABLE ward AS SELECT g AS id, g % 6 AS wing, g % 6 / 2 AS block FROM generate_series(1, 120) g;
        CREATE INDEX ON ward (wing);
        ANALYZE ward;\n";
    let mut database = database(&[CLINICS, small])?;
    let repeated = "SELECT * FROM visit WHERE clinic = 70 AND clinic < 100 AND room IN (34, 35) AND room < 36";
    check_short(&mut database, repeated)?;
    check(&mut database, 1.5, repeated, &[""])?;
    assert_eq!(database.estimate("SELECT * FROM visit WHERE clinic = 70 AND room > 9 AND room < 3")?, 1.0);
    check(&mut database, 1.01, "SELECT * FROM ward WHERE wing = 4 AND block = 2", &[""])
}

#[test]
fn selective_filters_are_run_on_counted_rows_and_dead_ones_do_not_count() -> Result<()> {
    let mut database = database(&[CLINICS])?;
    let query = "SELECT * FROM visit WHERE id BETWEEN 1000 AND 1299 AND length(code) = 32";
    check_short(&mut database, query)?;
    check(&mut database, 1.5, query, &[""])?;
    database.execute("DELETE FROM dose WHERE visit BETWEEN 500 AND 599")?;
    assert!(database.estimate("SELECT * FROM dose WHERE visit BETWEEN 500 AND 599")? < 20.0);
    Ok(())
}

#[test]
fn a_filter_that_fails_on_a_drawn_row_does_not_fail_planning() -> Result<()> {
    let mut database = database(&[CLINICS])?;
    let query = "SELECT * FROM visit WHERE id BETWEEN 1000 AND 1299 AND code::int = 5";
    assert_eq!(database.estimate(query)?, database.stock_estimate(query)?.max(2.0));
    assert_eq!(database.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn counts_and_draws_obey_privileges_row_security_and_exclusions() -> Result<()> {
    let mut database = database(&[CLINICS])?;
    let role = format!("{}_clerk", database.name());
    let query = "SELECT id FROM visit WHERE id BETWEEN 1000 AND 1299 AND length(code) = 32";
    let steps = |session: &mut Session| {
        let explained = top(session, query)?;
        Ok::<_, anyhow::Error>((explained.step("dive").is_ok(), explained.step("draws").is_ok()))
    };
    database.execute(&format!("CREATE ROLE {role} LOGIN; GRANT SELECT (id, code) ON visit TO {role}"))?;
    let mut clerk = database.connect_as(&role)?;
    assert_eq!(steps(&mut clerk)?, (true, true));

    database.execute("SELECT rowcast.exclude('visit', 'code')")?;
    assert!(clerk.estimate(query)? < 10.0, "{}", top(&mut clerk, query)?.reasoning);
    database.execute("SELECT rowcast.exclude('visit', 'code', false)")?;
    assert!(clerk.estimate(query)? > 200.0);

    database.execute("ALTER TABLE visit ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON visit USING (room = 3)")?;
    assert_eq!(steps(&mut clerk)?, (false, false));
    let hidden = "SELECT id FROM visit WHERE id > 70000";
    let before = clerk.estimate(hidden)?;
    database.execute("INSERT INTO visit (id) SELECT generate_series(70001, 70030)")?;
    assert_eq!(clerk.estimate(hidden)?, before);
    Ok(())
}

#[test]
fn counts_are_exact_in_trees_of_any_height_that_another_connection_grows() -> Result<()> {
    let setup =
        "CREATE TABLE tag (name text, filler text DEFAULT repeat('x', 200)); CREATE INDEX ON tag (name DESC);\n";
    let mut database = database(&[setup])?;
    let mut writer = database.connect()?;
    writer.execute("INSERT INTO tag SELECT 'wanted' FROM generate_series(1, 7)")?;
    // Planning alone never refreshes the root that the connection remembers.
    for (round, rows) in [(1, 400), (2, 3000), (3, 60_000)] {
        database.plan("SELECT * FROM tag WHERE name = 'wanted'")?;
        writer.execute(&format!(
            "INSERT INTO tag SELECT repeat(md5(g::text), 3) FROM generate_series(1, {rows}) g;
             INSERT INTO tag SELECT 'wanted' FROM generate_series(1, 7)"
        ))?;
        let query = "SELECT * FROM tag WHERE name = 'wanted'";
        check_short(&mut database, query)?;
        assert_eq!(database.estimate(query)?, f64::from(7 + 7 * round));
    }
    Ok(())
}

#[test]
fn among_hundreds_of_partitions_only_a_tiny_one_goes_without_its_sample() -> Result<()> {
    let setup = "CREATE TABLE shift (ward int, wing int, block int) PARTITION BY LIST (ward);
        DO $$ BEGIN FOR n IN 0..299 LOOP
          EXECUTE format('CREATE TABLE shift%s PARTITION OF shift FOR VALUES IN (%1$s)', n); END LOOP; END $$;
        INSERT INTO shift SELECT least(g / 60, 299), g % 6, g % 6 / 2 FROM generate_series(0, 23999) g;
        ANALYZE shift;\n";
    let mut session = database(&[setup])?.connect()?;
    check_short(&mut session, "SELECT * FROM shift WHERE ward = 7 AND wing = 4 AND block = 2")?;
    assert_eq!(cached_bytes(&mut session)?, 0.0);
    check_full_effort(&mut session, "SELECT * FROM shift WHERE ward = 299 AND wing = 4 AND block = 2", 1.01)
}

#[test]
fn a_partial_index_counts_only_for_filters_that_imply_its_predicate() -> Result<()> {
    let setup = "ALTER TABLE visit ADD follows int;
        UPDATE visit SET follows = id + 1, state = CASE WHEN id <= 200 THEN 'new' ELSE 'again' END WHERE id <= 300;
        DROP INDEX visit_state_idx;
        CREATE INDEX ON visit (follows) WHERE follows IS NOT NULL;
        CREATE INDEX ON visit (room) WHERE state IN ('new', 'again');
        VACUUM ANALYZE visit;\n";
    let mut database = database(&[CLINICS, setup])?;
    assert!(database.q_error("SELECT * FROM visit a JOIN visit b ON b.id = a.follows WHERE a.room < 45")? < 1.5);
    for samples in ["on", "off"] {
        database.execute(&format!("SET rowcast.enable_samples = {samples}"))?;
        assert!(database.q_error("SELECT * FROM visit WHERE state = 'new'")? < 1.6, "samples {samples}");
    }
    Ok(())
}

#[test]
fn an_empty_list_ends_the_count_before_the_other_lists_are_combined() -> Result<()> {
    let setup = "CREATE TABLE cell AS SELECT g AS a, g AS b, g AS c, g AS d FROM generate_series(1, 5000) g;
        CREATE INDEX ON cell (a, b, c, d);
        ANALYZE cell;\n";
    let list = format!("= ANY ('{{{}}}')", (1..=20_000).map(|n| n.to_string()).collect::<Vec<_>>().join(","));
    let query = format!("SELECT * FROM cell WHERE a {list} AND b {list} AND c {list} AND d = ANY ('{{}}')");
    assert_eq!(database(&[setup])?.estimate(&query)?, 1.0);
    Ok(())
}

#[test]
fn an_index_on_arrays_of_an_untrusted_type_is_not_asked() -> Result<()> {
    let setup = "CREATE TYPE pair AS (x int, y int);
        CREATE TABLE route AS SELECT ARRAY[(g, g)::pair] AS stops FROM generate_series(1, 5000) g;
        CREATE INDEX ON route (stops);
        ANALYZE route;\n";
    let explained = top(&mut *database(&[setup])?, "SELECT * FROM route WHERE stops = '{\"(1,1)\"}'")?;
    assert!(explained.step("dive").is_err(), "{}", explained.reasoning);
    Ok(())
}

/// Each of the 200 wanted grants has the one large holder, whose 3,000 rows the narrower index would give for each.
#[test]
fn a_short_statement_looks_rows_up_by_the_index_that_bounds_it() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE access AS SELECT md5(g::text) AS thing, CASE WHEN g % 30 = 0 THEN 'all' ELSE 'u' || g END AS holder, g % 30 AS verb,
            repeat('x', 60) AS reason, g AS since FROM generate_series(1, 90000) g;
        CREATE INDEX access_by_thing ON access (thing, holder, verb, reason);
        CREATE INDEX access_by_holder ON access (holder, verb);
        CREATE INDEX ON access (verb);
        
        VACUUM ANALYZE;"])?;
    let query = "SELECT * FROM access WHERE (thing, holder, verb) IN (SELECT thing, holder, verb FROM access WHERE verb = 0 LIMIT 200)";
    assert!(stops_early(&mut database, query)?);
    check_plan_gains(&mut database, query, "access_by_thing")
}

/// The statistics put all of `shelf` above the wanted keys, and dead entries keep Postgres from seeing the index's true start.
#[test]
fn a_short_statement_does_not_merge_with_a_large_table_that_seems_to_end_at_once() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE shelf AS SELECT g AS code, ''::text AS note FROM generate_series(500001, 560000) g;
        CREATE TABLE pick AS SELECT g AS id, 1 + abs(hashint4(g)) % 80000 AS code FROM generate_series(1, 20000) g;
        ALTER TABLE pick ADD PRIMARY KEY (id);
        CREATE INDEX ON shelf (code);
        VACUUM ANALYZE;
        INSERT INTO shelf SELECT generate_series(1, 40000);"])?;
    let query = "SELECT * FROM pick LEFT JOIN shelf USING (code) WHERE id BETWEEN 1 AND 50";
    let mut plan_after_failed_batch = |is_enabled: bool| {
        database.execute_script(&format!(
            "SET rowcast.enabled = {is_enabled};
             BEGIN;
             INSERT INTO shelf SELECT -g, repeat('x', 1900) FROM generate_series(1, 480) g;
             ROLLBACK;"
        ))?;
        database.plan(query)
    };
    assert!(plan_after_failed_batch(false)?.contains("Merge"));
    assert!(plan_after_failed_batch(true)?.contains("Nested Loop"));
    Ok(())
}
