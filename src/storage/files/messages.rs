//! The spool's disk. A write goes to the log and stays in memory, until a checkpoint has saved it
//! in the tables.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};

use super::fs::failed_at;
use super::log_files;
use super::recent::{Recent, View};
use super::tables::Tables;
use crate::storage::log::Log;
use crate::storage::{Batch, Disk, StoreError, Stored, Table, Visit};

/// A checkpoint is due when the log, or what it keeps in memory, has grown to this.
const LOG_BYTES: u64 = 32 << 20;
const RECENT_BYTES: usize = 12 << 20;
/// At so many times that, writes wait for the disk to catch up.
const OVERRUN: usize = 8;

pub struct MessageStore {
    path: PathBuf,
    pub(super) tables: Tables,
    log: ArcSwap<Log<File>>,
    unsaved: Mutex<Unsaved>,
    has_room: Condvar,
    /// How many messages have ended since their space was last given back.
    pub(super) ended: AtomicU64,
}

#[derive(Default)]
struct Unsaved {
    newer: Recent,
    /// What the checkpoint under way is saving.
    older: Arc<Recent>,
    /// The first error ends all writing. After a failed sync, the next could succeed without having
    /// saved the same bytes.
    failure: Option<StoreError>,
}

impl MessageStore {
    /// The tables must hold all records up to `last`.
    pub(super) fn start(path: &Path, tables: Tables, last: u64) -> Stored<MessageStore> {
        Ok(MessageStore {
            path: path.into(),
            tables,
            log: ArcSwap::from_pointee(log_files::start(path, last)?),
            unsaved: Mutex::default(),
            has_room: Condvar::new(),
            ended: AtomicU64::default(),
        })
    }

    /// Hands a batch to the operating system, where it survives kill -9. Only a sync makes it
    /// survive a power cut.
    pub fn write(&self, batch: Batch) -> Stored<()> {
        let mut unsaved = self.unsaved.lock();
        self.has_room.wait_while(&mut unsaved, |unsaved| {
            unsaved.failure.is_none() && unsaved.newer.bytes() > OVERRUN * RECENT_BYTES
        });
        unsaved.failure.clone().map_or(Ok(()), Err)?;
        if batch.changes.is_empty() {
            return Ok(());
        }
        if let Err(error) = self.log.load().append(&batch) {
            return Err(unsaved.failure.insert(failed_at(&self.path)(error)).clone());
        }
        self.ended.fetch_add(batch.ended, Relaxed);
        unsaved.newer.add(batch);
        Ok(())
    }

    /// Makes all that has been written survive a power cut.
    pub fn sync(&self) -> Stored<()> {
        let log = self.log.load_full();
        let last = log.last();
        self.unless_failed(|| log.sync(last).map_err(failed_at(&self.path)))
    }

    fn unless_failed(&self, work: impl FnOnce() -> Stored<()>) -> Stored<()> {
        self.unsaved.lock().failure.clone().map_or(Ok(()), Err)?;
        work().inspect_err(|error| {
            self.unsaved.lock().failure.get_or_insert(error.clone());
            self.has_room.notify_all();
        })
    }

    fn view<'a>(&'a self, unsaved: &'a Unsaved) -> View<'a> {
        View { newer: &unsaved.newer, older: &unsaved.older, tables: &self.tables }
    }

    /// The number of the log's last record.
    pub(super) fn last(&self) -> u64 {
        self.log.load().last()
    }

    pub(super) fn is_full(&self) -> bool {
        self.log.load().len() > LOG_BYTES || self.unsaved.lock().newer.bytes() > RECENT_BYTES
    }

    /// Gives back the space of the file that is not being written. Only the thread that makes the
    /// checkpoints may call this.
    pub(super) fn shrink_log(&self) -> Stored<()> {
        self.unless_failed(|| self.log.load().empty_other().map_err(failed_at(&self.path)))
    }

    /// Has `save` put all that has been written in the tables, while writing goes on. It is given
    /// the number of the last record too. Only one thread may call this and `reopen`.
    pub(super) fn checkpoint(&self, save: impl FnOnce(&Recent, u64) -> Stored<()>) -> Stored<()> {
        self.unless_failed(|| {
            let log = self.log.load_full();
            let (older, last) = {
                let mut unsaved = self.unsaved.lock();
                unsaved.older = Arc::new(std::mem::take(&mut unsaved.newer));
                (unsaved.older.clone(), log.switch())
            };
            self.has_room.notify_all();
            // The tables must not get ahead of the log.
            log.sync(last).map_err(failed_at(&self.path))?;
            save(&older, last)?;
            // It is freed here, where the writer does not wait for that.
            self.unsaved.lock().older = Arc::default();
            drop(older);
            Ok(())
        })
    }

    pub(super) fn close(&self) {
        let closed = || StoreError::Failed(self.path.clone(), "it is closed".into());
        self.unsaved.lock().failure.get_or_insert_with(closed);
        self.tables.close();
    }

    /// The only way on after an error: has `save` put all in the tables, and starts the log again.
    pub(super) fn reopen(&self, save: impl FnOnce(&Recent, u64) -> Stored<()>) -> Stored<()> {
        let all = {
            let mut unsaved = self.unsaved.lock();
            let reopening = || StoreError::Failed(self.path.clone(), "it is reopening".into());
            unsaved.failure.get_or_insert_with(reopening);
            unsaved.older.followed_by(&unsaved.newer)
        };
        let last = self.last();
        self.tables.reopen()?;
        save(&all, last)?;
        self.log.store(log_files::start(&self.path, last)?.into());
        *self.unsaved.lock() = Unsaved::default();
        Ok(())
    }
}

impl Disk for MessageStore {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        self.view(&self.unsaved.lock()).get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        self.view(&self.unsaved.lock()).scan(table, from, visit)
    }

    fn browse(&self, table: Table, start: &[u8], visit: Visit) -> Stored<()> {
        let newer = {
            let unsaved = self.unsaved.lock();
            unsaved.older.excerpt_under(&unsaved.newer, table, start)
        };
        View { newer: &newer, older: &Recent::default(), tables: &self.tables }
            .browse(table, start, visit)
    }

    fn damaged(&self, cause: &str) -> StoreError {
        self.tables.damaged(cause)
    }
}
