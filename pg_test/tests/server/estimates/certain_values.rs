//! A policy is judged only on values that its subqueries are certain to have, and a barrier holds at any depth.

use super::*;

/// Each organisation has 23 payments of an amount that no other has, which `pg_statistic` does not know: 1,001,000 for the first.
const PAYMENTS: &str = "
    CREATE TABLE payment AS SELECT g % 4 AS org, g AS amount FROM generate_series(1, 8000) g;
    ANALYZE payment;
    INSERT INTO payment SELECT org, 1000000 + 1000 * org FROM generate_series(0, 3) org, generate_series(1, 23);
    CREATE TABLE org (id int PRIMARY KEY, members text, token text);
    INSERT INTO org SELECT g, ',user' || g || CASE g WHEN 2 THEN repeat(',others', 200) ELSE '' END || ',', repeat(md5(g::text), 40)
        FROM generate_series(0, 3) g;
    ALTER TABLE payment ENABLE ROW LEVEL SECURITY;
    ANALYZE org;
    VACUUM;
    SELECT rowcast.analyze('payment');
";

fn under_policy(test: &str) -> Result<(Database, Session)> {
    let mut database = database(&[PAYMENTS, &format!("CREATE POLICY own ON payment USING ({test})")])?;
    let session = as_new_role(&mut database, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}")?;
    Ok((database, session))
}

/// The organisations whose own amount has another estimate than one that no payment has.
fn told_of(session: &mut Session) -> Result<Vec<u32>> {
    let mut told = Vec::new();
    for org in 0..4 {
        let mut estimate = |amount: u32| session.estimate(&format!("SELECT * FROM payment WHERE amount = {amount}"));
        if estimate(1_000_000 + 1000 * org)? != estimate(1_000_001 + 1000 * org)? {
            told.push(org);
        }
    }
    Ok(told)
}

#[test]
fn a_value_too_wide_for_a_sample_is_read_from_the_table() -> Result<()> {
    let tests = ["members LIKE '%,user1,%'", "token = repeat(md5('1'), 40)"];
    each(tests, |test| {
        let (_database, mut clerk) = under_policy(&format!("org IN (SELECT id FROM org WHERE {test})"))?;
        let told = told_of(&mut clerk)?;
        ensure!(told == [1], "{test}: {told:?}");
        Ok(())
    })
}

#[test]
fn a_large_table_of_members_is_read_through_an_index_in_any_deterministic_collation() -> Result<()> {
    let (mut database, mut member) = under_policy("true")?;
    database.execute(&format!(
"CREATE TABLE member AS SELECT 'user' || g AS login, 3 AS org FROM generate_series(1, 20000) g UNION ALL SELECT '{}', 2;
         GRANT SELECT ON member TO PUBLIC;
         ALTER POLICY own ON payment USING (org IN (SELECT org FROM member WHERE login = current_user))", member.text("SELECT current_user")?))?;
    assert_eq!(told_of(&mut member)?, [0; 0]);
    database.execute("CREATE INDEX ON member (login)")?;
    assert_eq!(told_of(&mut member)?, [2]);
    Ok(())
}

#[test]
fn keeping_the_first_of_two_contradicting_filters_opens_no_policy() -> Result<()> {
    let policies = [
        "org = (SELECT id FROM org WHERE id = current_setting('app.org')::int AND id > 0)",
        "org = current_setting('app.org')::int AND org > 0",
    ];
    each(policies, |policy| {
        let (_database, mut guest) = under_policy(policy)?;
        guest.execute("SET rowcast.contradiction = keep_first; SET app.org = 0")?;
        let of_none = told_of(&mut guest)?;
        guest.execute("SET app.org = 3")?;
        let of_own = told_of(&mut guest)?;
        ensure!(of_none.is_empty() && of_own == [3], "{policy}: {of_none:?}, {of_own:?}");
        Ok(())
    })
}

#[test]
fn a_subquery_without_a_table_may_still_have_no_row() -> Result<()> {
    each(
        ["SELECT 1 ORDER BY generate_series(1, 0)", "SELECT 1 WHERE current_setting('port') = ''", "SELECT 1 OFFSET 1"],
        |value| {
            let (_database, mut guest) = under_policy(&format!("org = ({value})"))?;
            ensure!(told_of(&mut guest)?.is_empty(), "{value}");
            Ok(())
        },
    )
}

#[test]
fn a_membership_that_only_an_old_snapshot_shows_counts_for_nothing() -> Result<()> {
    let (mut database, mut former) = under_policy("true")?;
    database.execute(
        "CREATE TABLE membership AS SELECT 'me' AS who, 1 AS org;
         GRANT SELECT ON membership TO PUBLIC;
         ALTER POLICY own ON payment USING (org = (SELECT org FROM membership WHERE who = 'me'))",
    )?;
    former.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")?;
    database.execute("UPDATE membership SET org = 2")?;
    assert_eq!(former.number("SELECT min(org) FROM payment WHERE amount >= 1")?, 1.0);
    assert_eq!(told_of(&mut former)?, [2]);
    former.execute("COMMIT")?;
    assert_eq!(told_of(&mut former)?, [2]);
    Ok(())
}

/// An update in place leaves the table's size as it was, and its count reaches the statistics only later.
#[test]
fn a_membership_that_has_just_been_revoked_counts_for_nothing() -> Result<()> {
    let (mut database, mut former) = under_policy("org IN (SELECT id FROM org WHERE members = ',user1,')")?;
    assert_eq!(told_of(&mut former)?, [1]);
    database.execute("SET track_counts = off; UPDATE org SET members = '' WHERE id = 1")?;
    assert_eq!(told_of(&mut former)?, [0; 0]);
    Ok(())
}

#[test]
fn a_barrier_hides_rows_however_deep_they_lie_in_it() -> Result<()> {
    let mut database = database(&[PAYMENTS])?;
    let mut guest = as_new_role(&mut database, "")?;
    let wrappers = [
        "SELECT * FROM ({}) inner_level ORDER BY amount",
        "SELECT DISTINCT ON (org, amount) * FROM ({}) inner_level",
        "({}) UNION ALL SELECT 9, 9",
        "({}) UNION SELECT 9, 9",
    ];
    for (wrapper, depth) in wrappers.into_iter().flat_map(|wrapper| [1, 2, 3, 30].map(|depth| (wrapper, depth))) {
        let rows = (0..depth).fold("TABLE payment".to_owned(), |inner, _| wrapper.replace("{}", &inner));
        database.execute(&format!(
            "CREATE OR REPLACE VIEW shown WITH (security_barrier) AS SELECT * FROM ({rows}) all_rows WHERE org % 4 = 1;
             GRANT SELECT ON shown TO PUBLIC"
        ))?;
        let [present, absent] =
            [1_002_000, 1_002_001].map(|amount| format!("SELECT * FROM shown WHERE amount = {amount}"));
        let told = all_that_is_told(&mut guest, &present)?.replace("1002000", "1002001");
        assert_eq!(told, all_that_is_told(&mut guest, &absent)?, "{depth} times {wrapper}");
    }
    Ok(())
}

#[test]
fn nothing_is_learned_from_a_subquery_that_runs_for_hidden_rows() -> Result<()> {
    let (mut database, _) = under_policy("true")?;
    database.enable_feedback()?;
    database.execute(
        "CREATE FUNCTION is_below(int, int) RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 < $2; END';
         INSERT INTO org SELECT generate_series(4, 29);
         ALTER POLICY own ON payment USING ((SELECT count(*) FROM org WHERE is_below(id, payment.amount)) = 0)",
    )?;
    let mut guest = as_new_role(&mut database, "GRANT SELECT ON payment, org TO {role}")?;
    let query = "SELECT * FROM payment WHERE amount < 200";
    let before = guest.plan(query)?;
    (0..3).try_for_each(|_| guest.execute(query))?;
    assert_eq!(guest.plan(query)?, before);
    Ok(())
}
