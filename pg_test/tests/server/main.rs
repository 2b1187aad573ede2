//! rowcast's tests against real servers, as one program so that it links once. Run them with `cargo xtask test`.

mod cases;
mod estimates;
mod figures;
mod harness;
mod operations;
