//! `ALTER EXTENSION rowcast UPDATE`.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use pg_test::{Database, Result, Session};

use super::*;

/// Each object of the extension, with its definition, privileges and comment.
fn objects(session: &mut Session) -> Result<BTreeSet<String>> {
    let described = session.column(
        "SELECT concat_ws(' | ', pg_describe_object(classid, objid, 0),
                  (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (classid, objid, 0)),
                  (SELECT concat(pg_get_functiondef(oid), proacl) FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
                  (SELECT concat(pg_get_viewdef(c.oid), relacl, reloptions, relispopulated,
                            ARRAY(SELECT (attname, atttypid::regtype, attstorage, attstattarget) FROM pg_attribute
                                  WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
                            ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = c.oid ORDER BY 1))
                   FROM pg_class c WHERE (c.tableoid, c.oid) = (classid, objid)))
         FROM pg_depend
         WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'rowcast')",
    )?;
    Ok(described.into_iter().collect())
}

/// Updates a database that has a summary, and returns how its objects then differ from a fresh install's.
fn differences_after_update(from: &str, to: &str) -> Result<Vec<String>> {
    let mut database = Database::new()?;
    let fresh = objects(&mut database)?;
    database.execute(&format!("DROP EXTENSION rowcast; CREATE EXTENSION rowcast VERSION '{from}'"))?;
    create_summarized_addresses(&mut database, "address")?;
    database.execute(&format!("ALTER EXTENSION rowcast UPDATE {to}"))?;
    assert!(has_summary(&mut database, "address")? && is_corrected(&mut database.connect()?, "address")?);
    Ok(objects(&mut database)?.symmetric_difference(&fresh).cloned().collect())
}

#[test]
fn every_version_updates_to_what_a_fresh_install_has() -> Result<()> {
    let versions =
        Database::new()?.column("SELECT version FROM pg_available_extension_versions WHERE name = 'rowcast'")?;
    let versions: Vec<_> = versions.into_iter().filter(|version| version != "scratch").collect();
    assert!(versions.iter().any(|version| version == env!("CARGO_PKG_VERSION")), "{versions:?}");
    for version in versions {
        assert_eq!(differences_after_update(&version, "")?, [""; 0], "from {version}");
    }
    Ok(())
}

#[test]
fn the_library_serves_the_first_version_before_it_is_updated() -> Result<()> {
    let mut database = Database::new()?;
    database.execute("DROP EXTENSION rowcast; CREATE EXTENSION rowcast VERSION '0.1.0'")?;
    create_summarized_addresses(&mut database, "address")?;
    assert!(is_corrected(&mut database, "address")?);
    database.connect()?.execute("SELECT rowcast.exclude('address')")?;
    assert!(!has_summary(&mut database, "address")?);
    database.execute("ALTER EXTENSION rowcast UPDATE; ANALYZE address")?;
    assert!(!has_summary(&mut database, "address")?);
    database.execute("SELECT rowcast.exclude('address', excluded => false); ANALYZE address")?;
    assert!(has_summary(&mut database, "address")?);
    Ok(())
}

#[test]
fn an_update_script_is_applied_and_keeps_the_summaries() -> Result<()> {
    let version = env!("CARGO_PKG_VERSION");
    let script = Installation::under_test()?.config().extension_dir().join(format!("rowcast--{version}--scratch.sql"));
    fs::write(
        &script,
        "CREATE FUNCTION rowcast.novelty() RETURNS int RETURN 1; ALTER FUNCTION rowcast.forget COST 7;",
    )?;
    fs::set_permissions(&script, Permissions::from_mode(0o644))?;
    let differences = differences_after_update(version, "TO 'scratch'")?;
    fs::remove_file(script)?;
    let names: Vec<_> = differences.iter().filter_map(|object| object.split('(').next()).collect();
    assert_eq!(names, ["function rowcast.forget", "function rowcast.forget", "function rowcast.novelty"]);
    Ok(())
}
