//! The spool as a whole: the log, what the log holds beyond the tables, and the tables.
//!
//! The core's thread calls [`Store::write`], and reads nothing. A thread that reads first catches
//! up with the batches that have been written, so it sees all that the core has said.

use std::io;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use itertools::Itertools;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::disk::{Batch, Change, Disk, StoreError, Stored, Table, Visit};
use super::envelope::{Envelope, read_messages};
use super::event::Event;
use super::log::Log;
use super::report::{self, Day, Row, Sums};
use super::smsc_ids::{self, IdUse};
use super::turn::{Settings, Turn};
use crate::ids::Id;
use crate::smpp::smsc_id;
use crate::throttle::Secret;
use crate::time::Time;

/// A checkpoint is due when the log has grown by this much.
const TURN_BYTES: u64 = 8 << 20;
/// At so many times that, writes wait for the checkpoints to catch up, which bounds the memory.
const OVERRUN: u64 = 12;

/// So many ids are left out after a torn log. It is more than a power cut can leave unsynced.
pub const TORN_IDS: u64 = 1_000_000;

/// Decides where a turn's counts go, and returns the changes to `Table::Counts`.
pub type PlaceCounts<'a> = &'a mut dyn FnMut(&Turn) -> Stored<Vec<Change>>;

/// Is shown each event once, on a thread other than the core's.
pub trait Listener: Send {
    fn event(&mut self, event: &Event);
    /// No more events are waiting.
    fn flush(&mut self);
}

pub struct Store {
    /// For error messages.
    path: PathBuf,
    tables: Arc<dyn Disk>,
    log: ArcSwap<Log>,
    written: Mutex<Written>,
    has_room: Condvar,
    unsaved: Mutex<Unsaved>,
}

#[derive(Default)]
struct Written {
    /// The batches that are not yet in the current turn.
    batches: Vec<Batch>,
    /// The first error ends all writing to the log. After a failed sync, the next could succeed
    /// without having saved the same bytes.
    failure: Option<StoreError>,
}

struct Unsaved {
    /// The turn that a checkpoint is saving or has failed to save, with its last record.
    closed: Option<(Arc<Turn>, u64)>,
    current: Turn,
    settings: Settings,
    listener: Option<Box<dyn Listener>>,
}

impl Unsaved {
    /// Oldest first.
    fn turns(&self) -> impl DoubleEndedIterator<Item = &Turn> {
        self.closed.iter().map(|(turn, _)| &**turn).chain([&self.current])
    }

    fn add(&mut self, batches: Vec<Batch>) {
        let Unsaved { current, settings, listener, .. } = self;
        for batch in batches {
            let observe = |event: &Event| listener.iter_mut().for_each(|it| it.event(event));
            current.add(batch, settings, observe).expect("the core has just written these events");
        }
        listener.iter_mut().for_each(|listener| listener.flush());
    }

    fn close_turn(&mut self, last: u64) {
        self.closed = Some((Arc::new(std::mem::replace(&mut self.current, Turn::new(last))), last));
    }
}

/// Saves the batches that a start has read from the log, of which the last is numbered `last`. The
/// next `skipped_ids` ids are left out, because they may have been given in records that are lost.
pub fn replay_into(
    disk: &dyn Disk,
    (batches, last): (Vec<Batch>, u64),
    skipped_ids: u64,
    settings: &Settings,
    place_counts: PlaceCounts,
) -> Stored<()> {
    let mut turn = Turn::new(Turn::last_saved(disk)?.unwrap_or(0));
    for batch in batches {
        turn.add_replayed(batch, settings)
            .ok_or_else(|| disk.damaged("an event cannot be read"))?;
    }
    turn.skip_ids(disk, skipped_ids)?;
    turn.save(disk, place_counts(&turn)?, last, settings)
}

/// Writing and saving.
impl Store {
    /// The tables must hold all records of the log.
    pub fn new(path: PathBuf, tables: Arc<dyn Disk>, log: Log, settings: Settings) -> Store {
        let current = Turn::new(log.last());
        Store {
            path,
            tables,
            log: ArcSwap::from_pointee(log),
            written: Mutex::default(),
            has_room: Condvar::new(),
            unsaved: Mutex::new(Unsaved { closed: None, current, settings, listener: None }),
        }
    }

    pub fn set_listener(&self, listener: Box<dyn Listener>) {
        self.unsaved.lock().listener = Some(listener);
    }

    pub fn set_lifetime(&self, lifetime: Duration) {
        self.catch_up_and_lock().settings.lifetime = lifetime;
    }

    fn failed(&self, error: io::Error) -> StoreError {
        StoreError::Failed(self.path.clone(), error.to_string())
    }

    /// Hands a batch to the operating system, where it survives kill -9. Only a sync makes it
    /// survive a power cut. A batch that cannot be written stays in memory, and `reopen` saves it.
    pub fn write(&self, batch: Batch) -> Stored<()> {
        let mut written = self.written.lock();
        self.has_room.wait_while(&mut written, |written| {
            written.failure.is_none() && self.log.load().len() > OVERRUN * TURN_BYTES
        });
        if !batch.is_empty() {
            if written.failure.is_none() {
                written.failure = self.log.load().append(&batch).err().map(|it| self.failed(it));
            }
            written.batches.push(batch);
        }
        written.failure.clone().map_or(Ok(()), Err)
    }

    /// The number of the log's last record.
    pub fn last(&self) -> u64 {
        self.log.load().last()
    }

    /// Makes the records up to `last` survive a power cut.
    pub fn sync(&self, last: u64) -> Stored<()> {
        self.unless_failed(|| self.log.load_full().sync(last).map_err(|error| self.failed(error)))
    }

    fn unless_failed(&self, work: impl FnOnce() -> Stored<()>) -> Stored<()> {
        self.written.lock().failure.clone().map_or(Ok(()), Err)?;
        work().inspect_err(|error| self.stop_writing(error.clone()))
    }

    fn stop_writing(&self, error: StoreError) {
        self.written.lock().failure.get_or_insert(error);
        self.has_room.notify_all();
    }

    /// How much has been appended to the log in this turn.
    pub fn turn_bytes(&self) -> u64 {
        self.log.load().len()
    }

    pub fn is_full(&self) -> bool {
        self.turn_bytes() > TURN_BYTES
    }

    /// Gives back the space of the log's file that is not being written. One thread alone may call
    /// this and the three functions that follow.
    pub fn shrink_log(&self) -> Stored<()> {
        self.unless_failed(|| self.log.load().empty_other().map_err(|error| self.failed(error)))
    }

    /// Begins a checkpoint: the log goes on in its other file. `save_turn` must follow.
    pub fn end_turn(&self) -> Stored<()> {
        let mut unsaved = self.catch_up_and_lock();
        let (batches, last) = {
            let mut written = self.written.lock();
            written.failure.clone().map_or(Ok(()), Err)?;
            (std::mem::take(&mut written.batches), self.log.load().switch())
        };
        self.has_room.notify_all();
        unsaved.add(batches);
        unsaved.close_turn(last);
        Ok(())
    }

    /// Ends a checkpoint, while writing goes on.
    pub fn save_turn(&self, place_counts: PlaceCounts) -> Stored<()> {
        let last = self.unsaved.lock().current.after;
        // The tables must not get ahead of the log.
        self.sync(last)?;
        self.unless_failed(|| self.save_closed_turn(place_counts))
    }

    fn save_closed_turn(&self, place_counts: PlaceCounts) -> Stored<()> {
        let (closed, settings) = {
            let unsaved = self.unsaved.lock();
            (unsaved.closed.clone(), unsaved.settings)
        };
        if let Some((turn, last)) = closed {
            turn.save(&*self.tables, place_counts(&turn)?, last, &settings)?;
            // `turn` is freed after the lock is, so that no reader waits for that.
            self.unsaved.lock().closed = None;
        }
        Ok(())
    }

    /// The only way on after an error: saves all that is in memory, and has `start_log` begin a new
    /// log after the given record. Nothing may be written meanwhile.
    pub fn reopen(
        &self,
        place_counts: PlaceCounts,
        start_log: impl FnOnce(u64) -> Stored<Log>,
    ) -> Stored<()> {
        self.close("it is reopening");
        self.save_closed_turn(place_counts)?;
        let mut unsaved = self.catch_up_and_lock();
        // The turn may have batches that got no record, and its number must differ from the next's.
        let last = self.last().max(unsaved.current.after) + 1;
        unsaved.close_turn(last);
        drop(unsaved);
        self.save_closed_turn(place_counts)?;
        self.log.load().retire();
        self.log.store(start_log(last)?.into());
        self.written.lock().failure = None;
        Ok(())
    }

    /// Has all later writes fail, for this reason.
    pub fn close(&self, cause: &str) {
        self.stop_writing(StoreError::Failed(self.path.clone(), cause.into()));
    }
}

/// Reading.
impl Store {
    /// The tables alone. Just after a start, they have everything.
    pub fn tables(&self) -> &dyn Disk {
        &*self.tables
    }

    /// Derives what follows from the batches that have been written, and tells the listener.
    pub fn catch_up(&self) {
        drop(self.catch_up_and_lock());
    }

    fn catch_up_and_lock(&self) -> MutexGuard<'_, Unsaved> {
        let mut unsaved = self.unsaved.lock();
        let batches = std::mem::take(&mut self.written.lock().batches);
        unsaved.add(batches);
        unsaved
    }

    /// What histories are hashed with, and for how long they are kept.
    pub fn history_terms(&self) -> (Secret, Duration) {
        let Settings { secret, lifetime, .. } = self.unsaved.lock().settings;
        (secret, lifetime)
    }

    /// The envelope and the body of each of these messages that is still in the spool.
    pub fn messages(&self, ids: &[Id]) -> Stored<Vec<Option<(Envelope, Bytes)>>> {
        let unsaved = self.catch_up_and_lock();
        let in_memory = |id| unsaved.turns().rev().find_map(|turn| turn.messages.get(id).cloned());
        let found: Vec<_> = ids.iter().map(in_memory).collect();
        let id_step = unsaved.settings.id_step.into();
        drop(unsaved);
        let missing = ids.iter().zip(&found).filter(|(_, found)| found.is_none());
        let missing: Vec<Id> = missing.map(|(&id, _)| id).sorted_unstable().collect();
        let mut stored = read_messages(self.tables(), &missing, id_step)?;
        let or_stored = |(id, found): (_, Option<_>)| found.unwrap_or_else(|| stored.remove(id));
        Ok(ids.iter().zip(found).map(or_stored).collect())
    }

    /// For each label and id, the last use of every id that differs from it at most in letter case
    /// and leading zeros.
    pub fn id_uses<'a>(
        &self,
        ids: impl Iterator<Item = (&'a str, &'a [u8])>,
        now: Time,
    ) -> Stored<Vec<Vec<IdUse>>> {
        let is_alike = |id, id_use: &IdUse| smsc_id::are_alike(&id_use.spelling, id);
        let unsaved = self.catch_up_and_lock();
        let in_memory = |(label, id)| {
            let mut key = Vec::new();
            smsc_ids::write_block_key(label, id, &mut key);
            let uses = unsaved.turns().flat_map(|turn| turn.smsc_ids.block(&key));
            let uses: Vec<IdUse> = uses.filter(|it| is_alike(id, it)).cloned().collect();
            (id, key, uses)
        };
        let found: Vec<_> = ids.map(in_memory).collect();
        drop(unsaved);
        let with_stored = |(id, key, newer): (_, Vec<u8>, Vec<IdUse>)| {
            let mut uses = smsc_ids::read_block(self.tables(), &key, now)?;
            uses.retain(|it| is_alike(id, it));
            newer.into_iter().for_each(|id_use| _ = id_use.put_in(&mut uses));
            Ok(uses)
        };
        found.into_iter().map(with_stored).collect()
    }

    /// Visits the entries of `Table::History` or `Table::Index` whose keys start with `prefix`, in
    /// order from the key `from` on.
    pub fn browse(&self, table: Table, prefix: &[u8], from: &[u8], visit: Visit) -> Stored<()> {
        let unsaved = self.catch_up_and_lock();
        let entries = unsaved.turns().flat_map(|it| it.history_entries(prefix, &unsaved.settings));
        let mut newer: Vec<(Vec<u8>, Bytes)> = entries
            .filter_map(|(_, key, value)| Some((key, value?)))
            .filter(|(key, _)| &key[..] >= from)
            .collect();
        drop(unsaved);
        newer.sort_unstable_by(|one, other| one.0.cmp(&other.0));

        let (mut newer, mut goes_on) = (newer.iter().peekable(), true);
        self.tables.scan(table, from.max(prefix), &mut |key, value| {
            // A checkpoint under way may have saved an entry that is still in memory too.
            let mut is_visited = false;
            while goes_on && let Some((next, new)) = newer.next_if(|(next, _)| &next[..] <= key) {
                is_visited = next == key;
                goes_on = visit(next, new)?;
            }
            let is_within = key.starts_with(prefix);
            goes_on = goes_on && (is_visited || !is_within || visit(key, value)?);
            Ok(goes_on && is_within)
        })?;
        while goes_on && let Some((next, new)) = newer.next() {
            goes_on = visit(next, new)?;
        }
        Ok(())
    }

    /// Shows `visit` the report's rows. A row can come several times, and is then the sum of those.
    pub fn report(
        &self,
        days: RangeInclusive<Day>,
        now: Time,
        visit: impl FnMut(Row, Sums),
    ) -> Stored<()> {
        let unsaved = self.catch_up_and_lock();
        let additions = unsaved.turns().map(|turn| (turn.after, turn.report.clone())).collect();
        drop(unsaved);
        report::read(self.tables(), additions, days, now, visit)
    }
}
