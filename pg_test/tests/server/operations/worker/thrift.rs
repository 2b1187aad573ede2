//! The worker replaces only what has aged, and only as fast as the database pays for it.

use super::super::footprint::{BY_TOKEN, DOCUMENTS, judged_rows};
use super::*;

fn wait_until_current(session: &mut Session) -> Result<()> {
    wait_until("no summary is stale", || Ok(status(session, "summaries")?.0.ends_with(" 0 missing or stale")))
}

fn change_and_analyze(session: &mut Session, change: &str, table: &str) -> Result<()> {
    session.execute(change)?;
    analyze_without_rowcast(session, table)?;
    session.execute("SELECT pg_stat_force_next_flush()")
}

#[test]
fn the_analyze_of_a_referenced_table_renews_links_and_keeps_samples() -> Result<()> {
    let cluster = start_worker(&[("rowcast.enable_dives", "off"), ("rowcast.enable_feedback", "off")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(DOCUMENTS)?;
    wait_until_current(&mut session)?;
    let samples = "SELECT built_at FROM rowcast.summaries WHERE table_name <> 'invoice'::regclass ORDER BY table_name";
    let before = session.column(samples)?;
    change_and_analyze(&mut session, "UPDATE invoice SET is_urgent = NOT is_urgent", "invoice")?;
    wait_until_current(&mut session)?;
    assert_eq!(session.column(samples)?, before);
    assert!(session.q_error("SELECT * FROM file f JOIN invoice i ON i.id = f.invoice WHERE is_urgent")? < 1.05);
    Ok(())
}

#[test]
fn adds_what_statements_have_missed_and_then_rests() -> Result<()> {
    let cluster = start_worker(&[("rowcast.sample_rows", "15000")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(&format!(
        "{DOCUMENTS}; CREATE TABLE log AS SELECT md5(g::text) AS token FROM generate_series(1, 50000) g; ANALYZE log"
    ))?;
    wait_until("the token is whole", || Ok(judged_rows(&mut session, BY_TOKEN)? == 15_000.0))?;
    wait_until("the pattern has a model", || {
        Ok(method(&mut session, "SELECT * FROM log WHERE token LIKE '%abcd%'")? == "model")
    })?;
    wait_until_current(&mut session)?;
    let headers = "SELECT md5((rowcast.export_summary(table_name))[1]) FROM rowcast.summaries ORDER BY table_name";
    let before = session.column(headers)?;
    wait_for_a_whole_round(&mut session)?;
    assert_eq!(session.column(headers)?, before);
    Ok(())
}

#[test]
fn a_parent_is_sampled_again_once_its_partitions_have_changed_enough() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    let add = |day: u32, rows: u32| format!("INSERT INTO event SELECT {day}, g FROM generate_series(1, {rows}) g");
    session.execute(&format!(
        "CREATE TABLE event (day int, member int) PARTITION BY LIST (day);
         CREATE TABLE past PARTITION OF event FOR VALUES IN (1); CREATE TABLE today PARTITION OF event FOR VALUES IN (2);
         {}; {}; SELECT pg_stat_force_next_flush()",
        add(1, 50_000),
        add(2, 500)
    ))?;
    session.execute("ANALYZE event")?;
    for (rows, in_partition, in_parent) in [(600, "1100", "50500"), (600, "1700", "51700")] {
        change_and_analyze(&mut session, &add(2, rows), "today")?;
        wait_until("the partition is sampled", || {
            Ok(summary_field(&mut session, "today", "table_rows")? == in_partition)
        })?;
        wait_until_current(&mut session)?;
        assert_eq!(summary_field(&mut session, "event", "table_rows")?, in_parent);
    }
    Ok(())
}

#[test]
fn a_queue_that_is_analysed_all_the_time_waits_until_its_writes_stop() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(
        "CREATE TABLE queue AS SELECT g AS id, md5(g::text) AS token FROM generate_series(1, 20000) g; ANALYZE queue",
    )?;
    let (rounds, mut seen) = (
        cluster.data_dir().join(
            session.text("SELECT format('rowcast/%s.allowance', oid) FROM pg_database WHERE datname = 'postgres'")?,
        ),
        Vec::new(),
    );
    let mut builds = std::collections::BTreeSet::new();
    wait_until("the worker has made eight rounds", || {
        change_and_analyze(&mut session, "UPDATE queue SET id = id WHERE id < 20", "queue")?;
        seen.extend(std::fs::read_to_string(&rounds).ok().filter(|text| !text.is_empty() && !seen.contains(text)));
        builds.insert(summary_field(&mut session, "queue", "built_at")?);
        Ok(seen.len() >= 16)
    })?;
    assert!(builds.len() <= 2, "{builds:?}");
    wait_until_current(&mut session)
}

#[test]
fn waits_while_an_old_transaction_keeps_replaced_summaries() -> Result<()> {
    let cluster = start_worker(&[])?;
    let (mut session, mut old) = (cluster.connect_with_rowcast("postgres")?, cluster.connect("postgres")?);
    session.execute("CREATE TABLE queue AS SELECT md5(g::text) AS token FROM generate_series(1, 20000) g")?;
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")?;
    for _ in 0..16 {
        session.execute("SELECT rowcast.forget('queue'); ANALYZE queue; SELECT pg_stat_force_next_flush()")?;
    }
    session.execute("VACUUM rowcast.summary_chunks")?;
    assert_eq!(status(&mut session, "worker")?.0, "waiting for vacuum");
    change_and_analyze(&mut session, "DELETE FROM queue WHERE token < '8'", "queue")?;
    // A table's first summary does not wait, so each of these shows that a round has ended.
    ["first", "second", "third", "fourth"].into_iter().try_for_each(|table| {
        create_due_table(&mut session, table)?;
        wait_for_summary(&mut session, table)
    })?;
    assert_eq!(summary_field(&mut session, "queue", "table_rows")?, "20000");

    old.execute("COMMIT")?;
    wait_until("the summary is replaced", || {
        session.execute("VACUUM rowcast.summary_chunks")?;
        Ok(summary_field(&mut session, "queue", "table_rows")? != "20000")
    })
}
