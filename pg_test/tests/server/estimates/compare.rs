//! `rowcast.compare`, values for parameters, and statements as people paste them.

use super::*;

const TICKETS: &str = "
    CREATE TABLE ticket AS SELECT g AS id, CASE WHEN g <= 3000 THEN 2 ELSE 1 END AS tenant, now() AS opened
        FROM generate_series(1, 300000) g;
    ALTER TABLE ticket ADD PRIMARY KEY (id);
    CREATE INDEX ON ticket (tenant);
    VACUUM ANALYZE ticket;
";
const NEWEST: &str = "SELECT * FROM ticket WHERE tenant = $1 ORDER BY id DESC LIMIT $2";

#[test]
fn both_plans_are_run_with_the_values_given() -> Result<()> {
    let mut database = database(&[TICKETS])?;
    let compared = |params: &str| {
        format!(
            "SELECT plans_differ, stock_plan ~ 'Sort', rowcast_plan ~ 'Sort', stock_buffers > 5 * rowcast_buffers,
                 stock_time > stock_planning_time AND rowcast_time > rowcast_planning_time
             FROM rowcast.compare('{NEWEST}', '{params}')"
        )
    };
    for setting in ["rowcast.enabled = on", "rowcast.observe_only = on", "rowcast.enabled = off"] {
        database.execute(&format!("SET {setting}"))?;
        assert_eq!(database.rows(&compared("{2,20}"))?, [["t", "f", "t", "t", "t"]], "{setting}");
        assert_eq!(database.rows(&compared("{1,20}"))?, [["f", "f", "f", "f", "t"]], "{setting}");
    }
    let explained = "SELECT actual_rows FROM rowcast.explain('SELECT * FROM ticket WHERE tenant = $1', true, ";
    assert_eq!(database.number(&format!("{explained} '{{2}}')"))?, 3000.0);
    for (params, message) in [("NULL", "parameters"), ("'{2}'", "2 parameters"), ("'{x,1}'", "invalid input syntax")] {
        let error = database.error(&format!("SELECT * FROM rowcast.compare('{NEWEST}', {params})"))?;
        assert!(error.message.contains(message), "{params}: {error:?}");
    }
    Ok(())
}

#[test]
fn all_that_explain_takes_is_run_and_rolled_back() -> Result<()> {
    const OLD: &str = "SELECT * FROM ticket WHERE tenant = 2";
    let mut database = database(&[TICKETS])?;
    database.execute(&format!("CREATE MATERIALIZED VIEW old AS {OLD} WITH NO DATA"))?;
    database.execute("PREPARE of_tenant (int) AS SELECT * FROM ticket WHERE tenant = $1")?;
    let statements = [
        "EXECUTE of_tenant(1 + 1)".into(),
        format!("DECLARE tickets CURSOR FOR {OLD}"),
        format!("CREATE TABLE made AS {OLD}"),
        format!("EXPLAIN ANALYZE CREATE MATERIALIZED VIEW made AS {OLD}"),
        "CREATE TABLE made AS EXECUTE of_tenant(2)".into(),
        OLD.replace("FROM", "INTO made FROM"),
        "REFRESH MATERIALIZED VIEW old".into(),
        "DELETE FROM ticket WHERE tenant = 2".into(),
    ];
    each(statements, |statement| {
        let rows = database.number(&format!("SELECT actual_rows FROM rowcast.explain('{statement}', true)"))?;
        let plan = database.text(&format!("SELECT rowcast_plan FROM rowcast.compare('{statement}')"))?;
        ensure!(rows == 3000.0 && plan.contains("on ticket"), "{statement}: {rows} rows by {plan}");
        Ok(())
    })?;
    let untouched = "SELECT to_regclass('made') IS NULL AND NOT relispopulated FROM pg_class WHERE relname = 'old'";
    assert!(database.boolean(untouched)? && database.actual(OLD)? == 3000.0);

    database.execute("SET ROLE pg_monitor")?;
    for statement in ["REFRESH MATERIALIZED VIEW old", "EXECUTE of_tenant(2)", OLD] {
        assert_eq!(database.error(&format!("SELECT rowcast.compare('{statement}')"))?.sqlstate, "42501", "{statement}");
    }
    Ok(())
}

#[test]
fn what_was_pasted_along_with_a_statement_is_named_in_a_hint() -> Result<()> {
    let mut database = database(&[TICKETS])?;
    let cases = [
        ("SELECT * FROM ticket WHERE id = %s", "\"%s\""),
        ("SELECT * FROM ticket WHERE id = :id", "\":name\""),
        ("desk=# SELECT * FROM ticket;", "prompts"),
        ("SELECT * FROM ticket WHERE id = $1\nDETAIL:  parameters: $1 = '1'", "logged parameters"),
        ("SELECT * FROM ticket WHERE opened > now() - interval $1", "$1::interval"),
        ("SELECT * FROM\u{a0}ticket", "non-breaking"),
    ];
    each(cases, |(query, hint)| {
        for function in ["explain", "compare"] {
            let error = database.error(&format!("SELECT rowcast.{function}({})", literal(query)))?;
            ensure!(error.hint.contains(hint), "{query}: {error:?}");
        }
        Ok(())
    })
}

#[test]
fn a_refresh_runs_as_the_views_owner_and_an_argument_leaves_nothing_behind() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE trace (id int);
        CREATE FUNCTION traced() RETURNS int LANGUAGE sql AS 'INSERT INTO trace VALUES (1) RETURNING id';
        CREATE FUNCTION who() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'as %', current_user; RETURN 1; END $$;
        CREATE MATERIALIZED VIEW theirs AS SELECT who() WITH NO DATA;
        ALTER MATERIALIZED VIEW theirs OWNER TO pg_monitor;
        PREPARE echo (int) AS SELECT $1
    "])?;
    database.execute(
        "SELECT rowcast.compare('REFRESH MATERIALIZED VIEW theirs'), rowcast.compare('EXECUTE echo(traced())')",
    )?;
    let notices = database.take_notices();
    assert!(!notices.is_empty() && notices.iter().all(|notice| notice.ends_with("as pg_monitor")), "{notices:?}");
    assert!(database.boolean("SELECT current_user = 'postgres' AND NOT EXISTS (TABLE trace)")?);

    database.execute("REVOKE ALL ON FUNCTION rowcast.explain_json(text, boolean) FROM PUBLIC; SET ROLE pg_monitor")?;
    for call in ["explain('SELECT 1', false, NULL)", "compare('SELECT 1')"] {
        assert_eq!(database.error(&format!("SELECT rowcast.{call}"))?.sqlstate, "42501");
    }
    Ok(())
}
