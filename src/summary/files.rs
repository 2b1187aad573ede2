//! The small files that rowcast keeps for each database, in the directory `rowcast` of the data directory.

use crate::pg::access::catalog;
use crate::pg::server::process;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// A backend's working directory is the data directory.
const DIRECTORY: &str = "rowcast";

/// They hold only hints, so none is synced, and each may be lost.
#[derive(Clone, Copy)]
pub enum File {
    SeenJoins,
    Retries,
}

impl File {
    const ALL: [Self; 2] = [Self::SeenJoins, Self::Retries];

    /// Empty if it is missing.
    pub fn read(self) -> String {
        String::from_utf8_lossy(&fs::read(self.path()).unwrap_or_default()).into_owned()
    }

    pub fn replace(self, text: &str) -> io::Result<()> {
        if text.is_empty() {
            return fs::remove_file(self.path());
        }
        fs::create_dir_all(DIRECTORY)?;
        fs::write(self.path(), text)
    }

    /// This is one write in append mode, so the lines of several connections do not mix.
    pub fn append(self, line: &str) -> io::Result<()> {
        fs::create_dir_all(DIRECTORY)?;
        let mut file = fs::OpenOptions::new().create(true).append(true).open(self.path())?;
        io::Write::write_all(&mut file, format!("{line}\n").as_bytes())
    }

    fn path(self) -> PathBuf {
        Path::new(DIRECTORY).join(format!("{}.{}", process::database().to_u32(), self.ending()))
    }

    fn ending(self) -> &'static str {
        match self {
            Self::SeenJoins => "joins",
            Self::Retries => "retries",
        }
    }
}

pub fn remove_files_of_dropped_databases() {
    let database_of = |path: &Path| {
        let (number, ending) = path.file_name()?.to_str()?.split_once('.')?;
        number.parse::<u32>().ok().filter(|_| File::ALL.iter().any(|file| file.ending() == ending))
    };
    // The files are listed first, so that one of a database that is created meanwhile is not among them.
    let paths: Vec<PathBuf> = fs::read_dir(DIRECTORY).into_iter().flatten().flatten().map(|file| file.path()).collect();
    let databases: Vec<u32> = catalog::databases().iter().map(|database| database.oid.to_u32()).collect();
    for path in paths.iter().filter(|path| database_of(path).is_some_and(|oid| !databases.contains(&oid))) {
        _ = fs::remove_file(path);
    }
}
