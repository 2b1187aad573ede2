//! What earlier releases stored. `fixtures/README.md` tells how to add one.

use std::{env, fs};

use anyhow::{Context, ensure};
use pg_test::{Database, Result, Session};

use super::*;

/// Between them, these read every part. Each has its method and the most that its estimate may be off by.
const PROBES: [(&str, &str, f64); 4] = [
    ("town < 20 AND county < 2", "sample", 1.3),
    ("sent_on IS NULL AND town % 5 = 0", "sample", 1.3),
    ("weight BETWEEN 100 AND 130 AND price BETWEEN 140 AND 170 AND town < 40", "model", 10.0),
    ("street LIKE '%th c4c%'", "model", 10.0),
];

fn database_with_table() -> Result<Database> {
    let mut database = Database::new()?;
    database.execute(include_str!("../../../fixtures/table.sql"))?;
    analyze_without_rowcast(&mut database, "parcel")?;
    Ok(database)
}

fn build_parts() -> Result<Vec<Vec<u8>>> {
    let mut database = database_with_table()?;
    database.execute("SET rowcast.sample_rows = 1000; SELECT rowcast.analyze('parcel')")?;
    database
        .prepare_summary_for("parcel", &PROBES.map(|(filter, ..)| format!("SELECT * FROM parcel WHERE {filter}")))?;
    Ok(database.client().query_one("SELECT rowcast.export_summary('parcel')", &[])?.get(0))
}

fn join_parts(parts: &[Vec<u8>]) -> Vec<u8> {
    parts.iter().flat_map(|part| [&(part.len() as u32).to_le_bytes()[..], part].concat()).collect()
}

fn split_parts(mut file: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some((length, rest)) = file.split_first_chunk() {
        let part;
        (part, file) = rest.split_at(u32::from_le_bytes(*length) as usize);
        parts.push(part);
    }
    parts
}

#[test]
fn every_format_so_far_is_read() -> Result<()> {
    let path = |format: u32| format!("fixtures/summary-format-{format}.bin");
    let parts = build_parts()?;
    let newest = u32::from_le_bytes(*parts[0].first_chunk().context("the header has no version")?);
    if env::var_os("ROWCAST_WRITE_FIXTURE").is_some() {
        fs::write(path(newest), join_parts(&parts))?;
    }

    for format in 1..=newest {
        let file = fs::read(path(format)).with_context(|| format!("no {}; see fixtures/README.md", path(format)))?;
        let mut database = database_with_table()?;
        database.client().execute("SELECT rowcast.import_summary('parcel', $1)", &[&split_parts(&file)])?;
        assert_eq!(
            summary_field(&mut database, "parcel", "(state, sample_rows, columns, models)")?,
            "(usable,1000,6,2)"
        );
        check_probes(&mut database).with_context(|| format!("format {format}"))?;
    }
    Ok(())
}

fn check_probes(session: &mut Session) -> Result<()> {
    for (filter, expected_method, most_error) in PROBES {
        let query = format!("SELECT * FROM parcel WHERE {filter}");
        let (method, error) = (method(session, &query)?, session.q_error(&query)?);
        assert_eq!(session.take_notices(), [""; 0]);
        ensure!(method == expected_method && error <= most_error, "{filter}: {method}, {error}");
    }
    Ok(())
}

/// The script of version 0.1.0 and the fixture are those that were released, so this is such a database as it made.
#[test]
fn a_database_of_the_first_release_works_before_and_after_its_update() -> Result<()> {
    let mut database = database_with_table()?;
    database.execute("DROP EXTENSION rowcast; CREATE EXTENSION rowcast VERSION '0.1.0'")?;
    let summary = fs::read("fixtures/summary-format-1.bin")?;
    database.client().execute("SELECT rowcast.import_summary('parcel', $1)", &[&split_parts(&summary)])?;
    create_addresses(&mut database, "secret")?;
    database.execute(
        "SECURITY LABEL FOR rowcast ON TABLE secret IS 'exclude';
         CREATE VIEW watched AS SELECT * FROM rowcast.explain('SELECT * FROM parcel WHERE town < 20 AND county < 2');
         CREATE FUNCTION near(int, int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql
           AS $$ BEGIN RETURN abs($1 - $2) <= 1; END $$;
         CREATE OPERATOR <~> (FUNCTION = near, LEFTARG = int, RIGHTARG = int, RESTRICT = rowcast.restrictsel)",
    )?;
    for step in ["SELECT", "ALTER EXTENSION rowcast UPDATE"] {
        database.execute(step)?;
        let mut session = database.connect()?;
        check_probes(&mut session).context(step)?;
        session.execute("ANALYZE secret")?;
        assert!(!has_summary(&mut session, "secret")?, "{step}");
        assert_eq!(session.text("SELECT (relation, method, accurate) FROM watched")?, "(parcel,sample,t)", "{step}");
        assert!(session.q_error("SELECT * FROM secret WHERE town <~> 40")? < 1.1, "{step}");
    }
    Ok(())
}

/// Those formats do not say through which user mapping the rows came.
#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn an_old_summary_of_a_foreign_table_serves_only_superusers() -> Result<()> {
    let mut database = database_with_table()?;
    create_loopback_server(&mut database)?;
    let role = format!("reader_of_{}", database.name());
    database.execute(&format!("CREATE SCHEMA far; CREATE ROLE {role} LOGIN; GRANT pg_read_all_data TO {role}"))?;
    database.execute("IMPORT FOREIGN SCHEMA public FROM SERVER loopback INTO far")?;
    analyze_without_rowcast(&mut database, "far.parcel")?;
    let mut reader = database.connect_as(&role)?;
    for format in 1..=2 {
        let file = fs::read(format!("fixtures/summary-format-{format}.bin"))?;
        for (table, readers_method) in [("parcel", "sample"), ("far.parcel", "statistics")] {
            database
                .client()
                .execute(&format!("SELECT rowcast.import_summary('{table}', $1)"), &[&split_parts(&file)])?;
            let query = format!("SELECT * FROM {table} WHERE {}", PROBES[0].0);
            assert_eq!([method(&mut database, &query)?, method(&mut reader, &query)?], ["sample", readers_method]);
        }
    }
    Ok(())
}
