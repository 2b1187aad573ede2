//! A table spread over servers by partitions and `postgres_fdw`.

use pg_test::{Database, PRELOAD, Result};

use super::*;

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_sharded_table_is_estimated_without_asking_its_shards() -> Result<()> {
    let (coordinator, shards) = (start(&[PRELOAD])?, [start(&[])?, start(&[])?]);
    let mut session = coordinator.connect_with_rowcast("postgres")?;
    session.execute(
        "CREATE EXTENSION postgres_fdw;
         CREATE TABLE address (id int, town int, county int) PARTITION BY RANGE (id)",
    )?;
    for (number, shard) in shards.iter().enumerate() {
        let (first, end) = (1 + 2500 * number, 2501 + 2500 * number);
        shard.connect("postgres")?.execute(&format!(
            "CREATE TABLE address_{number} AS {ADDRESS_ROWS} WHERE g >= {first} AND g < {end};
             CREATE TABLE visit_{number} AS SELECT id AS address_id FROM address_{number}"
        ))?;
        session.execute(&format!(
            "CREATE SERVER shard_{number} FOREIGN DATA WRAPPER postgres_fdw
               OPTIONS (host '{}', port '5432', dbname 'postgres');
             CREATE USER MAPPING FOR postgres SERVER shard_{number};
             CREATE FOREIGN TABLE address_{number} PARTITION OF address FOR VALUES FROM ({first}) TO ({end})
               SERVER shard_{number};
             CREATE FOREIGN TABLE visit_{number} (address_id int) SERVER shard_{number};
             CREATE FOREIGN TABLE never_analyzed_{number} (id int, town int, county int) SERVER shard_{number}
               OPTIONS (table_name 'address_{number}')",
            shard.directory().display()
        ))?;
    }
    session.execute("ANALYZE address, visit_0, visit_1")?;
    assert_eq!(session.take_notices(), [""; 0]);
    assert_eq!(session.actual(&one_town("address"))?, 50.0);

    for filter in ["true", "a.town = 13 AND a.county = 1"] {
        let join = format!("SELECT * FROM address_0 a JOIN visit_0 v ON v.address_id = a.id WHERE {filter}");
        let is_pushed_down = |plan: &str| plan.starts_with("Foreign Scan") && plan.contains("INNER JOIN");
        let (stock, corrected) = (session.stock_plan(&join)?, session.plan(&join)?);
        assert!(is_pushed_down(&corrected) || !is_pushed_down(&stock), "{stock}\nbecame\n{corrected}");
        assert!(filter == "true" || is_pushed_down(&stock), "{stock}");
        assert_eq!(session.digest(&join)?, session.stock(|session| session.digest(&join))?);
    }

    shards.iter().try_for_each(|shard| shard.stop())?;
    let mut session = coordinator.connect("postgres")?;
    assert!(session.stock_estimate(&one_town("address"))? < 10.0);
    assert!(pg_test::q_error(session.estimate(&one_town("address"))?, 50.0) < 1.5);
    assert_eq!(method(&mut session, &one_town("address_1"))?, "sample");
    session.plan(&one_town("never_analyzed_0"))?;
    assert_eq!(session.take_notices(), [""; 0]);
    assert_eq!(session.error(&one_town("address"))?.sqlstate, "08001");
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_limit_is_sent_to_the_other_server_as_without_rowcast() -> Result<()> {
    let mut database = Database::new()?;
    create_loopback_server(&mut database)?;
    create_addresses(&mut database, "near")?;
    database.execute(
        "CREATE FOREIGN TABLE far (id int, town int, county int) SERVER loopback OPTIONS (table_name 'near')",
    )?;
    database.execute("ANALYZE far")?;
    assert!(is_corrected(&mut database, "far")?);
    let rows = "SELECT * FROM far WHERE town < 50 AND county < 5";
    for query in [
        format!("{rows} ORDER BY id LIMIT 10"),
        format!("{rows} ORDER BY id LIMIT 10 OFFSET 20"),
        format!("SELECT * FROM ({rows} ORDER BY id LIMIT 10) first JOIN near USING (id)"),
    ] {
        let plan = database.plan(&format!("VERBOSE {query}"))?;
        assert!(plan.lines().any(|line| line.contains("Remote SQL") && line.contains("LIMIT")), "{plan}");
    }
    Ok(())
}
