//! Strict kinds of transaction get no new failures.

use pg_test::{Database, Result, Session};

use super::*;

fn create_tables(session: &mut Session) -> Result<()> {
    create_summarized_addresses(session, "address")?;
    create_addresses(session, "never_analyzed")?;
    session.execute("CREATE INDEX ON address (id); INSERT INTO address SELECT 0, 0, 0 FROM generate_series(1, 400)")
}

/// Has the planner read a summary, dive, sample at plan time and note a join.
fn plan_with_all_evidence(session: &mut Session) -> Result<()> {
    assert_eq!(method(session, &one_town("address"))?, "sample");
    assert_eq!(method(session, "SELECT * FROM address WHERE id = 0")?, "index");
    assert_eq!(method(session, &one_town("never_analyzed"))?, "sample");
    session.plan("SELECT * FROM address a JOIN never_analyzed n USING (id) WHERE 100 / a.town = 3").map(drop)
}

#[test]
fn planning_in_a_read_only_transaction_writes_nothing() -> Result<()> {
    let mut database = Database::new()?;
    create_tables(&mut database)?;
    let mut reader = database.connect()?;
    reader.execute("BEGIN READ ONLY")?;
    plan_with_all_evidence(&mut reader)?;
    assert!(reader.boolean("SELECT pg_current_xact_id_if_assigned() IS NULL")?);
    // Postgres allows this in a read-only transaction.
    reader.execute("ANALYZE address; COMMIT")?;
    assert_eq!(reader.take_notices(), [""; 0]);
    Ok(())
}

/// Each transaction does `look` and then writes to both tables. Had both read either one, they could not both commit.
fn check_both_commit(look: impl Fn(&mut Session, usize) -> Result<()>) -> Result<()> {
    let mut database = Database::new()?;
    create_tables(&mut database)?;
    let mut sessions = [database.connect()?, database.connect()?];
    for session in &mut sessions {
        session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT")?;
    }
    for (number, session) in sessions.iter_mut().enumerate() {
        look(session, number)?;
    }
    for session in &mut sessions {
        session.execute("INSERT INTO address VALUES (0, 13, 1); INSERT INTO never_analyzed VALUES (0, 13, 1)")?;
    }
    let predicate_locks = "SELECT relation::regclass FROM pg_locks JOIN pg_database d ON d.oid = database
                           WHERE mode = 'SIReadLock' AND datname = current_database()";
    assert_eq!(database.column(predicate_locks)?, [""; 0]);
    for session in &mut sessions {
        session.execute("COMMIT")?;
        assert_eq!(session.take_notices(), [""; 0]);
    }
    Ok(())
}

#[test]
fn planning_is_no_read_to_a_serializable_transaction() -> Result<()> {
    check_both_commit(|session, _| plan_with_all_evidence(session))
}

#[test]
fn analyze_is_no_read_to_a_serializable_transaction() -> Result<()> {
    check_both_commit(|session, number| session.execute(["ANALYZE address", "ANALYZE never_analyzed"][number]))
}

#[test]
fn an_old_snapshot_can_replace_a_newer_summary() -> Result<()> {
    let mut database = Database::new()?;
    create_tables(&mut database)?;
    let mut old = database.connect()?;
    old.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT")?;
    database.execute("ANALYZE address")?;
    assert!(is_corrected(&mut old, "address")?);
    old.execute("ANALYZE address; COMMIT")?;
    assert_eq!(old.take_notices(), [""; 0]);
    assert!(is_corrected(&mut database, "address")?);
    Ok(())
}
