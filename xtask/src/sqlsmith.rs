//! `cargo xtask sqlsmith`: random statements, to find crashes and errors that stock Postgres does not have.

use anyhow::{Result, ensure};
use pg_test::{Cluster, CommandExt, PRELOAD, ServerError, Session, literal, wait_until};

use crate::postgres::PostgresChoice;
use crate::workspace::progress;
use crate::{extension, system};

/// Statements asked of sqlsmith at a time.
const BATCH: u32 = 1000;
/// Not a superuser, since sqlsmith calls any function, and some write files or signal the server.
const USER: &str = "smith";
const QUERY_CANCELED: &str = "57014";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    postgres: PostgresChoice,
    /// How many statements to run
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    statements: u32,
    /// The seed of the first thousand statements; each further thousand takes the next
    #[arg(long, default_value_t = 1)]
    seed: u32,
}

pub fn run(options: &Options) -> Result<()> {
    system::require_program("sqlsmith", "sqlsmith")?;
    let installation = extension::private_installation(&options.postgres.find()?)?;
    // Random statements mostly fail, and logging each would drown the lines that matter.
    let settings = [PRELOAD, ("jit", "off"), ("log_min_error_statement", "panic"), ("temp_file_limit", "1GB")];
    let cluster = Cluster::start(&installation, &settings)?;
    let mut owner = cluster.connect_with_rowcast("postgres")?;
    owner.execute(&format!("CREATE ROLE {USER} LOGIN; GRANT ALL ON SCHEMA public TO {USER}"))?;
    // Smaller than the largest table, so that both whole and partial samples are tried.
    owner.execute(&format!("SET rowcast.sample_rows = 500; SET ROLE {USER}"))?;
    owner.execute_script(include_str!("../sql/sqlsmith.sql"))?;

    let (mut done, mut succeeded, mut findings) = (0, 0, 0);
    for (seed, start) in (options.seed..).zip((0..options.statements).step_by(BATCH as usize)) {
        let mut session = connect(&cluster)?;
        for statement in generate(&cluster, seed, BATCH.min(options.statements - start))? {
            done += 1;
            let finding = match try_statement(&mut session, &statement) {
                Ok(Outcome::Succeeded) => {
                    succeeded += 1;
                    continue;
                }
                Ok(Outcome::FailedAnyway) => continue,
                Ok(Outcome::FailedOnlyWithRowcast(error)) => {
                    format!("only with rowcast: {} ({})", error.message, error.sqlstate)
                }
                Err(error) => {
                    wait_until("the server has recovered", || Ok(connect(&cluster).is_ok()))?;
                    session = connect(&cluster)?;
                    format!("lost the connection: {}", error.root_cause())
                }
            };
            findings += 1;
            println!("-- seed {seed}, {finding}\n{statement};\n");
        }
        progress(format!("{done} statements, {succeeded} ran to the end, {findings} findings"));
    }

    for alarm in cluster.watch().alarms() {
        findings += 1;
        println!("-- logged: {alarm}");
        // It is reported now, so dropping the cluster need not panic over it.
        cluster.watch().expect(alarm.lines().next().unwrap_or_default());
    }
    ensure!(findings == 0, "{findings} findings in {done} statements");
    println!("No crash, internal error or new error in {done} statements, of which {succeeded} ran to the end.");
    Ok(())
}

enum Outcome {
    Succeeded,
    FailedAnyway,
    FailedOnlyWithRowcast(ServerError),
}

fn connect(cluster: &Cluster) -> Result<Session> {
    let mut session = cluster.connect_as(USER, "postgres")?;
    session.execute("SET statement_timeout = '500ms'; SET client_min_messages = error")?;
    Ok(session)
}

/// sqlsmith only prints, so that a failed statement can be tried again with rowcast off.
fn generate(cluster: &Cluster, seed: u32, count: u32) -> Result<Vec<String>> {
    let mut sqlsmith = cluster.command("sqlsmith")?;
    sqlsmith.arg(format!("--target={}", cluster.connection_string("postgres")));
    sqlsmith.args(["--dry-run", "--exclude-catalog", &format!("--seed={seed}"), &format!("--max-queries={count}")]);
    Ok(sqlsmith
        .read()?
        .split(";\n")
        .map(|statement| with_repeatable_samples(statement.trim_end_matches(';')))
        .collect())
}

/// `setseed` does not reach `TABLESAMPLE`, so the second try would see other rows than the first.
fn with_repeatable_samples(statement: &str) -> String {
    let mut pieces = statement.split(" tablesample ");
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |text, piece| text + " tablesample " + &piece.replacen(')', ") repeatable (1)", 1))
}

fn try_statement(session: &mut Session, statement: &str) -> Result<Outcome> {
    let Some(error) = run_and_roll_back(session, statement, "on")? else {
        let explained =
            run_and_roll_back(session, &format!("SELECT rowcast.explain_json({})", literal(statement)), "on")?;
        return Ok(explained
            .filter(|error| error.sqlstate != QUERY_CANCELED)
            .map_or(Outcome::Succeeded, Outcome::FailedOnlyWithRowcast));
    };
    if error.sqlstate == QUERY_CANCELED || run_and_roll_back(session, statement, "off")?.is_some() {
        return Ok(Outcome::FailedAnyway);
    }
    Ok(Outcome::FailedOnlyWithRowcast(error))
}

fn run_and_roll_back(session: &mut Session, statement: &str, enabled: &str) -> Result<Option<ServerError>> {
    // The seed makes random() repeat itself on the second try.
    session.execute(&format!("BEGIN; SET LOCAL rowcast.enabled = {enabled}; SELECT setseed(0)"))?;
    let error = session.attempt(statement)?;
    // A timeout that fires as the statement ends cancels the next one instead.
    while session.attempt("ROLLBACK")?.is_some() {}
    Ok(error)
}
