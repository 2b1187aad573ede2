//! Lists the files in `cases/`, so that each is a test with a name of its own.

use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=cases");
    let mut tests = String::new();
    for entry in fs::read_dir("cases")? {
        if let Some(name) = entry?.file_name().to_string_lossy().strip_suffix(".sql") {
            tests += &format!("#[test] fn {}() -> Result<()> {{ check({name:?}) }}\n", name.replace('-', "_"));
        }
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("cases.rs"), tests)?)
}
