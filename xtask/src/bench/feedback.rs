//! What counting rows costs in the statements that are counted. Each has new constants in every run, and feedback changes no plan here.

use std::fs;

use anyhow::Result;
use pg_test::Installation;

use super::servers::pgbench;
use super::{measure, report};

const SCHEMA: &str = "
    CREATE TABLE reading AS SELECT g AS id, g % 1000 AS sensor, g % 37 AS level FROM generate_series(1, 200000) g;
    VACUUM ANALYZE reading;
    CREATE FUNCTION neighbours(n int) RETURNS SETOF int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN NEXT n; RETURN NEXT n + 1; END';";

/// The name, the statement, the clients, and the runs of each client.
const CASES: [(&str, &str, u32, u32); 3] = [
    ("a call of a function that returns two rows", "SELECT * FROM neighbours(:n)", 1, 5000),
    ("the same from 16 clients", "SELECT * FROM neighbours(:n)", 16, 500),
    ("grouping 200,000 rows", "SELECT level, count(*) FROM reading WHERE id <> :n GROUP BY 1", 1, 10),
];

pub fn run(installation: &Installation, rounds: usize) -> Result<()> {
    let (cluster, mut session) = measure::start_server(installation)?;
    session.execute_script(SCHEMA)?;
    let (script, mut rows) = (cluster.directory().join("statement.sql"), Vec::new());
    for (name, statement, clients, runs) in CASES {
        fs::write(&script, format!("\\set n random(1, 1000000000)\n{statement}"))?;
        let options =
            [format!("--file={}", script.display()), format!("--client={clients}"), format!("--transactions={runs}")];
        let times = measure::take_turns::<2>(rounds, |side| {
            session.execute(&format!("ALTER DATABASE postgres SET rowcast.enable_feedback = {}", side == 1))?;
            Ok(1000.0 / pgbench(&cluster, &["-n", "-M", "extended", &options[0], &options[1], &options[2]])?)
        })?;
        rows.push(format!(
            "{name} | {} | {:.2}",
            report::figure(measure::median(&times[0])),
            measure::median_ratio(&times)
        ));
    }
    report::table("Statements whose rows are counted", "Statement | Without feedback, ms | Ratio", &rows);
    Ok(())
}
