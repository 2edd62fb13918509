//! Syncs the write-ahead log of a RocksDB directory, while another thread goes on writing to it.
//!
//! RocksDB has a call for this. But in Debian's build that call aborts the process if it meets a
//! write that has just failed, which is what a full disk brings about.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{Dir, Mode, OFlags, fsync, openat};
use rustix::io::Errno;

/// Its files stay open, so that a sync needs no free descriptor.
pub struct Wal {
    dir: Dir,
    /// RocksDB writes only to the log with the highest number.
    newest: Option<Log>,
}

struct Log {
    number: u64,
    file: File,
    /// How much of it is known to be on disk.
    synced: u64,
}

impl Wal {
    pub fn open(dir: &Path) -> io::Result<Wal> {
        Ok(Wal { dir: Dir::new(File::open(dir)?)?, newest: None })
    }

    /// Makes durable every write that had returned before this call.
    pub fn sync(&mut self) -> io::Result<()> {
        // They are listed first, so that a log is complete when it is synced for the last time.
        let later = self.later_logs()?;
        self.newest.iter_mut().try_for_each(Log::sync)?;
        for number in later {
            let dir = self.dir.fd()?;
            let file = match openat(dir, format!("{number:06}.log"), OFlags::CLOEXEC, Mode::empty())
            {
                // RocksDB removes a log only when all that it held is in synced tables.
                Err(Errno::NOENT) => continue,
                opened => opened?.into(),
            };
            self.newest.insert(Log { number, file, synced: 0 }).sync()?;
            fsync(dir)?;
        }
        Ok(())
    }

    fn later_logs(&mut self) -> io::Result<Vec<u64>> {
        let (known, mut later) = (self.newest.as_ref().map(|log| log.number), Vec::new());
        self.dir.rewind();
        for entry in &mut self.dir {
            let number = entry?
                .file_name()
                .to_str()
                .ok()
                .and_then(|name| name.strip_suffix(".log")?.parse().ok());
            later.extend(number.filter(|_| number > known));
        }
        later.sort_unstable();
        Ok(later)
    }
}

impl Log {
    fn sync(&mut self) -> io::Result<()> {
        let length = self.file.metadata()?.len();
        if std::mem::replace(&mut self.synced, length) == length {
            Ok(())
        } else {
            self.file.sync_data()
        }
    }
}
