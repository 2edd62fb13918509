//! A node's stores, which can fail, and which lose at a power cut what was not synced.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::dice::Dice;
use crate::config::Name;
use crate::core::Write;
use crate::spool::{Disk, MemoryDisk, StoreError, Stored, Table, Visit};
use crate::throttle::Change;
use crate::time::Time;

/// How often the policies' histories are synced.
pub const COUNTS_SYNC: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SpoolDisk {
    contents: MemoryDisk,
    fails_reads: AtomicBool,
}

#[derive(Default)]
pub struct Stores {
    spool: Arc<SpoolDisk>,
    /// Each change with the time of its writing.
    histories: BTreeMap<Name, Vec<(Time, Change)>>,
    unwritten: Vec<(Name, Change)>,
    is_failing: bool,
}

fn unless(has_failed: bool) -> Stored<()> {
    if has_failed { Err(StoreError::Failed("disk".into(), "simulated".into())) } else { Ok(()) }
}

impl Stores {
    pub fn spool(&self) -> Arc<SpoolDisk> {
        self.spool.clone()
    }

    pub fn history(&self, policy: &str) -> impl Iterator<Item = Change> {
        self.histories.get(policy).into_iter().flatten().map(|&(_, change)| change)
    }

    pub fn set_failing(&mut self, is_failing: bool, fails_reads: bool) {
        self.is_failing = is_failing;
        self.spool.fails_reads.store(fails_reads, Relaxed);
    }

    pub fn check(&self) -> Stored<()> {
        unless(self.is_failing)
    }

    /// With `is_cut_short`, it fails after any of its steps.
    pub fn write(
        &mut self,
        write: Write,
        is_cut_short: bool,
        now: Time,
        dice: &mut Dice,
    ) -> Stored<()> {
        for counts in write.counts {
            self.unwritten.extend(counts.changes.into_iter().map(|it| (counts.policy.clone(), it)));
        }
        let Some(batch) = write.spool else { return Ok(()) };
        if self.unwritten.is_empty() && batch.changes.is_empty() {
            return Ok(());
        }
        let mut step = || unless((self.is_failing || is_cut_short) && dice.percent(40));
        step()?;
        for (policy, change) in self.unwritten.drain(..) {
            self.histories.entry(policy).or_default().push((now, change));
        }
        step()?;
        self.spool.contents.write(batch);
        step()
    }

    /// How many batches a sync that starts now will make safe.
    pub fn batches(&self) -> usize {
        self.spool.contents.written()
    }

    pub fn sync(&self, batches: usize) -> Stored<()> {
        self.check().map(|()| self.spool.contents.sync(batches))
    }

    pub fn crash(&mut self, is_power_cut: bool, now: Time, dice: &mut Dice) {
        self.unwritten.clear();
        if is_power_cut {
            self.spool.contents.cut_power(|unsynced| dice.index(unsynced + 1));
            for history in self.histories.values_mut() {
                let synced = now - COUNTS_SYNC * dice.number(0..=10) / 10;
                history.retain(|&(written, _)| written < synced);
            }
        }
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
