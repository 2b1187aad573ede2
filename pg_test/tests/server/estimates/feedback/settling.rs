//! Plans get better, and then stay as they are.

use super::*;

/// The plan's nodes without their figures.
fn outline(session: &mut Session, query: &str) -> Result<String> {
    Ok(session.column(&format!("EXPLAIN (COSTS OFF) {query}"))?.join("\n"))
}

#[test]
fn fifty_runs_of_a_workload_do_not_flip_back_and_forth() -> Result<()> {
    let moody = "
        CREATE SEQUENCE call;
        CREATE FUNCTION moody() RETURNS SETOF int LANGUAGE plpgsql AS $$
          BEGIN RETURN QUERY SELECT generate_series(1, (ARRAY[3, 9000])[1 + nextval('call') % 2]); END $$;
        CREATE FUNCTION noisy() RETURNS SETOF int LANGUAGE plpgsql AS $$
          BEGIN RETURN QUERY SELECT generate_series(1, 90 + (random() * 60)::int); END $$;";
    let workload = [
        "SELECT count(*) FROM ticket JOIN moody() m ON id = m",
        "SELECT count(*) FROM ticket JOIN noisy() n ON id = n",
        "SELECT count(*) FROM ticket t JOIN queue q ON q.id = t.queue_id JOIN watched(40) w ON w = t.id",
        "SELECT count(*) FROM ticket a JOIN ticket b ON b.id = scrambled(a.id) JOIN watched(3000) w ON w = a.id
           JOIN queue q ON q.id = b.queue_id WHERE is_below(q.team, 3)",
        "SELECT * FROM ticket JOIN watched(25) w ON id = w ORDER BY id LIMIT 20",
    ];
    let mut database = database(&[DESK, moody])?;
    let mut plans = vec![Vec::new(); workload.len()];
    for _ in 0..50 {
        for (query, plans) in workload.iter().zip(&mut plans) {
            plans.push(outline(&mut database, query)?);
            database.execute(query)?;
        }
    }
    ensure!(plans.iter().any(|plans| plans[0] != plans[49]), "feedback has changed no plan");
    each(workload.iter().zip(plans), |(query, mut plans)| {
        let has_settled = plans[10..].iter().all(|plan| *plan == plans[49]);
        plans.dedup();
        ensure!(has_settled && plans.len() <= 4, "{query} had these plans:\n{}", plans.join("\n\n"));
        Ok(())
    })
}

#[test]
fn a_count_that_varies_has_a_wide_interval() -> Result<()> {
    let varying = "CREATE FUNCTION is_mine(score int) RETURNS boolean STABLE LANGUAGE plpgsql
                     AS $$ BEGIN RETURN score < current_setting('app.top')::int; END $$;";
    let (mut database, query) = (database(&[DESK, varying])?, "SELECT * FROM ticket WHERE is_mine(score)");
    for top in [2, 900, 2, 900, 2, 900] {
        database.execute(&format!("SET app.top = {top}"))?;
        run(&mut database, query)?;
    }
    let Explained { node, reasoning, .. } = top(&mut database, query)?;
    assert!(node["low_rows"].as_f64() < Some(300.0) && node["high_rows"].as_f64() > Some(25_000.0), "{node}");
    assert!(node["accurate"] == false && reasoning.contains("vary from run to run"), "{reasoning}");
    Ok(())
}

#[test]
fn a_generic_plan_is_not_narrowed_to_the_values_so_far() -> Result<()> {
    let skewed = "UPDATE ticket SET queue_id = CASE WHEN id <= 10 THEN 1 ELSE 2 + id % 4 END; ANALYZE ticket;
                  SET plan_cache_mode = force_generic_plan;";
    let mut database = database(&[DESK, skewed])?;
    database.execute("PREPARE of_queue (int) AS SELECT * FROM ticket WHERE queue_id = $1")?;
    (0..10).try_for_each(|_| database.execute("EXECUTE of_queue(1)"))?;
    database.execute("DISCARD PLANS")?;
    assert!(database.estimate("EXECUTE of_queue(2)")? > 5000.0);
    Ok(())
}

/// The planner calls the function once for each plan.
const PLANNING_COUNTER: &str = "CREATE SEQUENCE planned;
        CREATE FUNCTION note_planning() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('planned'); RETURN 0; END $$;";
const PREPARE: &str = "PREPARE lookup AS SELECT count(*) FROM ticket JOIN watched(5) w ON id = w WHERE score >= 0";

#[test]
fn a_cached_plan_that_is_disproved_is_made_again_once() -> Result<()> {
    let mut database = database(&[DESK, PLANNING_COUNTER])?;
    database.execute(&format!("{PREPARE} + note_planning()"))?;
    assert!(outline(&mut database, "EXECUTE lookup")?.contains("Hash Join"));
    (0..30).try_for_each(|_| database.execute("EXECUTE lookup"))?;
    assert!(outline(&mut database, "EXECUTE lookup")?.contains("Nested Loop"));
    assert_eq!(database.number("SELECT last_value FROM planned")?, 2.0);
    Ok(())
}

#[test]
fn a_quick_plan_that_depends_on_the_clock_is_not_made_again_and_again() -> Result<()> {
    let mut database = database(&[DESK, PLANNING_COUNTER])?;
    database.execute("PREPARE recent AS SELECT * FROM watched(note_planning() * length(now()::text))")?;
    let mut held_up = 0.0;
    for _ in 0..40 {
        let started = std::time::Instant::now();
        database.execute("EXECUTE recent")?;
        held_up += f64::from(started.elapsed().as_millis() >= 10);
    }
    // Only a run that the machine holds up for 10 ms has it made again.
    let plans = database.number("SELECT last_value FROM planned")?;
    assert!(plans <= 2.0 + held_up, "{plans} plans, and {held_up} slow runs");
    Ok(())
}

#[test]
fn so_is_that_of_another_connection_and_that_of_a_function() -> Result<()> {
    let mut database = database(&[DESK])?;
    let mut other = database.connect()?;
    other.execute(PREPARE)?;
    assert!(outline(&mut other, "EXECUTE lookup")?.contains("Hash Join"));
    let scans = "SELECT pg_stat_get_xact_numscans('ticket'::regclass)";
    database.execute("BEGIN")?;
    let before = database.number(scans)?;
    database.execute(
        "DO $$ BEGIN FOR i IN 1..10 LOOP PERFORM count(*) FROM ticket JOIN watched(5) w ON id = w WHERE score >= 0; END LOOP; END $$",
    )?;
    assert_eq!(database.number(scans)? - before, 1.0);
    // Its statement may be calm by now, and is then counted once in eight runs.
    wait_until("the other plan is made again", || {
        other.execute("EXECUTE lookup")?;
        Ok(outline(&mut other, "EXECUTE lookup")?.contains("Nested Loop"))
    })
}
