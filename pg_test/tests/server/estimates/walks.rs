//! A scan that a LIMIT stops is costed by how far it must go.

use super::*;

/// The oldest 3,000 parcels went to depot 0, which has closed, and the newest 3,000 to depot 1. The others are scattered.
const PARCELS: &str = "
    SET max_parallel_workers_per_gather = 0;
    CREATE TABLE depot AS SELECT g AS id, 'd' || g AS name FROM generate_series(0, 21) g;
    CREATE TABLE parcel AS SELECT g AS id, CASE WHEN g <= 3000 THEN 0 WHEN g > 77000 THEN 1 ELSE 2 + abs(hashint4(g)) % 20 END AS depot,
        g / 20000 AS season, md5(g::text) AS label FROM generate_series(1, 80000) g;
    ALTER TABLE depot ADD PRIMARY KEY (id);
    ALTER TABLE parcel ADD PRIMARY KEY (id), ADD FOREIGN KEY (depot) REFERENCES depot;
    CREATE INDEX ON parcel (depot);
    VACUUM ANALYZE;
";

/// Each query reads at most a fifth of the rows that it does on stock, and returns the same.
fn check_reads_less(session: &mut Session, queries: &[&str]) -> Result<()> {
    each(queries, |query| {
        let (ours, stock) = (rows_read(session, query)?, session.stock(|session| rows_read(session, query))?);
        ensure!(
            5.0 * ours <= stock,
            "{ours} rows, and {stock} on stock: {query}\n{}\n{}",
            session.plan(query)?,
            top(session, query)?.reasoning
        );
        ensure!(session.actual(query)? == session.stock(|session| session.actual(query))?, "{query}");
        drift::record(session, query)
    })
}

fn check_reads_at_most(session: &mut Session, most: f64, queries: &[&str]) -> Result<()> {
    each(queries, |query| {
        let rows = rows_read(session, query)?;
        ensure!(rows <= most, "{rows} rows: {query}\n{}\n{}", session.plan(query)?, top(session, query)?.reasoning);
        drift::record(session, query)
    })
}

#[test]
fn a_walk_is_dropped_in_the_direction_in_which_its_rows_come_last_and_kept_in_the_other() -> Result<()> {
    let mut database = database(&[PARCELS])?;
    check_reads_less(
        &mut database,
        &[
            "SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT 20",
            "SELECT * FROM parcel WHERE depot = 1 ORDER BY id LIMIT 20",
            "SELECT * FROM parcel WHERE depot = 1 ORDER BY id LIMIT 10 OFFSET 40",
            "SELECT * FROM parcel WHERE depot = 1 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED",
            "SELECT * FROM parcel WHERE depot = 1 ORDER BY id, label LIMIT 20",
            "SELECT * FROM (SELECT * FROM parcel WHERE depot = 1 ORDER BY id OFFSET 0) p LIMIT 20",
            "SELECT max(id) FROM parcel WHERE depot = 0",
            "SELECT min(id) FROM parcel WHERE depot = 1",
        ],
    )?;
    check_reads_at_most(
        &mut database,
        600.0,
        &[
            "SELECT * FROM parcel WHERE depot = 0 ORDER BY id LIMIT 20",
            "SELECT * FROM parcel WHERE depot = 1 ORDER BY id DESC LIMIT 20",
            "SELECT min(id) FROM parcel WHERE depot = 0",
            "SELECT max(id) FROM parcel WHERE depot = 1",
        ],
    )?;
    let reasoning = top(&mut database, "SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT 20")?.reasoning;
    assert!(reasoning.contains("By the sample, a backward walk of parcel_pkey reads about 7"), "{reasoning}");
    Ok(())
}

#[test]
fn a_walk_that_was_pushed_out_by_a_cheaper_one_comes_back() -> Result<()> {
    let widen = "UPDATE parcel SET depot = 0 WHERE id <= 40000; CREATE INDEX ON parcel (depot, id); DROP INDEX parcel_depot_idx;
        VACUUM FULL parcel;
        ANALYZE parcel;\n";
    let mut database = database(&[PARCELS, widen])?;
    check_reads_at_most(
        &mut database,
        20.0,
        &[
            "SELECT max(id) FROM parcel WHERE depot = 0",
            "SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT 20",
        ],
    )
}

#[test]
fn later_sort_keys_and_nulls_count() -> Result<()> {
    let indexes = "ALTER TABLE parcel DROP CONSTRAINT parcel_pkey;
        UPDATE parcel SET season = NULL WHERE season = 0;
        CREATE INDEX ON parcel (season, id DESC);
        VACUUM ANALYZE parcel;\n";
    let mut database = database(&[PARCELS, indexes])?;
    check_reads_less(&mut database, &["SELECT * FROM parcel WHERE depot = 0 ORDER BY season, id DESC LIMIT 20"])?;
    check_reads_at_most(
        &mut database,
        600.0,
        &["SELECT * FROM parcel WHERE depot = 0 ORDER BY season DESC, id LIMIT 20"],
    )
}

#[test]
fn an_unordered_limit_does_not_scan_past_most_of_the_table() -> Result<()> {
    let mut database =
        database(&[PARCELS, "UPDATE parcel SET depot = 1 WHERE id > 50000;\nVACUUM FULL parcel;\nANALYZE parcel;\n"])?;
    check_reads_less(
        &mut database,
        &[
            "SELECT * FROM parcel WHERE depot = 1 LIMIT 5",
            "SELECT EXISTS (SELECT FROM parcel WHERE depot = 1 AND label <> '')",
        ],
    )?;
    check_reads_at_most(&mut database, 5.0, &["SELECT * FROM parcel WHERE depot = 0 LIMIT 5"])
}

#[test]
fn a_filter_that_comes_through_a_join_is_located_too() -> Result<()> {
    let flags = "CREATE TABLE flag AS SELECT id AS parcel, CASE WHEN id <= 3000 THEN 'lost' ELSE 'f' || id % 9 END AS name FROM parcel;
        ALTER TABLE flag ADD FOREIGN KEY (parcel) REFERENCES parcel;
        CREATE INDEX ON flag (parcel);
        CREATE INDEX ON flag (name);
        VACUUM ANALYZE;\n";
    let mut database = database(&[PARCELS, flags])?;
    let [by_depot, by_flag] = [
        "SELECT * FROM parcel p JOIN depot d ON d.id = p.depot WHERE d.name = 'd0' ORDER BY p.id",
        "SELECT * FROM parcel p WHERE EXISTS (SELECT FROM flag WHERE parcel = p.id AND name = 'lost') ORDER BY p.id",
    ];
    check_reads_less(&mut database, &[&format!("{by_depot} DESC LIMIT 20")])?;
    check_plan_gains(&mut database, &format!("{by_flag} DESC LIMIT 20"), "Sort")?;
    check_reads_at_most(&mut database, 600.0, &[&format!("{by_depot} LIMIT 20"), &format!("{by_flag} LIMIT 20")])?;
    database.execute("INSERT INTO parcel SELECT g, 0, 4, '' FROM generate_series(80001, 80030) g")?;
    check_reads_at_most(&mut database, 100.0, &[&format!("{by_depot} DESC LIMIT 20")])
}

#[test]
fn partitions_under_a_merge_each_pay_for_their_first_row_and_those_in_order_only_if_they_are_reached() -> Result<()> {
    let partitions = "
        CREATE TABLE merged (LIKE parcel) PARTITION BY HASH (id);
        CREATE TABLE ranged (LIKE parcel) PARTITION BY RANGE (id);
        DO $$ BEGIN FOR n IN 0..3 LOOP EXECUTE format('CREATE TABLE merged%s PARTITION OF merged FOR VALUES WITH (MODULUS 4, REMAINDER %1$s); CREATE TABLE ranged%1$s PARTITION OF ranged FOR VALUES FROM (%s) TO (%s)', n, n * 20000 + 1, n * 20000 + 20001); END LOOP; END $$;
        INSERT INTO merged TABLE parcel;
        INSERT INTO ranged TABLE parcel;
        CREATE INDEX ON merged (id); CREATE INDEX ON merged (depot); CREATE INDEX ON ranged (id); CREATE INDEX ON ranged (depot);
        VACUUM ANALYZE merged, ranged;\n";
    let mut database = database(&[PARCELS, partitions])?;
    each(["merged", "ranged"], |table| {
        let newest = |depot: u32| format!("SELECT * FROM {table} WHERE depot = {depot} ORDER BY id DESC LIMIT 20");
        check_reads_at_most(&mut database, 3100.0, &[&newest(0)])?;
        check_reads_at_most(&mut database, 100.0, &[&newest(1)])
    })?;
    check_reads_less(
        &mut database,
        &[
            "SELECT * FROM merged WHERE depot = 0 ORDER BY id DESC LIMIT 20",
            "SELECT * FROM merged p JOIN depot d ON d.id = p.depot WHERE d.name = 'd0' ORDER BY p.id DESC LIMIT 20",
        ],
    )
}

#[test]
fn rows_that_came_or_went_since_the_sample_move_the_first_match() -> Result<()> {
    let changes = "INSERT INTO parcel SELECT g, 2, 4, '' FROM generate_series(80001, 120000) g;
        INSERT INTO parcel SELECT g, 0, 4, 'reopened' FROM generate_series(120001, 120040) g;\n";
    let mut database = database(&[PARCELS, changes])?;
    check_reads_less(&mut database, &["SELECT * FROM parcel WHERE depot = 1 ORDER BY id DESC LIMIT 20"])?;
    check_reads_at_most(
        &mut database,
        100.0,
        &[
            "SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT 20",
            "SELECT * FROM parcel WHERE label = 'reopened' ORDER BY id DESC LIMIT 20",
        ],
    )?;
    database.execute_script("UPDATE parcel SET depot = 3 WHERE depot = 0 AND id < 80000;\nUPDATE parcel SET depot = 0 WHERE id BETWEEN 70001 AND 73000;\n")?;
    check_reads_less(&mut database, &["SELECT * FROM parcel WHERE depot = 0 ORDER BY id LIMIT 20"])
}

#[test]
fn where_nothing_tells_the_position_only_a_much_smaller_worst_case_wins() -> Result<()> {
    let opaque =
        "CREATE FUNCTION is_wanted(int) RETURNS boolean STABLE LANGUAGE plpgsql COST 1 AS 'BEGIN RETURN true; END';\n";
    let mut database = database(&[PARCELS, opaque])?;
    check_reads_at_most(&mut database, 20.0, &["SELECT * FROM parcel WHERE is_wanted(id) ORDER BY id DESC LIMIT 20"])?;
    database.execute("SELECT rowcast.exclude('parcel')")?;
    let query = "SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT 20";
    check_reads_less(&mut database, &[query])?;
    assert_eq!(top(&mut database, query)?.step("walk")?["grounds"], "unknown");
    Ok(())
}

#[test]
fn a_short_statement_does_not_take_a_walk_that_has_no_bound() -> Result<()> {
    let mut database =
        database(&[PARCELS, "UPDATE parcel SET depot = 2 WHERE depot = 0 AND id % 7 <> 0;\nVACUUM ANALYZE parcel;\n"])?;
    let query = "SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT 1";
    check_reads_less(&mut database, &[query])?;
    top(&mut database, query)?.step("effort").map(drop)
}

#[test]
fn one_quiet_key_does_not_set_the_cost_of_a_walk_for_each_outer_row() -> Result<()> {
    let mut database =
        database(&[PARCELS, "UPDATE parcel SET depot = 2 + id % 20 WHERE depot = 1;\nVACUUM ANALYZE parcel;\n"])?;
    let latest = "SELECT * FROM depot d, LATERAL (SELECT * FROM parcel WHERE depot = d.id ORDER BY id DESC LIMIT 1) p WHERE d.id > 1";
    check_reads_at_most(&mut database, 1000.0, &[latest])
}

#[test]
fn a_parameter_as_the_limit_is_costed_like_a_constant() -> Result<()> {
    let mut database = database(&[
        PARCELS,
        "PREPARE page (int) AS SELECT * FROM parcel WHERE depot = 0 ORDER BY id DESC LIMIT $1;\n",
    ])?;
    each(["force_custom_plan", "force_generic_plan"], |mode| {
        let rows = database.with_setting("plan_cache_mode", mode, |session| rows_read(session, "EXECUTE page (20)"))?;
        ensure!(rows <= 3000.0, "{rows} rows with {mode}");
        Ok(())
    })
}

#[test]
fn a_window_that_reads_all_its_input_gets_no_discount() -> Result<()> {
    let mut database = database(&[PARCELS])?;
    let cost = |session: &mut Session, call: &str| {
        let plan = session.explain("COSTS", &format!("SELECT id, {call} FROM parcel LIMIT 20"))?;
        plan["Plan"]["Total Cost"].as_f64().context("no cost")
    };
    each(
        [
            "count(*) OVER ()",
            "ntile(4) OVER (ORDER BY id)",
            "sum(id) OVER (ORDER BY id ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)",
        ],
        |call| {
            let cost = cost(&mut database, call)?;
            ensure!(cost > 1000.0, "{call} costs {cost}");
            Ok(())
        },
    )?;
    each(["row_number() OVER (ORDER BY id)", "sum(id) OVER (ORDER BY id)"], |call| {
        ensure!(cost(&mut database, call)? == database.stock(|session| cost(session, call))?, "{call}");
        Ok(())
    })
}

/// Every seventh task belongs to the busy team, and the idle team has only the oldest.
const TASKS: &str = "
    SET max_parallel_workers_per_gather = 0;
    CREATE TABLE team AS SELECT g AS id, 't' || g AS name FROM generate_series(0, 300) g;
    CREATE TABLE task AS SELECT g AS id, CASE WHEN g <= 1500 THEN 0 WHEN g % 7 = 0 THEN 1 ELSE 2 + g % 299 END AS team
        FROM generate_series(1, 30000) g;
    CREATE TABLE entry AS SELECT g AS id, 1 + (g - 1) / 3 AS task FROM generate_series(1, 90000) g;
    ALTER TABLE team ADD PRIMARY KEY (id);
    ALTER TABLE task ADD PRIMARY KEY (id);
    ALTER TABLE entry ADD PRIMARY KEY (id);
    CREATE INDEX ON task (team);
    CREATE INDEX ON entry (task);
    VACUUM ANALYZE;
";

#[test]
fn a_walk_through_a_chain_of_joins_is_kept_where_its_first_rows_match_and_dropped_where_they_do_not() -> Result<()> {
    let mut database = database(&[TASKS])?;
    let newest = |test: &str| {
        format!(
            "SELECT * FROM entry e WHERE EXISTS (SELECT FROM task JOIN team ON team.id = task.team WHERE task.id = e.task AND {test})
             ORDER BY id DESC LIMIT 20"
        )
    };
    check_reads_at_most(&mut database, 1000.0, &[&newest("team.id = 1"), &newest("team.name = 't1'")])?;
    check_plan_gains(&mut database, &newest("team.id = 0"), "Sort")
}

#[test]
fn a_walk_for_each_outer_row_is_dropped_if_most_of_those_have_no_match() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE sensor AS SELECT g AS id FROM generate_series(1, 400) g;
        CREATE TABLE alarm AS SELECT g AS id, 1 + abs(hashint4(g)) % 20 AS sensor FROM generate_series(1, 6000) g;
        ALTER TABLE alarm ADD PRIMARY KEY (id);
        CREATE INDEX ON alarm (sensor);
        VACUUM ANALYZE;"])?;
    let latest = "SELECT a.id FROM alarm a WHERE a.sensor = s.id ORDER BY a.id DESC LIMIT 1";
    let [lateral, selected] =
        [format!("SELECT * FROM sensor s, LATERAL ({latest}) a"), format!("SELECT ({latest}) FROM sensor s")];
    check_reads_less(&mut database, &[&lateral, &selected])?;
    check_reads_at_most(&mut database, 2000.0, &[&format!("{lateral} WHERE s.id <= 20")])
}

#[test]
fn a_walk_for_each_outer_row_is_dropped_if_the_outer_filter_keeps_only_rare_values() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE sensor AS SELECT g AS id FROM generate_series(1, 60) g;
        CREATE TABLE alarm AS SELECT g AS id, CASE WHEN g <= 1000 THEN 11 + g % 50 ELSE 1 + g % 10 END AS sensor
            FROM generate_series(1, 100000) g;
        ALTER TABLE alarm ADD PRIMARY KEY (id);
        CREATE INDEX ON alarm (sensor);
        VACUUM ANALYZE;"])?;
    let latest =
        "SELECT * FROM sensor s, LATERAL (SELECT id FROM alarm WHERE sensor = s.id ORDER BY id DESC LIMIT 3) a";
    check_reads_less(&mut database, &[&format!("{latest} WHERE s.id BETWEEN 30 AND 35")])?;
    check_reads_at_most(&mut database, 500.0, &[&format!("{latest} WHERE s.id <= 6")])
}

#[test]
fn the_values_of_a_subquery_count_where_only_the_joins_are_bounded_by_the_limit() -> Result<()> {
    let mut database = database(&[TASKS])?;
    let query = "SELECT * FROM task JOIN team ON team.id = task.team
        WHERE task.team = ANY (ARRAY(SELECT id FROM team WHERE name = 't0')) ORDER BY task.id DESC LIMIT 20";
    check_reads_less(&mut database, &[query])
}
