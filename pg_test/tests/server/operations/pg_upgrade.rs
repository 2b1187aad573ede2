//! `pg_upgrade`: from Postgres 15 when 18 is under test, and otherwise within one version.

use pg_test::{Installation, PRELOAD, Result};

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
    let old = start_from(&Installation::older()?.unwrap_or_else(|| installation.clone()), &[PRELOAD])?;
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
