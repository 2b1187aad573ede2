//! The view `rowcast.misestimates`.

use super::*;

fn listed(session: &mut Session, columns: &str) -> Result<Vec<String>> {
    session.column(&format!("SELECT concat_ws(' ', {columns}) FROM rowcast.misestimates"))
}

#[test]
fn it_names_the_node_at_fault_and_not_those_that_inherit_its_error() -> Result<()> {
    let mut database = database(&[DESK])?;
    let query = "SELECT * FROM ticket t JOIN queue q ON q.id = t.queue_id WHERE is_open(t.queue_id)";
    (0..3).try_for_each(|_| run(&mut database, query))?;
    let columns = "relation, estimated_rows, actual_rows, stopped_early, calls, method, corrected, advice, queryid";
    assert_eq!(listed(&mut database, columns)?, ["ticket 10000 300 f 1 default t"]);
    Ok(())
}

#[test]
fn the_most_time_at_stake_comes_first() -> Result<()> {
    let mut database = database(&[DESK])?;
    run(&mut database, "SELECT * FROM watched()")?;
    run(&mut database, "SELECT DISTINCT scrambled(id) FROM ticket")?;
    run(&mut database, "SELECT count(*), pg_sleep(0.5) FROM ticket t JOIN queue q ON scrambled(t.id) = q.id + 7")?;
    let mut relations = listed(&mut database, "relation")?;
    let times: Vec<f64> =
        listed(&mut database, "total_time")?.iter().map(|time| time.parse()).collect::<Result<_, _>>()?;
    assert!(times.is_sorted_by(|a, b| a >= b) && times[0] >= 500.0, "{times:?}");
    relations.sort();
    assert_eq!(relations, ["groups of ticket", "ticket JOIN queue", "watched()"]);
    Ok(())
}

#[test]
fn what_is_not_corrected_gets_advice() -> Result<()> {
    let setup = "
        CREATE TEMPORARY TABLE scratch AS TABLE ticket; ANALYZE scratch;
        ALTER TABLE queue ALTER team SET STATISTICS 0; INSERT INTO queue SELECT g, 1 FROM generate_series(100, 9000) g; ANALYZE queue;
        SET plan_cache_mode = force_generic_plan; PREPARE below (int) AS SELECT count(*) FROM ticket WHERE is_below(score, $1);";
    let mut database = database(&[DESK, setup])?;
    database.execute("SELECT rowcast.reset_feedback()")?;
    run(&mut database, "SELECT * FROM scratch WHERE is_open(queue_id)")?;
    run(&mut database, "SELECT * FROM queue WHERE is_open(team)")?;
    [900, 1, 900, 1].into_iter().try_for_each(|top| database.execute(&format!("EXECUTE below({top})")))?;
    each(
        [("scratch", "temporary tables"), ("queue", "SET STATISTICS 0"), ("ticket", "vary from run to run")],
        |(table, words)| {
            let advice = database.text(&format!(
                "SELECT advice FROM rowcast.misestimates WHERE relation = '{table}' AND NOT corrected"
            ))?;
            ensure!(advice.contains(words), "{table}: {advice}");
            Ok(())
        },
    )
}

#[test]
fn other_roles_rows_are_blank_without_pg_read_all_stats() -> Result<()> {
    let mut database = database(&[DESK, "SET compute_query_id = on;"])?;
    run(&mut database, OPEN_TICKETS)?;
    let query_id = database.explain("VERBOSE", OPEN_TICKETS)?["Query Identifier"].to_string();
    let columns = "relation, queryid, actual_rows, calls";
    let mut monitor = as_new_role(&mut database, "GRANT pg_read_all_stats TO {role}")?;
    assert_eq!(listed(&mut monitor, columns)?, [format!("ticket {query_id} 300 1")]);
    let mut reader = as_new_role(&mut database, "GRANT SELECT ON ticket TO {role}")?;
    assert_eq!(listed(&mut reader, columns)?, ["<insufficient privilege> 1"]);
    run(&mut reader, OPEN_TICKETS)?;
    assert!(listed(&mut reader, columns)?.contains(&"ticket 300 1".to_owned()));
    Ok(())
}

#[test]
fn one_statement_gets_three_rows_at_most() -> Result<()> {
    let mut database = Database::new()?;
    database.enable_feedback()?;
    let branch = |n| {
        let function = format!("rows_{n}() RETURNS SETOF int ROWS 1 LANGUAGE plpgsql");
        database.execute(&format!(
            "CREATE FUNCTION {function} AS 'BEGIN RETURN QUERY SELECT generate_series(1, {n}000); END'"
        ))?;
        Ok(format!("SELECT count(*) FROM rows_{n}()"))
    };
    let branches: Vec<String> = (1..=6).map(branch).collect::<Result<_>>()?;
    database.execute(&branches.join(" UNION ALL "))?;
    assert_eq!(
        database.column("SELECT relation FROM rowcast.misestimates ORDER BY 1")?,
        ["rows_4()", "rows_5()", "rows_6()"]
    );
    Ok(())
}
