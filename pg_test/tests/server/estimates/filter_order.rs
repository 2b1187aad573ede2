//! Selective filters run first, unless that could change what a query does.

use anyhow::{Context, ensure};
use pg_test::{Result, Session};

use super::{database, each, top};

/// Every row passes `common >= 0`, and one in a hundred passes `rare < 1`.
const READINGS: &str = "
    CREATE TABLE reading AS SELECT g AS id, g % 7 AS common, g % 100 AS rare, g % 10 AS divisor,
        CASE WHEN g % 10 = 0 THEN 'n/a' ELSE (g % 100)::text END AS raw FROM generate_series(1, 5000) g;
    ANALYZE reading;
";

/// Whether the plan's first line of filters has `first` ahead of `second`.
fn runs_before(session: &mut Session, query: &str, first: &str, second: &str) -> Result<bool> {
    let plan = session.plan(query)?;
    let line = plan.lines().find(|line| line.contains("Filter: ")).unwrap_or_default();
    let (first, second) =
        line.find(first).zip(line.find(second)).with_context(|| format!("filters missing in:\n{plan}"))?;
    Ok(first < second)
}

#[test]
fn a_selective_filter_moves_ahead_and_the_reasoning_says_so() -> Result<()> {
    let mut database = database(&[READINGS])?;
    let query = "SELECT * FROM reading WHERE common >= 0 AND rare < 1";
    let is_moved = |session: &mut Session| runs_before(session, query, "rare", "common");
    assert!(is_moved(&mut database)?);
    assert!(!database.stock(is_moved)?);
    assert!(!database.with_setting("rowcast.enable_reorder", "off", is_moved)?);
    let explained = top(&mut database, query)?;
    assert!(explained.step("order")?["filters"][0].to_string().contains("rare"), "{}", explained.reasoning);
    Ok(())
}

#[test]
fn join_filters_are_ordered_too() -> Result<()> {
    let mut database = database(&[READINGS])?;
    let query = "SELECT FROM reading a JOIN reading b ON a.id = b.id AND a.common <> b.divisor AND a.rare < b.divisor";
    let is_moved = |session: &mut Session| runs_before(session, query, "rare", "common");
    assert!(is_moved(&mut database)? && !database.stock(is_moved)?);
    assert_eq!(database.digest(query)?, database.stock(|session| session.digest(query))?);
    Ok(())
}

#[test]
fn a_filter_that_can_fail_stays_behind_its_guard() -> Result<()> {
    let mut database = database(&[READINGS])?;
    let sources = [
        "reading WHERE divisor + 0 <> 0 AND 100 / divisor > 99",
        "reading WHERE divisor <> 0 AND common >= 0 AND id / divisor < 3 AND rare < 50",
        "reading WHERE lower(upper(raw)) <> 'n/a' AND raw::int < 2",
        "reading WHERE (divisor > 0 OR common < 0) AND ln(divisor) < 0.1",
        "reading a JOIN reading b ON a.id = b.id AND a.divisor + b.divisor <> 0 AND a.rare / b.divisor = 91",
    ];
    each(sources, |source| {
        let query = format!("SELECT 1 FROM {source}");
        ensure!(database.digest(&query)? == database.stock(|session| session.digest(&query))?, "{source}");
        Ok(())
    })?;
    // One that cannot fail may still pass both.
    let query = "SELECT FROM reading WHERE divisor <> 0 AND id / divisor > 0 AND rare < 2";
    assert!(runs_before(&mut database, query, "rare", "divisor")?);
    Ok(())
}

#[test]
fn nothing_moves_across_a_volatile_filter() -> Result<()> {
    let setup = "CREATE SEQUENCE calls;
        CREATE FUNCTION counted(int) RETURNS boolean VOLATILE COST 1 LANGUAGE plpgsql
          AS $$ BEGIN RETURN nextval('calls') > 0; END $$;
        CREATE FUNCTION harmless(int) RETURNS boolean VOLATILE LEAKPROOF COST 1 LANGUAGE plpgsql
          AS $$ BEGIN RETURN counted($1); END $$";
    let mut database = database(&[READINGS, setup])?;
    each(
        [
            "counted(id) AND rare < 1",
            "harmless(id) AND rare < 1",
            "common >= 1 AND counted(id) AND divisor >= 0 AND rare < 1",
        ],
        |filter| {
            let calls = |session: &mut Session| {
                session.execute(&format!("SELECT setval('calls', 1); SELECT FROM reading WHERE {filter}"))?;
                session.number("SELECT last_value FROM calls")
            };
            ensure!(calls(&mut database)? == database.stock(calls)?, "{filter}");
            Ok(())
        },
    )
}

#[test]
fn a_policy_stays_ahead_of_a_filter_that_could_leak() -> Result<()> {
    let mut database = database(&[READINGS])?;
    let role = format!("reader_of_{}", database.name());
    database.execute(&format!(
        "CREATE ROLE {role}; GRANT SELECT ON reading TO {role}; ALTER TABLE reading ENABLE ROW LEVEL SECURITY;
         CREATE POLICY nearly_all ON reading USING (common + 0 >= 0); SET ROLE {role}"
    ))?;
    // LIKE cannot fail here, yet it is not leakproof.
    let query = "SELECT FROM reading WHERE divisor >= 0 AND raw LIKE '11' AND rare < 20";
    assert!(runs_before(&mut database, query, "common", "raw")?);
    assert!(runs_before(&mut database, query, "rare", "divisor")?);
    Ok(())
}
