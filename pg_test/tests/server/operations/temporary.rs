//! The summaries of temporary tables, which stay in the connection's memory.

use pg_test::{Database, Result};

use super::*;

fn create_temporary_addresses(session: &mut Session, table: &str) -> Result<()> {
    session.execute(&format!("CREATE TEMPORARY TABLE {table} AS {ADDRESS_ROWS}; ANALYZE {table}"))
}

#[test]
fn nothing_is_written_to_the_storage() -> Result<()> {
    let mut database = Database::new()?;
    create_temporary_addresses(&mut database, "stage")?;
    assert!(has_summary(&mut database, "stage")? && is_corrected(&mut database, "stage")?);
    database.execute("SELECT rowcast.import_summary('stage', rowcast.export_summary('stage'))")?;
    assert!(is_corrected(&mut database, "stage")?);
    assert_eq!(database.number("SELECT pg_relation_size('rowcast.summary_chunks')")?, 0.0);
    assert_eq!(database.connect()?.actual("TABLE rowcast.summaries")?, 0.0);
    database.execute("DISCARD TEMP")?;
    assert_eq!(database.text("SELECT rowcast.summaries_json()")?, "[]");
    assert!(status(&mut database, "cache bytes")?.0.parse::<u32>()? < 1000);
    Ok(())
}

#[test]
fn summaries_follow_transactions_and_savepoints() -> Result<()> {
    let mut database = Database::new()?;
    create_temporary_addresses(&mut database, "stage")?;
    let shrink = |rows: u32| format!("DELETE FROM stage WHERE id > {rows}; ANALYZE stage");
    let steps = [
        (format!("BEGIN; {}", shrink(4000)), "4000"),
        (format!("SAVEPOINT outer_one; {}; SAVEPOINT inner_one; {}", shrink(3000), shrink(2000)), "2000"),
        ("RELEASE inner_one".into(), "2000"),
        ("ROLLBACK TO outer_one".into(), "4000"),
        ("TRUNCATE stage".into(), ""),
        ("ROLLBACK".into(), "5000"),
        ("BEGIN; SAVEPOINT s; SELECT rowcast.forget('stage'); RELEASE s".into(), ""),
        ("ROLLBACK; BEGIN; DROP TABLE stage; ROLLBACK".into(), "5000"),
        (format!("BEGIN; SAVEPOINT s; {}; COMMIT; BEGIN; ROLLBACK", shrink(1000)), "1000"),
        ("SELECT rowcast.exclude('stage')".into(), ""),
    ];
    for (statements, rows) in steps {
        database.execute(&statements)?;
        assert_eq!(summary_field(&mut database, "stage", "table_rows")?, rows, "{statements}");
        let reasoning = database.text(&format!("SELECT reasoning FROM rowcast.explain('{}')", one_town("stage")))?;
        let is_used = reasoning.contains("the sample, taken");
        let sampled = format!(" of {} rows pass", summary_field(&mut database, "stage", "sample_rows")?);
        assert!(
            if rows.is_empty() { !is_used } else { is_used && reasoning.contains(&sampled) },
            "{statements}: {reasoning}"
        );
    }
    Ok(())
}

#[test]
fn the_oldest_summaries_make_room_within_the_cache_size() -> Result<()> {
    let mut database = Database::new()?;
    database.execute("SET rowcast.cache_size = '50kB'")?;
    for number in 0..10 {
        create_temporary_addresses(&mut database, &format!("stage_{number}"))?;
    }
    assert!(database.number("SELECT sum(bytes) FROM rowcast.summaries")? <= 50.0 * 1024.0);
    assert!(!has_summary(&mut database, "stage_0")? && is_corrected(&mut database, "stage_9")?);
    assert_eq!(database.estimate(&one_town("stage_0"))?, database.stock_estimate(&one_town("stage_0"))?);
    Ok(())
}

#[test]
fn a_temporary_table_gets_a_small_sample_and_no_model() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TEMP TABLE stage AS
             SELECT md5(g::text) AS code, g % 100 AS town, g % 100 / 10 AS county FROM generate_series(1, 70000) g;
         ANALYZE stage",
    )?;
    assert_eq!(summary_field(&mut database, "stage", "(sample_rows, models)")?, "(5000,0)");
    assert!(is_corrected(&mut database, "stage")?);
    database.execute("SELECT rowcast.analyze('stage')")?;
    assert_eq!(summary_field(&mut database, "stage", "(sample_rows, models)")?, "(30000,0)");
    Ok(())
}

/// The commit drops the table after it has put away its triggers, when no subtransaction may begin.
#[test]
fn a_table_that_is_dropped_on_commit_leaves_the_next_transaction_whole() -> Result<()> {
    let cluster = start(&[pg_test::PRELOAD])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(&format!("CREATE TEMPORARY TABLE stage ON COMMIT DROP AS {ADDRESS_ROWS}; ANALYZE stage"))?;
    session.execute(&format!("BEGIN; {} COMMIT", "SAVEPOINT deeper;".repeat(100)))?;
    assert_eq!(session.number("SELECT count(*) FROM rowcast.summaries")?, 0.0);
    assert_eq!(session.take_notices(), [""; 0]);
    Ok(())
}
