//! One planning spends on evidence by what its plan could cost.

use super::*;

/// Each of 200 tenants has 1,500 orders, which lie all over the table.
const ORDERS: &str = "
    SET rowcast.sample_rows = 6000;
    CREATE TABLE buyer AS SELECT g AS id, g % 50 AS city FROM generate_series(1, 30000) g;
    CREATE TABLE sale AS SELECT g AS id, 1 + abs(hashint4(g)) % 30000 AS buyer, abs(hashint4(-g)) % 200 AS tenant, g % 997 AS total
        FROM generate_series(1, 300000) g;
    ALTER TABLE buyer ADD PRIMARY KEY (id);
    CREATE INDEX ON sale (tenant, id);
    CREATE INDEX ON sale (buyer);
    VACUUM ANALYZE;
";

/// The buffers of a second planning, with `rowcast.effort` at `auto` and at `always`.
fn buffers(session: &mut Session, query: &str) -> Result<[f64; 2]> {
    let mut of = |effort| {
        session.with_setting("rowcast.effort", effort, |session| {
            session.plan(query)?;
            planning_buffers(session, query)
        })
    };
    Ok([of("auto")?, of("always")?])
}

fn spent(session: &mut Session, query: &str) -> Result<Value> {
    top(session, query)?.step("spent").cloned()
}

#[test]
fn dense_matches_under_a_limit_are_not_drawn_from_the_heap() -> Result<()> {
    let mut database = database(&[ORDERS])?;
    let filtered = "FROM sale WHERE tenant = 7 AND total < 500";
    each(
        [format!("SELECT EXISTS (SELECT {filtered})"), format!("SELECT * {filtered} ORDER BY id DESC LIMIT 5")],
        |query| {
            let [auto, always] = buffers(&mut database, &query)?;
            ensure!(auto <= 30.0 && always >= 70.0, "{auto} and {always} buffers for {query}");
            let explained = top(&mut database, &query)?;
            ensure!(explained.reasoning.contains("sure to be found soon"), "{}", explained.reasoning);
            Ok(())
        },
    )?;
    assert!(top(&mut database, &format!("SELECT * {filtered}"))?.step("draws").is_ok());
    Ok(())
}

#[test]
fn the_budget_grows_with_the_stakes_and_always_has_none() -> Result<()> {
    let mut database = database(&[ORDERS])?;
    let tenant = "SELECT * FROM sale WHERE tenant = 7 AND total < 500";
    let join = "SELECT * FROM sale s JOIN buyer b ON b.id = s.buyer WHERE city < 30 AND total < 900";
    let mut budget = |query: &str| spent(&mut database, query)?["budget"].as_f64().context("no budget");
    let budgets = [budget(&format!("{tenant} ORDER BY id LIMIT 3"))?, budget(tenant)?, budget(join)?];
    assert!(budgets.is_sorted_by(|less, more| 3.0 * less < *more), "{budgets:?}");
    database.execute("SET rowcast.effort = always")?;
    assert!(spent(&mut database, join).is_err());
    Ok(())
}

#[test]
fn a_limit_does_not_cut_the_evidence_for_a_join_on_a_computed_key() -> Result<()> {
    let mut database = database(&[ORDERS, "CREATE INDEX ON sale ((-buyer));\nANALYZE sale;\n"])?;
    let query = "SELECT * FROM sale s JOIN buyer b ON b.id = -s.buyer LIMIT 1";
    let mut rows = |effort| {
        database.with_setting("rowcast.effort", effort, |session| Ok(top(session, query)?.node["rows"].clone()))
    };
    assert_eq!(rows("auto")?, rows("always")?);
    assert!(spent(&mut database, query)?["budget"].as_f64() > Some(24.0));
    Ok(())
}

#[test]
fn a_costly_function_is_run_only_if_the_statement_would_run_it_on_many_rows() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE page AS SELECT g AS id, g % 10 AS site, 'w' || g % 500 || repeat(' lorem ipsum', 40) AS body
            FROM generate_series(1, 10000) g;
        CREATE INDEX ON page (site);
        VACUUM ANALYZE page;"])?;
    let search = "SELECT id FROM page WHERE to_tsvector('simple', body) @@ to_tsquery('simple', 'lorem & !w7')";
    assert_eq!(top(&mut database, search)?.method, "sample");
    database.execute_script("CREATE INDEX ON page USING gin (to_tsvector('simple', body));\nANALYZE page;\n")?;
    let rare = "SELECT id FROM page WHERE site = 7 AND to_tsvector('simple', body) @@ to_tsquery('simple', 'w7')";
    let cost = spent(&mut database, rare)?;
    assert!(cost["stopped"] == true && cost["spent"].as_f64() < Some(15.0), "{cost}");
    Ok(())
}
