//! rowcast's tests against real servers, as one program so that it links once. Run them with `cargo xtask test`.

mod cases;
mod estimates;
mod harness;
mod operations;

/// Whether a test that needs these modules has to be left out.
fn lacks(modules: &[&str]) -> pg_test::Result<bool> {
    let installation = pg_test::Installation::under_test()?;
    let missing: Vec<_> = modules.iter().filter(|module| !installation.has_module(module)).collect();
    if !missing.is_empty() {
        eprintln!("left out, as this Postgres lacks {missing:?}");
    }
    Ok(!missing.is_empty())
}
