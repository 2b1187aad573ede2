//! Over generated schemas and statements, next to no plan does much more work than stock's, and all give the same rows.
//!
//! Work is the buffers and the rows that a plan touches, which no load on the machine changes.

use super::*;
use std::fmt::Write;

/// A plan counts as much worse if it does this many times stock's work.
const MUCH_WORSE: f64 = 3.0;
/// A buffer takes about as long as this many rows.
const ROWS_PER_BUFFER: f64 = 4.0;
/// So much work takes a fraction of a millisecond, and is added to both sides.
const NEGLIGIBLE_WORK: f64 = 2000.0;
const QUERIES_PER_SCHEMA: usize = 100;

/// Tenants have projects, which have tasks, which have events. Each key is skewed, clustered or neither, and may have an index.
fn schema(random: &mut Rng) -> String {
    let (tenants, projects) = (pick(random, &[20, 300]), pick(random, &[500, 3000]));
    let (tasks, events) = (pick(random, &[8000, 25_000]), pick(random, &[20_000, 50_000]));
    let mut key = |parents: u32, rows: u32| match random.u32(..4) {
        0 => format!("1 + (g::bigint - 1) * {parents} / {rows}"),
        1 => format!("1 + abs(hashint4(g)) % {}", (parents / 10).max(2)),
        skew => format!("1 + floor({parents} * ((hashint4(g) & 65535) / 65536.0) ^ {})", 2 * skew - 3),
    };
    let [tenant, project, task] = [key(tenants, projects), key(projects, tasks), key(tasks, events)];
    let state = pick(random, &["abs(hashint4(-g)) % 5", "least(g % 100, 4)", "least(g / 300, 4)"]);
    let mut script = format!(
        "SET max_parallel_workers_per_gather = 0;
         SET rowcast.sample_rows = {};
         CREATE TABLE tenant (id int PRIMARY KEY, plan int);
         CREATE TABLE project (id int PRIMARY KEY, tenant int, kind int);
         CREATE TABLE task (id int PRIMARY KEY, project int, state int, due int, note text);
         CREATE TABLE event (id int PRIMARY KEY, task int, kind int, at int);
         INSERT INTO tenant SELECT g, least(g, 3) FROM generate_series(1, {tenants}) g;
         INSERT INTO project SELECT g, {tenant}, g % 7 FROM generate_series(1, {projects}) g;
         INSERT INTO task SELECT g, {project}, {state}, g / 50 + abs(hashint4(g + 1)) % {}, repeat('x', 80) FROM generate_series(1, {tasks}) g;
         INSERT INTO event SELECT g, {task}, least(abs(hashint4(g + 2)) % 40, 9), g / 20 FROM generate_series(1, {events}) g;
         CREATE VIEW activity AS SELECT id, task, at FROM event WHERE kind < 9 UNION ALL SELECT id, id, due FROM task;
         CREATE INDEX ON task (project);
         CREATE INDEX ON event (task);\n",
        pick(random, &[3000, 30_000]),
        pick(random, &[1, 400]),
    );
    let indexes = [
        "project (tenant)",
        "task (due)",
        "task (state)",
        "task (project, due)",
        "event (at)",
        "task (due) WHERE state = 0",
    ];
    for index in indexes.into_iter().filter(|_| random.bool()) {
        _ = writeln!(script, "CREATE INDEX ON {index};");
    }
    script += "VACUUM ANALYZE;\n";
    if random.bool() {
        _ = writeln!(
            script,
            "INSERT INTO task SELECT {tasks} + g, 1 + g % 3, 0, 1000 + g / 50, '' FROM generate_series(1, {tasks} / 15) g;"
        );
    }
    script
}

/// A statement whose `$1` is a small whole number.
fn statement(random: &mut Rng) -> String {
    let (due, limit) = (random.u32(..500), pick(random, &[1, 10, 50]));
    let of_task = [
        "t.state = $1 % 5".into(),
        format!("t.due BETWEEN {due} AND {due} + $1"),
        format!("t.state = 0 AND t.due > {due} + $1"),
        "t.project = $1".into(),
    ];
    let of_task = &of_task[random.usize(..of_task.len())];
    let of_project = pick(random, &["p.tenant = $1", "p.kind = $1 % 7", "p.id = $1", "p.tenant = $1 AND p.kind = 1"]);
    let page =
        format!("ORDER BY t.{} LIMIT {limit}", pick(random, &["id", "id DESC", "due, t.id", "due DESC, t.id DESC"]));
    let tasks = "task t JOIN project p ON p.id = t.project";
    match random.u32(..12) {
        0 => format!("SELECT t.* FROM task t WHERE {of_task} {page}"),
        1 => format!("SELECT t.* FROM {tasks} WHERE {of_project} {page}"),
        2 => format!("SELECT count(*) FROM {tasks} JOIN event e ON e.task = t.id WHERE {of_project} AND {of_task}"),
        3 => format!(
            "SELECT t.* FROM task t WHERE EXISTS (SELECT FROM project p JOIN tenant n ON n.id = p.tenant
             WHERE p.id = t.project AND n.plan = 1 + $1 % 3) {page}"
        ),
        4 => format!(
            "SELECT t.id FROM task t WHERE {of_task} AND NOT EXISTS (SELECT FROM event e WHERE e.task = t.id AND e.kind = 1) {page}"
        ),
        5 => format!(
            "SELECT p.id, t.id FROM project p, LATERAL (SELECT id FROM task t WHERE t.project = p.id {page}) t WHERE {of_project}"
        ),
        6 => format!(
            "SELECT p.id, (SELECT max(due) FROM task t WHERE t.project = p.id) FROM project p WHERE {of_project}"
        ),
        7 => format!(
            "SELECT p.id, n.plan, count(*) FROM {tasks} JOIN tenant n ON n.id = p.tenant WHERE {of_task} GROUP BY 1, 2"
        ),
        8 => format!(
            "SELECT t.id, count(e.id) FROM {tasks} LEFT JOIN event e ON e.task = t.id WHERE {of_project} GROUP BY 1 {page}"
        ),
        9 => format!("SELECT count(*) FROM activity a JOIN task t ON t.id = a.task WHERE {of_task}"),
        10 => format!(
            "SELECT e.* FROM event e JOIN ({tasks}) ON t.id = e.task WHERE {of_project} ORDER BY e.id DESC LIMIT {limit}"
        ),
        _ => format!(
            "SELECT t.project FROM task t WHERE t.project IN (SELECT id FROM project p WHERE {of_project}) GROUP BY 1 HAVING count(*) > 5"
        ),
    }
}

fn work_of(node: &Value) -> f64 {
    let figure = |name: &str| node[name].as_f64().unwrap_or(0.0);
    let rows = ["Actual Rows", "Rows Removed by Filter", "Rows Removed by Join Filter"].map(figure).iter().sum::<f64>();
    rows * figure("Actual Loops") + node["Plans"].as_array().into_iter().flatten().map(work_of).sum::<f64>()
}

/// Whether each scan costs at least what handling its rows does.
fn costs_cover_rows(node: &Value) -> bool {
    const COST_PER_ROW: f64 = 0.005;
    let is_scan = node["Relation Name"].is_string();
    let [cost, rows] = ["Total Cost", "Plan Rows"].map(|name| node[name].as_f64().unwrap_or(f64::NAN));
    (!is_scan || cost >= COST_PER_ROW * rows) && node["Plans"].as_array().into_iter().flatten().all(costs_cover_rows)
}

/// The work of the last of the runs with these `values`, its plan and its rows. One value is written into the statement, and
/// several are given to a prepared one.
fn run(session: &mut Session, statement: &str, values: &[u32]) -> Result<(f64, String, Vec<Vec<String>>)> {
    let (last, earlier) = values.split_last().context("a statement has a value")?;
    let mut query = statement.replace("$1", &last.to_string());
    if !earlier.is_empty() {
        session.execute(&format!("DEALLOCATE ALL; PREPARE statement(int) AS {statement}"))?;
        earlier.iter().try_for_each(|value| session.execute(&format!("EXECUTE statement({value})")))?;
        query = format!("EXECUTE statement({last})");
    }
    let (text, plan) = (session.plan(&query)?, session.explain("ANALYZE, BUFFERS, TIMING OFF", &query)?["Plan"].take());
    // A scan that is known to stop early has the cost of that part alone.
    ensure!(text.contains("Limit") || costs_cover_rows(&plan), "{text}");
    let buffers: f64 = ["Shared Hit Blocks", "Shared Read Blocks"].iter().filter_map(|name| plan[name].as_f64()).sum();
    let mut rows = session.rows(&query)?;
    rows.sort();
    Ok((NEGLIGIBLE_WORK + work_of(&plan) + ROWS_PER_BUFFER * buffers, text, rows))
}

#[test]
fn few_plans_do_much_more_work_than_stocks() -> Result<()> {
    let (mut ratios, mut report) = (Vec::new(), String::new());
    for seed in seeds(0..3)? {
        let mut random = Rng::with_seed(seed);
        let mut database = database(&[&schema(&mut random)])?;
        for _ in 0..QUERIES_PER_SCHEMA {
            let statement = statement(&mut random);
            let values: Vec<u32> = (0..pick(&mut random, &[1, 1, 1, 1, 7])).map(|_| random.u32(1..20)).collect();
            let (work, plan, rows) = run(&mut database, &statement, &values)?;
            let (stock_work, stock_plan, stock_rows) = database.stock(|session| run(session, &statement, &values))?;
            ensure!(rows == stock_rows, "seed {seed}: the result changes for {values:?}: {statement}");
            ratios.push(work / stock_work);
            if work > MUCH_WORSE * stock_work {
                let reasoning =
                    top(&mut database, &statement.replace("$1", &values[values.len() - 1].to_string()))?.reasoning;
                writeln!(
                    report,
                    "seed {seed}, {work} for {stock_work}, {values:?}: {statement}\n{plan}\n{reasoning}\nstock:\n{stock_plan}\n"
                )?;
            }
        }
    }
    let [worse, better] = [|ratio: &&f64| **ratio > MUCH_WORSE, |ratio: &&f64| **ratio < 1.0 / MUCH_WORSE]
        .map(|is_it| ratios.iter().filter(is_it).count());
    println!("{report}of {} plans, {worse} are much worse than stock's, and {better} much better", ratios.len());
    assert!(500 * worse <= ratios.len() && better > worse);
    Ok(())
}
