//! `pg_upgrade`, from the newest earlier version of Postgres that the run has, and upgrades from released commits.

use std::process::Command;
use std::{env, fs};

use anyhow::Context;
use pg_test::{CommandExt, Installation, PRELOAD, Result};

use super::*;

/// Debian's 15.20 gives columns an option that 18.6 does not know, which fails pg_upgrade even without rowcast.
/// `ALTER TABLE ... RESET` leaves it in place.
const RESET_COLUMN_VERSIONS: &str = "
    UPDATE pg_attribute
    SET attoptions = (SELECT array_agg(option) FROM unnest(attoptions) AS option WHERE option NOT LIKE 'pg_attver=%')
    WHERE attrelid >= 16384 AND attoptions IS NOT NULL";

#[test]
fn summaries_and_exclusions_outlive_pg_upgrade() -> Result<()> {
    let installation = Installation::under_test()?;
    let old = start_from(&Installation::older()?, &[PRELOAD])?;
    let mut session = old.connect_with_rowcast("postgres")?;
    create_summarized_addresses(&mut session, "address")?;
    create_summarized_addresses(&mut session, "secret")?;
    session.execute("SELECT rowcast.exclude('secret')")?;
    let built_at = summary_field(&mut session, "address", "built_at")?;
    session.execute(RESET_COLUMN_VERSIONS)?;

    let new = old.upgrade_to(&installation, &[PRELOAD])?;
    let mut session = new.connect("postgres")?;
    assert_eq!(summary_field(&mut session, "address", "built_at")?, built_at);
    assert_eq!(method(&mut session, &one_town("address"))?, "sample");
    assert!(is_corrected(&mut session, "address")?);
    assert_eq!(session.error("TABLE rowcast.summary_chunks")?.sqlstate, "55000");

    session.execute("ANALYZE address, secret")?;
    assert_ne!(summary_field(&mut session, "address", "built_at")?, built_at);
    assert!(is_corrected(&mut session, "address")? && !has_summary(&mut session, "secret")?);
    assert_eq!(session.take_notices(), [""; 0]);
    Ok(())
}

#[test]
#[cfg_attr(lacks = "releases", ignore = "needs --releases")]
fn a_database_of_each_release_goes_through_every_later_script_and_through_pg_upgrade() -> Result<()> {
    let directory = env::var_os(Installation::RELEASES).context("no directory of releases")?;
    let releases = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    assert!(releases.len() >= 2, "{releases:?}");
    releases.iter().try_for_each(|release| upgrade_from(release).with_context(|| release.display().to_string()))
}

fn upgrade_from(release: &Path) -> Result<()> {
    let current = Installation::older()?;
    let installation = Installation::copy_of(current.config())?;
    let install = |library_dir: &Path, extension_dir: &Path| {
        let (target, copy) =
            (installation.config(), r#"install -m 755 "$0"/rowcast.so "$1" && install -m 644 "$2"/rowcast* "$3""#);
        let mut shell = Command::new("sh");
        shell.args(["-c", copy]).args([library_dir, &target.library_dir, extension_dir, &target.extension_dir()]).run()
    };
    install(&release.join("lib"), &release.join("extension"))?;
    let old = start_from(&installation, &[PRELOAD])?;
    let mut session = old.connect_with_rowcast("postgres")?;
    create_addresses(&mut session, "secret")?;
    create_addresses(&mut session, "address")?;
    // A worker that found the summary unfinished would replace it, and this one must be the release's own.
    session.execute("SELECT rowcast.exclude('secret'); ANALYZE address, secret; SELECT rowcast.analyze('address')")?;
    let (built_at, released) = (summary_field(&mut session, "address", "built_at")?, extension_version(&mut session)?);
    assert_ne!(released, env!("CARGO_PKG_VERSION"));
    let check = |session: &mut Session| -> Result<()> {
        assert_eq!(summary_field(session, "address", "built_at")?, built_at);
        assert_eq!(method(session, &one_town("address"))?, "sample");
        session.execute("ANALYZE secret")?;
        assert!(is_corrected(session, "address")? && !has_summary(session, "secret")?);
        assert_eq!(session.take_notices(), [""; 0]);
        Ok(())
    };

    old.stop()?;
    install(&current.config().library_dir, &current.config().extension_dir())?;
    old.resume()?;
    let mut session = old.connect("postgres")?;
    check(&mut session)?;
    let later = format!(
        "SELECT version FROM pg_available_extension_versions
         WHERE name = 'rowcast' AND version ~ '^[0-9.]+$' AND string_to_array(version, '.')::int[] > string_to_array('{released}', '.')::int[]
         ORDER BY string_to_array(version, '.')::int[]"
    );
    for version in session.column(&later)? {
        session.execute(&format!("ALTER EXTENSION rowcast UPDATE TO '{version}'"))?;
        check(&mut session)?;
    }
    session.execute(RESET_COLUMN_VERSIONS)?;

    let new = old.upgrade_to(&Installation::under_test()?, &[PRELOAD])?;
    let mut session = new.connect("postgres")?;
    assert_eq!(extension_version(&mut session)?, env!("CARGO_PKG_VERSION"));
    check(&mut session)
}

fn extension_version(session: &mut Session) -> Result<String> {
    session.text("SELECT extversion FROM pg_extension WHERE extname = 'rowcast'")
}
