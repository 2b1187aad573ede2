//! STATS-CEB (Han et al., VLDB 2022): five of its eight tables, and the queries that use only those.
//!
//! The data is Stack Exchange's (CC BY-SA), so it is read from the user's clone of the benchmark.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, ensure};

use super::data_set::{DataSet, Query, Table, Workload, read, read_own};

const TABLES: [&str; 5] = ["badges", "postLinks", "posts", "tags", "users"];
const DATA_DIR: &str = "datasets/stats_simplified";
const QUERY_DIR: &str = "workloads/stats_CEB/sub_plan_queries";

pub fn check_clone(clone: &Path) -> Result<()> {
    ensure!(
        clone.join(DATA_DIR).is_dir() && clone.join(QUERY_DIR).is_dir(),
        "\"{}\" is not a clone of Nathaniel-Han/End-to-End-CardEst-Benchmark: it needs {DATA_DIR} and {QUERY_DIR}",
        clone.display()
    );
    Ok(())
}

pub fn data_set(clone: &Path) -> Result<DataSet> {
    let table = |name: &&str| {
        let csv = read(&clone.join(DATA_DIR).join(format!("{name}.csv")))?;
        Ok(Table { name: name.to_lowercase(), csv, null: "" })
    };
    let filters = queries(&read(&clone.join(QUERY_DIR).join("stats_CEB_single_table_sub_query.sql"))?);
    let joins = queries(&read(&clone.join(QUERY_DIR).join("stats_CEB_sub_queries.sql"))?);
    Ok(DataSet {
        name: "stats",
        schema: read_own("schema/stats.sql")?,
        tables: TABLES.iter().map(table).collect::<Result<_>>()?,
        seen_queries: joins.iter().map(|query| query.sql.clone()).collect(),
        workloads: vec![
            Workload { name: "stats.filters".into(), queries: filters },
            Workload { name: "stats.joins".into(), queries: joins },
        ],
    })
}

/// The distinct queries with a condition. A line is `SELECT COUNT(*) FROM ...;||number`, and perhaps `||true count`.
fn queries(text: &str) -> Vec<Query> {
    let parse = |line: &str| {
        let mut fields = line.split("||");
        let body = fields.next()?.strip_prefix("SELECT COUNT(*) FROM ")?.trim_end_matches(';');
        let (from, _) = body.split_once(" WHERE ")?;
        let is_loaded = |item: &str| item.split_whitespace().next().is_some_and(|table| TABLES.contains(&table));
        let true_rows = fields.nth(1).and_then(|count| count.trim().parse().ok());
        from.split(',').all(is_loaded).then(|| Query { sql: format!("SELECT 1 FROM {body}"), true_rows })
    };
    let mut seen = HashSet::new();
    text.lines().filter_map(parse).filter(|query| seen.insert(query.sql.clone())).collect()
}

#[test]
fn keeps_distinct_conditions_on_loaded_tables() {
    let kept = queries(
        "SELECT COUNT(*) FROM tags as t WHERE t.Id=1;||0||7\nSELECT COUNT(*) FROM tags as t WHERE t.Id=1;||1||7\n\
         SELECT COUNT(*) FROM tags as t;||2||9\nSELECT COUNT(*) FROM tags as t, votes as v WHERE t.Id=v.Id;||3",
    );
    assert_eq!(kept.len(), 1);
    assert_eq!((kept[0].sql.as_str(), kept[0].true_rows), ("SELECT 1 FROM tags as t WHERE t.Id=1", Some(7.0)));
}
