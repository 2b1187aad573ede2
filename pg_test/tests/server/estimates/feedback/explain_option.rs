//! `EXPLAIN (ROWCAST)`, which needs Postgres 18.

use super::*;

#[test]
#[cfg_attr(lacks = "explain_options", ignore = "needs Postgres 18")]
fn each_format_has_what_rowcast_explain_says() -> Result<()> {
    let mut database = database(&[DESK])?;
    run(&mut database, OPEN_TICKETS)?;
    let (plan, Explained { node, .. }) =
        (database.explain("ROWCAST", OPEN_TICKETS)?, top(&mut database, OPEN_TICKETS)?);
    assert_eq!(plan["Plan"]["Rowcast Method"], "feedback");
    for (label, field) in [("Rowcast Low Rows", "low_rows"), ("Rowcast High Rows", "high_rows")] {
        assert_eq!(plan["Plan"][label].as_f64(), node[field].as_f64());
    }
    assert_eq!(
        (&plan["Plan"]["Rowcast Reasoning"], &plan["Plan"]["Rowcast Accurate"]),
        (&node["reasoning"], &node["accurate"])
    );
    let formats = [("TEXT", "Rowcast: method="), ("YAML", "Rowcast Method: "), ("XML", "<Rowcast-Method>")];
    let query = "SELECT q.team + 1, count(*) FROM ticket t JOIN queue q ON q.id = t.queue_id GROUP BY 1";
    each(formats, |(format, label)| {
        let mut explain = |option| database.column(&format!("EXPLAIN (ANALYZE, {option}, FORMAT {format}) {query}"));
        let [with, without] = [explain("ROWCAST")?.join("\n"), explain("ROWCAST off")?.join("\n")];
        ensure!(with.matches(label).count() == 4 && !without.contains("Rowcast"), "{with}");
        Ok(())
    })
}

#[test]
#[cfg_attr(lacks = "explain_options", ignore = "needs Postgres 18")]
fn it_covers_prepared_statements_and_survives_errors() -> Result<()> {
    let mut database = database(&[DESK])?;
    database.execute(&format!("PREPARE open AS {OPEN_TICKETS}"))?;
    assert_eq!(database.explain("ROWCAST", "EXECUTE open")?["Plan"]["Rowcast Method"], "default");
    let cached = database.explain("ROWCAST", "EXECUTE open")?;
    assert!(cached["Plan"]["Rowcast Reasoning"].as_str().is_some_and(|text| text.contains("cached")), "{cached}");
    assert_eq!(database.error("EXPLAIN (ROWCAST, ANALYZE) SELECT 1 / (id - 5) FROM ticket")?.sqlstate, "22012");
    assert_eq!(database.error("EXPLAIN (ROWCAST maybe) SELECT 1")?.sqlstate, "42601");
    assert!(!database.plan(OPEN_TICKETS)?.contains("Rowcast"));
    assert_eq!(database.explain("ROWCAST", "SELECT * FROM ticket WHERE id = 1")?["Plan"]["Rowcast Method"], "logic");
    Ok(())
}
