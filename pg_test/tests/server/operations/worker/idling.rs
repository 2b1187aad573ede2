//! A round that finds the catalogs as they were looks at no table, and yet misses nothing.

use super::*;

/// Until two rounds in a row have found nothing new. Each round scans the labels.
fn wait_until_idle(cluster: &Cluster, session: &mut Session) -> Result<()> {
    let file = session.text("SELECT format('rowcast/%s.round', oid) FROM pg_database WHERE datname = 'postgres'")?;
    let rounds = "SELECT idx_scan + seq_scan FROM pg_stat_sys_tables WHERE relname = 'pg_seclabel'";
    wait_until("the worker idles", || {
        let fingerprint = || std::fs::read(cluster.data_dir().join(&file)).ok();
        let (before, scans) = (fingerprint(), session.number(rounds)?);
        wait_until("two rounds have passed", || Ok(session.number(rounds)? >= scans + 2.0))?;
        Ok(before.is_some() && before == fingerprint())
    })
}

#[test]
fn an_idle_round_reads_no_summary() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_summarized_addresses(&mut session, "address")?;
    session.execute("SELECT pg_stat_force_next_flush()")?;
    wait_until_idle(&cluster, &mut session)?;
    let reads = "SELECT pg_stat_get_numscans('rowcast.summary_chunks_by_table'::regclass)";
    let before = session.number(reads)?;
    assert!(before > 0.0);
    wait_until_idle(&cluster, &mut session)?;
    assert_eq!(session.number(reads)?, before);
    Ok(())
}

#[test]
fn idling_ends_when_a_summary_is_forgotten_or_its_table_is_found_empty() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_summarized_addresses(&mut session, "address")?;
    wait_until_idle(&cluster, &mut session)?;
    session.execute("SELECT rowcast.forget('address'), pg_stat_force_next_flush()")?;
    wait_for_summary(&mut session, "address")?;

    session.execute("DELETE FROM address")?;
    wait_until_idle(&cluster, &mut session)?;
    analyze_without_rowcast(&mut session, "address")?;
    wait_until("the summary is empty", || Ok(summary_field(&mut session, "address", "sample_rows")? == "0"))
}

#[test]
fn a_table_that_was_locked_is_tried_again_though_nothing_else_changes() -> Result<()> {
    let cluster = start_worker(&[("autovacuum", "off")])?;
    let (mut session, mut holder) = (cluster.connect_with_rowcast("postgres")?, cluster.connect("postgres")?);
    create_due_table(&mut session, "address")?;
    holder.execute("BEGIN; LOCK address IN SHARE MODE")?;
    cluster.configure(&[("autovacuum", "on")])?;
    cluster.reload()?;
    wait_until_idle(&cluster, &mut session)?;
    assert!(!has_summary(&mut session, "address")?);
    holder.execute("ROLLBACK")?;
    wait_for_summary(&mut session, "address")
}
