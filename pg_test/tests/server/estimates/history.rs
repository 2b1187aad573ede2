//! A statement rests while rowcast does not change its plan, and is reverted where Postgres's plan is clearly quicker.
//!
//! The plans that are set against each other differ many times over in their run time, so that no load can turn a verdict.

use super::*;
use pg_test::{Cluster, Installation, PRELOAD};

/// A shop's postcode follows from its town, so Postgres expects 10 shops where there are 1,000.
const SHOPS: &str = "
    CREATE TABLE shop AS SELECT g AS id, g % 100 AS town, g % 100 AS postcode FROM generate_series(1, 100000) g;
    CREATE TABLE lease AS SELECT g AS shop, g % 977 AS rent FROM generate_series(1, 600000) g;
    CREATE INDEX ON shop (town);
    ALTER TABLE lease ADD PRIMARY KEY (shop);
    VACUUM ANALYZE shop, lease;
";
const SAME_PLAN: &str = "SELECT * FROM shop WHERE town = 7 AND postcode = 7";
/// With these, right rows give a scan of all leases, which takes over twenty times as long as Postgres's look-ups.
const WRONG_COSTS: &str = "SET cpu_index_tuple_cost = 200; SET enable_mergejoin = off";
const RENTS: &str = "SELECT sum(rent) FROM shop s JOIN lease l ON l.shop = s.id WHERE town = 7 AND postcode = 7";

/// Tenant 1 has nearly all tickets, and tenants 2 to 11 have ten each.
const TICKETS: &str = "
    CREATE TABLE ticket (id int PRIMARY KEY, tenant int, subject text);
    INSERT INTO ticket SELECT g, CASE WHEN g % 2000 = 0 THEN 2 + g / 2000 % 10 ELSE 1 END, md5(g::text)
        FROM generate_series(1, 200000) g;
    CREATE INDEX by_tenant ON ticket (tenant);
    VACUUM ANALYZE ticket;
";
const PAGE: &str = "PREPARE page (int) AS SELECT * FROM ticket WHERE tenant = $1 ORDER BY id DESC LIMIT 20";

fn database(scripts: &[&str]) -> Result<Database> {
    let mut database = super::database(scripts)?;
    database.enable_history()?;
    Ok(database)
}

fn state(session: &mut Session, query: &str) -> Result<String> {
    let explained = top(session, query)?;
    Ok(explained.step("history").ok().and_then(|step| step["state"].as_str()).unwrap_or("active").into())
}

/// Runs `statement` until `query` is in this state.
fn run_until(session: &mut Session, statement: &str, query: &str, wanted: &str) -> Result<()> {
    /// These cover three contests, should the machine's load leave the first ones undecided.
    const MAX_RUNS: usize = 400;
    for _ in 0..MAX_RUNS {
        session.execute(statement)?;
        if state(session, query)? == wanted {
            return Ok(());
        }
    }
    anyhow::bail!("it is not {wanted}: {}", top(session, query)?.reasoning)
}

fn rest(session: &mut Session, query: &str) -> Result<()> {
    run_until(session, query, query, "resting")
}

fn has_stock_plan(session: &mut Session, query: &str) -> Result<bool> {
    Ok(session.plan(query)? == session.stock_plan(query)?)
}

fn generic_plans(session: &mut Session) -> Result<f64> {
    session.number("SELECT generic_plans FROM pg_prepared_statements")
}

#[test]
fn a_statement_whose_plan_is_postgress_own_rests_and_then_reads_no_evidence() -> Result<()> {
    let mut database = database(&[SHOPS])?;
    (0..20).try_for_each(|_| database.plan(SAME_PLAN).map(drop))?;
    assert_eq!(state(&mut database, SAME_PLAN)?, "active");
    assert!(planning_buffers(&mut database, SAME_PLAN)? > 0.0);
    rest(&mut database, SAME_PLAN)?;

    let (mut other, other_town) = (database.connect()?, SAME_PLAN.replace('7', "8"));
    assert!(has_stock_plan(&mut other, &other_town)?);
    assert_eq!(planning_buffers(&mut other, &other_town)?, 0.0);
    assert!(q_error(top(&mut other, SAME_PLAN)?.node["rows"].as_f64().unwrap_or(0.0), 1000.0) < 1.3);
    for (name, value) in [("rowcast.effort", "always"), ("rowcast.enable_feedback", "off")] {
        assert!(!other.with_setting(name, value, |session| has_stock_plan(session, SAME_PLAN))?, "{name}");
    }
    other.execute("SELECT rowcast.reset_feedback()")?;
    assert_eq!(state(&mut database, SAME_PLAN)?, "active");
    Ok(())
}

#[test]
fn a_merge_join_that_a_limit_stops_is_not_taken_for_slow() -> Result<()> {
    // Postgres expects a quarter of the offers to pass, and one in forty does.
    let mut database = database(&["
        CREATE TABLE item AS SELECT g AS id, md5(g::text) AS name FROM generate_series(1, 200000) g;
        CREATE TABLE offer AS SELECT g AS item, g % 2 = 0 AS is_new, g % 2 = 1 OR g % 40 = 0 AS is_cheap FROM generate_series(1, 200000) g;
        ALTER TABLE item ADD PRIMARY KEY (id);
        ALTER TABLE offer ADD PRIMARY KEY (item);
        VACUUM ANALYZE;"])?;
    let page = "SELECT name FROM item JOIN offer ON item = id WHERE is_new AND is_cheap ORDER BY id LIMIT 10";
    assert!(database.stock_plan(page)?.contains("Merge Join") && database.plan(page)?.contains("Nested Loop"));
    (0..8).try_for_each(|_| database.execute(page))?;
    // This figure follows from rows alone. All of either table would take 100 ms, and rule out a trial of Postgres's plan.
    let saved = "SELECT estimated_saved_time / changed_calls FROM rowcast.statements WHERE changed_calls > 0";
    assert!(database.number(saved)? < 2.0);
    Ok(())
}

#[test]
fn the_first_run_after_an_import_of_a_new_tenant_has_right_rows() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE project AS SELECT g AS id, g AS tenant FROM generate_series(1, 40000) g;
        CREATE TABLE member AS SELECT g AS id, g AS tenant FROM generate_series(1, 40000) g;
        CREATE INDEX ON project (tenant);
        CREATE INDEX ON member (tenant);
        VACUUM ANALYZE;"])?;
    let of_tenant = |tenant: u32| {
        format!(
            "SELECT count(*) FROM project p JOIN member m USING (id) WHERE p.tenant = {tenant} AND m.tenant = {tenant}"
        )
    };
    rest(&mut database, &of_tenant(5))?;
    database.connect()?.execute(
        "INSERT INTO project SELECT g, 77777 FROM generate_series(40001, 43000) g;
         INSERT INTO member SELECT g, 77777 FROM generate_series(40001, 43000) g",
    )?;
    assert!(database.stock_plan(&of_tenant(77777))?.contains("Nested Loop"));
    assert!(rows_read(&mut database, &of_tenant(77777))? <= 6000.0);
    assert_eq!(state(&mut database, &of_tenant(5))?, "active");
    Ok(())
}

#[test]
fn a_slow_run_wakes_a_statement_for_long_even_if_it_is_cancelled() -> Result<()> {
    let mut database = database(&[SHOPS])?;
    let napping = |seconds: u32| format!("{SAME_PLAN} AND (SELECT pg_sleep({seconds}) IS NOT NULL)");
    rest(&mut database, &napping(0))?;
    let error = database.with_setting("statement_timeout", "2s", |session| session.error(&napping(60)))?;
    assert_eq!(error.sqlstate, "57014");
    (0..100).try_for_each(|_| database.execute(&napping(0)))?;
    assert_eq!(state(&mut database, &napping(0))?, "active");
    Ok(())
}

#[test]
fn a_plan_that_loses_is_reverted_and_cached_plans_follow() -> Result<()> {
    let mut database = database(&[SHOPS])?;
    let mut other = database.connect()?;
    for session in [&mut *database, &mut other] {
        session.execute(&format!("{WRONG_COSTS}; PREPARE rents AS {RENTS}"))?;
        assert!(session.plan("EXECUTE rents")?.contains("Hash Join"));
    }
    run_until(&mut database, "EXECUTE rents", RENTS, "reverted")?;
    assert!(top(&mut database, RENTS)?.reasoning.contains("reverted to Postgres's own plan, whose runs took"));
    other.execute("EXECUTE rents")?;
    for session in [&mut *database, &mut other] {
        assert!(session.plan("EXECUTE rents")?.contains("Nested Loop"));
    }
    other.execute("SELECT rowcast.reset_feedback(); EXECUTE rents")?;
    assert!(other.plan("EXECUTE rents")?.contains("Hash Join"));
    Ok(())
}

#[test]
fn a_plan_of_postgress_that_is_known_to_be_far_slower_is_never_tried() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE parcel AS SELECT g AS id, CASE WHEN g <= 4000 THEN 1 ELSE 2 + g % 40 END AS depot, g % 200 AS a, g % 200 AS b,
            g % 200 AS c FROM generate_series(1, 400000) g;
        CREATE INDEX walked ON parcel (id);
        CREATE INDEX ON parcel (depot);
        CREATE INDEX ON parcel (a);
        VACUUM ANALYZE parcel;"])?;
    let queries = [
        ("SELECT * FROM parcel WHERE depot = 1 ORDER BY id DESC LIMIT 5", "using walked"),
        (
            "SELECT count(*) FROM parcel x JOIN parcel y ON x.id + 200 = y.id + 0
             WHERE x.a = 1 AND x.b = 1 AND x.c = 1 AND y.a = 1 AND y.b = 1 AND y.c = 1",
            "Nested Loop",
        ),
    ];
    each(queries, |(query, disaster)| {
        ensure!(database.stock_plan(query)?.contains(disaster), "{}", database.stock_plan(query)?);
        for run in 0..300 {
            ensure!(!database.plan(query)?.contains(disaster), "run {run} of {query}");
            database.execute(query)?;
        }
        Ok(())
    })
}

#[test]
fn a_generic_plan_stays_refused_while_values_need_their_own_plans() -> Result<()> {
    let mut database = database(&[TICKETS, PAGE])?;
    for run in 0..200 {
        database.execute(&format!("EXECUTE page({})", if run % 2 == 0 { 1 } else { 7 }))?;
    }
    assert_eq!(generic_plans(&mut database)?, 0.0);
    Ok(())
}

#[test]
fn a_refusal_that_never_pays_is_given_up_until_a_value_needs_it() -> Result<()> {
    let mut database = database(&[TICKETS, PAGE])?;
    let query = &PAGE[PAGE.find("SELECT").unwrap_or(0)..];
    [7, 7, 7, 7, 7, 1, 1].into_iter().try_for_each(|tenant| database.execute(&format!("EXECUTE page({tenant})")))?;
    assert_eq!(generic_plans(&mut database)?, 0.0);
    run_until(&mut database, "EXECUTE page(1)", query, "reverted")?;
    assert!(database.plan("EXECUTE page(1)")?.contains("$1"));

    database.execute("EXECUTE page(7)")?;
    assert_eq!(state(&mut database, query)?, "active");
    assert!(database.plan("EXECUTE page(8)")?.contains("by_tenant"));
    Ok(())
}

#[test]
fn no_role_steers_another() -> Result<()> {
    let mut database = database(&[SHOPS])?;
    let mut reader = as_new_role(&mut database, "GRANT SELECT ON shop TO {role}")?;
    rest(&mut reader, SAME_PLAN)?;
    assert_eq!(state(&mut database, SAME_PLAN)?, "active");
    assert!(!has_stock_plan(&mut database, SAME_PLAN)?);
    Ok(())
}

#[test]
fn a_state_outlasts_a_restart_and_without_preloading_is_the_connections_own() -> Result<()> {
    let cluster = Cluster::start(&Installation::under_test()?, &[PRELOAD])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(SHOPS)?;
    session.execute("SELECT rowcast.analyze()")?;
    rest(&mut session, SAME_PLAN)?;
    cluster.restart()?;
    assert_eq!(state(&mut cluster.connect("postgres")?, SAME_PLAN)?, "resting");

    cluster.configure(&[("shared_preload_libraries", ""), ("session_preload_libraries", "rowcast")])?;
    cluster.restart()?;
    let mut session = cluster.connect("postgres")?;
    rest(&mut session, SAME_PLAN)?;
    assert!(has_stock_plan(&mut session, SAME_PLAN)?);
    assert_eq!(state(&mut cluster.connect("postgres")?, SAME_PLAN)?, "active");
    Ok(())
}
