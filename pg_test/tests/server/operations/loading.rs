//! The ways to load the library, and having it without the extension.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread;

use anyhow::Context;
use pg_test::{Database, PRELOAD, Result, wait_until};

use super::*;

/// The statement in `notice` that starts with `start`.
fn statement_in<'a>(notice: &'a str, start: &str) -> Result<&'a str> {
    let found = notice.find(start).and_then(|at| notice[at..].split_inclusive(';').next());
    found.with_context(|| format!("no {start} in: {notice}"))
}

#[test]
fn create_extension_prints_lines_that_load_the_library() -> Result<()> {
    let cluster = start(&[("shared_preload_libraries", "plpgsql")])?;
    cluster.connect("postgres")?.execute("CREATE DATABASE \"Shop floor\"")?;
    let connect = || cluster.connect("Shop floor");
    let mut creator = cluster.connect_with_rowcast("Shop floor")?;
    let notice = creator.take_notices().concat();
    create_summarized_addresses(&mut creator, "address")?;
    assert!(is_corrected(&mut creator, "address")?);

    let mut session = connect()?;
    assert!(!is_corrected(&mut session, "address")?);
    session.execute("LOAD 'rowcast'")?;
    assert!(is_corrected(&mut session, "address")?);
    assert_eq!(status(&mut session, "loading")?.0, "this connection only");

    let for_database = statement_in(&notice, "ALTER DATABASE")?;
    assert_eq!(for_database, "ALTER DATABASE \"Shop floor\" SET session_preload_libraries = 'rowcast';");
    creator.execute(for_database)?;
    assert!(is_corrected(&mut connect()?, "address")?);
    assert_eq!(status(&mut connect()?, "loading")?, ("session_preload_libraries".into(), String::new()));
    creator.execute("ALTER DATABASE \"Shop floor\" RESET ALL")?;

    let for_server = statement_in(&notice, "ALTER SYSTEM")?;
    assert_eq!(for_server, "ALTER SYSTEM SET shared_preload_libraries = 'plpgsql', 'rowcast';");
    creator.execute(for_server)?;
    cluster.restart()?;
    assert!(is_corrected(&mut connect()?, "address")?);
    assert_eq!(status(&mut connect()?, "loading")?, ("shared_preload_libraries".into(), String::new()));
    assert_eq!(cluster.connect_with_rowcast("postgres")?.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn the_library_does_nothing_until_the_extension_is_created() -> Result<()> {
    let cluster = start(&[PRELOAD])?;
    let mut session = cluster.connect("postgres")?;
    create_summarized_addresses(&mut session, "address")?;
    session.execute("CREATE INDEX ON address (id); INSERT INTO address SELECT 0, 1, 1 FROM generate_series(1, 300)")?;
    let queries = [
        &one_town("address"),
        "SELECT * FROM address WHERE town IN (1, 2) AND town IN (1, 2)",
        "SELECT * FROM address WHERE id = 0",
        "SELECT * FROM address a JOIN address b USING (town, county)",
    ];
    for query in queries {
        assert_eq!(session.plan(query)?, session.stock_plan(query)?);
    }
    assert_eq!(session.take_notices(), [""; 0]);

    cluster.connect_with_rowcast("postgres")?.execute("ANALYZE address")?;
    assert!(is_corrected(&mut session, "address")?);
    Ok(())
}

#[test]
fn the_extension_can_be_dropped_while_others_plan() -> Result<()> {
    let mut database = Database::new()?;
    create_summarized_addresses(&mut database, "address")?;
    let query = "SELECT * FROM address a JOIN address b USING (id) WHERE a.town = 13 AND a.county = 1";
    let mut planners = [database.connect()?, database.connect()?];
    let (is_done, plans) = (AtomicBool::new(false), AtomicU32::new(0));
    thread::scope(|scope| {
        let threads = planners.each_mut().map(|planner| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    planner.plan(query).inspect_err(|_| is_done.store(true, Ordering::Relaxed))?;
                    plans.fetch_add(1, Ordering::Relaxed);
                }
                Result::<()>::Ok(())
            })
        });
        let changes = ["DROP EXTENSION rowcast", "CREATE EXTENSION rowcast; ANALYZE address"];
        let changed = changes.iter().cycle().take(15).try_for_each(|change| {
            let enough = plans.load(Ordering::Relaxed) + 4;
            wait_until("more plans", || Ok(plans.load(Ordering::Relaxed) > enough || is_done.load(Ordering::Relaxed)))?;
            database.execute(change)
        });
        is_done.store(true, Ordering::Relaxed);
        threads.into_iter().try_for_each(|thread| thread.join().expect("planning does not panic")).and(changed)
    })?;
    for planner in &mut planners {
        assert_eq!(planner.plan(query)?, planner.stock_plan(query)?);
        assert_eq!(planner.take_notices(), [""; 0]);
    }
    Ok(())
}
