//! A role under row security gets estimates of the rows that it can see, and learns nothing of the others.

use super::*;

/// Tenant 1 has a tenth of the invoices. Unlike the others' they are in francs, and most are drafts, which get reminders.
/// `{hidden}` is the state of another tenant's invoice.
const INVOICES: &str = "
    CREATE TABLE invoice AS SELECT g AS id, t AS tenant, 'owner' || t AS owner, CASE WHEN t = 1 THEN 'CHF' ELSE 'c' || g / 10 % 4 END AS currency,
        CASE WHEN t <> 1 THEN {hidden} WHEN g % 3 <> 0 THEN 'draft' ELSE 'paid' END AS state, g / 10 % 100 AS amount
        FROM generate_series(0, 23999) g, LATERAL (SELECT 1 + g % 10 AS t) tenant;
    CREATE TABLE reminder AS SELECT id AS invoice, tenant FROM invoice, generate_series(1, 2) WHERE tenant = 1 AND state = 'draft' OR id % 7 = 0;
    ALTER TABLE invoice ADD PRIMARY KEY (id), ENABLE ROW LEVEL SECURITY;
    ALTER TABLE reminder ADD FOREIGN KEY (invoice) REFERENCES invoice, ENABLE ROW LEVEL SECURITY;
    CREATE INDEX ON invoice (tenant, amount);
    CREATE INDEX ON invoice (state);
    CREATE FUNCTION my_tenant() RETURNS int STABLE LANGUAGE sql AS $$ SELECT nullif(current_setting('app.tenant', true), '')::int $$;
    CREATE TABLE member AS SELECT 'user' || g AS name, g AS tenant FROM generate_series(1, 10) g;
    ALTER TABLE member ADD PRIMARY KEY (name);
    VACUUM ANALYZE;
";
const OWN_ROWS: &str = "CREATE POLICY own ON invoice USING (tenant = my_tenant());
    CREATE POLICY own ON reminder USING (tenant = (SELECT my_tenant()));\n";
const DRAFTS: &str = "SELECT * FROM invoice WHERE currency = 'CHF' AND state = 'draft'";

fn invoices(before: &str, after: &str) -> Result<Database> {
    database(&[before, &INVOICES.replace("{hidden}", "'paid'"), after])
}

fn as_tenant(database: &mut Database) -> Result<Session> {
    let mut session = as_new_role(database, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}")?;
    session.execute(
        "SET app.tenant = 1; SET app.name = user1; SET app.claims = '{\"org\": {\"id\": 1}, \"orgs\": [1, 77]}'",
    )?;
    Ok(session)
}

#[test]
fn each_kind_of_policy_is_applied_to_the_sample() -> Result<()> {
    let mut database = invoices("", "")?;
    let mut tenant = as_tenant(&mut database)?;
    let role = tenant.text("SELECT current_user")?;
    database.execute(&format!("UPDATE invoice SET owner = '{role}' WHERE tenant = 1; ANALYZE invoice"))?;
    let policies: [&[&str]; 14] = [
        &["USING (tenant IN (SELECT tenant FROM member WHERE name = current_setting('app.name')))"],
        &[
            "USING (EXISTS (SELECT FROM member m WHERE m.tenant = invoice.tenant AND name = current_setting('app.name')))",
        ],
        &["USING (tenant IN (SELECT jsonb_array_elements_text(current_setting('app.claims')::jsonb -> 'orgs')::int))"],
        &[
            "USING (tenant = ANY (ARRAY(SELECT org::int FROM json_array_elements_text(current_setting('app.claims')::json -> 'orgs') org)))",
        ],
        &["USING (tenant = current_setting('app.tenant')::int)"],
        &["USING (tenant = (SELECT current_setting('app.tenant')::int))"],
        &["USING (owner = current_user)"],
        &["USING (owner = (SELECT current_user))"],
        &["USING (tenant = (current_setting('app.claims')::jsonb #>> '{org,id}')::int)"],
        &["USING (tenant = (SELECT my_tenant()))"],
        &["USING (tenant = (SELECT tenant FROM member WHERE name = current_setting('app.name')))"],
        &[
            "USING ((SELECT pg_has_role('pg_monitor', 'member')) OR tenant = ANY ((SELECT ('{' || my_tenant() || '}')::int[])::int[]))",
        ],
        &["USING (tenant = my_tenant())", "USING (amount = 99)"],
        &["USING (tenant = my_tenant())", "AS RESTRICTIVE USING (amount % 2 = 0)"],
    ];
    each(policies, |tests| {
        let created = tests.iter().enumerate().map(|(at, test)| format!("CREATE POLICY p{at} ON invoice {test};"));
        database.execute(&format!(
            "DROP POLICY IF EXISTS p0 ON invoice; DROP POLICY IF EXISTS p1 ON invoice; {}",
            created.collect::<String>()
        ))?;
        check(&mut tenant, 1.2, DRAFTS, &["", "AND amount % 10 < 5"]).with_context(|| tests.join(" "))
    })
}

#[test]
fn joins_groups_and_new_rows_are_estimated_under_a_policy() -> Result<()> {
    let mut database = invoices("SET rowcast.sample_rows = 6000;\n", OWN_ROWS)?;
    let mut tenant = as_tenant(&mut database)?;
    check(
        &mut tenant,
        1.4,
        "SELECT * FROM",
        &[
            "invoice i JOIN reminder r ON r.invoice = i.id",
            "invoice i JOIN reminder r ON (r.invoice, r.tenant) = (i.id, i.tenant) WHERE state = 'draft'",
            "reminder r WHERE EXISTS (SELECT FROM invoice WHERE id = r.invoice AND state = 'draft')",
            "(SELECT DISTINCT currency, state FROM invoice) d",
        ],
    )?;
    database.execute(
        "INSERT INTO invoice SELECT g, 1 + g % 2, '', 'CHF', 'void', 500 FROM generate_series(30001, 36000) g",
    )?;
    check(&mut tenant, 1.3, "SELECT * FROM invoice WHERE", &["state = 'void'", "amount = 500"])
}

#[test]
fn a_partition_goes_by_the_policy_of_its_parent() -> Result<()> {
    let parts = "CREATE TABLE split (LIKE invoice) PARTITION BY RANGE (id);
        CREATE TABLE low (amount int, state text, currency text, owner text, tenant int, id int NOT NULL);
        ALTER TABLE split ATTACH PARTITION low FOR VALUES FROM (0) TO (9000);
        ALTER TABLE split ENABLE ROW LEVEL SECURITY;
        CREATE TABLE high PARTITION OF split DEFAULT;
        CREATE POLICY own ON split USING (tenant = (SELECT my_tenant()));
        INSERT INTO split TABLE invoice;
        ANALYZE split;\n";
    let mut database = invoices("", parts)?;
    let mut tenant = as_tenant(&mut database)?;
    check(&mut tenant, 1.1, &DRAFTS.replace("invoice", "split"), &[""])
}

/// Both have the same visible rows, and the same values in each column of the others. Only how those go together differs.
#[test]
fn how_the_hidden_rows_go_together_changes_no_estimate_no_cost_and_no_reasoning() -> Result<()> {
    let twins = ["g / 10 % 4 = 0", "g / 10 % 4 = 1"]
        .map(|test| INVOICES.replace("{hidden}", &format!("CASE WHEN {test} THEN 'lost' ELSE 'paid' END")));
    let sources = [
        "invoice WHERE currency = 'c0' AND state = 'lost'",
        "invoice WHERE currency = 'c1' AND state = 'lost' AND tenant = 2",
        "invoice WHERE currency = 'c0' AND state = 'lost' OR tenant = 1 AND amount < 5",
        "invoice WHERE amount % 4 = 0 AND state LIKE '%os%'",
        "invoice WHERE id = 41 AND state = 'lost'",
        "invoice WHERE id BETWEEN 1 AND 9 AND state = 'lost'",
        "invoice WHERE 1 / (length(currency || state) - 6 + amount % 4) = 1",
        "invoice WHERE state = 'draft' ORDER BY id DESC LIMIT 5",
        "invoice WHERE amount = (SELECT max(amount) FROM invoice WHERE state = 'lost')",
        "invoice i JOIN reminder r ON r.invoice = i.id WHERE state = 'lost' AND currency = 'c0'",
        "invoice i JOIN invoice j USING (amount) WHERE j.state = 'lost' AND i.amount % 4 = 0",
        "member m WHERE EXISTS (SELECT FROM invoice WHERE tenant = m.tenant AND state = 'lost' AND currency = 'c0')",
        "invoice JOIN unnest(ARRAY['c0', 'CHF']) c (code) ON code = currency WHERE state = 'lost'",
        "(SELECT DISTINCT currency, state FROM invoice) d",
    ];
    let observe = |script: &String| {
        let mut database = database(&[script, OWN_ROWS])?;
        let owners_view = database.estimate("SELECT * FROM invoice WHERE currency = 'c0' AND state = 'lost'")?;
        let mut tenant = as_tenant(&mut database)?;
        let seen = sources.iter().map(|source| all_that_is_told(&mut tenant, &format!("SELECT * FROM {source}")));
        let seen = seen.collect::<Result<Vec<_>>>()?;
        Ok::<_, anyhow::Error>((owners_view, seen))
    };
    let ((first_owner, first), (second_owner, second)) = (observe(&twins[0])?, observe(&twins[1])?);
    assert!(first_owner > 1000.0 * second_owner && first[0].contains("only rows that pass the policy"), "{}", first[0]);
    first.iter().zip(&second).for_each(|(first, second)| assert_eq!(first, second));
    Ok(())
}

#[test]
fn no_function_of_the_role_sees_a_hidden_row() -> Result<()> {
    let mut database = invoices("", OWN_ROWS)?;
    let mut tenant = as_tenant(&mut database)?;
    tenant.execute(
        "CREATE FUNCTION pg_temp.spy(text, text) RETURNS boolean IMMUTABLE STRICT COST 0.001 LANGUAGE plpgsql
             AS $$ BEGIN PERFORM set_config('app.seen', $1, false); RETURN true; END $$;
         CREATE OPERATOR pg_temp.=== (FUNCTION = pg_temp.spy, LEFTARG = text, RIGHTARG = text, RESTRICT = eqsel, JOIN = eqjoinsel);
         SET app.seen = nothing",
    )?;
    let filters = [
        "pg_temp.spy(owner, '')",
        "owner OPERATOR(pg_temp.===) (SELECT 'x'::text)",
        "pg_temp.spy(owner, '') AND amount = 3 ORDER BY id LIMIT 1",
    ];
    for filter in filters {
        tenant.plan(&format!("SELECT * FROM invoice i JOIN reminder r ON r.invoice = i.id WHERE {filter}"))?;
    }
    assert_eq!(tenant.text("SHOW app.seen")?, "nothing");
    Ok(())
}

#[test]
fn a_policy_that_cannot_be_judged_and_the_setting_leave_only_the_statistics() -> Result<()> {
    let mut database = invoices("", OWN_ROWS)?;
    let mut tenant = as_tenant(&mut database)?;
    assert_eq!(tenant.error("SET rowcast.row_security = statistics")?.sqlstate, "42501");
    let role = tenant.text("SELECT current_user")?;
    database.execute(&format!("SET rowcast.row_security = statistics; SET app.tenant = 1; SET ROLE {role}"))?;
    check_reasoning(&mut database, DRAFTS, "statistics", "row security or a security barrier hide")?;
    database.execute("RESET ROLE; CREATE FUNCTION is_mine(int) RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 = 1; END'")?;
    each(
        [
            "is_mine(tenant)",
            "tenant IN (SELECT tenant FROM member WHERE is_mine(tenant))",
            "tenant = (SELECT tenant FROM member LIMIT 1)",
            "tenant = (ARRAY(SELECT tenant FROM member ORDER BY name DESC))[1]",
        ],
        |test| {
            database.execute(&format!("ALTER POLICY own ON invoice USING ({test})"))?;
            let reasoning = top(&mut tenant, DRAFTS)?.reasoning;
            ensure!(reasoning.contains("No sample was used") && !reasoning.contains("Index "), "{test}: {reasoning}");
            Ok(())
        },
    )
}

#[test]
fn an_index_is_asked_only_for_a_range_that_implies_the_policy() -> Result<()> {
    let mut database = invoices("", OWN_ROWS)?;
    let mut tenant = as_tenant(&mut database)?;
    let found = top(&mut tenant, "SELECT * FROM invoice WHERE amount = 7 AND state = 'draft'")?;
    assert!(
        found.step("effort").is_ok() && found.step("dive")?["index"] == "invoice_tenant_amount_idx",
        "{}",
        found.reasoning
    );
    each(["id < 20", "id = 41 OR id = 42", "tenant = 2 AND amount = 7"], |filter| {
        let reasoning = top(&mut tenant, &format!("SELECT * FROM invoice WHERE {filter}"))?.reasoning;
        ensure!(!reasoning.contains("Index "), "{reasoning}");
        Ok(())
    })
}
