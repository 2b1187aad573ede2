//! Facts lose weight as their tables change, and go with what they are about.

use super::*;

fn width(session: &mut Session, query: &str) -> Result<f64> {
    let node = top(session, query)?.node;
    Ok(node["high_rows"].as_f64().context("no interval")? / node["low_rows"].as_f64().context("no interval")?.max(1.0))
}

#[test]
fn a_fact_gives_way_as_its_table_changes_unless_it_has_outlasted_such_changes() -> Result<()> {
    let mut database = database(&[DESK])?;
    let grow = |rows: u32| {
        format!("INSERT INTO ticket SELECT (SELECT max(id) FROM ticket) + id, queue_id FROM ticket WHERE id <= {rows}")
    };
    run(&mut database, OPEN_TICKETS)?;
    assert!(width(&mut database, OPEN_TICKETS)? < 2.5 && top(&mut database, OPEN_TICKETS)?.node["accurate"] == true);
    database.execute(&grow(600))?;
    check(&mut database, 1.1, OPEN_TICKETS, &[""])?;
    database.execute(&grow(9000))?;
    assert!(width(&mut database, OPEN_TICKETS)? > 4.0 && database.estimate(OPEN_TICKETS)? > 1000.0);
    for _ in 0..3 {
        run(&mut database, OPEN_TICKETS)?;
        database.execute(&grow(30000))?;
    }
    run(&mut database, OPEN_TICKETS)?;
    database.execute(&grow(30000))?;
    check(&mut database, 2.0, OPEN_TICKETS, &[""])
}

#[test]
fn a_count_of_no_rows_does_not_outlast_a_large_write_or_its_rollback() -> Result<()> {
    let scripts = [
        "UPDATE ticket SET queue_id = 8;\n{run};\n{run};\nUPDATE ticket SET queue_id = 7;\nANALYZE ticket;",
        "DELETE FROM ticket;\n{run};\nINSERT INTO ticket SELECT g, 7 FROM generate_series(1, 30000) g;",
        "BEGIN;\nDELETE FROM ticket;\n{run};\n{run};\nROLLBACK;",
    ];
    each(scripts, |script| {
        let mut database = database(&[DESK])?;
        database.execute_script(&script.replace("{run}", OPEN_TICKETS))?;
        let (estimate, stock) = (database.estimate(OPEN_TICKETS)?, database.stock_estimate(OPEN_TICKETS)?);
        ensure!(estimate > stock / 3.0, "{estimate} against {stock} after {script}");
        Ok(())
    })
}

#[test]
fn updates_that_leave_the_size_alone_weaken_it_and_one_run_replaces_it() -> Result<()> {
    let mut database =
        database(&[DESK, "ALTER TABLE ticket SET (fillfactor = 40);", "VACUUM (FULL, ANALYZE) ticket;"])?;
    (0..3).try_for_each(|_| run(&mut database, OPEN_TICKETS))?;
    database.execute("UPDATE ticket SET queue_id = CASE WHEN id <= 20 THEN 7 ELSE 8 END")?;
    assert!(width(&mut database, OPEN_TICKETS)? > 10.0);
    run(&mut database, OPEN_TICKETS)?;
    check(&mut database, 1.3, OPEN_TICKETS, &[""])
}

#[test]
fn an_index_that_sees_todays_rows_overrules_an_older_count() -> Result<()> {
    let mut database = database(&[DESK, "CREATE INDEX ON ticket (score);"])?;
    let low = "SELECT * FROM ticket WHERE score < 500";
    run(&mut database, &format!("SELECT * FROM ({low}) t JOIN watched() w ON scrambled(w) = t.queue_id + 99"))?;
    database.execute("DELETE FROM ticket WHERE score BETWEEN 40 AND 499")?;
    database.execute("VACUUM ticket")?;
    assert!(database.q_error(low)? < 1.3);
    Ok(())
}

#[test]
fn facts_go_with_what_they_are_about() -> Result<()> {
    let refill = "INSERT INTO ticket SELECT g, g % 100, 0 FROM generate_series(1, 30000) g; ANALYZE ticket";
    let endings = [
        "SELECT rowcast.forget('ticket')".to_owned(),
        "SELECT rowcast.forget()".to_owned(),
        "SELECT rowcast.reset_feedback()".to_owned(),
        "CREATE OR REPLACE FUNCTION is_open(queue int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN true; END $$".to_owned(),
        format!("TRUNCATE ticket; {refill}"),
        format!("DROP TABLE ticket; CREATE TABLE ticket (id int, queue_id int, score int); {refill}"),
    ];
    each(endings, |ending| {
        let mut database = database(&[DESK])?;
        run(&mut database, OPEN_TICKETS)?;
        ensure!(fact_count(&mut database)? > 0.0 && is_taught(&mut database, OPEN_TICKETS)?);
        database.execute("SET rowcast.enable_feedback = off")?;
        database.execute(&ending)?;
        let listed = database.number("SELECT count(*) FROM rowcast.misestimates")?;
        database.execute("SET rowcast.enable_feedback = on")?;
        ensure!(fact_count(&mut database)? == 0.0 && listed == 0.0, "facts are left after {ending}");
        ensure!(!is_taught(&mut database, OPEN_TICKETS)?, "still known after {ending}");
        Ok(())
    })
}

#[test]
fn forgetting_one_table_leaves_the_facts_of_others() -> Result<()> {
    let mut database = database(&[DESK])?;
    run(&mut database, OPEN_TICKETS)?;
    database.execute("SELECT rowcast.forget('queue'); DROP TABLE queue; DROP FUNCTION is_below")?;
    Database::new()?.execute("SELECT rowcast.reset_feedback()")?;
    assert!(is_taught(&mut database, OPEN_TICKETS)?);
    Ok(())
}

#[test]
fn a_settings_value_counts_as_a_constant() -> Result<()> {
    let mut database = database(&[DESK])?;
    let query = "SELECT * FROM ticket WHERE score < current_setting('app.top')::int AND is_open(queue_id)";
    for top in [1000, 1000, 1000, 1000] {
        database.execute(&format!("SET app.top = {top}"))?;
        run(&mut database, query)?;
    }
    database.execute("SET app.top = 200")?;
    check(&mut database, 1.5, query, &[""])?;

    let passed_on = "SELECT * FROM ticket WHERE is_below(score, current_setting('app.top')::int)";
    for top in [900, 20] {
        database.execute(&format!("SET app.top = {top}"))?;
        run(&mut database, passed_on)?;
    }
    each([900, 20], |top| {
        database.execute(&format!("SET app.top = {top}"))?;
        check(&mut database, 1.2, passed_on, &[""])
    })
}
