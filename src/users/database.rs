//! One file of users, kept in memory and read again when it changes.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rusqlite::Connection;

use super::{Directory, table};

#[derive(Debug, thiserror::Error)]
#[error(
    "the user database {path} cannot be used: {cause}; check DBNAME and the file's permissions, or create it with `emgd user add`"
)]
pub struct UserError {
    path: PathBuf,
    cause: String,
}

impl UserError {
    pub(super) fn at<E: ToString>(path: &Path) -> impl Fn(E) -> UserError {
        move |cause| UserError { path: path.into(), cause: cause.to_string() }
    }
}

pub struct UserDb {
    pub path: PathBuf,
    users: ArcSwap<Directory>,
    source: Mutex<Option<Source>>,
}

/// An open database, and what tells whether it has changed since it was read.
struct Source {
    connection: Connection,
    /// The file's inode and time of change, since SQLite does not notice a file that is replaced.
    file: (u64, i64, i64),
    version: Option<i64>,
}

impl UserDb {
    pub fn open(path: &Path) -> Result<UserDb, UserError> {
        let db = UserDb { path: path.into(), users: ArcSwap::default(), source: Mutex::default() };
        db.refresh(table::PATIENT)?;
        Ok(db)
    }

    /// The same `Arc` for as long as nothing changes.
    pub fn users(&self) -> Arc<Directory> {
        self.users.load_full()
    }

    /// Reads the users again if they have changed. On an error, those read last stay in force.
    pub fn poll(&self) -> Result<(), UserError> {
        self.refresh(table::IMPATIENT)
    }

    fn refresh(&self, patience: std::time::Duration) -> Result<(), UserError> {
        let Some(mut guard) = self.source.try_lock_for(patience) else { return Ok(()) };
        let about = std::fs::metadata(&self.path).map_err(UserError::at(&self.path))?;
        let file = (about.ino(), about.mtime(), about.mtime_nsec());
        let failed = UserError::at::<rusqlite::Error>(&self.path);
        let source = match guard.take().filter(|source| source.file == file) {
            Some(source) => guard.insert(source),
            None => guard.insert(Source {
                connection: table::connect(&self.path).map_err(&failed)?,
                file,
                version: None,
            }),
        };
        source.connection.busy_timeout(patience).map_err(&failed)?;
        let version = source
            .connection
            .pragma_query_value(None, "data_version", |row| row.get(0))
            .map_err(&failed)?;
        if source.version != Some(version) {
            let users = table::read(&mut source.connection).map_err(&failed)?;
            source.version = Some(version);
            if users != **self.users.load() {
                self.users.store(Arc::new(users));
            }
        }
        Ok(())
    }
}

/// Copies a file of users as it is at one moment, although others may be editing it.
pub fn copy(from: &Path, to: &Path) -> Result<(), UserError> {
    let copy = || {
        let connection = table::connect(from)?;
        connection.busy_timeout(table::PATIENT)?;
        connection.execute("VACUUM INTO ?", [to.to_string_lossy()])
    };
    copy().map(drop).map_err(UserError::at(from))
}
