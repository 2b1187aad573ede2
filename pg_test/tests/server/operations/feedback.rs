//! Feedback through restarts, crashes, standbys and floods, and where the library is not preloaded.

use std::fs;

use pg_test::PRELOAD;

use super::*;

const RARE: &str = "SELECT * FROM address WHERE is_rare(town)";

fn create_rare_addresses(session: &mut Session) -> Result<()> {
    create_summarized_addresses(session, "address")?;
    session.execute(
        "CREATE FUNCTION is_rare(town int) RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN town = 1; END'",
    )
}

fn taught_server() -> Result<Cluster> {
    let cluster = start(&[PRELOAD])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_rare_addresses(&mut session)?;
    session.execute(RARE)?;
    Ok(cluster)
}

fn is_taught(cluster: &Cluster) -> Result<bool> {
    Ok(method(&mut cluster.connect("postgres")?, RARE)? == "feedback")
}

#[test]
fn it_outlasts_a_restart_and_starts_afresh_after_a_crash() -> Result<()> {
    let cluster = taught_server()?;
    cluster.restart()?;
    let mut session = cluster.connect("postgres")?;
    assert!(is_taught(&cluster)?);
    assert_eq!(session.column("SELECT relation FROM rowcast.misestimates")?, ["address"]);
    cluster.kill_backend(session.backend_pid()?)?;
    wait_until("the server is back without its facts", || Ok(is_taught(&cluster).is_ok_and(|is_taught| !is_taught)))?;
    cluster.connect("postgres")?.execute(RARE)?;
    assert!(is_taught(&cluster)?);
    Ok(())
}

#[test]
fn a_file_that_is_damaged_or_of_another_format_is_ignored() -> Result<()> {
    type Damage = fn(&mut Vec<u8>);
    let cases: [(Damage, &str); 4] = [
        (|file| file[5000] ^= 1, "it is damaged"),
        (|file| file.truncate(70_000), "it is damaged"),
        (Vec::clear, "it is damaged"),
        (|file| file[4] = 9, "it has format 9"),
    ];
    let cluster = taught_server()?;
    let path = cluster.data_dir().join("pg_stat/rowcast.feedback");
    for (damage, reason) in cases {
        cluster.stop()?;
        let (mut file, complaints) = (fs::read(&path)?, cluster.log()?.matches(reason).count());
        damage(&mut file);
        fs::write(&path, file)?;
        cluster.resume()?;
        assert!(!is_taught(&cluster)? && !path.exists() && cluster.log()?.matches(reason).count() == complaints + 1);
        cluster.connect("postgres")?.execute(RARE)?;
    }
    Ok(())
}

#[test]
fn a_standby_learns_for_itself_and_follows_the_primarys_changes() -> Result<()> {
    let primary = taught_server()?;
    let standby = primary.standby()?;
    let refill = format!("TRUNCATE address; INSERT INTO address {ADDRESS_ROWS}; ANALYZE address");
    let replace =
        "CREATE OR REPLACE FUNCTION is_rare(town int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN town = 2; END'";
    for change in [&refill, replace] {
        assert!(!is_taught(&standby)?);
        standby.connect("postgres")?.execute(RARE)?;
        assert!(is_taught(&standby)?);
        primary.connect("postgres")?.execute(change)?;
        standby.catch_up_with(&primary)?;
    }
    assert!(!is_taught(&standby)?);
    standby.connect("postgres")?.execute("SELECT rowcast.reset_feedback()")
}

#[test]
fn a_flood_of_constants_stays_within_the_memory_and_spares_a_fact_in_use() -> Result<()> {
    let cluster = taught_server()?;
    let mut session = cluster.connect("postgres")?;
    // The nap keeps the statement from counting as trifling, so each run adds twenty facts.
    let flood = |calls: u32| {
        format!(
            "DO $$ BEGIN FOR i IN 1..{calls} LOOP
               EXECUTE (SELECT 'SELECT pg_sleep(0.001), ' || string_agg(format('(SELECT count(*) FROM one(%s))', 20 * i + k), ', ')
                        FROM generate_series(1, 20) k);
             END LOOP; END $$"
        )
    };
    session.execute("SET rowcast.effort = always")?;
    session.execute("CREATE FUNCTION one(int) RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN RETURN NEXT 1; END'")?;
    session.execute(&format!("{RARE}; {}", flood(200)))?;
    let memory = session.backend_memory_kb()?;
    session.execute(&flood(2500))?;
    let facts: f64 = status(&mut session, "feedback")?.0.trim_matches(|it: char| !it.is_ascii_digit()).parse()?;
    assert!((16_000.0..=16_384.0).contains(&facts) && is_taught(&cluster)?, "{facts}");
    assert!(session.backend_memory_kb()? < memory + 1000.0);
    Ok(())
}

#[test]
fn without_preloading_it_is_off_and_says_so() -> Result<()> {
    let cluster = start(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_rare_addresses(&mut session)?;
    session.execute(RARE)?;
    assert_eq!(method(&mut session, RARE)?, "default");
    assert!(status(&mut session, "feedback")?.1.contains("shared_preload_libraries"));
    for statement in ["TABLE rowcast.misestimates", "SELECT rowcast.reset_feedback()"] {
        assert_eq!(session.error(statement)?.sqlstate, "55000");
    }
    Ok(())
}
