//! The sample of a foreign table serves only the roles that reach its server as the sample did.

use pg_test::{Database, Result};

use super::*;

const TABLES: [&str; 2] = ["far", "sharded"];

/// The server shows the role none of the rows of `far`, the one partition of `sharded`. Returns the role's name too.
fn with_role() -> Result<(Database, Session, String)> {
    let mut database = Database::new()?;
    let role = format!("analyst_of_{}", database.name());
    create_loopback_server(&mut database)?;
    create_addresses(&mut database, "near")?;
    database.execute(&format!(
        "CREATE ROLE {role} LOGIN;
         CREATE USER MAPPING FOR {role} SERVER loopback OPTIONS (user '{role}', password_required 'false');
         ALTER USER MAPPING FOR postgres SERVER loopback OPTIONS (user 'postgres', password_required 'false');
         ALTER TABLE near ENABLE ROW LEVEL SECURITY;
         CREATE TABLE sharded (LIKE near) PARTITION BY RANGE (id);
         CREATE FOREIGN TABLE far PARTITION OF sharded DEFAULT SERVER loopback OPTIONS (table_name 'near');
         GRANT SELECT ON near, far, sharded TO {role}"
    ))?;
    database.execute("ANALYZE sharded")?;
    let session = database.connect_as(&role)?;
    Ok((database, session, role))
}

/// Whether the estimates tell a town's own county from another, for each of [`TABLES`].
fn uses_samples(session: &mut Session) -> Result<[bool; 2]> {
    let mut differs = |table| {
        let query = one_town(table);
        Ok::<_, anyhow::Error>(
            session.estimate(&query)? != session.estimate(&query.replace("county = 1", "county = 2"))?,
        )
    };
    Ok([differs(TABLES[0])?, differs(TABLES[1])?])
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_role_with_another_mapping_gets_only_the_statistics() -> Result<()> {
    let (mut owner, mut analyst, _) = with_role()?;
    assert_eq!(analyst.actual("TABLE sharded")?, 0.0);
    assert_eq!((uses_samples(&mut owner)?, uses_samples(&mut analyst)?), ([true; 2], [false; 2]));
    let reasoning = analyst.text(&format!("SELECT reasoning FROM rowcast.explain({})", literal(&one_town("far"))))?;
    assert!(reasoning.contains("user mapping"), "{reasoning}");

    // A view reaches the server by its owner's mapping.
    owner.execute("CREATE VIEW through_owner AS TABLE far; GRANT SELECT ON through_owner TO PUBLIC")?;
    assert!(is_corrected(&mut analyst, "through_owner")?);
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_sample_follows_the_mapping_that_took_it() -> Result<()> {
    let (mut owner, mut analyst, role) = with_role()?;
    owner.execute(&format!(
        "DROP USER MAPPING FOR postgres SERVER loopback;
         DROP USER MAPPING FOR {role} SERVER loopback;
         CREATE USER MAPPING FOR PUBLIC SERVER loopback OPTIONS (user 'postgres', password_required 'false')"
    ))?;
    owner.execute("ANALYZE sharded")?;
    assert_eq!(uses_samples(&mut analyst)?, [true; 2]);
    owner.execute(&format!("ALTER USER MAPPING FOR PUBLIC SERVER loopback OPTIONS (SET user '{role}')"))?;
    assert_eq!(uses_samples(&mut analyst)?, [false; 2]);

    // Without a password, this mapping lets only superusers in.
    owner.execute(
        "ALTER USER MAPPING FOR PUBLIC SERVER loopback OPTIONS (SET user 'postgres', DROP password_required)",
    )?;
    owner.execute("ANALYZE sharded")?;
    assert_eq!((uses_samples(&mut owner)?, uses_samples(&mut analyst)?), ([true; 2], [false; 2]));
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn the_sample_of_a_parent_of_many_partitions_is_hidden_if_one_is_foreign() -> Result<()> {
    let (mut owner, mut analyst, _) = with_role()?;
    // Past 32 partitions, each is estimated by the sample of their parent.
    for number in 1..=40 {
        owner.execute(&format!(
            "CREATE TABLE part_{number} PARTITION OF sharded FOR VALUES FROM (-{number}) TO (1 - {number})"
        ))?;
    }
    owner.execute("INSERT INTO sharded SELECT -1 - g % 40, 99, 9 FROM generate_series(1, 400) g")?;
    owner.execute("ANALYZE sharded")?;
    assert_eq!((uses_samples(&mut owner)?, uses_samples(&mut analyst)?), ([true; 2], [false; 2]));
    Ok(())
}
