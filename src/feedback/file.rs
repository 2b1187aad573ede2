//! Keeps what has been learned from a clean shutdown to the next start. The postmaster does both, while no other process runs.
//!
//! The file is removed once it is read. So no base backup hands it to a standby, and no crash brings back what was forgotten
//! since.

use rowcast_core::feedback::Memory;
use std::os::unix::fs::OpenOptionsExt;
use std::{fs, io};

/// Postgres keeps its own statistics there between restarts, and passes over files that it does not know.
const PATH: &str = "pg_stat/rowcast.feedback";

pub fn load(memory: &Memory) {
    let outcome = match fs::read(PATH) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return,
        Err(error) => Err(error.to_string()),
        Ok(file) => memory.load_file(&file).map_err(|error| error.to_string()),
    };
    if let Err(reason) = outcome {
        pgrx::log!("rowcast: ignoring file \"{PATH}\", as {reason}");
    }
    _ = fs::remove_file(PATH);
}

/// It is not synced. Its checksum shows whether it was cut short.
pub fn save(memory: &Memory) {
    let Some(contents) = memory.to_file() else { return };
    // The postmaster's umask takes the group's access away again, unless the data directory grants it.
    let file = fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o640).open(PATH);
    if let Err(error) = file.and_then(|mut file| io::Write::write_all(&mut file, &contents)) {
        pgrx::log!("rowcast: could not write file \"{PATH}\": {error}");
    }
}
