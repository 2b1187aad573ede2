//! The SQL examples in `README.md` and `docs/`.

use std::fs;

use anyhow::Context;
use pg_test::{CommandExt, PRELOAD, Result};

use super::*;

/// The page with all but its `sql` blocks blanked, so that psql's line numbers are the page's.
fn examples(page: &str) -> String {
    let mut language = None;
    let keep = |line| match (str::trim(line).strip_prefix("```"), language) {
        (Some(opening), None) => {
            language = Some(opening);
            ""
        }
        (Some(_), Some(_)) => {
            language = None;
            ""
        }
        (None, Some("sql")) => line,
        (None, _) => "",
    };
    page.lines().map(keep).collect::<Vec<_>>().join("\n")
}

#[test]
fn only_plain_sql_blocks_are_examples() {
    let page = "prose\n```sql\nONE;\n```\n```sql no-run\nTWO;\n```\n```text\nTHREE\n```\n```sql\nFOUR;\n```";
    assert_eq!(examples(page), "\n\nONE;\n\n\n\n\n\n\n\n\nFOUR;\n");
}

/// Each page gets a fresh database, which has the extension unless the page creates it.
#[test]
fn the_examples_of_each_page_run() -> Result<()> {
    let mut pages = vec![in_checkout("README.md")];
    for entry in fs::read_dir(in_checkout("docs")).context("there is no docs/")? {
        pages.extend(Some(entry?.path()).filter(|path| path.extension().is_some_and(|ending| ending == "md")));
    }
    pages.sort();
    let cluster = start(&[PRELOAD])?;
    let mut failures = Vec::new();
    for (number, page) in pages.iter().enumerate() {
        let script = examples(&fs::read_to_string(page).with_context(|| format!("no {}", page.display()))?);
        let database = format!("page_{number}");
        let mut session = create_database(&cluster, &database)?;
        if !script.contains("CREATE EXTENSION rowcast") {
            session.execute("CREATE EXTENSION rowcast")?;
        }
        let name = page.file_name().context("a page has a name")?;
        fs::write(cluster.directory().join(name), script)?;
        let mut psql = cluster.command("psql")?;
        psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--output=/dev/null", "--dbname", &database, "--file"]);
        failures.extend(psql.arg(name).read().err().map(|error| format!("{error:#}")));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}
