//! A role learns only for itself, and only of what it could count.

use super::*;

#[test]
fn one_role_neither_sees_nor_spoils_the_facts_of_another() -> Result<()> {
    let mut database = database(&[DESK])?;
    let mut reader = as_new_role(&mut database, "GRANT SELECT ON ticket TO {role}")?;
    run(&mut database, OPEN_TICKETS)?;
    assert_eq!(reader.estimate(OPEN_TICKETS)?, GUESSED_ROWS);
    let other = "SELECT * FROM ticket WHERE is_open(score)";
    run(&mut reader, other)?;
    assert!(is_taught(&mut reader, other)? && !is_taught(&mut database, other)?);
    reader.execute("SELECT rowcast.forget()")?;
    assert!(!is_taught(&mut reader, other)? && is_taught(&mut database, OPEN_TICKETS)?);
    for statement in ["SELECT rowcast.reset_feedback()", "SELECT rowcast.forget('ticket')", "TRUNCATE ticket"] {
        assert!(reader.error(statement)?.sqlstate == "42501" && is_taught(&mut database, OPEN_TICKETS)?, "{statement}");
    }
    Ok(())
}

#[test]
fn a_cached_plan_does_not_carry_facts_to_another_role() -> Result<()> {
    let mut database = database(&[DESK])?;
    run(&mut database, OPEN_TICKETS)?;
    database.execute(&format!("PREPARE open AS {OPEN_TICKETS}"))?;
    assert!(database.estimate("EXECUTE open")? < 400.0);
    database.execute("SET ROLE pg_read_all_data")?;
    assert_eq!(database.estimate("EXECUTE open")?, GUESSED_ROWS);
    Ok(())
}

#[test]
fn a_caller_of_a_security_definer_function_teaches_its_owner_nothing() -> Result<()> {
    let definer = "CREATE FUNCTION open_count() RETURNS bigint SECURITY DEFINER LANGUAGE plpgsql
                     AS $$ BEGIN RETURN (SELECT count(*) FROM ticket WHERE is_open(queue_id)); END $$;";
    let mut database = database(&[DESK, definer])?;
    let mut caller = as_new_role(&mut database, "GRANT SELECT ON ticket TO {role}")?;
    caller.execute("SELECT open_count()")?;
    assert!(!is_taught(&mut database, OPEN_TICKETS)? && !is_taught(&mut caller, OPEN_TICKETS)?);
    Ok(())
}

#[test]
fn a_column_privilege_is_enough_and_a_barrier_is_not() -> Result<()> {
    let views = "ALTER TABLE ticket DROP id, ADD id int;
                 CREATE VIEW visible WITH (security_barrier) AS SELECT id FROM ticket WHERE is_below(score, 9);";
    let mut database = database(&[DESK, views])?;
    let mut reader = as_new_role(
        &mut database,
        "GRANT SELECT (id, queue_id) ON ticket TO {role}; GRANT SELECT ON visible TO {role}",
    )?;
    let query = "SELECT id FROM ticket WHERE is_open(queue_id)";
    run(&mut reader, query)?;
    assert!(is_taught(&mut reader, query)?);
    check_teaches_nothing(&mut reader, "TABLE visible", "TABLE visible")
}

#[test]
fn under_row_security_each_tenant_has_facts_of_its_own() -> Result<()> {
    let secured = "ALTER TABLE ticket ENABLE ROW LEVEL SECURITY;
                   CREATE POLICY own ON ticket USING (score < current_setting('app.top')::int);";
    let mut database = database(&[DESK, secured])?;
    let mut tenant = as_new_role(&mut database, "GRANT SELECT ON ticket TO {role}")?;
    tenant.execute("SET app.top = 500")?;
    let untaught = tenant.estimate(OPEN_TICKETS)?;
    tenant.execute(&format!("SET app.top = 1000; PREPARE open AS {OPEN_TICKETS}; EXECUTE open"))?;
    assert!(tenant.q_error(OPEN_TICKETS)? < 1.2);
    tenant.execute("SET app.top = 500")?;
    assert_eq!(tenant.estimate(OPEN_TICKETS)?, untaught);
    assert_eq!(tenant.column("SELECT relation FROM rowcast.misestimates")?, ["<insufficient privilege>"]);

    // A plan that was made for one tenant and runs for another must not teach the first.
    tenant.execute("SET plan_cache_mode = force_generic_plan; SET app.top = 1000; EXECUTE open; SET app.top = 10")?;
    (0..4).try_for_each(|_| tenant.execute("EXECUTE open"))?;
    tenant.execute("SET app.top = 1000")?;
    assert!(tenant.q_error(OPEN_TICKETS)? < 1.2);

    database.execute("ALTER POLICY own ON ticket USING (is_below(score, 900))")?;
    check_teaches_nothing(&mut tenant, OPEN_TICKETS, OPEN_TICKETS)
}
