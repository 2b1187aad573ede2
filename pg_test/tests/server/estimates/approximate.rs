//! A scan of an approximate index may miss rows, so a statement that could use one keeps Postgres's plan.

use super::*;

/// Tenant 1 has a third of the passages. Without statistics, Postgres expects one, and sorts them.
const PASSAGES: &str = "
    CREATE EXTENSION vector;
    CREATE TABLE passage (id int PRIMARY KEY, tenant int, edition int, spot vector(8)) WITH (autovacuum_enabled = off);
    INSERT INTO passage SELECT g, CASE WHEN g % 3 = 0 THEN 1 ELSE 2 + g % 500 END, CASE WHEN g % 3 = 0 THEN 9 ELSE g % 7 END,
        ARRAY(SELECT hashint4(8 * g + d) & 1023 FROM generate_series(1, 8) d)::vector FROM generate_series(1, 15000) g;
    CREATE INDEX ON passage (tenant, edition);
";
const OF_TENANT: &str = "WHERE tenant = 1 AND edition = 9";
/// It is planned before the level around it comes to any index.
const OWN: &str = "WITH own AS MATERIALIZED (SELECT id FROM copy WHERE tenant = 1 AND edition = 9)";
const NEAREST: &str = "ORDER BY spot <-> '[1,2,3,4,5,6,7,8]' LIMIT 30";

#[test]
#[cfg_attr(lacks = "pgvector", ignore = "needs pgvector")]
fn a_nearest_neighbour_search_keeps_its_plan_and_its_rows() -> Result<()> {
    let others = format!(
        "CREATE TABLE parent (LIKE passage) PARTITION BY RANGE (id);
         ALTER TABLE parent ATTACH PARTITION passage DEFAULT;
         CREATE FUNCTION nearest() RETURNS SETOF int STABLE LANGUAGE sql AS $$ SELECT id FROM passage {OF_TENANT} {NEAREST} $$;
         CREATE TABLE copy AS SELECT id, tenant, edition FROM passage;
         CREATE FUNCTION nearest_own() RETURNS SETOF int STABLE LANGUAGE sql AS $$ {OWN} SELECT id FROM passage JOIN own USING (id) {NEAREST} $$"
    );
    let mut database = database(&[PASSAGES, &others])?;
    let queries = [
        format!("SELECT id FROM passage {OF_TENANT} {NEAREST}"),
        format!("SELECT id FROM parent {OF_TENANT} {NEAREST}"),
        format!("SELECT id FROM passage JOIN (SELECT id FROM passage {OF_TENANT}) own USING (id) {NEAREST}"),
        format!("WITH near AS MATERIALIZED (SELECT id FROM passage {OF_TENANT} {NEAREST}) TABLE near"),
        format!("SELECT id FROM (TABLE passage UNION ALL TABLE passage) twice {OF_TENANT} {NEAREST}"),
        format!("{OWN} SELECT id FROM parent JOIN own USING (id) {NEAREST}"),
        "SELECT * FROM nearest()".into(),
        "SELECT * FROM nearest_own()".into(),
    ];
    for method in [
        "hnsw (spot vector_l2_ops) WITH (m = 6, ef_construction = 16)",
        "ivfflat (spot vector_l2_ops) WITH (lists = 300)",
    ] {
        database.execute(&format!("DROP INDEX IF EXISTS by_spot; CREATE INDEX by_spot ON passage USING {method}"))?;
        each(&queries, |query| {
            let (plan, stock) = (database.plan(query)?, database.stock_plan(query)?);
            ensure!(plan == stock, "{plan}\nstock:\n{stock}");
            Ok(())
        })?;
        assert_eq!(database.actual(&queries[0])?, 30.0);
    }
    each(&queries, |query| {
        let told = all_that_is_told(&mut database, query)?;
        ensure!(told.contains("approximate index"), "{told}");
        Ok(())
    })
}

#[test]
#[cfg_attr(lacks = "pgvector", ignore = "needs pgvector")]
fn a_statement_that_cannot_use_the_index_is_corrected() -> Result<()> {
    let mut database = database(&[PASSAGES, "CREATE INDEX ON passage USING ivfflat (spot vector_cosine_ops)"])?;
    let others = ["", "ORDER BY id", "AND spot <=> '[1,2,3,4,5,6,7,8]' IS NOT NULL"];
    check(&mut database, 1.3, &format!("SELECT id FROM passage {OF_TENANT}"), &others)
}

#[test]
fn a_gin_index_counts_as_approximate_under_a_fuzzy_limit() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE post AS SELECT g AS id, ARRAY[g % 2, 10 + g % 2, 20 + g % 2] AS tags, point(g, g) AS spot FROM generate_series(1, 9000) g;
        CREATE INDEX ON post USING gin (tags);
        CREATE INDEX ON post USING gist (spot);
        VACUUM ANALYZE post;
    "])?;
    let query = "SELECT * FROM post WHERE tags @> '{0,10,20}' ORDER BY spot <-> '(0,0)'";
    check(&mut database, 1.1, query, &[""])?;
    database.execute("SET gin_fuzzy_search_limit = 100")?;
    assert_eq!(database.plan(query)?, database.stock_plan(query)?);
    Ok(())
}
