//! The stores as a whole: when to make a checkpoint, and how they are opened, copied and closed.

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

/// How often it looks whether a checkpoint is due.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
/// A log that is not full is saved when nothing has come for a while, or when it is old.
const QUIET: Duration = Duration::from_secs(5);
const OLDEST: Duration = Duration::from_secs(60);

pub struct Stores {
    store: Arc<Store>,
    tables: Arc<Tables>,
    counts: PolicyCounts,
    compactor: Compactor,
    clock: Clock,
    /// The last record at the last checkpoint and at the last look, each with its time.
    saved: (u64, Time),
    seen: (u64, Time),
    /// How many of the log's two files may take up space with what has been saved.
    grown_files: u8,
    /// Last, so that its lock is held until the stores are closed.
    home: Home,
}

impl Stores {
    /// Returns it with the secret of the keys, and a line for the log if something was dropped.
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
            // The core meets an error at its next write.
            let _ = self.checkpoint(false);
        }
        if self.seen.1 + IDLE_PAUSE > now { BUSY_PAUSE } else { IDLE_PAUSE }
    }

    /// Gives the policies of an engine that has counted nothing their stored counts.
    pub fn load(&mut self, mut engine: Engine) -> Stored<Restored> {
        // What a policy counted before it was last removed may still be in the log.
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

    /// Says which policies there are now and how long each counts a message, and how long histories
    /// and SMSCs' ids are kept.
    pub fn set_spans(&mut self, spans: Vec<(Name, Duration)>, lifetime: Duration) {
        self.store.set_lifetime(lifetime);
        self.compactor.set_lifetime(lifetime);
        self.counts.set_spans(spans);
    }

    /// The only way on after an error.
    pub fn reopen(&mut self) -> Stored<()> {
        self.store.close("it is reopening");
        self.tables.reopen()?;
        self.counts.survey(&self.tables)?;
        let start_log = |last| log_files::start(&self.home.path.join(MESSAGES), last);
        self.store.reopen(&mut |turn| self.counts.place(turn, &self.tables, false), start_log)
    }

    /// Makes a copy of the spool as it is now, inside it, and returns its directory. The tables are
    /// only linked, so that takes no time, and the caller can read the copy at leisure.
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

    /// Leaves the log empty, and the policies' counts in their directories. Nothing more is written.
    pub fn close(&mut self) -> Stored<()> {
        let saved = self.checkpoint(true);
        self.store.close("it is closed");
        self.tables.close();
        saved?;
        log_files::start(&self.home.path.join(MESSAGES), self.store.last()).map(drop)
    }
}

const SNAPSHOT: &str = "snapshot-";

/// Removes the copies of backups that were cut short.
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
