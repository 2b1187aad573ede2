//! What executed statements teach. The procedural functions here keep all other evidence out.

mod ageing;
mod counting;
mod explain_option;
mod misestimates;
mod roles;
mod settling;
mod topics;

use super::*;

/// `is_open` passes 300 of the 30,000 tickets, and `watched` returns 6,000 of their IDs.
const DESK: &str = "
    CREATE TABLE queue AS SELECT g AS id, g % 4 AS team FROM generate_series(0, 99) g;
    CREATE TABLE ticket (id int PRIMARY KEY, queue_id int, score int);
    INSERT INTO ticket SELECT g, g % 100, abs(hashint4(g)) % 1000 FROM generate_series(1, 30000) g;
    VACUUM ANALYZE queue, ticket;
    CREATE FUNCTION is_open(queue int) RETURNS boolean STABLE PARALLEL SAFE LANGUAGE plpgsql AS $$ BEGIN RETURN queue = 7; END $$;
    CREATE FUNCTION is_below(n int, top int) RETURNS boolean STABLE PARALLEL SAFE LANGUAGE plpgsql AS $$ BEGIN RETURN n < top; END $$;
    CREATE FUNCTION scrambled(n int) RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN n % 7; END $$;
    CREATE FUNCTION watched(n int = 6000) RETURNS SETOF int STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY SELECT generate_series(1, n); END $$;
";
const OPEN_TICKETS: &str = "SELECT * FROM ticket WHERE is_open(queue_id)";
/// A third of the tickets.
const GUESSED_ROWS: f64 = 10_000.0;

/// Feedback is on once the scripts have run.
fn database(scripts: &[&str]) -> Result<Database> {
    let mut database = super::database(scripts)?;
    database.enable_feedback()?;
    Ok(database)
}

/// Runs it to its end, and drops its rows on the server.
fn run(session: &mut Session, query: &str) -> Result<()> {
    session.explain("ANALYZE, TIMING OFF", query).map(drop)
}

fn is_taught(session: &mut Session, query: &str) -> Result<bool> {
    Ok(top(session, query)?.method == "feedback")
}

/// The estimate of `query` is far off until `lesson` has run, and close after that.
fn check_teaches(session: &mut Session, lesson: &str, query: &str) -> Result<()> {
    session.execute("SELECT rowcast.reset_feedback()")?;
    let actual = session.stock(|session| session.actual(query))?;
    let before = session.estimate(query)?;
    run(session, lesson)?;
    let after = session.estimate(query)?;
    ensure!(q_error(before, actual) > 3.0, "{before} is near {actual} without feedback: {query}");
    ensure!(q_error(after, actual) < 1.5, "{after} for {actual}, after {lesson}\n{}", session.plan(query)?);
    drift::record(session, query)
}

fn check_teaches_nothing(session: &mut Session, lesson: &str, query: &str) -> Result<()> {
    let before = session.estimate(query)?;
    run(session, lesson)?;
    let after = session.estimate(query)?;
    ensure!(after == before, "{lesson} has moved the estimate from {before} to {after}: {query}");
    Ok(())
}

fn fact_count(session: &mut Session) -> Result<f64> {
    let count = "SELECT substring(status FROM '[0-9]+') FROM rowcast.status() WHERE item = 'feedback'";
    session.with_setting("rowcast.enable_feedback", "off", |session| session.number(count))
}
