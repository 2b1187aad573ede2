//! Lists the files in `cases/`, so that each is a test with a name of its own, and says what the Postgres under test
//! lacks, so that the tests which need it are reported as ignored.

use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-env-changed=ROWCAST_TEST_LACKS");
    println!(
        r#"cargo::rustc-check-cfg=cfg(lacks, values("contrib", "explain_options", "hypopg", "icu", "neighbours", "pgcrypto", "pgvector", "releases"))"#
    );
    for lacking in env::var("ROWCAST_TEST_LACKS").unwrap_or_default().split_whitespace() {
        println!("cargo::rustc-cfg=lacks={lacking:?}");
    }

    println!("cargo::rerun-if-changed=cases");
    let mut tests = String::new();
    for entry in fs::read_dir("cases")? {
        if let Some(name) = entry?.file_name().to_string_lossy().strip_suffix(".sql") {
            tests += &format!("#[test] fn {}() -> Result<()> {{ check({name:?}) }}\n", name.replace('-', "_"));
        }
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("cases.rs"), tests)?)
}
