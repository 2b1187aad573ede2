//! A page that cannot be read fails only the statements that Postgres would have read it for.

use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;

use pg_test::{Cluster, PRELOAD, Result};

use super::*;

const PAGE_BYTES: usize = 8192;
const WITHOUT_INDEXES: &str = "SET enable_indexscan = off; SET enable_indexonlyscan = off; SET enable_bitmapscan = off";

/// A server in whose file of `relation`, with this suffix, these pages are overwritten.
fn with_damage(relation: &str, suffix: &str, pages: impl IntoIterator<Item = usize>) -> Result<(Cluster, Session)> {
    let cluster = start(&[PRELOAD])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(
        "CREATE TABLE item AS SELECT g AS id, g % 100 AS kind, g % 100 / 10 AS family FROM generate_series(1, 50000) g;
         CREATE INDEX by_id ON item (id);
         VACUUM ANALYZE item;
         UPDATE item SET kind = 100 WHERE id BETWEEN 40000 AND 45000;
         SELECT pg_stat_force_next_flush()",
    )?;
    let path = session.text(&format!("SELECT pg_relation_filepath('{relation}') || '{suffix}'"))?;
    cluster.stop()?;
    let file = OpenOptions::new().write(true).open(cluster.data_dir().join(path))?;
    pages.into_iter().try_for_each(|page| file.write_all_at(&[b'x'; PAGE_BYTES], (page * PAGE_BYTES) as u64))?;
    cluster.resume()?;
    let session = cluster.connect("postgres")?;
    Ok((cluster, session))
}

/// Each kind of read is tried: counts, drawn rows, followed rows, first rows and the value of a subquery.
const QUERIES: [&str; 6] = [
    "SELECT * FROM item WHERE id = 20500",
    "SELECT * FROM item WHERE id BETWEEN 20000 AND 20030 AND kind = 7",
    "SELECT * FROM item WHERE id BETWEEN 20000 AND 21000 AND kind = 7 AND family = 0",
    "SELECT * FROM item a JOIN item b USING (id) WHERE a.id BETWEEN 20000 AND 21000",
    "SELECT * FROM item WHERE id > 20300 AND kind = 7 ORDER BY id LIMIT 3",
    "SELECT * FROM item WHERE kind = (SELECT kind FROM item WHERE id = 20500)",
];

/// Returns how often the log names the damage.
fn check_plans(cluster: &Cluster, session: &mut Session) -> Result<usize> {
    QUERIES.iter().try_for_each(|query| session.plan(query).map(drop))?;
    assert_eq!(session.take_notices(), [""; 0]);
    Ok(cluster.log()?.matches("rowcast: passing over what cannot be read").count())
}

#[test]
fn a_damaged_index_fails_no_statement_that_does_without_it() -> Result<()> {
    let (cluster, mut session) = with_damage("by_id", "", 55..60)?;
    session.execute(WITHOUT_INDEXES)?;
    assert_eq!(check_plans(&cluster, &mut session)?, 1);
    assert_eq!(session.actual(QUERIES[3])?, 1001.0);
    session.execute("RESET ALL")?;
    assert_eq!(session.error(QUERIES[0])?.sqlstate, "XX001");
    Ok(())
}

#[test]
fn damaged_pages_of_a_table_fail_no_planning() -> Result<()> {
    // Postgres's own planning reads the pages of the lowest and the highest ID.
    let (cluster, mut session) = with_damage("item", "", (100..120).chain(272..290))?;
    assert_eq!(check_plans(&cluster, &mut session)?, 1);
    assert_eq!(session.actual("SELECT * FROM item WHERE id < 100 AND kind % 2 = 0")?, 49.0);
    Ok(())
}

#[test]
fn a_damaged_table_costs_those_that_are_joined_to_it_only_their_links() -> Result<()> {
    let (_cluster, mut session) = with_damage("item", "", 0..20)?;
    create_addresses(&mut session, "address")?;
    session.plan("SELECT FROM address JOIN item USING (id)")?;
    session.execute("SELECT rowcast.analyze('address')")?;
    assert_eq!(summary_field(&mut session, "address", "(state, join_edges)")?, "(usable,0)");
    Ok(())
}

/// Postgres replaces such a page by an empty one, with a warning.
#[test]
fn a_damaged_visibility_map_gives_the_client_no_warning() -> Result<()> {
    let (cluster, mut session) = with_damage("item", "_vm", [0])?;
    check_plans(&cluster, &mut session).map(drop)
}

#[test]
fn planning_zeroes_no_page() -> Result<()> {
    let (cluster, mut session) = with_damage("item", "", 100..120)?;
    session.execute("SET zero_damaged_pages = on")?;
    check_plans(&cluster, &mut session)?;
    session.execute("RESET zero_damaged_pages")?;
    assert_eq!(session.error(QUERIES[0])?.sqlstate, "XX001");
    Ok(())
}

#[test]
fn damaged_summaries_fail_no_statement_and_can_be_replaced_as_advised() -> Result<()> {
    for (relation, page) in [("rowcast.summary_chunks", 0), ("rowcast.summary_chunks_by_table", 1)] {
        let (_cluster, mut session) = with_damage(relation, "", [page])?;
        QUERIES.iter().try_for_each(|query| session.execute(query))?;
        let (notices, remedy) =
            (session.take_notices(), "REFRESH MATERIALIZED VIEW rowcast.summary_chunks WITH NO DATA");
        assert!(matches!(&notices[..], [only] if only.contains(remedy)), "{notices:?}");
        session.execute(&format!("{remedy}; ANALYZE item"))?;
        assert_eq!(method(&mut session, "SELECT * FROM item WHERE kind = 7 AND family = 0")?, "sample");
    }
    Ok(())
}

/// A page with a damaged key passes every check of Postgres's if there are no checksums.
#[test]
fn a_key_that_cannot_be_compared_fails_no_statement_that_does_without_it() -> Result<()> {
    let mut database = pg_test::Database::new()?;
    // Hiding the odd-numbered label from the catalog has the same effect, as only such labels are looked up.
    database.execute_script(
        "CREATE TYPE state AS ENUM ('new', 'done');
         ALTER TYPE state ADD VALUE 'open' BEFORE 'done';
         CREATE TABLE task AS SELECT g AS id, (ARRAY['new', 'done'])[1 + g % 2]::state AS state FROM generate_series(1, 100) g;
         CREATE INDEX ON task (state);
         ANALYZE task;
         INSERT INTO task VALUES (0, 'open');
         DELETE FROM pg_enum WHERE enumlabel = 'open'",
    )?;
    let mut session = database.connect()?;
    session.execute(WITHOUT_INDEXES)?;
    assert_eq!(session.actual("SELECT id FROM task WHERE state = 'done'")?, 50.0);
    Ok(())
}
