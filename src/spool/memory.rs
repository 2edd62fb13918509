//! A disk for tests, which forgets at a power cut what was not synced.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use parking_lot::Mutex;

use super::disk::{Batch, Disk, StoreError, Stored, Table, Visit};

type Change = (Table, Vec<u8>, Option<Bytes>);

#[derive(Default)]
pub struct MemoryDisk(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    entries: BTreeMap<(Table, Vec<u8>), Bytes>,
    /// For each batch that is not synced, the changes that undo it.
    unsynced: VecDeque<Vec<Change>>,
    written: usize,
}

impl Contents {
    /// Returns the change that undoes it.
    fn apply(&mut self, (table, key, value): Change) -> Change {
        let before = match value {
            Some(value) => self.entries.insert((table, key.clone()), value),
            None => self.entries.remove(&(table, key.clone())),
        };
        (table, key, before)
    }
}

impl MemoryDisk {
    pub fn write(&self, batch: Batch) {
        let contents = &mut *self.0.lock();
        let undo = batch.changes.into_iter().map(|change| contents.apply(change)).collect();
        contents.unsynced.push_back(undo);
        contents.written += 1;
    }

    /// How many batches have been written.
    pub fn written(&self) -> usize {
        self.0.lock().written
    }

    /// Makes the first `count` batches safe.
    pub fn sync(&self, count: usize) {
        let contents = &mut *self.0.lock();
        let safe = contents.written - contents.unsynced.len();
        contents.unsynced.drain(..count.saturating_sub(safe));
    }

    /// Loses the newest batches that are not synced: as many as `lost` says, given how many there are.
    pub fn cut_power(&self, lost: impl FnOnce(usize) -> usize) {
        let contents = &mut *self.0.lock();
        let unsynced = std::mem::take(&mut contents.unsynced);
        let lost = lost(unsynced.len());
        for undo in unsynced.into_iter().rev().take(lost) {
            for change in undo.into_iter().rev() {
                contents.apply(change);
            }
        }
    }
}

impl Disk for MemoryDisk {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        Ok(self.0.lock().entries.get(&(table, key.into())).map(|value| value.to_vec()))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        for ((found, key), value) in self.0.lock().entries.range((table, from.into())..) {
            if *found != table || !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }

    fn damaged(&self, cause: &str) -> StoreError {
        StoreError::Damaged("memory".into(), cause.into())
    }
}
