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

/// The users of one SQLite file. The file is open only while it is read: an open connection would
/// keep the write-ahead log alive, and SQLite would apply that log to a replacement file of the
/// same name.
pub struct UserDb {
    pub path: PathBuf,
    users: ArcSwap<Directory>,
    /// The stamps of the file and its write-ahead log when `users` was read. None forces a re-read.
    stamps: Mutex<Option<(FileStamp, Option<FileStamp>)>>,
}

/// A file's inode, size and ctime, which together tell whether the file has changed.
#[derive(PartialEq)]
struct FileStamp(u64, u64, Time);

impl FileStamp {
    fn of(path: &Path) -> io::Result<FileStamp> {
        let about = std::fs::metadata(path)?;
        let changed = about.ctime() * 1_000_000 + about.ctime_nsec() / 1000;
        Ok(FileStamp(about.ino(), about.len(), Time(changed as u64)))
    }

    /// The stamps of a database and of its write-ahead log. An empty log is ignored, because merely
    /// reading the database creates one.
    fn of_database(path: &Path) -> io::Result<(FileStamp, Option<FileStamp>)> {
        let mut log = path.canonicalize()?.into_os_string();
        log.push("-wal");
        Ok((
            FileStamp::of(path)?,
            FileStamp::of(log.as_ref()).ok().filter(|FileStamp(_, size, _)| *size > 0),
        ))
    }

    /// Whether the last change is old enough to trust the stamp. Soon after a change, a second
    /// change could get the same ctime, or a commit could still be under way.
    fn is_settled(&self) -> bool {
        let now = Time::wall();
        now.since(self.2).max(self.2.since(now)) > SETTLING
    }
}

impl UserDb {
    pub fn open(path: &Path) -> Result<UserDb, UserError> {
        let db = UserDb { path: path.into(), users: ArcSwap::default(), stamps: Mutex::default() };
        db.refresh(table::LONG_BUSY_TIMEOUT)?;
        Ok(db)
    }

    /// The current users. The same `Arc` is returned until the users change.
    pub fn users(&self) -> Arc<Directory> {
        self.users.load_full()
    }

    /// Reads the users again if the file has changed. On an error, the old users stay.
    pub fn poll(&self) -> Result<(), UserError> {
        self.refresh(table::SHORT_BUSY_TIMEOUT)
    }

    fn refresh(&self, busy_timeout: Duration) -> Result<(), UserError> {
        let Some(mut known) = self.stamps.try_lock_for(busy_timeout) else { return Ok(()) };
        let (file, log) = FileStamp::of_database(&self.path).map_err(UserError::at(&self.path))?;
        let is_settled = file.is_settled() && log.as_ref().is_none_or(FileStamp::is_settled);
        let stamps = Some((file, log));
        if *known == stamps {
            return Ok(());
        }
        let read = || {
            let mut connection = table::connect(&self.path)?;
            connection.busy_timeout(busy_timeout)?;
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

/// Copies a consistent snapshot of a user database, even while another process is editing it.
pub fn copy(from: &Path, to: &Path) -> Result<(), UserError> {
    let copy = || {
        let connection = table::connect(from)?;
        connection.busy_timeout(table::LONG_BUSY_TIMEOUT)?;
        connection.execute("VACUUM INTO ?", [to.to_string_lossy()])
    };
    copy().map(drop).map_err(UserError::at(from))
}
