//! Rows that were inserted, updated or deleted since the summary count, with or without an index, and with no worker.

use super::*;

/// Every loan has been returned, and each member has 20. Members have an index on their key, and loans have none.
fn library(kind: &str) -> String {
    format!(
        "SET rowcast.sample_rows = 5000;
         CREATE {kind} TABLE member (id int PRIMARY KEY, branch int, is_banned boolean);
         CREATE {kind} TABLE loan (id int, member int, shelf int, state text, fine int) WITH (fillfactor = 80);
         INSERT INTO member SELECT g, g % 10, false FROM generate_series(1, 3000) g;
         INSERT INTO loan SELECT g, 1 + g % 3000, g % 40, 'returned', 0 FROM generate_series(1, 60000) g;
         VACUUM ANALYZE member, loan;
        "
    )
}

/// New members join branch 10, and a third of them borrow. One shelf is fined in place, and another is cleared.
const CHANGES: &str = "
    INSERT INTO member SELECT g, 10, false FROM generate_series(3001, 3300) g;
    INSERT INTO loan SELECT g, CASE WHEN g % 4 = 0 THEN 3001 + g / 4 % 100 ELSE 1 + g % 3000 END, 40 + g % 2, 'open', 0
        FROM generate_series(60001, 66000) g;
    UPDATE loan SET fine = 5 WHERE shelf = 7;
    DELETE FROM loan WHERE shelf = 9 AND id % 400 > 9;
";

fn check_filters(session: &mut Session) -> Result<()> {
    let filters = [
        "state = 'open'",
        "state = 'open' AND shelf = 41",
        "fine > 0",
        "upper(state) = 'OPEN'",
        "shelf = 9 AND fine = 0",
    ];
    check(session, 1.6, "SELECT * FROM loan WHERE", &filters[..4])?;
    check(session, 2.0, "SELECT * FROM loan WHERE", &filters[4..])?;
    let unfined = session.estimate("SELECT * FROM loan WHERE shelf = 7 AND fine = 0")?;
    ensure!(unfined < 30.0, "{unfined} rows are expected to have their old values");
    Ok(())
}

fn check_joins(session: &mut Session) -> Result<()> {
    let joins = [
        "loan l JOIN member m ON m.id = l.member WHERE m.branch = 10",
        "loan l JOIN member m ON m.id = l.member WHERE m.branch = 10 AND l.state = 'open'",
        "loan l WHERE state = 'open' AND EXISTS (SELECT FROM member m WHERE m.id = l.member AND m.branch < 10)",
        "loan l WHERE state = 'open' AND NOT EXISTS (SELECT FROM member m WHERE m.id = l.member AND m.branch < 10)",
    ];
    check(session, 1.7, "SELECT * FROM", &joins)
}

#[test]
fn filters_and_joins_see_inserts_updates_and_deletes_in_any_kind_of_table() -> Result<()> {
    each(["", "UNLOGGED", "TEMPORARY"], |kind| {
        let mut database =
            database(&[&library(kind), "SELECT rowcast.analyze('member'), rowcast.analyze('loan');\n", CHANGES])?;
        check_filters(&mut database).and_then(|()| check_joins(&mut database)).context(kind.to_owned())
    })
}

#[test]
fn a_vacuum_does_not_hide_the_changes() -> Result<()> {
    each(["", "UNLOGGED"], |kind| {
        let mut database = database(&[&library(kind), CHANGES, "VACUUM member, loan;\n"])?;
        check_filters(&mut database).context(kind.to_owned())
    })
}

#[test]
fn a_transaction_sees_its_own_writes_and_others_do_once_it_commits() -> Result<()> {
    const OPEN: &str = "SELECT * FROM loan WHERE state = 'open'";
    let mut database = database(&[&library("")])?;
    let mut other = database.connect()?;
    for ending in ["ROLLBACK", "COMMIT"] {
        database.execute_script(&format!("BEGIN;\n{CHANGES}"))?;
        check_filters(&mut database)?;
        check_joins(&mut database)?;
        assert!(other.estimate(OPEN)? < 10.0);
        database.execute(ending)?;
        // Neither ending changes a page.
        let most = if ending == "COMMIT" { 1.3 } else { 10.0 };
        assert!(database.q_error(OPEN)? < most && other.q_error(OPEN)? < most, "after {ending}");
    }
    Ok(())
}

#[test]
fn rows_of_the_transaction_that_analysed_the_table_are_new_only_if_they_came_later() -> Result<()> {
    let script = library("TEMPORARY").replace("VACUUM ANALYZE", "ANALYZE");
    let mut database = database(&["BEGIN;\n", &script, "UPDATE loan SET fine = 5 WHERE shelf < 4;\n"])?;
    check(&mut database, 1.3, "SELECT * FROM loan WHERE", &["fine = 5"])?;
    let found = top(&mut database, "SELECT * FROM loan WHERE fine = 5")?;
    let new_rows = found.step("change")?["new_rows"].as_f64().unwrap_or(0.0);
    assert!(q_error(new_rows, 6000.0) < 1.3, "{}", found.reasoning);
    Ok(())
}

#[test]
fn the_sample_of_new_rows_is_kept_until_the_table_changes_much_more() -> Result<()> {
    const QUERY: &str = "SELECT * FROM loan WHERE state = 'open'";
    let mut database = database(&[&library(""), CHANGES])?;
    database.execute("SELECT count(*) FROM loan")?;
    let first = planning_buffers(&mut database, QUERY)?;
    database.execute("INSERT INTO loan VALUES (0, 1, 0, 'open', 0)")?;
    let again = planning_buffers(&mut database, QUERY)?;
    assert!(again < 40.0 && first > 100.0, "{first} and then {again} buffers");

    database.execute("INSERT INTO loan SELECT g, 1, 0, 'lost', 0 FROM generate_series(1, 3000) g")?;
    check(&mut database, 1.3, "SELECT * FROM loan WHERE", &["state = 'lost'"])?;
    // These fit on pages that were unvacuumed already.
    database.execute("UPDATE loan SET fine = 9 WHERE shelf = 11")?;
    check(&mut database, 1.5, "SELECT * FROM loan WHERE", &["fine = 9"])
}

#[test]
fn a_table_that_nobody_wrote_to_costs_no_page_but_its_map() -> Result<()> {
    let mut database = database(&[&library("")])?;
    let query = "SELECT * FROM loan WHERE shelf = 3 AND fine = 0";
    database.estimate(query)?;
    assert_eq!(planning_buffers(&mut database, query)?, 1.0);
    Ok(())
}

#[test]
fn outer_and_anti_joins_see_new_rows_on_their_preserved_side() -> Result<()> {
    let mut database = database(&[&library(""), "CREATE INDEX ON loan (member);\n", CHANGES])?;
    let joins = [
        "member m LEFT JOIN loan l ON l.member = m.id WHERE m.branch = 10",
        "member m LEFT JOIN loan l ON l.member = m.id WHERE m.branch = 10 AND l.id IS NULL",
        "member m WHERE branch = 10 AND NOT EXISTS (SELECT FROM loan WHERE member = m.id)",
        "member m WHERE EXISTS (SELECT FROM loan WHERE member = m.id AND state = 'open')",
    ];
    check(&mut database, 1.5, "SELECT * FROM", &joins)?;
    check_reasoning(
        &mut database,
        &format!("SELECT * FROM {}", joins[2]),
        "index",
        "new rows of member m, by index loan_member_idx",
    )
}

#[test]
fn a_join_sees_that_most_rows_of_an_unfiltered_table_are_gone() -> Result<()> {
    let mut database = database(&[&library(""), "DELETE FROM member WHERE id % 7 > 0;\n"])?;
    check(&mut database, 1.5, "SELECT * FROM loan l JOIN member m ON m.id = l.member", &["", "WHERE l.shelf < 20"])
}

#[test]
fn new_rows_of_partitions_count_however_many_there_are() -> Result<()> {
    each([4, 40], |partitions| {
        let mut database = database(&[
            &library(""),
            &format!(
                "ALTER TABLE loan RENAME TO old_loan;
                 CREATE TABLE loan (LIKE old_loan) PARTITION BY RANGE (id);
                 DO $$ BEGIN FOR n IN 0..{partitions} - 1 LOOP EXECUTE format('CREATE TABLE loan_%s PARTITION OF loan FOR VALUES FROM (%s) TO (%s)', n, n * 63000 / {partitions}, (n + 1) * 63000 / {partitions}); END LOOP; END $$;
                 INSERT INTO loan TABLE old_loan;
                 VACUUM ANALYZE loan;
                 CREATE TABLE loan_newest PARTITION OF loan FOR VALUES FROM (63000) TO (99000);
                 INSERT INTO member SELECT g, 10, false FROM generate_series(3001, 3300) g;
                 INSERT INTO loan SELECT g, 3001 + g % 100, 40, 'open', 0 FROM generate_series(60001, 66000) g;
                "
            ),
        ])?;
        let endings = ["loan WHERE state = 'open'", "loan l JOIN member m ON m.id = l.member WHERE m.branch = 10"];
        check(&mut database, 1.5, "SELECT * FROM", &endings).context(partitions)
    })
}

#[test]
fn the_reasoning_says_how_much_has_changed_and_what_was_read() -> Result<()> {
    let mut database = database(&[&library(""), CHANGES])?;
    let found = top(&mut database, "SELECT * FROM loan WHERE shelf IN (7, 9, 41)")?;
    let step = found.step("change")?;
    assert!(q_error(step["new_rows"].as_f64().unwrap_or(0.0), 7500.0) < 1.15 && step["by_worker"] == false, "{step}");
    for phrase in ["are newer than the sample", "that this connection has read", "were updated or deleted"] {
        assert!(found.reasoning.contains(phrase), "{}", found.reasoning);
    }
    Ok(())
}

#[test]
fn new_rows_are_hidden_from_whoever_the_sample_is() -> Result<()> {
    let mut database = database(&[&library(""), "CREATE INDEX ON loan (member);\n", CHANGES])?;
    let clerk = format!("{}_clerk", database.name());
    let queries = [
        "SELECT 1 FROM loan WHERE state = 'open'",
        "SELECT 1 FROM member m JOIN loan l ON l.member = m.id WHERE m.branch = 10 AND l.state = 'open'",
    ];
    // The connection has the new rows in its cache by then.
    check(&mut database, 1.7, "", &queries)?;
    database.execute(&format!("CREATE ROLE {clerk}; GRANT SELECT ON member, loan TO {clerk}"))?;
    let hidings = [
        format!(
            "ALTER TABLE loan ENABLE ROW LEVEL SECURITY; CREATE POLICY old ON loan USING (state <> 'open'); SET ROLE {clerk}"
        ),
        "SELECT rowcast.exclude('loan', 'state'); ANALYZE loan (id)".into(),
        "SELECT rowcast.exclude('loan')".into(),
    ];
    each(hidings, |hiding| {
        database.execute(&format!("BEGIN; {hiding}"))?;
        let estimates = queries.map(|query| database.estimate(query).unwrap_or(f64::NAN));
        database.execute("ROLLBACK")?;
        ensure!(estimates.iter().all(|&rows| rows < 20.0), "{estimates:?} after {hiding}");
        Ok(())
    })
}
