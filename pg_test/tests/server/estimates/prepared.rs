//! A prepared statement turns generic only if one plan serves all its values.

use super::*;

/// Tenant 1 has nearly all tickets, and tenants 4 to 7 have 10 each. The 50 agents have equal shares.
const TICKETS: &str = "
    CREATE TABLE ticket AS SELECT g AS id, CASE WHEN g % 1500 = 0 THEN 4 + g / 1500 % 4 ELSE 1 END AS tenant,
        abs(hashint4(g)) % 50 AS agent, md5(g::text) AS subject FROM generate_series(1, 60000) g;
    ALTER TABLE ticket ADD PRIMARY KEY (id);
    CREATE INDEX ON ticket (tenant);
    CREATE INDEX ON ticket (agent);
    VACUUM ANALYZE ticket;
";
const PAGE: &str = "SELECT * FROM ticket WHERE tenant = $1 ORDER BY id DESC LIMIT 20";

/// Prepares the query through the wire protocol, and runs it ten times with `value`. Returns how often its plan was generic.
fn generic_runs(session: &mut Session, query: &str, value: i32) -> Result<f64> {
    let statement = session.client().prepare(query)?;
    for _ in 0..10 {
        session.client().query(&statement, &[&value])?;
    }
    session.number(&format!("SELECT generic_plans FROM pg_prepared_statements WHERE statement = {}", literal(query)))
}

#[test]
fn a_statement_whose_best_plan_depends_on_the_value_is_planned_for_each() -> Result<()> {
    let mut database = database(&[TICKETS])?;
    let queries = [
        PAGE,
        "SELECT max(id) FROM ticket WHERE tenant = $1",
        "SELECT max(subject) FROM ticket WHERE tenant = $1",
        "SELECT * FROM ticket t JOIN ticket u ON u.id = t.id + 1 WHERE t.tenant = $1 ORDER BY u.id LIMIT 5",
    ];
    let mut stock_generic = 0.0;
    each(queries, |query| {
        stock_generic += database.stock(|session| generic_runs(session, query, 1))?;
        ensure!(generic_runs(&mut database, query, 1)? == 0.0, "{query}");
        Ok(())
    })?;
    assert!(stock_generic >= 15.0, "{stock_generic}");
    assert!(top(&mut database, PAGE)?.reasoning.contains("is planned for each execution"));
    Ok(())
}

#[test]
fn any_other_statement_still_turns_generic() -> Result<()> {
    let mut database = database(&[TICKETS])?;
    let mut check = |setup: &str, value: i32, queries: &[&str]| {
        database.execute(setup)?;
        each(queries, |query| {
            ensure!(
                generic_runs(&mut database, query, value)? == 5.0,
                "{query}\n  {}",
                top(&mut database, query)?.reasoning
            );
            Ok(())
        })
    };
    check(
        "",
        7,
        &[
            "SELECT * FROM ticket WHERE id = $1",
            "SELECT * FROM ticket WHERE id = 77 AND tenant = $1",
            "SELECT * FROM ticket WHERE agent = $1",
            "SELECT * FROM ticket WHERE id >= $1 AND id < $1 + 1000",
            "SELECT * FROM ticket WHERE agent = $1 ORDER BY id DESC LIMIT 5",
            "SELECT * FROM ticket WHERE id > $1 ORDER BY id LIMIT 20",
        ],
    )?;
    check("DROP INDEX ticket_tenant_idx", 1, &["SELECT count(*) FROM ticket WHERE tenant = $1"])?;
    check("CREATE INDEX ON ticket (tenant, id)", 7, &[PAGE])
}

#[test]
fn plan_cache_mode_keeps_its_meaning() -> Result<()> {
    let mut database = database(&[TICKETS, "SET plan_cache_mode = force_generic_plan;\n"])?;
    assert_eq!(generic_runs(&mut database, PAGE, 1)?, 10.0);
    database.execute(&format!("PREPARE page (int) AS {PAGE}"))?;
    assert!(
        database.explain("COSTS", "EXECUTE page (1)")?["Plan"]["Total Cost"].as_f64().is_some_and(|cost| cost < 1e6)
    );
    database.execute("SET plan_cache_mode = force_custom_plan")?;
    assert_eq!(generic_runs(&mut database, "SELECT * FROM ticket WHERE id = $1", 1)?, 0.0);
    Ok(())
}

#[test]
fn a_function_does_not_read_the_whole_table_for_a_small_tenant() -> Result<()> {
    let function = "CREATE FUNCTION page(who int) RETURNS SETOF ticket LANGUAGE plpgsql AS
        $$ BEGIN RETURN QUERY SELECT * FROM ticket WHERE tenant = who ORDER BY id DESC LIMIT 20; END $$;\n";
    let database = database(&[TICKETS, function])?;
    let fetched = |is_enabled: bool| {
        let mut session = database.connect()?;
        session.execute(&format!(
            "SET rowcast.enabled = {is_enabled}; BEGIN; SELECT count(*) FROM generate_series(1, 7) n, page(n / n)"
        ))?;
        let so_far = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'ticket'";
        let before = session.number(so_far)?;
        assert_eq!(session.actual("SELECT * FROM page(7)")?, 10.0);
        Ok::<_, anyhow::Error>(session.number(so_far)? - before)
    };
    let (ours, stock) = (fetched(true)?, fetched(false)?);
    assert!(ours <= 10.0 && stock >= 50_000.0, "{ours} rows, and {stock} on stock");
    Ok(())
}

#[test]
fn a_statement_without_parameters_does_not_keep_the_plan_of_one_tenant() -> Result<()> {
    let prepare = "SET app.tenant = 1;
        PREPARE page AS SELECT * FROM ticket WHERE tenant = (SELECT current_setting('app.tenant')::int) ORDER BY id DESC LIMIT 20;\n";
    let mut database = database(&[TICKETS, prepare])?;
    assert!(rows_read(&mut database, "EXECUTE page")? < 30.0);
    database.execute("SELECT set_config('app.tenant', '7', false)")?;
    assert_eq!(rows_read(&mut database, "EXECUTE page")?, 10.0);
    database.execute("BEGIN; EXECUTE page; SET LOCAL app.tenant = 1")?;
    assert!(rows_read(&mut database, "EXECUTE page")? < 30.0);
    Ok(())
}

#[test]
fn a_plan_for_the_value_of_a_subquery_is_not_kept_once_that_has_moved() -> Result<()> {
    let prepare = "CREATE TABLE mark AS SELECT 0 AS last;
        PREPARE news AS SELECT max(subject) FROM ticket WHERE id > (SELECT last FROM mark);\n";
    let mut database = database(&[TICKETS, prepare])?;
    assert!(rows_read(&mut database, "EXECUTE news")? > 60_000.0);
    database.execute("UPDATE mark SET last = 59990")?;
    assert!(rows_read(&mut database, "EXECUTE news")? < 20.0);
    Ok(())
}

#[test]
fn a_queue_whose_open_jobs_come_last_is_not_walked_by_a_generic_plan() -> Result<()> {
    let queue = "UPDATE ticket SET tenant = CASE WHEN id > 58000 THEN 2 WHEN id > 57000 THEN 3 ELSE 1 END;
        VACUUM FULL ticket;
        ANALYZE ticket;
        PREPARE next (int) AS SELECT * FROM ticket WHERE tenant = $1 ORDER BY id LIMIT 1;\n";
    let mut database = database(&[TICKETS, queue])?;
    (0..7).try_for_each(|_| database.execute("EXECUTE next (2)"))?;
    assert!(rows_read(&mut database, "EXECUTE next (2)")? <= 2000.0);
    Ok(())
}

#[test]
fn each_execution_gets_the_plan_for_its_value() -> Result<()> {
    let mut database = database(&[TICKETS, &format!("PREPARE page AS {PAGE}")])?;
    (0..10).try_for_each(|_| database.execute("EXECUTE page(1)"))?;
    each([(1, "ticket_pkey"), (4, "ticket_tenant_idx")], |(tenant, index)| {
        let execution = format!("EXECUTE page({tenant})");
        let plan = database.plan(&execution)?;
        ensure!(plan.contains(index), "{plan}");
        drift::record(&mut database, &execution)
    })
}

#[test]
fn a_subquery_that_needs_its_value_for_a_partial_index_is_planned_for_each() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE line AS SELECT g AS id FROM generate_series(1, 100) g;
        CREATE TABLE lot AS SELECT g % 100 AS line, (g % 200 = 1)::int AS state FROM generate_series(1, 40000) g;
        CREATE INDEX ON lot (line);
        CREATE INDEX lot_open ON lot (line) WHERE state = 1;
        VACUUM ANALYZE;"])?;
    let query = "SELECT (SELECT count(*) FROM lot WHERE lot.line = line.id AND state = $1) FROM line";
    assert!(
        database
            .column(&format!("SELECT reasoning FROM rowcast.explain('{query}')"))?
            .concat()
            .contains("lets it use a partial index")
    );
    assert_eq!(generic_runs(&mut database, query, 1)?, 0.0);
    Ok(())
}

/// Postgres guesses 0.5% for the range, which here holds all rows. Half of the rows have the host 0.
#[test]
fn feedback_raises_the_rows_of_a_generic_index_scan_only_together_with_its_cost() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE ping AS SELECT g AS at, g % 4000 * (g % 2) AS host, md5(g::text) AS body FROM generate_series(1, 100000) g;
        CREATE INDEX ON ping (at);
        CREATE INDEX ON ping (host);
        VACUUM ANALYZE;
        SET max_parallel_workers_per_gather = 0;
        SET plan_cache_mode = force_generic_plan;"])?;
    database.enable_feedback()?;
    let mut after_runs = |filter: &str| -> Result<[f64; 2]> {
        database.execute(&format!(
            "DEALLOCATE ALL; PREPARE pings(int, int) AS SELECT max(body) FROM ping WHERE {filter}"
        ))?;
        (0..5).try_for_each(|_| database.execute("EXECUTE pings(0, 100000)"))?;
        let plan = database.explain("COSTS", "EXECUTE pings(0, 100000)")?;
        Ok(["Total Cost", "Plan Rows"].map(|name| plan["Plan"]["Plans"][0][name].as_f64().unwrap_or(f64::NAN)))
    };
    assert_eq!(after_runs("at BETWEEN $1 AND $2")?[1], 500.0);
    let [cost, rows] = after_runs("host = $1")?;
    assert!(rows > 1000.0 && cost >= 0.01 * rows, "{rows} rows cost {cost}");
    Ok(())
}

#[test]
fn a_search_of_a_gin_index_is_planned_for_each_value_only_if_one_element_is_very_common() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE post AS SELECT g AS id, ARRAY[least(g % 10, 1), 2 + g % 900] AS skewed, ARRAY[g % 900] AS even FROM generate_series(1, 40000) g;
        CREATE INDEX ON post USING gin (skewed);
        CREATE INDEX ON post USING gin (even);
        VACUUM ANALYZE;"])?;
    let mut is_replanned = |column: &str| {
        let explained = format!(
            "SELECT reasoning FROM rowcast.explain('SELECT max(id) + count(*) FROM post WHERE {column} @> ARRAY[$1::int]')"
        );
        database.column(&explained).map(|reasoning| reasoning.concat().contains("is planned for each execution"))
    };
    assert!(is_replanned("skewed")? && !is_replanned("even")?);
    Ok(())
}
