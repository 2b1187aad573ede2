//! Joins on expressions, ranges and arrays, and functions that return a row for each element.

use pg_test::{Database, Result, q_error};

use super::{as_new_role, check, check_plan_gains, check_reasoning, database, each, top};

const BOARD: &str = "
    CREATE TABLE member AS SELECT g AS id, 'User' || g || '@Example.org' AS email, date '2024-01-01' + g % 600 AS joined, \
        g % 12 AS desk, ARRAY(SELECT abs(hashint4(7 * g + n)) % 500 FROM generate_series(1, g % 4) n) AS skills, \
        jsonb_build_object('job', g % 900) || CASE WHEN g % 5 = 0 THEN '{\"star\": 1}'::jsonb ELSE '{}' END AS profile, \
        repeat('word ', g % 7) AS motto FROM generate_series(1, 40000) g;
    CREATE TABLE subscriber AS SELECT 'user' || 20 * g || '@example.org' AS email, g AS number FROM generate_series(1, 4000) g;
    CREATE TABLE job AS SELECT g AS id, ARRAY[g % 500, 13 * g % 500] AS needs FROM generate_series(1, 150) g;
    CREATE TABLE term AS SELECT desk, first, first + 20 AS next, daterange(first, first + 20) AS days \
        FROM generate_series(0, 11) desk, (SELECT date '2024-01-01' + 20 * n AS first FROM generate_series(0, 29) n) starts;
    ANALYZE member, subscriber, job, term;";

fn board() -> Result<Database> {
    database(&[BOARD])
}

#[test]
fn both_sides_of_a_join_are_computed_on_their_samples() -> Result<()> {
    let mut database = board()?;
    let endings = [
        "JOIN subscriber s ON lower(m.email) = s.email",
        "JOIN job j ON m.profile ->> 'job' = j.id::text",
        "JOIN job j ON m.skills && j.needs WHERE m.id < 4000",
        "JOIN job j ON j.id = ANY (m.skills) WHERE m.id < 4000",
        "JOIN term t ON m.joined >= t.first AND m.joined < t.next WHERE t.desk = 3",
        "JOIN term t ON t.desk = m.desk AND m.joined >= t.first AND m.joined < t.next",
        "JOIN term t ON t.days @> m.joined WHERE t.desk = 3",
        "JOIN generate_series(timestamp '2024-03-01', '2024-03-10', '1 day') day ON m.joined >= day AND m.joined < day + '1 day'",
        "WHERE EXISTS (SELECT FROM subscriber s WHERE lower(m.email) = s.email)",
        "WHERE NOT EXISTS (SELECT FROM subscriber s WHERE lower(m.email) = s.email)",
        "LEFT JOIN subscriber s ON lower(m.email) = s.email WHERE s.number IS NULL",
        "FULL JOIN job j ON 50 * j.id = m.id WHERE j.needs IS NULL",
    ];
    check(&mut database, 1.6, "SELECT * FROM member m", &endings)?;
    check_reasoning(
        &mut database,
        &format!("SELECT * FROM member m {}", endings[0]),
        "sample",
        "rows of subscriber s finds",
    )
}

#[test]
fn an_anti_join_looks_up_keys_from_two_tables_and_goes_by_those_of_a_subquery() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE road AS SELECT abs(hashint4(g)) % 9000 AS a, abs(hashint4(-g)) % 9000 AS b FROM generate_series(1, 36000) g;
        CREATE TABLE town AS SELECT g AS id FROM generate_series(0, 19999) g;
        ANALYZE road, town;"])?;
    let detours = "SELECT * FROM road x JOIN road y ON y.a = x.b WHERE NOT EXISTS (SELECT FROM road z WHERE z.a = x.a AND z.b = y.b)";
    check(&mut database, 1.3, detours, &[""])?;
    check_reasoning(&mut database, detours, "statistics", "By the statistics of the keys")?;
    database.execute("CREATE INDEX ON road (a, b)")?;
    check(&mut database, 1.3, detours, &[""])?;
    check_reasoning(&mut database, detours, "sample", "were looked up in road z")?;

    let counted = "JOIN (SELECT a, count(*) AS roads FROM road GROUP BY a) r ON r.a = town.id WHERE roads IS NULL";
    check(&mut database, 1.3, "SELECT * FROM town", &[&format!("LEFT {counted}"), &format!("FULL {counted}")])
}

#[test]
fn look_ups_that_mostly_find_nothing_are_preferred_to_a_whole_scan() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE oven AS SELECT 'oven ' || g AS code FROM generate_series(1, 400) g;
        CREATE TABLE reading AS SELECT jsonb_build_object('unit', 'belt ' || abs(hashint4(g)) % 900) AS doc FROM generate_series(1, 60000) g;
        CREATE INDEX ON reading ((doc ->> 'unit'));
        ANALYZE oven, reading;"])?;
    check_plan_gains(&mut database, "SELECT * FROM reading JOIN oven ON doc ->> 'unit' = code", "Index Cond: ((doc")
}

#[test]
fn a_function_is_run_on_sampled_rows_to_count_its_elements() -> Result<()> {
    let mut database = board()?;
    let in_from = [
        "unnest(m.skills || 7) skill",
        "unnest(m.skills) skill WHERE skill < 50",
        "jsonb_each(m.profile)",
        "jsonb_each_text(m.profile) field WHERE field.key = 'star'",
        "string_to_table(m.motto, ' ')",
        "regexp_split_to_table(m.motto, '\\s+') WHERE m.desk = 3",
        "generate_series(1, m.desk)",
    ];
    check(&mut database, 1.5, "SELECT * FROM member m,", &in_from)?;
    let selected = [
        "id, unnest(skills || 7) FROM member",
        "DISTINCT unnest(skills) FROM member",
        "skill FROM member, unnest(skills) skill GROUP BY 1",
        "skill FROM (SELECT unnest(skills) AS skill FROM member) skills GROUP BY 1",
    ];
    check(&mut database, 1.5, "SELECT", &selected)?;
    let reasoning = database.text(
        "SELECT reasoning FROM rowcast.explain('SELECT * FROM member, unnest(skills)') WHERE relation = 'unnest'",
    )?;
    assert!(reasoning.contains("sampled rows of member, the function returns 1."), "{reasoning}");
    // Most calls return no row that passes, yet all of them together surely do.
    let rare = top(&mut database, "SELECT * FROM member m, unnest(m.skills) skill WHERE skill < 5")?;
    assert!(!rare.reasoning.contains("likely 0 to") && rare.reasoning.contains("likely"), "{}", rare.reasoning);
    let series = top(&mut database, "SELECT * FROM member m JOIN generate_series(0, 6, 3) low ON m.desk < low")?;
    assert!(!series.reasoning.contains("not accurate"), "{}", series.reasoning);
    Ok(())
}

#[test]
fn what_fails_or_is_hidden_keeps_the_estimate_of_postgres() -> Result<()> {
    let mut database = board()?;
    database.execute(
        "CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE ''ran''; END'",
    )?;
    let is_stock = |session: &mut pg_test::Session, query: &str| {
        let (ours, stock) = (session.estimate(query)?, session.stock_estimate(query)?);
        anyhow::ensure!(ours == stock, "{query}: {ours}, stock {stock}");
        Ok(())
    };
    let failing = [
        "SELECT * FROM member m JOIN subscriber s ON folded(m.email) = s.email",
        "SELECT * FROM member m JOIN job j ON 1 / (m.desk - 3) = j.id",
        "SELECT * FROM member m, jsonb_array_elements(m.profile)",
        "SELECT * FROM member m, string_to_table(m.motto, NULL)",
        "SELECT * FROM member m, regexp_split_to_table(m.motto, '(a*)\\1')",
    ];
    each(failing, |query| is_stock(&mut database, query))?;

    let policy = "GRANT SELECT ON member, subscriber TO {role}; ALTER TABLE member ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON member USING (desk NOT IN (0, 4, 8))";
    let mut reader = as_new_role(&mut database, policy)?;
    // All 2,000 members with a subscription are hidden.
    assert!(reader.estimate("SELECT * FROM member m JOIN subscriber s ON lower(m.email) = s.email")? < 100.0);
    Ok(())
}

#[test]
fn tables_of_one_size_and_long_arrays_mislead_no_join() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE debit AS SELECT g AS id, g % 90 AS amount, array_fill(0, ARRAY[60]) || g % 50 AS marks FROM generate_series(1, 8000) g;
        CREATE TABLE credit AS SELECT id, id::text AS reference, -amount AS amount, marks FROM debit;
        ANALYZE debit, credit;"])?;
    assert!(
        q_error(database.estimate("SELECT * FROM debit d JOIN credit c ON d.id = c.reference::int")?, 8000.0) < 1.3
    );
    assert!(q_error(database.estimate("SELECT * FROM debit d JOIN credit c ON d.marks && c.marks")?, 64e6) < 1.1);
    let unbalanced =
        "SELECT * FROM debit d WHERE NOT EXISTS (SELECT FROM credit c WHERE c.id = d.id AND c.amount = -d.amount)";
    assert!(database.estimate(unbalanced)? < 2000.0);
    Ok(())
}
