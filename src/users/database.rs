//! One file of users, kept in memory and read again when it changes.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Directory, table};
use crate::time::Time;

const SETTLING: Duration = Duration::from_secs(2);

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

/// The file is open only while it is read. An open connection would keep its write-ahead log, and
/// SQLite would apply that to a new file of the same name.
pub struct UserDb {
    pub path: PathBuf,
    users: ArcSwap<Directory>,
    /// Of the files that `users` were read from.
    stamps: Mutex<Option<(Stamp, Option<Stamp>)>>,
}

/// What tells whether a file has changed: its inode, its size and its time of change.
#[derive(PartialEq)]
struct Stamp(u64, u64, Time);

impl Stamp {
    fn of(path: &Path) -> io::Result<Stamp> {
        let about = std::fs::metadata(path)?;
        let changed = about.ctime() * 1_000_000 + about.ctime_nsec() / 1000;
        Ok(Stamp(about.ino(), about.len(), Time(changed as u64)))
    }

    /// Those of a database and of its write-ahead log. An empty log is one that a reader has made.
    fn of_database(path: &Path) -> io::Result<(Stamp, Option<Stamp>)> {
        let mut log = path.canonicalize()?.into_os_string();
        log.push("-wal");
        Ok((Stamp::of(path)?, Stamp::of(log.as_ref()).ok().filter(|Stamp(_, size, _)| *size > 0)))
    }

    /// Until then, a further change might leave the same time, or a commit be under way.
    fn is_settled(&self) -> bool {
        let now = Time::wall();
        now.since(self.2).max(self.2.since(now)) > SETTLING
    }
}

impl UserDb {
    pub fn open(path: &Path) -> Result<UserDb, UserError> {
        let db = UserDb { path: path.into(), users: ArcSwap::default(), stamps: Mutex::default() };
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

    fn refresh(&self, patience: Duration) -> Result<(), UserError> {
        let Some(mut known) = self.stamps.try_lock_for(patience) else { return Ok(()) };
        let (file, log) = Stamp::of_database(&self.path).map_err(UserError::at(&self.path))?;
        let is_settled = file.is_settled() && log.as_ref().is_none_or(Stamp::is_settled);
        let stamps = Some((file, log));
        if *known == stamps {
            return Ok(());
        }
        let read = || {
            let mut connection = table::connect(&self.path)?;
            connection.busy_timeout(patience)?;
            table::read(&mut connection)
        };
        let users = read().map_err(UserError::at(&self.path))?;
        if users != **self.users.load() {
            self.users.store(Arc::new(users));
        }
        *known = stamps.filter(|_| is_settled);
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
