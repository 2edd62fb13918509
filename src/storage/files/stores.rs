//! The spool and the policies' directories together: when to make a checkpoint, and how they are
//! opened, copied and closed.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::compactor::Compactor;
use super::fs::{failed_at, link_or_copy};
use super::home::{Home, MESSAGES, POLICY_DIRS, SECRET};
use super::log_files;
use super::policy_counts::PolicyCounts;
use super::recovery::{Recovered, recover};
use super::tables::Tables;
use crate::config::{Config, Name};
use crate::storage::{Restored, Store, Stored, Turn};
use crate::throttle::{Engine, Secret};
use crate::time::{Clock, Time};

/// How often to check whether a checkpoint is due, with traffic and without.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
/// A log that is not full gets its checkpoint when nothing has been written for `QUIET`, or
/// `OLDEST` after the last checkpoint.
const QUIET: Duration = Duration::from_secs(5);
const OLDEST: Duration = Duration::from_secs(60);

pub struct Stores {
    store: Arc<Store>,
    tables: Arc<Tables>,
    counts: PolicyCounts,
    compactor: Compactor,
    clock: Clock,
    /// The number of the log's last record at the last checkpoint, and that checkpoint's time.
    saved: (u64, Time),
    /// The number of the log's last record, and when that record was first noticed.
    seen: (u64, Time),
    /// How many of the log's two files may still be large with records that have been saved.
    grown_files: u8,
    /// This field is dropped last, so that the lock is held until the stores are closed.
    home: Home,
}

impl Stores {
    /// Also returns the secret that keys are hashed with, and a line for log/general if a torn tail
    /// of the log was dropped.
    pub fn open(
        home: Home,
        config: &Config,
        clock: Clock,
    ) -> Stored<(Stores, Secret, Option<String>)> {
        let Recovered { store, tables, counts, secret, notice } = recover(&home, config, clock)?;
        let compactor = Compactor::start(tables.clone()).map_err(failed_at(&home.path))?;
        remove_snapshots(&home.path);
        let saved = (store.last(), clock.now());
        let stores = Stores {
            store: store.into(),
            tables,
            counts,
            compactor,
            clock,
            saved,
            seen: saved,
            grown_files: 0,
            home,
        };
        Ok((stores, secret, notice))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// With `moves_all`, even a few counts go to their policies' directories.
    fn checkpoint(&mut self, moves_all: bool) -> Stored<()> {
        let was_busy = self.store.is_full();
        self.saved = (self.store.last(), self.clock.now());
        self.store.end_turn()?;
        self.store.save_turn(&mut |turn| {
            self.compactor.note_deletions(turn.deletions());
            self.counts.place(turn, &self.tables, moves_all)
        })?;
        self.grown_files = if was_busy { 2 } else { self.grown_files.saturating_sub(1) };
        if was_busy { Ok(()) } else { self.store.shrink_log() }
    }

    /// Makes a checkpoint if one is due. Returns when to look again.
    pub(super) fn checkpoint_if_due(&mut self) -> Duration {
        let (last, now) = (self.store.last(), self.clock.now());
        if last != self.seen.0 {
            self.seen = (last, now);
        }
        let has_waited = self.seen.1 + QUIET <= now || self.saved.1 + OLDEST <= now;
        let has_work = last != self.saved.0 || self.grown_files > 0;
        let may_tidy = self.saved.1 + QUIET <= now;
        if self.store.is_full() || may_tidy && (has_work && has_waited || self.counts.has_aged()) {
            // If this fails, the core gets the error at its next write.
            let _ = self.checkpoint(false);
        }
        if self.seen.1 + IDLE_PAUSE > now { BUSY_PAUSE } else { IDLE_PAUSE }
    }

    /// Loads the stored counts into an engine that has not counted anything yet.
    pub fn load(&mut self, mut engine: Engine) -> Stored<Restored> {
        // If a policy is added again, the counts from before its removal may still be in the log.
        if self.store.last() != self.saved.0 || self.counts.has_removed_policy() {
            self.checkpoint(false)?;
        }
        let ids = engine.stored_ids();
        self.counts.make_dirs(ids.iter().map(|&id| &*engine.policy(id).name))?;
        let mut loaded = Vec::new();
        for id in ids {
            let name = engine.policy(id).name.clone();
            let terms = (engine.signature(id), engine.longest_span(id));
            let replay = |change| _ = engine.replay(id, change);
            loaded.push(self.counts.load(&name, terms, &self.tables, replay)?);
        }
        Ok(Restored { engine, loaded })
    }

    /// Sets which policies there are now and how long each counts a message, and how long histories
    /// and SMSCs' ids are kept.
    pub fn set_spans(&mut self, spans: Vec<(Name, Duration)>, lifetime: Duration) {
        self.store.set_lifetime(lifetime);
        self.compactor.set_lifetime(lifetime);
        self.counts.set_spans(spans);
    }

    /// Reopens the tables, saves what is in memory and starts a new log. After an error, nothing
    /// can be written until this has succeeded.
    pub fn reopen(&mut self) -> Stored<()> {
        self.store.close("it is reopening");
        self.tables.reopen()?;
        self.counts.survey(&self.tables)?;
        let start_log = |last| log_files::start(&self.home.path.join(MESSAGES), last);
        self.store.reopen(&mut |turn| self.counts.place(turn, &self.tables, false), start_log)
    }

    /// Makes a copy of the spool as it is now, in a new directory inside it, and returns that
    /// directory. The tables are only linked, so this is quick, and the caller can read the copy at
    /// leisure.
    pub fn snapshot(&mut self) -> Stored<PathBuf> {
        self.checkpoint(false)?;
        let (from, tables) = (&self.home.path, &self.tables);
        let copy =
            tempfile::Builder::new().prefix(SNAPSHOT).tempdir_in(from).map_err(failed_at(from))?;
        let (to, messages) = (copy.path(), copy.path().join(MESSAGES));
        tables.link_into(&messages)?;
        log_files::start(&messages, Turn::last_saved(&**tables)?.unwrap_or(0))?;
        link_or_copy(&from.join(POLICY_DIRS), &to.join(POLICY_DIRS))?;
        fs::copy(from.join(SECRET), to.join(SECRET)).map_err(failed_at(to))?;
        Ok(copy.keep())
    }

    /// Makes a last checkpoint, which empties the log and moves the counts to the policies'
    /// directories. All later writes fail.
    pub fn close(&mut self) -> Stored<()> {
        let saved = self.checkpoint(true);
        self.store.close("it is closed");
        self.tables.close();
        saved?;
        log_files::start(&self.home.path.join(MESSAGES), self.store.last()).map(drop)
    }
}

const SNAPSHOT: &str = "snapshot-";

/// Removes the snapshots that interrupted backups have left behind.
fn remove_snapshots(spool: &Path) {
    for entry in fs::read_dir(spool).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(SNAPSHOT) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

impl Drop for Stores {
    fn drop(&mut self) {
        self.store.close("it is closed");
        self.tables.close();
    }
}
