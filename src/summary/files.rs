//! The small files that rowcast keeps for each database, in the directory `rowcast` of the data directory.

use crate::pg::Oid;
use crate::pg::access::catalog;
use crate::pg::server::{message, process};
use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

/// A backend's working directory is the data directory.
const DIRECTORY: &str = "rowcast";

/// They hold only hints, so none is synced, and each may be lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum File {
    SeenJoins,
    Retries,
    /// The tables that ANALYZE has left to the worker.
    Requests,
    /// What the catalogs were like when the worker last looked at every table.
    LastRound,
    /// How far each table had changed when the worker last sampled its new rows.
    DeltaSamples,
    /// What statements have asked of summaries.
    Uses,
    /// The WAL that the worker has earned and spent.
    Allowance,
}

impl File {
    const ALL: [Self; 7] = [
        Self::SeenJoins,
        Self::Retries,
        Self::Requests,
        Self::LastRound,
        Self::DeltaSamples,
        Self::Uses,
        Self::Allowance,
    ];

    /// Empty if it is missing.
    pub fn read(self) -> String {
        String::from_utf8_lossy(&fs::read(self.path()).unwrap_or_default()).into_owned()
    }

    pub fn bytes(self) -> usize {
        fs::metadata(self.path()).map_or(0, |file| file.len() as usize)
    }

    /// Reads and removes it. It is read last, so that a line which is appended meanwhile is hardly ever lost.
    pub fn take(self) -> String {
        let file = fs::File::open(self.path()).and_then(|file| fs::remove_file(self.path()).map(|()| file));
        file.and_then(io::read_to_string).unwrap_or_default()
    }

    /// Each database that has this file, with the time of its last change.
    pub fn in_all_databases(self) -> Vec<(Oid, SystemTime)> {
        let own = list().into_iter().filter(|(_, file, _)| *file == self);
        own.filter_map(|(database, _, path)| Some((database, path.metadata().ok()?.modified().ok()?))).collect()
    }

    /// False if that has failed, which is logged.
    pub fn replace(self, text: &str) -> bool {
        let path = self.path();
        self.has_succeeded(match text {
            "" if path.exists() => fs::remove_file(path),
            "" => Ok(()),
            _ => fs::create_dir_all(DIRECTORY).and_then(|()| fs::write(path, text)),
        })
    }

    /// This is one write in append mode, so the lines of several connections do not mix. False if it has failed, which is logged.
    pub fn append(self, line: &str) -> bool {
        let file = fs::create_dir_all(DIRECTORY)
            .and_then(|()| fs::OpenOptions::new().create(true).append(true).open(self.path()));
        self.has_succeeded(file.and_then(|mut file| io::Write::write_all(&mut file, format!("{line}\n").as_bytes())))
    }

    /// A full or read-only disk must fail no statement, so the first failure in each process goes to the log alone.
    fn has_succeeded(self, outcome: io::Result<()>) -> bool {
        thread_local!(static WAS_LOGGED: Cell<bool> = const { Cell::new(false) });
        if let Err(error) = &outcome
            && !WAS_LOGGED.replace(true)
        {
            message::log(&format!("could not write file \"{}\": {error}", self.path().display()));
        }
        outcome.is_ok()
    }

    fn path(self) -> PathBuf {
        Path::new(DIRECTORY).join(format!("{}.{}", process::database().to_u32(), self.ending()))
    }

    fn ending(self) -> &'static str {
        match self {
            Self::SeenJoins => "joins",
            Self::Retries => "retries",
            Self::Requests => "requests",
            Self::LastRound => "round",
            Self::DeltaSamples => "surveys",
            Self::Uses => "uses",
            Self::Allowance => "allowance",
        }
    }
}

/// Tries whether this database's files can be written. The error names the one that cannot.
pub fn check_files() -> Result<(), String> {
    let in_words = |path: &Path, error: io::Error| format!("cannot write \"{}\": {error}", path.display());
    let trial = Path::new(DIRECTORY).join(format!("{}.trial", std::process::id()));
    let written = fs::create_dir_all(DIRECTORY).and_then(|()| fs::write(&trial, "\n"));
    _ = fs::remove_file(&trial);
    written.map_err(|error| in_words(DIRECTORY.as_ref(), error))?;
    File::ALL.into_iter().try_for_each(|file| match fs::OpenOptions::new().read(true).append(true).open(file.path()) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(in_words(&file.path(), error)),
        _ => Ok(()),
    })
}

pub fn remove_files_of_dropped_databases() {
    // The files are listed first, so that one of a database that is created meanwhile is not among them.
    let files = list();
    let databases: Vec<Oid> = catalog::databases().iter().map(|database| database.oid).collect();
    for (_, _, path) in files.iter().filter(|(database, ..)| !databases.contains(database)) {
        _ = fs::remove_file(path);
    }
}

/// The database, kind and path of each file.
fn list() -> Vec<(Oid, File, PathBuf)> {
    let describe = |path: PathBuf| {
        let (number, ending) = path.file_name()?.to_str()?.split_once('.')?;
        let file = File::ALL.into_iter().find(|file| file.ending() == ending)?;
        Some((number.parse::<u32>().ok()?.into(), file, path))
    };
    fs::read_dir(DIRECTORY).into_iter().flatten().flatten().filter_map(|entry| describe(entry.path())).collect()
}
