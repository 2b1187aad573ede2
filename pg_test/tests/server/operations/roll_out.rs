//! Observing, turning on, accounting for and undoing rowcast's plans.

use std::fs;

use anyhow::Context;
use pg_test::{CommandExt, PRELOAD};

use super::*;

const QUERY_IDS: (&str, &str) = ("compute_query_id", "on");
/// Tenant 2 has only the oldest tickets.
const TICKETS: &str = "
    CREATE TABLE ticket AS SELECT g AS id, CASE WHEN g <= 3000 THEN 2 ELSE 1 END AS tenant FROM generate_series(1, 300000) g;
    ALTER TABLE ticket ADD PRIMARY KEY (id);
    CREATE INDEX ON ticket (tenant);
    VACUUM ANALYZE ticket;
    CREATE ROLE web LOGIN;
    GRANT SELECT ON ticket TO web;
";
/// Postgres walks back through all newer tickets, which takes over twenty times as long as sorting the tenant's.
const NEWEST: &str = "SELECT * FROM ticket WHERE tenant = 2 ORDER BY id DESC LIMIT 20";
const COUNTED: &str = "SELECT count(*) FROM ticket WHERE tenant = 2";

fn help_desk(settings: &[(&str, &str)]) -> Result<(Cluster, Session)> {
    let cluster = start(&[&[PRELOAD, QUERY_IDS], settings].concat())?;
    let mut admin = cluster.connect_with_rowcast("postgres")?;
    admin.execute_script(TICKETS)?;
    Ok((cluster, admin))
}

fn query_id(session: &mut Session, query: &str) -> Result<i64> {
    session.explain("VERBOSE", query)?["Query Identifier"].as_i64().context("no query ID")
}

fn has_rowcasts_plan(session: &mut Session, statement: &str) -> Result<bool> {
    Ok(session.plan(statement)?.contains("Sort"))
}

fn run(session: &mut Session, statement: &str, times: usize) -> Result<()> {
    (0..times).try_for_each(|_| session.execute(statement))
}

/// Whether the row of `rowcast.statements` for this role and query meets the condition.
fn is_listed(session: &mut Session, (role, id): (&str, i64), condition: &str) -> Result<bool> {
    session.boolean(&format!(
        "SELECT {condition} FROM rowcast.statements WHERE userid = '{role}'::regrole AND queryid = {id}"
    ))
}

/// The blocks of the page in a language, each as its statements.
fn blocks_of(page: &str, language: &str) -> Vec<Vec<String>> {
    let blocks =
        page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    let end = if language == "sql" { ";\n" } else { "\n" };
    blocks.map(|block| block.split_terminator(end).map(String::from).collect()).collect()
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn the_manual_leads_from_observing_to_undoing() -> Result<()> {
    let page = fs::read_to_string(in_checkout("docs/roll-out.md"))?;
    let lines = blocks_of(&page, "ini").concat();
    let settings: Vec<_> = lines.iter().filter_map(|line| line.split_once(" = ")).collect();
    let cluster = start(&settings.iter().map(|(name, value)| (*name, value.trim_matches('\''))).collect::<Vec<_>>())?;
    let mut admin = cluster.connect("postgres")?;
    admin.execute_script(TICKETS)?;
    let (mut pooled, id) = (cluster.connect_as("web", "postgres")?, query_id(&mut admin, NEWEST)?);
    let printed_id = page.split("set_statement(").nth(1).and_then(|rest| rest.split(',').next()).context("no ID")?;
    let mut steps = blocks_of(&page, "sql").into_iter();
    let mut next_step = || {
        let statements = steps.next().context("the page has ended")?;
        let results = statements.iter().map(|statement| admin.rows(&statement.replace(printed_id, &id.to_string())));
        results.collect::<Result<Vec<_>>>().map(|mut results| results.pop().unwrap_or_default())
    };
    let number = |text: &str| text.parse::<f64>().unwrap_or(f64::NAN);

    next_step().context("creating the extension")?;
    pooled.execute(&format!("PREPARE newest AS {NEWEST}"))?;
    for statement in [NEWEST, COUNTED, "EXECUTE newest"] {
        run(&mut pooled, statement, 5)?;
    }
    assert_eq!(pooled.plan(NEWEST)?, cluster.connect("postgres")?.stock_plan(NEWEST)?);
    let would_change = next_step()?;
    assert!(would_change.len() == 1 && would_change[0][0] == id.to_string(), "{would_change:?}");
    let compared = next_step()?.concat();
    assert!(compared[0] == "t" && number(&compared[1]) > number(&compared[2]), "{compared:?}");

    next_step().context("turning it on for one role")?;
    assert!(has_rowcasts_plan(&mut cluster.connect_as("web", "postgres")?, NEWEST)?);
    assert!(!has_rowcasts_plan(&mut cluster.connect("postgres")?, NEWEST)?);
    next_step().context("turning it on for all")?;
    wait_until("the cached plan is rowcast's", || has_rowcasts_plan(&mut pooled, "EXECUTE newest"))?;
    run(&mut pooled, NEWEST, 5)?;
    let gains = next_step()?;
    assert!(gains[0][0] == id.to_string() && gains[0].last().is_some_and(|saved| number(saved) > 0.0), "{gains:?}");

    assert_eq!(next_step()?, [[id.to_string(), "stock".into()]]);
    assert!(!has_rowcasts_plan(&mut pooled, "EXECUTE newest")? && !has_rowcasts_plan(&mut pooled, NEWEST)?);
    next_step().context("taking that back")?;
    assert!(has_rowcasts_plan(&mut pooled, "EXECUTE newest")?);
    next_step().context("turning it off")?;
    wait_until("the cached plan is Postgres's", || Ok(!has_rowcasts_plan(&mut pooled, "EXECUTE newest")?))?;
    assert!(steps.next().is_none());
    Ok(())
}

#[test]
fn observing_keeps_postgress_plan_and_claims_no_saving() -> Result<()> {
    let (cluster, mut admin) = help_desk(&[("rowcast.observe_only", "on")])?;
    create_summarized_addresses(&mut admin, "address")?;
    assert!(has_summary(&mut admin, "ticket")? && !is_corrected(&mut admin, "address")?);
    // A new connection is sure to compare its first statement.
    for (query, changed) in [(NEWEST, "changed_calls = 4 AND estimated_saved_time > 0"), (COUNTED, "changed_calls = 0")]
    {
        run(&mut cluster.connect_as("web", "postgres")?, query, 4)?;
        let statement = ("web", query_id(&mut admin, query)?);
        let observed = "state = 'observed' AND calls = 4 AND stock_mean_time > 0";
        let unknown = "rowcast_mean_time IS NULL AND saved_time IS NULL";
        assert!(is_listed(&mut admin, statement, &format!("{observed} AND {unknown} AND {changed}"))?, "{query}");
    }
    admin.execute(
        "CREATE TABLE twin AS SELECT g % 50 AS a, g % 50 AS b FROM generate_series(1, 20000) g; ANALYZE twin",
    )?;
    cluster.connect("postgres")?.execute("SELECT count(*) FROM twin WHERE a = 1 AND b = 1")?;
    let misestimates = "SELECT relation, estimated_rows, actual_rows, corrected FROM rowcast.misestimates";
    assert_eq!(admin.rows(misestimates)?, [["twin", "8", "400", "f"]]);
    Ok(())
}

#[test]
fn a_saving_is_unknown_until_postgress_plan_has_been_timed() -> Result<()> {
    let (_cluster, mut admin) = help_desk(&[])?;
    let statement = ("postgres", query_id(&mut admin, NEWEST)?);
    run(&mut admin, NEWEST, 6)?;
    assert!(is_listed(&mut admin, statement, "state = 'active' AND changed_calls = 6 AND saved_time IS NULL")?);
    admin.execute(&format!("SELECT rowcast.set_statement({}, 'stock')", statement.1))?;
    run(&mut admin, NEWEST, 3)?;
    assert!(is_listed(&mut admin, statement, "state = 'stock' AND calls = 9 AND saved_time > 0")?);
    Ok(())
}

#[test]
fn one_statement_can_be_turned_on_while_the_others_are_observed() -> Result<()> {
    let (_cluster, mut admin) = help_desk(&[("rowcast.observe_only", "on")])?;
    let id = query_id(&mut admin, NEWEST)?;
    admin.execute(&format!("{NEWEST}; SELECT rowcast.set_statement({id}, 'rowcast')"))?;
    assert!(has_rowcasts_plan(&mut admin, NEWEST)?);
    assert!(!has_rowcasts_plan(&mut admin, &NEWEST.replace('*', "id"))?);
    assert!(!admin.stock(|admin| has_rowcasts_plan(admin, NEWEST))?);
    Ok(())
}

#[test]
fn a_choice_lasts_through_a_crash_a_dump_and_a_failover() -> Result<()> {
    let (primary, mut admin) = help_desk(&[])?;
    let (standby, id) = (primary.standby()?, query_id(&mut admin, NEWEST)?);
    let mut reader = standby.connect("postgres")?;
    reader.execute(&format!("PREPARE newest AS {NEWEST}; EXECUTE newest"))?;
    admin.execute(&format!("{NEWEST}; COMMENT ON SCHEMA rowcast IS 'ours'"))?;
    let choose = format!("SELECT rowcast.set_statement({id}, 'stock')");
    admin.execute(&format!("BEGIN; {choose}; ROLLBACK"))?;
    assert!(has_rowcasts_plan(&mut admin, NEWEST)? && has_rowcasts_plan(&mut reader, "EXECUTE newest")?);
    assert_eq!(reader.error(&choose)?.sqlstate, "25006");
    admin.execute(&choose)?;
    assert!(admin.text("SELECT obj_description('rowcast'::regnamespace)")?.starts_with("ours\n"));
    standby.catch_up_with(&primary)?;
    assert!(!has_rowcasts_plan(&mut reader, "EXECUTE newest")?);

    primary.command("pg_dump")?.args(["--format=custom", "--file=dump", "postgres"]).read()?;
    let mut restored = create_database(&primary, "restored")?;
    primary.command("pg_restore")?.args(["--exit-on-error", "--dbname", "restored", "dump"]).read()?;
    restored.execute("ANALYZE ticket")?;
    assert!(
        !has_rowcasts_plan(&mut restored, NEWEST)? && has_rowcasts_plan(&mut restored, &NEWEST.replace('*', "id"))?
    );

    primary.kill_backend(admin.backend_pid()?)?;
    assert!(!has_rowcasts_plan(&mut primary.connect("postgres")?, NEWEST)?);
    primary.stop()?;
    standby.promote()?;
    assert!(!has_rowcasts_plan(&mut reader, NEWEST)?);
    reader.execute(&format!("SELECT rowcast.set_statement({id}, 'auto')"))?;
    assert!(has_rowcasts_plan(&mut reader, "EXECUTE newest")?);
    Ok(())
}

#[test]
fn statements_and_counters_follow_the_rules_of_visibility() -> Result<()> {
    let (cluster, mut admin) = help_desk(&[])?;
    admin.execute("CREATE ROLE exporter LOGIN IN ROLE pg_monitor")?;
    let (mut web, mut exporter) = (cluster.connect_as("web", "postgres")?, cluster.connect_as("exporter", "postgres")?);
    run(&mut admin, NEWEST, 5)?;
    run(&mut web, COUNTED, 30)?;
    let named = "SELECT DISTINCT userid::regrole::text FROM rowcast.statements WHERE queryid IS NOT NULL AND calls > 4 ORDER BY 1";
    assert_eq!(web.column(named)?, ["web"]);
    assert_eq!(exporter.column(named)?, ["postgres", "web"]);
    for refused in ["TABLE rowcast.counters", "SELECT rowcast.set_statement(1, 'stock')"] {
        assert_eq!(web.error(refused)?.sqlstate, "42501");
    }
    for arguments in ["1, 'fast'", "1, NULL", "NULL, 'stock'", "0, 'stock'"] {
        assert!(admin.error(&format!("SELECT rowcast.set_statement({arguments})"))?.sqlstate.starts_with("22"));
    }

    create_addresses(&mut admin, "address")?;
    analyze_without_rowcast(&mut admin, "address")?;
    assert_eq!(status(&mut exporter, "summaries")?, status(&mut admin, "summaries")?);
    assert_eq!(exporter.column("SELECT table_name FROM rowcast.summaries")?, ["ticket"]);
    let counted = "SELECT summaries, stale_summaries, builds, resting_statements, changed_calls > 0,
        least(build_time, build_wal_bytes, summary_bytes, estimating_time, shared_cache_bytes) > 0 FROM rowcast.counters";
    assert_eq!(exporter.rows(counted)?, [["1", "1", "1", "1", "t", "t"]]);
    Ok(())
}

#[test]
fn a_role_that_alone_has_it_on_gets_summaries_and_builds_are_logged() -> Result<()> {
    let cluster = start(&[PRELOAD, ("rowcast.enabled", "off"), ("autovacuum", "on"), ("autovacuum_naptime", "1")])?;
    let mut admin = cluster.connect_with_rowcast("postgres")?;
    admin.execute("CREATE ROLE canary LOGIN IN ROLE pg_read_all_data; ALTER ROLE canary SET rowcast.enabled = on")?;
    admin.execute("SET rowcast.log_build_min_duration = 0")?;
    create_summarized_addresses(&mut admin, "by_hand")?;
    assert!(cluster.log()?.contains("built the summary of \"by_hand\": sampled 5000 of 5000 rows"));
    create_addresses(&mut admin, "by_worker")?;
    wait_until("the worker builds", || has_summary(&mut admin, "by_worker"))?;
    let mut canary = cluster.connect_as("canary", "postgres")?;
    assert!(is_corrected(&mut canary, "by_hand")? && is_corrected(&mut canary, "by_worker")?);
    assert!(!is_corrected(&mut admin, "by_hand")? && !cluster.log()?.contains("summary of \"by_worker\""));
    Ok(())
}
