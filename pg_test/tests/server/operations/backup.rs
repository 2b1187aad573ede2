//! `pg_dump` and `pg_restore`.

use pg_test::{CommandExt, Result};

use super::*;

#[test]
fn a_restored_dump_has_the_exclusions_and_no_summaries() -> Result<()> {
    // Not preloaded, so that the restore has to load the library for the exclusions' labels.
    let cluster = start(&[])?;
    let mut original = cluster.connect_with_rowcast("postgres")?;
    for table in ["address", "secret", "partly_secret"] {
        create_summarized_addresses(&mut original, table)?;
    }
    original.execute("SELECT rowcast.exclude('secret'), rowcast.exclude('partly_secret', 'town')")?;
    cluster.command("pg_dump")?.args(["--format=custom", "--file=dump", "postgres"]).read()?;

    for (name, jobs) in [("serial", "--jobs=1"), ("parallel", "--jobs=3")] {
        let mut restored = create_database(&cluster, name)?;
        cluster.command("pg_restore")?.args(["--exit-on-error", jobs, "--dbname", name, "dump"]).read()?;
        assert_eq!(restored.digest("TABLE address")?, original.digest("TABLE address")?);
        assert_eq!(restored.actual("TABLE rowcast.summaries")?, 0.0);
        restored.execute("ANALYZE address, secret, partly_secret")?;
        assert!(is_corrected(&mut restored, "address")?);
        assert!(!has_summary(&mut restored, "secret")?);
        assert_eq!(summary_field(&mut restored, "partly_secret", "columns")?, "2");
    }
    Ok(())
}
