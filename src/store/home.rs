//! The spool directory: the lock that keeps a second daemon out, and the secret of the keys.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::database::{failed_at, write_durably};
use crate::spool::{StoreError, Stored};
use crate::throttle::Secret;

pub struct Home {
    path: PathBuf,
    pub secret: Secret,
    _lock: File,
}

impl Home {
    pub fn open(emg_dir: &Path) -> Stored<Home> {
        let path = emg_dir.join("spool");
        let failed = failed_at(&path);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(&failed)?;
        let lock = File::create(path.join("lock")).map_err(&failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked(path.clone()),
            TryLockError::Error(error) => failed(error),
        })?;
        Ok(Home { secret: secret(&path.join("secret"))?, path: path.clone(), _lock: lock })
    }

    pub(super) fn messages(&self) -> PathBuf {
        self.path.join("messages")
    }

    /// `leveldb` is where EMG keeps its own, so operators find it by habit.
    pub(super) fn history(&self, policy: &str) -> PathBuf {
        self.path.join("leveldb").join(format!("throttle-{policy}"))
    }
}

/// It lies outside the policies' directories, so that a copy of one tells nothing about its keys.
fn secret(path: &Path) -> Stored<Secret> {
    match fs::read(path) {
        Ok(bytes) => bytes
            .try_into()
            .map(Secret)
            .map_err(|_| StoreError::Damaged(path.into(), "it is not 16 bytes".into())),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let secret = Secret::random()
                .map_err(|error| StoreError::Failed(path.into(), error.to_string()))?;
            write_durably(path, &secret.0).map(|()| secret)
        }
        Err(error) => Err(failed_at(path)(error)),
    }
}
