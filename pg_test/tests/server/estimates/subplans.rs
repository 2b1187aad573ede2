//! The choice between the plain and the hashed form of an `EXISTS` under an OR, and what a plan is charged for it.

use pg_test::{Result, Session, q_error};

use super::{database, each};

/// Half of the members have one payment, and a tenth have a waiver. Neither table has an index.
const CLUBS: &str = "
    CREATE TABLE member AS SELECT g AS id, g % 200 AS club FROM generate_series(1, 20000) g;
    ALTER TABLE member ADD PRIMARY KEY (id);
    CREATE INDEX ON member (club);
    CREATE TABLE payment AS SELECT 2 * g AS member FROM generate_series(1, 10000) g;
    CREATE TABLE waiver AS SELECT 10 * g + 1 AS member FROM generate_series(1, 2000) g;
    CREATE TABLE entrant AS SELECT 37 * g AS member FROM generate_series(1, 500) g;
    VACUUM ANALYZE;
";
const ENTRANTS: &str = "SELECT * FROM entrant e JOIN member m ON m.id = e.member";
const IS_SETTLED: &str =
    "(EXISTS (SELECT FROM payment WHERE member = m.id) OR EXISTS (SELECT FROM waiver WHERE member = m.id))";

fn cost(session: &mut Session, query: &str) -> Result<f64> {
    Ok(session.explain("COSTS", query)?["Plan"]["Total Cost"].as_f64().unwrap_or(f64::NAN))
}

#[test]
fn a_join_costs_what_its_hashed_subplans_do() -> Result<()> {
    let mut database = database(&[CLUBS, "SET enable_nestloop = off"])?;
    let as_lists = "(m.id IN (SELECT member FROM payment) OR m.id IN (SELECT member FROM waiver))";
    each(["true", "id < 15000", "club < 150"], |filter| {
        let [query, listed] = [IS_SETTLED, as_lists].map(|test| format!("{ENTRANTS} WHERE {filter} AND {test}"));
        let (ours, of_lists) = (cost(&mut database, &query)?, cost(&mut database, &listed)?);
        assert!(database.stock(|session| cost(session, &query))? > 1000.0 * of_lists);
        assert!(ours > 0.7 * of_lists && ours < 1.5 * of_lists, "{ours} against {of_lists}");
        assert_eq!(database.digest(&query)?, database.digest(&listed)?);
        Ok(())
    })
}

#[test]
fn a_partial_index_that_implies_the_filter_keeps_its_cost() -> Result<()> {
    let mut database = database(&[CLUBS, "CREATE INDEX ON member (id) WHERE club < 100; SET enable_nestloop = off"])?;
    let plain = format!("{ENTRANTS} WHERE club < 100");
    let implied = format!("{plain} AND (club < 100 OR EXISTS (SELECT FROM payment WHERE member = m.id))");
    assert!(q_error(cost(&mut database, &implied)?, cost(&mut database, &plain)?) < 1.01);
    Ok(())
}

#[test]
fn a_hashed_subplan_still_runs_after_the_filter_that_guards_it() -> Result<()> {
    let guard = "CREATE FUNCTION has_club(int) RETURNS boolean COST 500 LANGUAGE plpgsql AS 'BEGIN RETURN $1 > 0; END'";
    let mut database = database(&[CLUBS, guard])?;
    let query = format!(
        "{ENTRANTS} WHERE has_club(club) AND (id = 1 OR EXISTS (SELECT FROM payment WHERE member = m.id / m.club))"
    );
    assert!(cost(&mut database, &query)? < 0.5 * database.stock(|session| cost(session, &query))?);
    assert_eq!(database.digest(&query)?, database.stock(|session| session.digest(&query))?);
    Ok(())
}

#[test]
fn the_inside_of_a_nested_loop_is_hashed_by_all_of_its_loops() -> Result<()> {
    let mut database = database(&[CLUBS, "SET enable_hashjoin = off; SET enable_mergejoin = off"])?;
    let query = format!("{ENTRANTS} WHERE {IS_SETTLED}");
    // With ten payments each, one run of the plain form stops early, and two loops do not pay for a hash table.
    database.execute("INSERT INTO payment SELECT member FROM payment, generate_series(1, 9); ANALYZE payment")?;
    let hashed_tables = |plan: String| plan.matches("hashed SubPlan").count();
    assert_eq!(hashed_tables(database.stock_plan(&query)?), 1);
    assert_eq!(hashed_tables(database.plan(&query)?), 2);
    Ok(())
}

#[test]
fn a_scan_that_may_test_few_rows_keeps_its_cost() -> Result<()> {
    let mut database = database(&[CLUBS])?;
    each(["AND id = 74", "AND id < 20", "LIMIT 1"], |rest| {
        let query = format!("{ENTRANTS} WHERE {IS_SETTLED} {rest}");
        assert!(cost(&mut database, &query)? > 0.5 * database.stock(|session| cost(session, &query))?);
        Ok(())
    })
}
