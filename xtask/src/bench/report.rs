//! Printing results as Markdown.

use anyhow::Result;
use pg_test::PgConfig;

/// Prints a table under a heading. Its columns are named as in Markdown: `a | b | c`.
pub fn table(title: &str, columns: &str, rows: &[String]) {
    println!("\n## {title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
    for row in rows {
        println!("| {row} |");
    }
}

pub fn describe_machine(postgres: &PgConfig) -> Result<()> {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, name)| name);
    let cores = std::thread::available_parallelism()?;
    println!("Postgres {}.{} on {cores} cores of {model}.", postgres.major, postgres.minor);
    Ok(())
}

/// Three significant digits, or the whole number from 100 up.
pub fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|bound| value.abs() < **bound).count();
    format!("{value:.decimals$}")
}

/// The cells `before | after | ratio`.
pub fn comparison([before, after]: [f64; 2]) -> String {
    format!("{} | {} | {:.2}", figure(before), figure(after), after / before)
}

#[test]
fn figures_keep_three_digits() {
    assert_eq!([0.1234, 1.234, 12.34, 1234.0].map(figure), ["0.123", "1.23", "12.3", "1234"]);
}
