//! The SQL examples in `README.md` and `docs/`, and the output that is printed below them.

use std::fs;

use anyhow::Context;
use pg_test::{CommandExt, PRELOAD, Result, STEADY_ANALYZE};

use super::*;
use crate::figures::{is_nearly, without_age};

/// The manual shows the output of this version. Later ones word their plans differently.
const PRINTED_VERSION: u32 = 15;
/// Postgres's own figures in the manual come from one run of `ANALYZE`, which draws its rows at random.
const TOLERANCE: f64 = 1.25;
const END_OF_BLOCK: &str = "-- end of block";

/// The page with all but its `sql` blocks blanked, so that psql's line numbers are the page's. Each block then prints a line.
fn examples(page: &str) -> String {
    let mut language = None;
    let keep = |line| match (str::trim(line).strip_prefix("```"), language) {
        (Some(opening), None) => {
            language = Some(opening);
            String::new()
        }
        (Some(_), Some(_)) if language.take() == Some("sql") => format!("\\echo {END_OF_BLOCK}"),
        (None, Some("sql")) => line.to_owned(),
        _ => String::new(),
    };
    page.lines().map(keep).collect::<Vec<_>>().join("\n")
}

/// For each `sql` block, the `text` block that follows it, if one does.
fn printed_outputs(page: &str) -> Vec<Option<&str>> {
    let blocks: Vec<(&str, &str)> =
        page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')).collect();
    let output_after =
        |position: usize| blocks.get(position + 1).filter(|block| block.0 == "text").map(|block| block.1);
    (0..blocks.len()).filter(|&position| blocks[position].0 == "sql").map(output_after).collect()
}

/// The lines with data, without a table's heading and rules.
fn data_lines(output: &str) -> Vec<String> {
    let heading = output.lines().position(|line| line.contains("-+-")).map_or(0, |rule| rule + 1);
    let lines = output.lines().skip(heading).filter(|line| !line.trim().is_empty());
    lines.map(|line| without_age(line).replace('|', " ")).collect()
}

fn differences(page: &str, output: &str) -> Vec<String> {
    let difference = |(printed, real): (Option<&str>, &str)| {
        let (printed, real) = (data_lines(printed?), data_lines(real));
        let is_same = printed.len() == real.len()
            && printed.iter().zip(&real).all(|(printed, real)| is_nearly(printed, real, TOLERANCE));
        (!is_same)
            .then(|| format!("the manual prints\n{}\nbut the output is\n{}\n", printed.join("\n"), real.join("\n")))
    };
    printed_outputs(page).into_iter().zip(output.split(END_OF_BLOCK)).filter_map(difference).collect()
}

#[test]
fn only_plain_sql_blocks_are_examples_and_the_text_after_one_is_its_output() {
    let page = "prose\n```sql\nONE;\n```\n```sql no-run\nTWO;\n```\n```text\nTHREE\n```\n```sql\nFOUR;\n```\n```text\n40 rows\n```";
    let end = format!("\\echo {END_OF_BLOCK}");
    assert_eq!(examples(page), format!("\n\nONE;\n{end}\n\n\n\n\n\n\n\nFOUR;\n{end}\n\n\n"));
    let count = |second: &str| differences(page, &format!("anything\n{END_OF_BLOCK}\n{second}\n{END_OF_BLOCK}")).len();
    assert_eq!(["41 rows", "80 rows", "40 rows\nand more"].map(count), [0, 1, 1]);
}

/// Each page gets a fresh database, which has the extension unless the page creates it.
#[test]
fn the_examples_of_each_page_run_and_print_what_it_shows() -> Result<()> {
    let mut pages = vec![in_checkout("README.md")];
    for entry in fs::read_dir(in_checkout("docs")).context("there is no docs/")? {
        pages.extend(Some(entry?.path()).filter(|path| path.extension().is_some_and(|ending| ending == "md")));
    }
    // That page needs an application beside it, and has a test of its own.
    pages.retain(|page| !page.ends_with("roll-out.md"));
    pages.sort();
    let cluster = start(&[PRELOAD, STEADY_ANALYZE])?;
    let mut failures = Vec::new();
    for (number, page) in pages.iter().enumerate() {
        let text = fs::read_to_string(page).with_context(|| format!("no {}", page.display()))?;
        let script = examples(&text);
        let database = format!("page_{number}");
        let mut session = create_database(&cluster, &database)?;
        if !script.contains("CREATE EXTENSION rowcast") {
            session.execute("CREATE EXTENSION rowcast")?;
        }
        let name = page.file_name().context("a page has a name")?;
        fs::write(cluster.directory().join(name), script)?;
        let mut psql = cluster.command("psql")?;
        psql.args([
            "--no-psqlrc",
            "--set=ON_ERROR_STOP=1",
            "--quiet",
            "--no-align",
            "--tuples-only",
            "--dbname",
            &database,
            "--file",
        ]);
        match psql.arg(name).read() {
            Ok(output) if cluster.installation().major() == PRINTED_VERSION => {
                failures.extend(differences(&text, &output))
            }
            Ok(_) => {}
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}
