//! A disk and a file for tests.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::counts::{Entry, Loaded, Restored, read_changes};
use super::disk::{Batch, Disk, StoreError, Stored, Table, Visit};
use super::log::LogFile;
use crate::throttle::Engine;
use crate::time::Time;

/// A disk writes this much whole or not at all.
const SECTOR: usize = 512;

#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<(Table, Vec<u8>), Bytes>>);

impl MemoryDisk {
    pub fn write(&self, batch: Batch) {
        let entries = &mut *self.0.lock();
        for (table, key, value) in batch.changes {
            match value {
                Some(value) => entries.insert((table, key), value),
                None => entries.remove(&(table, key)),
            };
        }
    }

    /// Gives an engine's policies their counts.
    pub fn restore(&self, mut engine: Engine, now: Time) -> Restored {
        let mut loaded = Vec::new();
        for id in engine.stored_ids() {
            let entries = Entry::all_of(&engine.policy(id).name, self).unwrap();
            let Some(entry) = Entry::join(&entries) else {
                loaded.push(Loaded::default());
                continue;
            };
            let is_afresh = entry.signature != engine.signature(id);
            let changes = read_changes(&entry.changes, now - engine.longest_span(id), now);
            changes.filter(|_| !is_afresh).for_each(|change| _ = engine.replay(id, change));
            loaded.push(Loaded { last: entry.stamp, is_afresh });
        }
        Restored { engine, loaded }
    }

    pub fn copy_from(&self, other: &MemoryDisk) {
        *self.0.lock() = other.0.lock().clone();
    }
}

impl Disk for MemoryDisk {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        Ok(self.0.lock().get(&(table, key.into())).map(|value| value.to_vec()))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        for ((found, key), value) in self.0.lock().range((table, from.into())..) {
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

/// A file whose unsynced writes a power cut tears, drops and reorders. Its clones are the same file.
#[derive(Clone, Default)]
pub struct MemoryFile(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    durable: Vec<u8>,
    unsynced: Vec<Step>,
    /// How many steps have been made durable, and how many the next sync stops at.
    synced: usize,
    horizon: Option<usize>,
}

enum Step {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Step {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Step::Write(offset, bytes) => {
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Step::Truncate(length) => file.resize(*length, 0),
        }
    }
}

impl MemoryFile {
    pub fn read(&self) -> Bytes {
        let contents = self.0.lock();
        let mut file = contents.durable.clone();
        contents.unsynced.iter().for_each(|step| step.apply(&mut file));
        file.into()
    }

    /// How many writes it has had.
    pub fn steps(&self) -> usize {
        let contents = self.0.lock();
        contents.synced + contents.unsynced.len()
    }

    /// Has syncs act as if they had started after so many `steps`.
    pub fn set_horizon(&self, steps: Option<usize>) {
        self.0.lock().horizon = steps;
    }

    /// Each sector, and the length, stay as they were at some moment since the last sync. `pick` is
    /// told how many ways there are, and chooses one.
    pub fn cut_power(&self, mut pick: impl FnMut(usize) -> usize) {
        let contents = &mut *self.0.lock();
        let mut versions = vec![std::mem::take(&mut contents.durable)];
        for step in contents.unsynced.drain(..) {
            let mut next = versions[versions.len() - 1].clone();
            step.apply(&mut next);
            versions.push(next);
            contents.synced += 1;
        }
        // Most of it often gets there, which leaves the subtler holes.
        let bias = 1 + pick(8);
        let mut version = || &versions[(0..bias).map(|_| pick(versions.len())).max().unwrap_or(0)];
        let mut file = vec![0; version().len()];
        for (index, sector) in file.chunks_mut(SECTOR).enumerate() {
            let kept = version().get(index * SECTOR..).unwrap_or_default();
            sector.iter_mut().zip(kept).for_each(|(byte, kept)| *byte = *kept);
        }
        contents.durable = file;
    }
}

impl LogFile for MemoryFile {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().unsynced.push(Step::Write(offset as usize, bytes.into()));
        Ok(())
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.0.lock().unsynced.push(Step::Truncate(length as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let Contents { durable, unsynced, synced, horizon } = &mut *self.0.lock();
        let count = horizon.map_or(unsynced.len(), |steps| steps.saturating_sub(*synced));
        unsynced.drain(..count).for_each(|step| step.apply(durable));
        *synced += count;
        Ok(())
    }
}
