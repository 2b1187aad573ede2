//! Logical replication.

use pg_test::{PRELOAD, Result, literal, wait_until};

use super::*;

#[test]
fn a_publication_of_all_tables_reaches_a_subscriber_without_rowcast() -> Result<()> {
    let (publisher, subscriber) = (start(&[PRELOAD, ("wal_level", "logical")])?, start(&[])?);
    let (mut writer, mut reader) = (publisher.connect_with_rowcast("postgres")?, subscriber.connect("postgres")?);
    create_summarized_addresses(&mut writer, "address")?;
    writer.execute("CREATE PUBLICATION everything FOR ALL TABLES")?;
    reader.execute(&format!("CREATE TABLE address AS {ADDRESS_ROWS} WITH NO DATA"))?;
    let source = literal(&publisher.connection_string("postgres"));
    reader.execute(&format!("CREATE SUBSCRIPTION mirror CONNECTION {source} PUBLICATION everything"))?;

    for change in [
        "SELECT",
        "ANALYZE address",
        "SELECT rowcast.forget()",
        "SELECT rowcast.analyze(), rowcast.exclude('address', 'id')",
        "DROP EXTENSION rowcast; CREATE EXTENSION rowcast; ANALYZE address",
    ] {
        writer.execute(&format!("{change}; INSERT INTO address VALUES (0, 0, 0)"))?;
        let published = writer.digest("TABLE address")?;
        wait_until(&format!("the row after `{change}` arrives"), || Ok(reader.digest("TABLE address")? == published))?;
    }
    assert!(is_corrected(&mut writer, "address")?);
    assert!(!subscriber.log()?.contains("ERROR"), "{}", subscriber.log()?);
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn no_decoding_plug_in_sees_sampled_values() -> Result<()> {
    let cluster = start(&[PRELOAD, ("wal_level", "logical")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("SELECT pg_create_logical_replication_slot('everything', 'test_decoding')")?;
    create_summarized_addresses(&mut session, "address")?;
    let inserts = "SELECT DISTINCT split_part(data, ':', 1) FROM pg_logical_slot_get_changes('everything', NULL, NULL)
        WHERE data LIKE '%INSERT%'";
    assert_eq!(session.column(inserts)?, ["table public.address"]);
    assert!(is_corrected(&mut session, "address")?);
    Ok(())
}
