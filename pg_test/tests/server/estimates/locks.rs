//! Taking a sample blocks nothing that ANALYZE would not, and waits for nothing that the statement would not.

use pg_test::Result;

use super::summaries::{ROWS, check_stored_sample, summarized};
use super::{check, database, while_blocked};

#[test]
fn two_analyzes_neither_deadlock_nor_block_a_planner() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE t AS {ROWS}; CREATE TABLE u AS {ROWS}; ANALYZE t, u")])?;
    let mut first = database.connect()?;
    first.execute("BEGIN; ANALYZE t")?;
    while_blocked(&mut database, "ANALYZE u, t", |planner| {
        check_stored_sample(planner, "t")?;
        first.execute("ANALYZE u; COMMIT")
    })?;
    assert_eq!(first.take_notices(), [""; 0]);
    assert_eq!(summarized(&mut database)?, "t u");
    Ok(())
}

#[test]
fn the_function_holds_no_lock_while_it_waits() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE t AS {ROWS}")])?;
    database.execute("BEGIN; ANALYZE t")?;
    while_blocked(&mut database, "SELECT rowcast.analyze('t')", |first| first.execute("LOCK t; COMMIT"))
}

#[test]
fn analyzing_a_partition_neither_waits_for_its_parent_nor_keeps_it_locked() -> Result<()> {
    let mut database = database(&[&format!(
        "CREATE TABLE parent (a int, b int) PARTITION BY LIST (a); CREATE TABLE part PARTITION OF parent DEFAULT;
         INSERT INTO part {ROWS}; SET lock_timeout = '60s'"
    )])?;
    let mut other = database.connect()?;
    database.execute("BEGIN; ANALYZE part")?;
    other.execute("BEGIN; LOCK ONLY parent IN SHARE UPDATE EXCLUSIVE MODE NOWAIT")?;
    database.execute_script("COMMIT;\nVACUUM ANALYZE part")?;
    assert_eq!(summarized(&mut database)?, "part");
    other.execute("COMMIT")?;
    database.execute("ANALYZE part")?;
    assert_eq!(summarized(&mut database)?, "parent part");
    Ok(())
}

#[test]
fn a_summary_that_cannot_be_built_does_not_fail_analyze() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE t AS {ROWS}")])?;
    let mut other = database.connect()?;
    other.execute("BEGIN; REINDEX TABLE rowcast.summary_chunks")?;
    database.take_notices();
    database.execute("SET lock_timeout = '200ms'; ANALYZE t")?;
    let notices = database.take_notices();
    assert!(notices.iter().any(|notice| notice.contains("WARNING: rowcast: could not build")), "{notices:?}");
    assert_eq!(database.number("SELECT count(*) FROM pg_stats WHERE tablename = 't'")?, 2.0);
    assert_eq!(database.error("SELECT rowcast.forget('t')")?.sqlstate, "55P03");
    Ok(())
}

#[test]
fn a_sample_taken_at_plan_time_waits_for_no_toast_index() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE note (id int, kind int, a text, b text, c text) WITH (autovacuum_enabled = off);
        INSERT INTO note SELECT g, g % 2, x, x, x FROM generate_series(1, 500) g,
            LATERAL (SELECT string_agg(md5(g || '.' || part), '') AS x FROM generate_series(1, 28) part) long;
    "])?;
    database.execute("BEGIN; REINDEX TABLE note")?;
    let mut planner = database.connect()?;
    planner.execute("SET statement_timeout = '60s'")?;
    check(&mut planner, 1.1, "SELECT id FROM note WHERE", &["id % 2 = 0 AND kind = 0"])?;
    // This one's filter needs the values, and so keeps Postgres's estimate.
    let query = "SELECT id FROM note WHERE a > b OR b > c";
    assert_eq!(planner.estimate(query)?, planner.stock_estimate(query)?);
    database.execute("COMMIT")?;
    assert!(planner.estimate(query)? < 5.0);
    Ok(())
}
