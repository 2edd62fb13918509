//! The two files of the spool's log.

use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::fs::{failed_at, sync_dir};
use crate::storage::Stored;
use crate::storage::log::{Log, LogFile};

impl LogFile for File {
    fn write_at(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        let slices: Vec<IoSlice> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        match rustix::io::pwritev(self, &slices, offset) {
            Ok(written) if written == pieces.iter().map(|piece| piece.len()).sum::<usize>() => {
                Ok(())
            }
            // This goes on after a short write, or else gives the error.
            _ => self.write_all_at(&pieces.concat(), offset),
        }
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// The log's files share a directory with RocksDB, which ignores files with such names.
pub fn paths(dir: &Path) -> [PathBuf; 2] {
    ["a.log", "b.log"].map(|name| dir.join(name))
}

/// A file that is missing reads as an empty one.
pub fn read(dir: &Path) -> Stored<[Bytes; 2]> {
    let [first, second] = paths(dir).map(|path| match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Bytes::new()),
        read => read.map(Bytes::from).map_err(failed_at(&path)),
    });
    Ok([first?, second?])
}

/// Starts an empty log after the record `last`.
pub fn start(dir: &Path, last: u64) -> Stored<Log> {
    let start = || {
        let open = |path| File::options().write(true).create(true).truncate(false).open(path);
        let [first, second] = paths(dir).map(open);
        let salt = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let log = Log::start([first?, second?], salt, last)?;
        sync_dir(dir).map(|()| log)
    };
    start().map_err(failed_at(dir))
}
