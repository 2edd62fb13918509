//! A disk and a file for tests. Both can be made to fail.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::counts::{Entry, Loaded, Restored, read_changes};
use super::disk::{Change, Disk, StoreError, Stored, Table, Visit};
use super::log::LogFile;
use crate::throttle::Engine;
use crate::time::Time;

/// A disk writes this much whole or not at all.
const SECTOR: usize = 512;

#[derive(Default)]
pub struct MemoryDisk {
    entries: Mutex<BTreeMap<(Table, Vec<u8>), Bytes>>,
    faults: Mutex<DiskFaults>,
}

#[derive(Clone, Copy, Default)]
pub struct DiskFaults {
    pub fails_reads: bool,
    /// Writes fail after so many more changes.
    pub changes_left: Option<usize>,
}

fn unless(has_failed: bool) -> Stored<()> {
    if has_failed { Err(StoreError::Failed("memory".into(), "simulated".into())) } else { Ok(()) }
}

impl MemoryDisk {
    pub fn set_faults(&self, faults: DiskFaults) {
        *self.faults.lock() = faults;
    }

    pub fn copy(&self) -> MemoryDisk {
        MemoryDisk { entries: self.entries.lock().clone().into(), faults: Mutex::default() }
    }

    /// Makes changes, all of them or none.
    fn apply(&self, changes: &[Change]) -> Stored<()> {
        if let Some(left) = &mut self.faults.lock().changes_left {
            unless(*left == 0)?;
            *left -= 1;
        }
        let entries = &mut *self.entries.lock();
        for (table, key, value) in changes.iter().cloned() {
            match value {
                Some(value) => entries.insert((table, key), value),
                None => entries.remove(&(table, key)),
            };
        }
        Ok(())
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
}

impl Disk for MemoryDisk {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        unless(self.faults.lock().fails_reads)?;
        Ok(self.entries.lock().get(&(table, key.into())).map(|value| value.to_vec()))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        unless(self.faults.lock().fails_reads)?;
        // The lock is not held during a visit, which may read or write too.
        let mut next = Bound::Included((table, from.to_vec()));
        loop {
            let entry = self
                .entries
                .lock()
                .range((next, Bound::Unbounded))
                .next()
                .map(|(k, v)| (k.clone(), v.clone()));
            match entry {
                Some((key, value)) if key.0 == table && visit(&key.1, &value)? => {
                    next = Bound::Excluded(key)
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn save(&self, changes: &[Change]) -> Stored<()> {
        changes.chunks(1).try_for_each(|change| self.apply(change))
    }

    fn commit(&self, changes: &[Change]) -> Stored<()> {
        self.apply(changes)
    }

    fn damaged(&self, cause: &str) -> StoreError {
        StoreError::Damaged("memory".into(), cause.into())
    }
}

/// A file whose unsynced writes a power cut tears, drops and reorders. Its clones are the same file.
#[derive(Clone, Default)]
pub struct MemoryFile(Arc<Mutex<Contents>>);

#[derive(Clone, Default)]
struct Contents {
    durable: Vec<u8>,
    unsynced: Vec<Step>,
    /// How many steps have been made durable, and how many the next sync stops at.
    synced: usize,
    horizon: Option<usize>,
    fault: Option<FileFault>,
}

/// Syncs fail with either.
#[derive(Clone, Copy, PartialEq)]
pub enum FileFault {
    LosesWrites,
    /// A write reports an error, although it has been made.
    KeepsWrites,
}

#[derive(Clone)]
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

    /// Another file with the same contents.
    pub fn copy(&self) -> MemoryFile {
        MemoryFile(Arc::new(self.0.lock().clone().into()))
    }

    pub fn set_fault(&self, fault: Option<FileFault>) {
        self.0.lock().fault = fault;
    }

    fn step(&self, step: Step) -> io::Result<()> {
        let contents = &mut *self.0.lock();
        contents.unsynced.extend((contents.fault != Some(FileFault::LosesWrites)).then_some(step));
        contents.fault.map_or(Ok(()), |_| Err(io::Error::other("simulated")))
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
    fn write_at(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        self.step(Step::Write(offset as usize, pieces.concat()))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.step(Step::Truncate(length as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let Contents { durable, unsynced, synced, horizon, fault } = &mut *self.0.lock();
        fault.map_or(Ok(()), |_| Err(io::Error::other("simulated")))?;
        let count = horizon.map_or(unsynced.len(), |steps| steps.saturating_sub(*synced));
        unsynced.drain(..count).for_each(|step| step.apply(durable));
        *synced += count;
        Ok(())
    }
}
