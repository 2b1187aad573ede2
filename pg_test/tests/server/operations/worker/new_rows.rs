//! Between two ANALYZEs, the worker keeps a sample of a table's new rows ready.

use super::*;

fn create_changed_table(session: &mut Session) -> Result<()> {
    session.execute_script(
        "SET rowcast.sample_rows = 2000;
         CREATE TABLE parcel AS SELECT g AS id, 'delivered' AS state FROM generate_series(1, 60000) g;
         VACUUM parcel;
         SELECT pg_stat_force_next_flush();
         ANALYZE parcel;
        ",
    )?;
    wait_for_a_whole_round(session)?;
    add_parcels(session, "sorted")
}

fn add_parcels(session: &mut Session, state: &str) -> Result<()> {
    session.execute(&format!("INSERT INTO parcel SELECT g, '{state}' FROM generate_series(1, 5000) g"))?;
    session.execute("SELECT pg_stat_force_next_flush()")
}

/// A new connection has no sample of its own.
fn wait_until_ready(cluster: &Cluster, state: &str) -> Result<()> {
    let query = format!("SELECT * FROM parcel WHERE state = '{state}'");
    wait_until(&format!("the worker has sampled the {state} parcels"), || {
        let mut session = cluster.connect("postgres")?;
        let reasoning = session.text(&format!("SELECT reasoning FROM rowcast.explain({})", literal(&query)))?;
        assert!(session.q_error(&query)? < 1.2, "{reasoning}");
        Ok(reasoning.contains("that the worker has read"))
    })
}

#[test]
fn it_follows_the_table_without_a_new_summary_and_reaches_a_replica() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_changed_table(&mut session)?;
    let built = summary_field(&mut session, "parcel", "built_at")?;
    wait_until_ready(&cluster, "sorted")?;
    add_parcels(&mut session, "lost")?;
    wait_until_ready(&cluster, "lost")?;
    assert_eq!(summary_field(&mut session, "parcel", "built_at")?, built);
    wait_until_ready(&cluster.standby()?, "lost")
}

#[test]
fn an_exclusion_removes_it_and_it_is_not_taken_again() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_changed_table(&mut session)?;
    wait_until_ready(&cluster, "sorted")?;
    session.execute("SELECT rowcast.exclude('parcel', 'state')")?;
    wait_for_summary(&mut session, "parcel")?;
    add_parcels(&mut session, "lost")?;
    wait_for_a_whole_round(&mut session)?;
    let mut other = cluster.connect("postgres")?;
    assert!(other.estimate("SELECT * FROM parcel WHERE state IN ('sorted', 'lost')")? < 10.0);
    Ok(())
}
