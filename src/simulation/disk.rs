//! A node's real store, on files and tables in memory. They can fail, and a power cut tears them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::random::Random;
use super::synced_log::SyncedLog;
use crate::config::Config;
use crate::history::LogLines;
use crate::storage::{
    Batch, Disk, DiskFaults, Event, FileFault, Listener, MemoryDisk, MemoryFile, MemoryStore,
    Restored, Settings, Store, Stored, Table,
};
use crate::throttle::{Engine, Secret};
use crate::time::Time;

/// A checkpoint begins when the log has grown by this much. It is small, so that a run has many.
const TURN_BYTES: u64 = 4 << 10;

/// What had been written when a sync started. The sync covers no more than that.
#[derive(Clone, Copy)]
pub struct SyncPoint {
    record: u64,
    steps: [usize; 2],
    batches: usize,
}

/// The lines of the connectors' logs.
#[derive(Clone, Default)]
struct Lines(Arc<Mutex<LogLines>>);

impl Listener for Lines {
    fn event(&mut self, event: &Event) {
        self.0.lock().add(event);
    }

    fn flush(&mut self) {}
}

pub struct Stores {
    pub log: SyncedLog,
    spool: MemoryStore,
    /// All counts that have been written, for the policies that a reload adds.
    counts: MemoryDisk,
    lines: Lines,
    is_failing: bool,
    fails_reads: bool,
}

impl Stores {
    pub fn new(config: &Config, secret: Secret) -> Stores {
        let spool = MemoryStore::new(Settings::new(config, secret));
        let (log, counts, lines) = Default::default();
        let stores = Stores { log, spool, counts, lines, is_failing: false, fails_reads: false };
        stores.store().set_listener(Box::new(stores.lines.clone()));
        stores
    }

    pub fn store(&self) -> &Store {
        &self.spool.store
    }

    /// A copy of the tables that has no faults, since a start that fails is not simulated.
    pub fn tables_at_start(&self) -> MemoryDisk {
        self.spool.tables.copy()
    }

    pub fn load(&self, engine: Engine, now: Time) -> Restored {
        self.counts.restore(engine, now)
    }

    /// The lines that the events since the last call have made.
    pub fn log_lines(&self) -> Vec<u8> {
        self.store().catch_up();
        let mut all = Vec::new();
        self.lines.0.lock().drain(|_, lines| all.extend(lines));
        all
    }

    pub fn set_failing(&mut self, is_failing: bool, fails_reads: bool) {
        (self.is_failing, self.fails_reads) = (is_failing, fails_reads);
        self.set_file_fault(is_failing.then_some(FileFault::LosesWrites));
        self.spool
            .tables
            .set_faults(DiskFaults { fails_reads, changes_left: is_failing.then_some(0) });
    }

    fn set_file_fault(&self, fault: Option<FileFault>) {
        self.spool.files.iter().for_each(|file| file.set_fault(fault));
    }

    /// Writes a batch. With `is_cut_short` the node is crashing, so the batch may or may not reach
    /// the file.
    pub fn write(
        &mut self,
        batch: Option<Batch>,
        is_cut_short: bool,
        now: Time,
        random: &mut Random,
    ) -> Stored<()> {
        let Some(batch) = batch else { return Ok(()) };
        // The last checkpoint ends only now, as the next begins. If either fails, the write below
        // fails too.
        if self.is_checkpoint_due() {
            let _ = self.spool.save_turn().and_then(|()| self.store().end_turn());
        }
        self.log.write(&batch, now);
        let counts: Vec<_> =
            batch.changes.iter().filter(|(table, ..)| *table == Table::Counts).cloned().collect();
        self.counts.save(&counts)?;
        if self.is_failing || is_cut_short {
            let faults = [
                Some(FileFault::LosesWrites),
                Some(FileFault::LosesWrites),
                Some(FileFault::KeepsWrites),
                None,
            ];
            self.set_file_fault(random.pick(&faults));
        }
        let written = self.store().write(batch);
        self.set_failing(self.is_failing, self.fails_reads);
        written
    }

    /// Whether the next write begins a checkpoint.
    pub fn is_checkpoint_due(&self) -> bool {
        self.store().turn_bytes() > TURN_BYTES
    }

    pub fn start_sync(&self) -> SyncPoint {
        SyncPoint {
            batches: self.log.batches_written(),
            record: self.store().last(),
            steps: self.spool.files.each_ref().map(MemoryFile::steps),
        }
    }

    pub fn end_sync(&mut self, point: SyncPoint, now: Time) -> Stored<()> {
        let files = &self.spool.files;
        files.iter().zip(point.steps).for_each(|(file, steps)| file.set_horizon(Some(steps)));
        let synced = self.store().sync(point.record);
        files.iter().for_each(|file| file.set_horizon(None));
        synced.inspect(|()| self.log.sync(point.batches, now))
    }

    pub fn reopen(&mut self, now: Time) -> Stored<()> {
        self.spool.reopen().inspect(|()| self.log.sync(self.log.batches_written(), now))
    }

    /// Leaves the store as the next start makes it. The crash may come in the middle of a
    /// checkpoint.
    pub fn crash(&mut self, is_power_cut: bool, now: Time, random: &mut Random) {
        if random.percent(30) && !self.is_failing {
            self.spool.tables.set_faults(DiskFaults {
                fails_reads: false,
                changes_left: Some(random.index(30)),
            });
            let _ = self.spool.save_turn();
        }
        let loses_all = random.percent(50);
        let mut pick = |ways| if loses_all { 0 } else { random.index(ways) };
        self.spool = self.spool.restarted(is_power_cut.then_some(&mut pick));
        self.counts = self.spool.tables.copy();
        self.log.restart(&self.counts, now);
        self.store().set_listener(Box::new(self.lines.clone()));
        self.set_failing(self.is_failing, self.fails_reads);
    }
}
