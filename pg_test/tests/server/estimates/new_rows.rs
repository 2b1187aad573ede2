//! Rows that were written after `ANALYZE` count wherever an estimate depends on the values of columns.

use super::*;

/// Depot 99 is new, and so are its 2,000 routes, its long lists of stops and its drivers, whose names are in `roster`.
const TRIPS: &str = "
    CREATE TABLE depot AS SELECT g AS id, g % 4 AS zone FROM generate_series(0, 99) g;
    CREATE TABLE trip (id int PRIMARY KEY, depot int, route int, driver text, stops int[], km int);
    INSERT INTO trip SELECT g, g % 20, g % 100, 'Old' || g % 900, ARRAY[g % 7], g % 50 FROM generate_series(1, 80000) g;
    CREATE TABLE roster AS SELECT 'new' || g AS name, 1000 + 10 * g AS from_km FROM generate_series(0, 499) g;
    VACUUM ANALYZE;
    INSERT INTO trip SELECT g, 99, 1000 + abs(hashint4(g)) % 2000, 'New' || g % 500, ARRAY(SELECT generate_series(1, 30 + g % 2)), 1000 + g % 5000
        FROM generate_series(80001, 88000) g;
";

#[test]
fn groups_have_the_new_keys() -> Result<()> {
    let queries = [
        "route FROM trip GROUP BY route",
        "DISTINCT route, depot > 50 FROM trip WHERE km >= 25",
        "route FROM trip WHERE depot = 99 GROUP BY route",
        "route FROM trip WHERE km % 2 = 0 GROUP BY route",
        "route / 2 FROM trip WHERE depot > 10 GROUP BY 1",
        "route FROM trip JOIN depot d ON d.id = depot GROUP BY route",
        "route FROM trip JOIN depot d ON d.id = depot WHERE depot = 99 GROUP BY route",
        "route FROM trip GROUP BY route HAVING count(*) < 20",
        "route FROM trip GROUP BY route HAVING avg(km) > 500",
    ];
    check(&mut *database(&[TRIPS])?, 1.6, "SELECT", &queries)
}

#[test]
fn joins_on_expressions_and_ranges_meet_the_new_rows() -> Result<()> {
    let joins = ["name = lower(driver)", "km >= from_km AND km < from_km + 10"];
    check(&mut *database(&[TRIPS])?, 1.4, "SELECT 1 FROM trip JOIN roster ON", &joins)
}

#[test]
fn functions_and_subqueries_return_the_new_values() -> Result<()> {
    let queries = [
        "SELECT stop FROM trip, unnest(stops) stop WHERE depot = 99",
        "SELECT stop FROM trip, unnest(stops) stop",
        "WITH t AS MATERIALIZED (TABLE trip) SELECT * FROM t WHERE depot = 99",
        "SELECT * FROM (SELECT * FROM trip WHERE route > 50 OFFSET 0) t WHERE km > 2000",
    ];
    check(&mut *database(&[TRIPS])?, 1.4, "", &queries)
}

/// The join keeps a twentieth of the old trips and none of the new ones.
#[test]
fn new_rows_that_a_selective_join_may_remove_add_no_groups() -> Result<()> {
    let mut database = database(&[TRIPS])?;
    let query = "SELECT route FROM trip JOIN depot d ON d.id = depot WHERE d.id + 0 = 7 GROUP BY route";
    check(&mut database, 1.3, query, &[""])
}

#[test]
fn a_policy_hides_new_rows_from_the_groups_too() -> Result<()> {
    let policy = "ALTER TABLE trip ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON trip USING (depot = current_setting('app.depot')::int)";
    let mut database = database(&[TRIPS, policy])?;
    let mut dispatcher = as_new_role(&mut database, "GRANT SELECT ON trip TO {role}")?;
    each([7, 99], |depot| {
        dispatcher.execute(&format!("SET app.depot = {depot}"))?;
        check(&mut dispatcher, 1.6, "SELECT route FROM trip GROUP BY route", &[""])
    })
}

#[test]
fn a_fixed_rule_of_correlation_still_sees_new_rows() -> Result<()> {
    let mut database = database(&[TRIPS])?;
    each(["independent", "partial", "full", "maxent"], |rule| {
        database.execute(&format!("SET rowcast.correlation = {rule}"))?;
        let sources = [
            "trip WHERE depot = 99",
            "trip WHERE depot = 99 AND id % 1 = 0",
            "trip JOIN depot d ON d.id = depot WHERE d.id + 0 = 99",
        ];
        check(&mut database, 1.3, "SELECT 1 FROM", &sources).context(rule)
    })?;
    database.execute("SET rowcast.correlation = independent")?;
    let both = database.estimate("SELECT * FROM trip WHERE depot = 99 AND route >= 1000")?;
    assert!(q_error(both, 8000.0 * 8000.0 / 88000.0) < 1.3, "{both}");
    Ok(())
}

#[test]
fn a_grouping_that_a_limit_stops_early_reads_no_new_rows() -> Result<()> {
    let mut database = database(&[TRIPS, "CREATE INDEX ON trip (route)"])?;
    let mut buffers = |ending: &str| {
        let query = format!("SELECT route, count(*) FROM trip GROUP BY route {ending}");
        // The first planning fills the caches of the catalogs.
        database.stock_plan(&query)?;
        database.plan("SELECT FROM trip WHERE id = 1 AND route = 1")?;
        planning_buffers(&mut database, &query)
    };
    let (early, late) = (buffers("ORDER BY route LIMIT 3")?, buffers("ORDER BY count(*) LIMIT 3")?);
    assert!(3.0 * early < late, "{early} and {late} buffers");
    Ok(())
}

/// The first partition has a column less than its parent had, and the third is newer than all summaries.
#[test]
fn a_parent_has_the_new_rows_of_its_partitions() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE ride (gone int, depot int, route int, driver text) PARTITION BY LIST (depot);
        CREATE TABLE east PARTITION OF ride FOR VALUES IN (1);
        ALTER TABLE ride DROP COLUMN gone;
        CREATE TABLE west PARTITION OF ride FOR VALUES IN (0);
        INSERT INTO ride SELECT g % 2, g % 60, 'Old' || g % 900 FROM generate_series(1, 60000) g;
        CREATE TABLE roster AS SELECT 'new' || g AS name FROM generate_series(0, 499) g;
        VACUUM ANALYZE;
        INSERT INTO ride SELECT 0, 100 + abs(hashint4(g)) % 500, 'New' || g % 500 FROM generate_series(1, 12000) g;
        CREATE TABLE north PARTITION OF ride FOR VALUES IN (2);
        INSERT INTO ride SELECT 2, 1000 + abs(hashint4(g)) % 500, 'North' FROM generate_series(1, 6000) g;"])?;
    let queries = [
        "route FROM ride GROUP BY route",
        "route FROM ride WHERE route >= 100 GROUP BY route",
        "route FROM ride GROUP BY route HAVING count(*) < 100",
        "1 FROM ride JOIN roster ON name = lower(driver)",
        "* FROM (TABLE ride OFFSET 0) r WHERE route > 600",
    ];
    check(&mut database, 1.4, "SELECT", &queries)
}

#[test]
fn a_role_with_some_columns_gets_the_groups_of_those() -> Result<()> {
    let mut database = database(&[TRIPS])?;
    let mut planner = as_new_role(&mut database, "GRANT SELECT (depot, route) ON trip TO {role}")?;
    check(&mut planner, 1.6, "SELECT route FROM trip GROUP BY route", &["", "HAVING count(*) < 20"])
}
