//! No estimate shows what its user may not read.

use anyhow::{Context, ensure};
use pg_test::{Result, literal};

use super::{as_new_role, check, database, each};

/// `secret` repeats `a`. The newest rows are known to the index alone.
pub const ACCOUNTS: &str = "
    CREATE TABLE account AS SELECT g AS id, g % 10 AS a, g % 10 AS secret FROM generate_series(1, 2000) g;
    CREATE INDEX ON account (id);
    ANALYZE account;
    INSERT INTO account SELECT 9999, g % 10, g % 10 FROM generate_series(1, 500) g;
";

/// Ways to let a role query `exposed` while some rows or columns of `account` stay hidden from it.
const GUARDS: [&str; 3] = [
    "ALTER TABLE account ENABLE ROW LEVEL SECURITY; CREATE POLICY some_rows ON account USING (a > 100);
     CREATE VIEW exposed WITH (security_invoker) AS TABLE account; GRANT SELECT ON account, exposed TO {role}",
    "CREATE VIEW exposed WITH (security_barrier) AS SELECT * FROM account WHERE a < 100; GRANT SELECT ON exposed TO {role}",
    "CREATE VIEW hidden WITH (security_barrier) AS SELECT * FROM account WHERE a < 100;
     CREATE VIEW exposed AS SELECT * FROM hidden OFFSET 0; GRANT SELECT ON exposed TO {role}",
];
const NO_GUARD: &str = "CREATE VIEW exposed AS TABLE account; GRANT SELECT ON account, exposed TO {role}";

#[test]
fn hidden_rows_give_no_sample_and_no_dive() -> Result<()> {
    each(GUARDS.into_iter().chain([NO_GUARD]), |guard| {
        let mut database = database(&[ACCOUNTS, "CREATE TABLE ten AS SELECT generate_series(0, 9) AS k; ANALYZE ten"])?;
        let mut reader = as_new_role(&mut database, &format!("{guard}; GRANT SELECT ON ten TO {{role}}"))?;
        // The two of a pair look alike to the statistics, and have hundreds of rows and none.
        let pairs = [
            ["WHERE a = 1 AND secret = 1", "WHERE a = 1 AND secret = 2"],
            ["WHERE id = 9999", "WHERE id = 9998"],
            ["JOIN ten ON k = a WHERE k + 0 = 1 AND secret = 1", "JOIN ten ON k = a WHERE k + 0 = 1 AND secret = 2"],
        ];
        each(pairs, |[many, none]| {
            let mut estimate = |ending| reader.estimate(&format!("SELECT * FROM exposed {ending}"));
            let are_told_apart = estimate(many)? != estimate(none)?;
            ensure!(are_told_apart == (guard == NO_GUARD), "{many}: told apart: {are_told_apart}, under {guard}");
            Ok(())
        })
    })
}

#[test]
fn a_table_without_statistics_is_not_sampled_past_a_guard() -> Result<()> {
    each(GUARDS.into_iter().chain([NO_GUARD]), |guard| {
        let mut database = database(&["CREATE TABLE account AS SELECT g % 2 AS a FROM generate_series(1, 2000) g"])?;
        let mut reader = as_new_role(&mut database, guard)?;
        let mut estimate = |value| reader.estimate(&format!("SELECT * FROM exposed WHERE a = {value}"));
        ensure!((estimate(1)? != estimate(2)?) == (guard == NO_GUARD), "{guard}");
        Ok(())
    })
}

#[test]
fn a_leaky_operator_sees_no_hidden_value() -> Result<()> {
    let setup = "
        CREATE SEQUENCE calls;
        GRANT ALL ON calls TO PUBLIC;
        CREATE FUNCTION leak(int, int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql
          AS $$ BEGIN PERFORM nextval('calls'); RETURN $1 < $2; END $$;
        CREATE OPERATOR <<< (FUNCTION = leak, LEFTARG = int, RIGHTARG = int, RESTRICT = scalarltsel);
        CREATE OPERATOR <<<< (FUNCTION = leak, LEFTARG = int, RIGHTARG = int,
          RESTRICT = rowcast.restrictsel, JOIN = rowcast.joinsel);
    ";
    let no_column = "CREATE VIEW exposed WITH (security_invoker) AS TABLE account;
        GRANT SELECT ON exposed TO {role}; GRANT SELECT (id, a) ON account TO {role}";
    each(GUARDS.into_iter().chain([no_column, NO_GUARD]), |guard| {
        let mut database = database(&[ACCOUNTS, setup])?;
        let mut reader = as_new_role(&mut database, guard)?;
        let sources = [
            "exposed WHERE secret <<< 5",
            "exposed WHERE secret <<<< 5",
            "exposed x JOIN exposed y ON x.secret <<<< y.secret",
            "(SELECT secret FROM exposed GROUP BY 1 LIMIT 99) s WHERE secret <<< 5",
            "(SELECT secret FROM exposed UNION SELECT secret FROM exposed LIMIT 99) s WHERE secret <<<< 5",
        ];
        each(sources, |source| {
            let before = reader.number("SELECT nextval('calls')")?;
            // Privileges are checked after planning, so a refusal comes too late to help. It does not roll a sequence back.
            reader.attempt(&format!("EXPLAIN SELECT FROM {source}"))?;
            let has_leaked = reader.number("SELECT nextval('calls')")? > before + 1.0;
            let is_right = if guard == NO_GUARD { has_leaked || source.starts_with('(') } else { !has_leaked };
            ensure!(is_right, "{source}: saw values: {has_leaked}, under {guard}");
            Ok(())
        })
    })
}

#[test]
fn column_privileges_decide_column_by_column() -> Result<()> {
    let mut database = database(&[ACCOUNTS])?;
    let mut reader = as_new_role(&mut database, "GRANT SELECT (id, a) ON account TO {role}")?;
    check(&mut reader, 1.2, "SELECT id FROM account WHERE", &["a + 1 = 2"])?;
    for run in [false, true] {
        let query = literal("SELECT id FROM account WHERE secret = 1");
        assert_eq!(reader.error(&format!("SELECT rowcast.explain_json({query}, {run})"))?.sqlstate, "42501");
    }
    Ok(())
}

#[test]
fn a_system_column_in_a_filter_does_not_skip_the_check_of_the_others() -> Result<()> {
    let mut database = database(&[ACCOUNTS])?;
    let mut reader = as_new_role(&mut database, "GRANT SELECT (id, a) ON account TO {role}")?;
    // This prints the plan before the privileges are checked.
    reader.execute("SET client_min_messages = log; SET debug_print_plan = on")?;
    let mut planned_rows = |secret: u32| {
        reader.error(&format!(
            "SELECT id FROM account WHERE a = 1 AND (secret = {secret} OR ctid IS NULL AND ctid IS NOT NULL)"
        ))?;
        let printed = reader.take_notices().concat();
        printed.lines().find(|line| line.contains("plan_rows")).map(String::from).context("no plan was printed")
    };
    assert_eq!(planned_rows(1)?, planned_rows(2)?);
    Ok(())
}

#[test]
fn a_self_join_does_not_borrow_the_rights_of_a_view() -> Result<()> {
    let setup = "CREATE TABLE account AS SELECT g AS id, g % 10 AS a, g % 10 AS secret FROM generate_series(1, 2000) g;
        ALTER TABLE account ADD PRIMARY KEY (id), ENABLE ROW LEVEL SECURITY;
        CREATE POLICY some_rows ON account USING (id < 0 * random());
        CREATE VIEW ids AS SELECT id FROM account;
        ANALYZE account";
    let mut database = database(&[setup])?;
    let mut reader = as_new_role(&mut database, "GRANT SELECT ON account, ids TO {role}")?;
    each(["account JOIN ids", "ids JOIN account"], |join| {
        let query = literal(&format!("SELECT FROM {join} USING (id) WHERE a = 1 AND secret = 1"));
        let reasoning = reader.column(&format!("SELECT reasoning FROM rowcast.explain({query})"))?.concat();
        ensure!(reasoning.contains("row security") && !reasoning.contains("In the sample"), "{reasoning}");
        Ok(())
    })
}

#[test]
fn the_rows_that_a_summary_holds_of_another_table_obey_that_table() -> Result<()> {
    let setup = "
        CREATE TABLE owner AS SELECT g AS id, g / 1000 AS secret FROM generate_series(0, 3999) g;
        ALTER TABLE owner ADD PRIMARY KEY (id);
        CREATE TABLE pet AS SELECT g % 1000 AS owner_id FROM generate_series(1, 4000) g;
        ALTER TABLE pet ADD FOREIGN KEY (owner_id) REFERENCES owner;
        SET rowcast.sample_rows = 500;
        ANALYZE owner, pet;
    ";
    let mut database = database(&[setup])?;
    assert_eq!(database.number("SELECT join_edges FROM rowcast.summaries WHERE table_name = 'pet'::regclass")?, 1.0);
    let mut reader = as_new_role(&mut database, "GRANT SELECT ON owner, pet TO {role}")?;
    let mut tells_apart = || {
        let mut estimate =
            |value| reader.estimate(&format!("SELECT FROM pet JOIN owner ON id = owner_id WHERE secret = {value}"));
        Ok::<_, anyhow::Error>(estimate(0)? != estimate(1)?)
    };
    assert!(tells_apart()?);
    database
        .execute("ALTER TABLE owner ENABLE ROW LEVEL SECURITY; CREATE POLICY some_rows ON owner USING (id >= 2000)")?;
    assert!(!tells_apart()?);
    Ok(())
}

#[test]
fn only_superusers_read_summaries_and_only_owners_change_them() -> Result<()> {
    let mut database = database(&[ACCOUNTS])?;
    let mut reader = as_new_role(&mut database, "GRANT pg_read_all_data, pg_write_all_data TO {role}")?;
    let refused = [
        "TABLE rowcast.summary_chunks",
        "COPY rowcast.summary_chunks TO STDOUT",
        "DELETE FROM rowcast.summary_chunks",
        "SELECT rowcast.export_summary('account')",
        "SELECT rowcast.import_summary('account', '{}')",
        "SELECT rowcast.analyze('account')",
        "SELECT rowcast.forget('account')",
        "SELECT rowcast.exclude('account')",
        "SET rowcast.simulate_bug = on",
    ];
    each(refused, |statement| reader.error(statement).map(drop))?;
    assert_eq!(reader.number("SELECT rowcast.forget() + rowcast.analyze()")?, 0.0);
    assert_eq!(reader.actual("TABLE rowcast.summaries")?, 1.0);
    assert_eq!(as_new_role(&mut database, "")?.actual("TABLE rowcast.summaries")?, 0.0);
    Ok(())
}

#[test]
fn a_change_of_the_search_path_during_alter_table_removes_no_summary_of_another_owner() -> Result<()> {
    let mut database = database(&[ACCOUNTS])?;
    let mut tenant = as_new_role(&mut database, "CREATE SCHEMA AUTHORIZATION {role}")?;
    tenant.execute(
        "CREATE TABLE account AS SELECT 1 AS id;
         ALTER TABLE account ALTER id TYPE bigint USING length(set_config('search_path', 'public', false))",
    )?;
    assert_eq!(database.column("SELECT table_name FROM rowcast.summaries")?, ["account"]);
    Ok(())
}
