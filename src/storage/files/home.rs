//! The spool directory: the lock that keeps a second daemon out, and the secret that keys are
//! hashed with.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::database::FORMAT_FILE;
use super::fs::{failed_at, write_durably};
use crate::storage::{StoreError, Stored};
use crate::throttle::Secret;

pub const SPOOL: &str = "spool";
pub(super) const MESSAGES: &str = "messages";
/// EMG keeps its throttles' counts under this name, so operators look for them there.
pub(super) const POLICY_DIRS: &str = "leveldb";
pub(super) const SECRET: &str = "secret";

pub struct Home {
    pub(super) path: PathBuf,
    _lock: File,
}

fn parse_secret(bytes: Vec<u8>, path: &Path) -> Stored<Secret> {
    let damaged = |_| StoreError::Damaged(path.into(), "it is not 16 bytes".into());
    bytes.try_into().map(Secret).map_err(damaged)
}

impl Home {
    pub fn open(emg_dir: &Path) -> Stored<Home> {
        let path = emg_dir.join(SPOOL);
        let failed = failed_at(&path);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(&failed)?;
        let lock = File::create(path.join("lock")).map_err(&failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked(path.clone()),
            TryLockError::Error(error) => failed(error),
        })?;
        Ok(Home { path: path.clone(), _lock: lock })
    }

    /// Reads the secret without taking the lock, which a running daemon holds.
    pub fn secret_of(emg_dir: &Path) -> Stored<Secret> {
        let path = emg_dir.join(SPOOL).join(SECRET);
        parse_secret(fs::read(&path).map_err(failed_at(&path))?, &path)
    }

    /// Reads the secret, or makes one for a new spool. The file is outside the policies'
    /// directories, so that a copy of such a directory does not give away the numbers behind its
    /// keys.
    pub(super) fn secret(&self) -> Stored<Secret> {
        let path = self.path.join(SECRET);
        match fs::read(&path) {
            Ok(bytes) => parse_secret(bytes, &path),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failed_at(&path)(error)),
            Err(_) if self.path.join(MESSAGES).join(FORMAT_FILE).exists() => {
                Err(StoreError::Damaged(path, "it is missing".into()))
            }
            Err(_) => self.renew_secret(),
        }
    }

    pub(super) fn renew_secret(&self) -> Stored<Secret> {
        let path = self.path.join(SECRET);
        let secret = Secret::random()
            .map_err(|error| StoreError::Failed(path.clone(), error.to_string()))?;
        write_durably(&path, &secret.0).map(|()| secret)
    }
}
