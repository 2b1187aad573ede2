//! Summaries that cannot be read.

use pg_test::{Database, Result};

use super::*;

const FLIP_LAST_BYTE: &str = "set_byte(part, length(part) - 1, get_byte(part, length(part) - 1) # 255)";

/// Applies `change` to each `part` whose `number` passes `condition`. The header is number 1.
fn check_is_ignored(change: &str, condition: &str, reason: &str) -> Result<()> {
    let mut database = Database::new()?;
    create_summarized_addresses(&mut database, "address")?;
    assert!(is_corrected(&mut database, "address")?);
    database.execute(&format!(
        "SELECT rowcast.import_summary('address', array_agg(CASE WHEN {condition} THEN {change} ELSE part END
                                                            ORDER BY number))
         FROM unnest(rowcast.export_summary('address')) WITH ORDINALITY AS parts (part, number)"
    ))?;

    let query = one_town("address");
    for _ in 0..3 {
        assert_eq!(database.estimate(&query)?, database.stock_estimate(&query)?);
        assert_eq!(database.actual(&query)?, 50.0);
        // Makes the connection read the summary again.
        database.execute("GRANT SELECT ON address TO PUBLIC")?;
    }
    let notices = database.take_notices();
    assert!(matches!(&notices[..], [only] if only.starts_with("WARNING") && only.contains(reason)), "{notices:?}");

    database.execute("ANALYZE address")?;
    assert!(is_corrected(&mut database, "address")?);
    assert_eq!(database.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn a_corrupted_header_is_ignored() -> Result<()> {
    check_is_ignored(FLIP_LAST_BYTE, "number = 1", "checksum")
}

#[test]
fn corrupted_columns_are_ignored() -> Result<()> {
    check_is_ignored(FLIP_LAST_BYTE, "number > 1", "checksum")
}

#[test]
fn a_truncated_summary_is_ignored() -> Result<()> {
    check_is_ignored("substr(part, 1, 7)", "true", "malformed")
}

#[test]
fn a_summary_of_a_newer_format_is_ignored() -> Result<()> {
    check_is_ignored("set_byte(part, 0, 200)", "true", "format 200")
}
