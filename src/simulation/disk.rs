//! A node's stores: the real log, on files that fail and that a power cut tears, and tables in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::dice::Dice;
use crate::storage::log::{self, Ending, Log};
use crate::storage::{
    Batch, Disk, MemoryDisk, MemoryFile, Restored, StoreError, Stored, Table, Visit, skip_ids,
};
use crate::throttle::Engine;
use crate::time::Time;

/// The log is short here, so that it often changes files.
const LOG_BYTES: u64 = 4 << 10;

/// What the core reads: all that has been written.
#[derive(Default)]
pub struct SpoolDisk {
    contents: MemoryDisk,
    fails_reads: AtomicBool,
}

/// How far a sync that has started will reach.
#[derive(Clone, Copy)]
pub struct Reach {
    record: u64,
    steps: [usize; 2],
}

pub struct Stores {
    spool: Arc<SpoolDisk>,
    files: [MemoryFile; 2],
    log: Log<MemoryFile>,
    /// The tables, and the last record that they hold.
    saved: (MemoryDisk, u64),
    /// The batches of each of the last two turns of the log, and the last record of the older.
    older: (Vec<Batch>, u64),
    newer: Vec<Batch>,
    is_failing: bool,
}

fn unless(has_failed: bool) -> Stored<()> {
    if has_failed { Err(StoreError::Failed("disk".into(), "simulated".into())) } else { Ok(()) }
}

fn start_log(files: &[MemoryFile; 2], last: u64) -> Log<MemoryFile> {
    Log::start(files.clone(), 0x5A17_5A17_5A00_0000 + last, last).unwrap()
}

impl Stores {
    pub fn new() -> Stores {
        let files = Default::default();
        let (spool, saved, older, newer) = Default::default();
        Stores { spool, log: start_log(&files, 0), files, saved, older, newer, is_failing: false }
    }

    pub fn spool(&self) -> Arc<SpoolDisk> {
        self.spool.clone()
    }

    pub fn load(&self, engine: Engine, now: Time) -> Restored {
        self.spool.contents.restore(engine, now)
    }

    pub fn set_failing(&mut self, is_failing: bool, fails_reads: bool) {
        self.is_failing = is_failing;
        self.spool.fails_reads.store(fails_reads, Relaxed);
    }

    pub fn check(&self) -> Stored<()> {
        unless(self.is_failing)
    }

    /// With `is_cut_short`, it may fail before or after the batch has been written.
    pub fn write(
        &mut self,
        batch: Option<Batch>,
        is_cut_short: bool,
        dice: &mut Dice,
    ) -> Stored<()> {
        let Some(batch) = batch.filter(|batch| !batch.changes.is_empty()) else { return Ok(()) };
        let may_fail = self.is_failing || is_cut_short;
        unless(may_fail && dice.percent(60))?;
        if self.log.len() > LOG_BYTES && !self.is_failing {
            self.switch();
        }
        self.log.append(&batch).unwrap();
        self.spool.contents.write(batch.clone());
        self.newer.push(batch);
        unless(may_fail && dice.percent(40))
    }

    /// Ends one checkpoint as late as can be, and starts the next.
    fn switch(&mut self) {
        self.log.sync(self.older.1).unwrap();
        let turn = (std::mem::take(&mut self.newer), self.log.switch());
        let (batches, last) = std::mem::replace(&mut self.older, turn);
        batches.into_iter().for_each(|batch| self.saved.0.write(batch));
        self.saved.1 = last;
    }

    pub fn start_sync(&self) -> Reach {
        Reach { record: self.log.last(), steps: self.files.each_ref().map(MemoryFile::steps) }
    }

    pub fn end_sync(&self, reach: Reach) -> Stored<()> {
        self.check()?;
        self.files.iter().zip(reach.steps).for_each(|(file, steps)| file.set_horizon(Some(steps)));
        self.log.sync(reach.record).unwrap();
        self.files.iter().for_each(|file| file.set_horizon(None));
        Ok(())
    }

    /// Leaves the stores as the next start makes them.
    pub fn crash(&mut self, is_power_cut: bool, dice: &mut Dice) {
        if is_power_cut {
            let loses_all = dice.percent(50);
            let mut pick = |ways| if loses_all { 0 } else { dice.index(ways) };
            self.files.iter().for_each(|file| file.cut_power(&mut pick));
        }
        let (tables, saved) = &mut self.saved;
        let replay = log::replay(&self.files.each_ref().map(MemoryFile::read), *saved);
        replay.batches.into_iter().for_each(|batch| tables.write(batch));
        match replay.ending {
            Ending::Whole => {}
            Ending::Torn if is_power_cut => tables.write(skip_ids(tables, 1_000_000).unwrap()),
            ending => panic!("the log of a sound disk is taken to be {ending:?}"),
        }
        *saved = replay.last;
        self.spool.contents.copy_from(tables);
        self.log = start_log(&self.files, replay.last);
        self.older = (Vec::new(), replay.last);
        self.newer.clear();
    }
}

impl Disk for SpoolDisk {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        unless(self.fails_reads.load(Relaxed))?;
        self.contents.get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        unless(self.fails_reads.load(Relaxed))?;
        self.contents.scan(table, from, visit)
    }

    fn damaged(&self, cause: &str) -> StoreError {
        panic!("the spool cannot read what it has written: {cause}")
    }
}
