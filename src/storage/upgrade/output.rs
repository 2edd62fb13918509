//! Saves changes some megabytes at a time, so that converting a large spool takes little memory.

use bytes::Bytes;

use crate::storage::disk::{Change, Disk, Stored};

pub struct Output<'a> {
    pub disk: &'a dyn Disk,
    changes: Vec<Change>,
    bytes: usize,
}

impl<'a> Output<'a> {
    pub fn new(disk: &'a dyn Disk) -> Output<'a> {
        Output { disk, changes: Vec::new(), bytes: 0 }
    }

    pub fn add(&mut self, change: Change) -> Stored<()> {
        self.bytes += 100 + change.2.as_ref().map_or(0, Bytes::len);
        self.changes.push(change);
        if self.bytes > 32 << 20 { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Stored<()> {
        self.bytes = 0;
        self.disk.save(&std::mem::take(&mut self.changes))
    }
}
