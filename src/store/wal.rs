//! Syncs the write-ahead log of a RocksDB directory, while another thread goes on writing to it.
//!
//! RocksDB has a call for this. But in Debian's build that call aborts the process if it meets a
//! write that has just failed, which is what a full disk brings about.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{Dir, Mode, OFlags, fsync, openat};
use rustix::io::Errno;

/// Its files stay open, so that a sync needs no free descriptor.
pub struct Wal {
    dir: Dir,
    /// Each log file, with how much of it is known to be on disk.
    logs: HashMap<CString, (File, u64)>,
}

impl Wal {
    pub fn open(dir: &Path) -> io::Result<Wal> {
        Ok(Wal { dir: Dir::new(File::open(dir)?)?, logs: HashMap::new() })
    }

    /// Makes durable every write that had returned before this call.
    pub fn sync(&mut self) -> io::Result<()> {
        let mut before = std::mem::take(&mut self.logs);
        self.dir.rewind();
        while let Some(entry) = self.dir.read().transpose()? {
            let name = entry.file_name();
            if !name.to_bytes().ends_with(b".log") {
                continue;
            }
            let (file, synced) = match before.remove(name) {
                Some(known) => known,
                None => match openat(self.dir.fd()?, name, OFlags::CLOEXEC, Mode::empty()) {
                    // RocksDB removes a log only when all that it held is in synced tables.
                    Err(Errno::NOENT) => continue,
                    opened => (fsync(self.dir.fd()?).and(opened)?.into(), 0),
                },
            };
            let length = file.metadata()?.len();
            if length != synced {
                file.sync_data()?;
            }
            self.logs.insert(name.into(), (file, length));
        }
        Ok(())
    }
}
