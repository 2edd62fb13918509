//! Decides where each policy's counts are saved. New counts are written to the log. Checkpoints
//! gather them in the spool's tables, and move them to the policy's own RocksDB directory in large
//! chunks. So a policy with little traffic costs next to nothing.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;

use super::fs::{failed_at, files_in, sync_dir};
use super::policy_dir::PolicyDir;
use super::tables::Tables;
use crate::config::Name;
use crate::storage::{
    self, Batch, Disk, Entry, Loaded, StoreError, Stored, Table, Turn, read_changes,
};
use crate::throttle::Change;
use crate::time::{Clock, Time};

/// A policy's changes move to its directory when the tables hold this many bytes of them.
const CHUNK_BYTES: usize = 1 << 20;
/// Counts that have aged out stay on disk for another tenth of their TIMESPAN, within these bounds,
/// so that many can be deleted at once.
const SHORTEST_GRACE: Duration = Duration::from_secs(5);
const LONGEST_GRACE: Duration = Duration::from_secs(6 * 3600);
/// How long one checkpoint may spend on moves to directories that could wait for a later
/// checkpoint.
const SPARE_TIME: Duration = Duration::from_secs(1);

/// What is known of one policy's stored counts.
#[derive(Clone, Copy, Default)]
struct Summary {
    /// How long the policy counts a message. None unless the policy is in the configuration.
    span: Option<Duration>,
    /// The stamp of the policy's newest saved entry, in the tables or in its directory.
    last: Time,
    /// How many bytes of changes the spool's tables hold, and the stamp of the oldest entry there.
    bytes: usize,
    oldest_in_tables: Option<Time>,
    /// The stamp of the oldest chunk in the policy's directory.
    oldest_in_dir: Option<Time>,
}

impl Summary {
    fn note(&mut self, entry: &Entry) {
        self.last = self.last.max(entry.stamp);
        if !is_bookmark(entry) {
            self.bytes += entry.changes.len();
            self.oldest_in_tables.get_or_insert(entry.stamp);
        }
    }

    fn has_aged(&self, oldest: Option<Time>, now: Time) -> bool {
        let grace = |span: Duration| (span / 10).clamp(SHORTEST_GRACE, LONGEST_GRACE);
        oldest.zip(self.span).is_some_and(|(oldest, span)| oldest + span + grace(span) <= now)
    }
}

/// When a policy's entries move to its directory, an empty entry with the newest stamp stays in the
/// tables. By that bookmark, a start can tell if the directory has lost its newest counts.
fn is_bookmark(entry: &Entry) -> bool {
    entry.changes.is_empty() && !entry.clears
}

pub struct PolicyCounts {
    root: PathBuf,
    clock: Clock,
    summaries: BTreeMap<Name, Summary>,
}

impl PolicyCounts {
    pub fn new(root: PathBuf, clock: Clock) -> PolicyCounts {
        PolicyCounts { root, clock, summaries: BTreeMap::new() }
    }

    pub fn dir(&self, policy: &str) -> PathBuf {
        self.root.join(format!("throttle-{policy}"))
    }

    /// Reads which counts the tables hold. It must be called whenever the tables have been opened.
    pub fn survey(&mut self, tables: &Tables) -> Stored<()> {
        for summary in self.summaries.values_mut() {
            *summary = Summary {
                span: summary.span,
                oldest_in_dir: summary.oldest_in_dir,
                ..Summary::default()
            };
        }
        tables.scan(Table::Counts, &[], &mut |key, value| {
            let parsed = Entry::parse(key, value.to_vec().into());
            let (policy, entry) = parsed.ok_or_else(|| tables.damaged("a count cannot be read"))?;
            self.summaries.entry(policy.into()).or_default().note(&entry);
            Ok(true)
        })
    }

    /// Sets which policies there are now, and how long each counts a message.
    pub fn set_spans(&mut self, spans: Vec<(Name, Duration)>) {
        self.summaries.values_mut().for_each(|summary| summary.span = None);
        for (policy, span) in spans {
            self.summaries.entry(policy).or_default().span = Some(span);
        }
    }

    /// Whether some counts have aged out, so that a checkpoint would free disk space.
    pub fn has_aged(&self) -> bool {
        let now = self.clock.now();
        let has_aged = |it: &Summary| {
            it.has_aged(it.oldest_in_tables, now) || it.has_aged(it.oldest_in_dir, now)
        };
        self.summaries.values().any(has_aged)
    }

    /// Whether the tables have counts of a policy that is not in the configuration, and whose
    /// directory has been removed. A checkpoint forgets them.
    pub fn has_removed_policy(&self) -> bool {
        self.summaries
            .iter()
            .any(|(policy, summary)| summary.span.is_none() && !self.dir(policy).exists())
    }

    /// Deletes the bookmarks of policies whose directories have lost their newest chunks, so that
    /// emgd can start with what is left. Returns those policies.
    pub fn drop_false_bookmarks(&self, tables: &Tables) -> Stored<Vec<Name>> {
        let (mut policies, mut keys) = (Vec::new(), Vec::new());
        for policy in self.summaries.keys() {
            let policy_dir = PolicyDir::inspect(&self.dir(policy))?;
            let moved = policy_dir.as_ref().map(PolicyDir::last).transpose()?.unwrap_or_default();
            let entries = Entry::all_of(policy, tables)?;
            if let Some(bookmark) = entries.iter().find(|it| is_bookmark(it) && it.stamp > moved) {
                policies.push(policy.clone());
                keys.push((Table::Counts, Entry::key(policy, bookmark.stamp), None));
            }
        }
        tables.save(&keys)?;
        Ok(policies)
    }

    /// Decides where the counts of one turn of the log go, and returns the changes to
    /// `Table::Counts`. With `moves_all`, even a few counts go to their policy's directory, while
    /// `SPARE_TIME` lasts.
    pub fn place(
        &mut self,
        turn: &Turn,
        tables: &Tables,
        moves_all: bool,
    ) -> Stored<Vec<storage::Change>> {
        let mut fresh: BTreeMap<&str, Vec<Entry>> = BTreeMap::new();
        for (key, value) in turn.counts() {
            let parsed = Entry::parse(key, value.clone());
            let (policy, entry) = parsed.ok_or_else(|| tables.damaged("a count cannot be read"))?;
            fresh.entry(policy).or_default().push(entry);
        }
        for &policy in fresh.keys() {
            self.summaries.entry(policy.into()).or_default();
        }
        let (mut batch, deadline) = (Batch::default(), self.clock.now() + SPARE_TIME);
        for policy in self.summaries.keys().cloned().collect::<Vec<_>>() {
            let mut summary = self.summaries[&policy];
            let mut fresh = fresh.remove(&*policy).unwrap_or_default();
            // A checkpoint that was cut short may have saved some of these entries already.
            fresh.retain(|entry| entry.stamp > summary.last);
            fresh.iter().for_each(|entry| summary.note(entry));
            let placement =
                Placement { policy: &policy, dir: &self.dir(&policy), tables, batch: &mut batch };
            let now = self.clock.now();
            let is_worth_moving = moves_all && summary.oldest_in_tables.is_some()
                || summary.has_aged(summary.oldest_in_dir, now)
                || summary.oldest_in_dir.is_some() && fresh.iter().any(|entry| entry.clears);
            if summary.span.is_none() && !placement.has_dir()? {
                placement.forget()?;
                self.summaries.remove(&policy);
                continue;
            } else if summary.bytes >= CHUNK_BYTES || is_worth_moving && now < deadline {
                placement.move_on(fresh, &mut summary, now)?;
            } else if summary.has_aged(summary.oldest_in_tables, now) {
                placement.drop_aged(fresh, &mut summary, now)?;
            } else {
                placement.keep(&fresh);
            }
            self.summaries.insert(policy, summary);
        }
        Ok(batch.changes)
    }

    /// Creates a directory for each of these policies. If it is missing later, the operator has
    /// removed it to reset the policy.
    pub fn make_dirs<'a>(&self, policies: impl Iterator<Item = &'a str>) -> Stored<()> {
        for dir in policies.map(|policy| self.dir(policy)) {
            fs::create_dir_all(&dir).map_err(failed_at(&dir))?;
        }
        sync_dir(&self.root).map_err(failed_at(&self.root))
    }

    /// Visits a policy's changes of the last `span`. Changes that are only in the log are not read,
    /// so a checkpoint must come first.
    pub fn load(
        &mut self,
        policy: &Name,
        (signature, span): (u64, Duration),
        tables: &Tables,
        mut visit: impl FnMut(Change),
    ) -> Stored<Loaded> {
        let (dir, now) = (self.dir(policy), self.clock.now());
        let summary = self.summaries.entry(policy.clone()).or_default();
        let mut entries =
            if summary.last == Time::ZERO { Vec::new() } else { Entry::all_of(policy, tables)? };
        let policy_dir = PolicyDir::inspect(&dir)?;
        let moved = policy_dir.as_ref().map(PolicyDir::last).transpose()?.unwrap_or_default();
        let is_emptied = files_in(&dir).next().is_none();
        if entries.iter().any(|entry| is_bookmark(entry) && entry.stamp > moved) && !is_emptied {
            return Err(StoreError::Damaged(dir, "its newest counts are missing".into()));
        }
        entries.retain(|entry| entry.stamp > moved);
        let newest = Entry::join(&entries);
        let stored = policy_dir.as_ref().map(PolicyDir::signature).transpose()?.flatten();
        let is_afresh =
            newest.as_ref().map(|it| it.signature).or(stored).is_some_and(|it| it != signature);

        let mut read = |bytes: &[u8]| read_changes(bytes, now - span, now).for_each(&mut visit);
        if let Some(policy_dir) = policy_dir {
            summary.oldest_in_dir = policy_dir.oldest()?;
            if stored == Some(signature)
                && !is_afresh
                && newest.as_ref().is_none_or(|it| !it.clears)
            {
                policy_dir.read(now - span, &mut read)?;
            }
        }
        newest.iter().filter(|_| !is_afresh).for_each(|entry| read(&entry.changes));
        summary.last = summary.last.max(moved);
        summary.span = Some(span);
        Ok(Loaded { last: summary.last, is_afresh })
    }
}

/// What a checkpoint can do with one policy's entries.
struct Placement<'a> {
    policy: &'a str,
    dir: &'a Path,
    tables: &'a Tables,
    batch: &'a mut Batch,
}

impl Placement<'_> {
    fn has_dir(&self) -> Stored<bool> {
        self.dir.try_exists().map_err(failed_at(self.dir))
    }

    fn put(&mut self, entry: &Entry) {
        self.batch.put(Table::Counts, Entry::key(self.policy, entry.stamp), entry.value());
    }

    fn delete(&mut self, entries: &[Entry]) {
        for entry in entries {
            self.batch.delete(Table::Counts, Entry::key(self.policy, entry.stamp));
        }
    }

    fn keep(mut self, fresh: &[Entry]) {
        Entry::join(fresh).iter().for_each(|entry| self.put(entry));
    }

    /// Deletes the policy's entries from the tables, because removing its directory resets a
    /// policy.
    fn forget(mut self) -> Stored<()> {
        self.delete(&Entry::all_of(self.policy, self.tables)?);
        Ok(())
    }

    fn drop_aged(mut self, fresh: Vec<Entry>, summary: &mut Summary, now: Time) -> Stored<()> {
        let since = now - summary.span.unwrap_or(Duration::MAX);
        let (aged, mut kept): (Vec<_>, Vec<_>) = Entry::all_of(self.policy, self.tables)?
            .into_iter()
            .filter(|entry| !is_bookmark(entry))
            .partition(|entry| entry.stamp < since);
        self.delete(&aged);
        let newest = Entry::join(&fresh).filter(|entry| entry.stamp >= since);
        newest.iter().for_each(|entry| self.put(entry));
        kept.extend(newest);
        (summary.bytes, summary.oldest_in_tables) = (0, None);
        kept.iter().for_each(|entry| summary.note(entry));
        Ok(())
    }

    fn move_on(mut self, fresh: Vec<Entry>, summary: &mut Summary, now: Time) -> Stored<()> {
        fs::create_dir_all(self.dir).map_err(failed_at(self.dir))?;
        let (policy_dir, stored) =
            (PolicyDir::open(self.dir)?, Entry::all_of(self.policy, self.tables)?);
        self.delete(&stored);
        // A checkpoint that was cut short may have moved some of these entries already.
        let moved = policy_dir.last()?;
        let entries = stored.into_iter().chain(fresh).filter(|entry| entry.stamp > moved);
        if let Some(entry) = Entry::join(&entries.collect::<Vec<_>>()) {
            policy_dir.append(&entry)?;
        }
        let (stamp, signature) = (policy_dir.last()?, policy_dir.signature()?.unwrap_or(0));
        self.put(&Entry { stamp, signature, clears: false, changes: Bytes::new() });
        if let Some(span) = summary.span.filter(|_| summary.has_aged(summary.oldest_in_dir, now)) {
            policy_dir.trim(now - span)?;
        }
        *summary = Summary {
            bytes: 0,
            oldest_in_tables: None,
            oldest_in_dir: policy_dir.oldest()?,
            ..*summary
        };
        Ok(())
    }
}
