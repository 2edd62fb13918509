//! Where each policy's counts are. They come with the log, gather in the spool's tables while they
//! are few, and move on to the policy's directory in large chunks. So a policy with little traffic
//! costs next to nothing.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;

use super::fs::{failed_at, files_in, sync_dir};
use super::policy_dir::History;
use super::recent::Recent;
use super::tables::Tables;
use crate::config::Name;
use crate::storage::{Batch, Disk, Entry, Loaded, StoreError, Stored, Table, read_changes};
use crate::throttle::Change;
use crate::time::{Clock, Time};

/// So much of a policy's changes is worth opening its directory for.
const CHUNK_BYTES: usize = 1 << 20;
/// What has aged stays for a tenth of its TIMESPAN, within these bounds, and then goes all at once.
const SHORTEST_GRACE: Duration = Duration::from_secs(5);
const LONGEST_GRACE: Duration = Duration::from_secs(6 * 3600);
/// How long one checkpoint may spend on directories that could also wait.
const SPARE_TIME: Duration = Duration::from_secs(1);

/// What is known of one policy's stored counts.
#[derive(Clone, Copy, Default)]
struct Stock {
    /// How long they count. None unless the policy is in the configuration.
    span: Option<Duration>,
    /// The stamp of the newest entry that is saved, here or there.
    last: Time,
    /// How much is in the spool's tables, and the stamp of the oldest of that.
    bytes: usize,
    oldest_here: Option<Time>,
    /// The stamp of the oldest chunk in the policy's directory.
    oldest_there: Option<Time>,
}

impl Stock {
    fn note(&mut self, entry: &Entry) {
        self.last = self.last.max(entry.stamp);
        if !is_bookmark(entry) {
            self.bytes += entry.changes.len();
            self.oldest_here.get_or_insert(entry.stamp);
        }
    }

    fn has_aged(&self, oldest: Option<Time>, now: Time) -> bool {
        let grace = |span: Duration| (span / 10).clamp(SHORTEST_GRACE, LONGEST_GRACE);
        oldest.zip(self.span).is_some_and(|(oldest, span)| oldest + span + grace(span) <= now)
    }
}

/// An entry with no changes stays behind when its forerunners move. The directory must reach that far.
fn is_bookmark(entry: &Entry) -> bool {
    entry.changes.is_empty() && !entry.clears
}

pub struct Histories {
    root: PathBuf,
    clock: Clock,
    stocks: BTreeMap<Name, Stock>,
}

impl Histories {
    pub fn new(root: PathBuf, clock: Clock) -> Histories {
        Histories { root, clock, stocks: BTreeMap::new() }
    }

    pub fn dir(&self, policy: &str) -> PathBuf {
        self.root.join(format!("throttle-{policy}"))
    }

    /// Learns what the tables hold. It is due whenever they have been opened.
    pub fn take_stock(&mut self, tables: &Tables) -> Stored<()> {
        for stock in self.stocks.values_mut() {
            *stock =
                Stock { span: stock.span, oldest_there: stock.oldest_there, ..Stock::default() };
        }
        tables.scan(Table::Counts, &[], &mut |key, value| {
            let parsed = Entry::parse(key, value.to_vec().into());
            let (policy, entry) = parsed.ok_or_else(|| tables.damaged("a count cannot be read"))?;
            self.stocks.entry(policy.into()).or_default().note(&entry);
            Ok(true)
        })
    }

    /// Says which policies there are now, and how long each counts a message.
    pub fn set_spans(&mut self, spans: Vec<(Name, Duration)>) {
        self.stocks.values_mut().for_each(|stock| stock.span = None);
        for (policy, span) in spans {
            self.stocks.entry(policy).or_default().span = Some(span);
        }
    }

    /// Whether a checkpoint would give space back.
    pub fn has_aged(&self) -> bool {
        let now = self.clock.now();
        let has_aged =
            |it: &Stock| it.has_aged(it.oldest_here, now) || it.has_aged(it.oldest_there, now);
        self.stocks.values().any(has_aged)
    }

    /// Whether the tables have counts of a policy that is not in the configuration, and whose
    /// directory has been removed. A checkpoint forgets them.
    pub fn has_strays(&self) -> bool {
        self.stocks.iter().any(|(policy, stock)| stock.span.is_none() && !self.dir(policy).exists())
    }

    /// Has the policies go on whose directories have lost their newest chunks, and returns them.
    /// `last` is the last record that the tables hold.
    pub fn drop_false_bookmarks(&self, tables: &Tables, last: u64) -> Stored<Vec<Name>> {
        let (mut policies, mut keys) = (Vec::new(), Vec::new());
        for policy in self.stocks.keys() {
            let history = History::inspect(&self.dir(policy))?;
            let moved = history.as_ref().map(History::last).transpose()?.unwrap_or_default();
            let entries = Entry::all_of(policy, tables)?;
            if let Some(bookmark) = entries.iter().find(|it| is_bookmark(it) && it.stamp > moved) {
                policies.push(policy.clone());
                keys.push(Entry::key(policy, bookmark.stamp));
            }
        }
        tables.save(keys.iter().map(|key| (Table::Counts, &key[..], None)), last)?;
        Ok(policies)
    }

    /// Finds a place for the counts among `recent`. Returns the changes that this needs of the
    /// tables. With `moves_all`, even a few counts go to their directory while time allows.
    pub fn shelve(&mut self, recent: &Recent, tables: &Tables, moves_all: bool) -> Stored<Batch> {
        let mut fresh: BTreeMap<&str, Vec<Entry>> = BTreeMap::new();
        for (key, value) in recent.range(Table::Counts, &[]) {
            let parsed = value.and_then(|value| Entry::parse(key, value.clone()));
            let (policy, entry) = parsed.ok_or_else(|| tables.damaged("a count cannot be read"))?;
            fresh.entry(policy).or_default().push(entry);
        }
        for &policy in fresh.keys() {
            self.stocks.entry(policy.into()).or_default();
        }
        let (mut batch, deadline) = (Batch::default(), self.clock.now() + SPARE_TIME);
        for policy in self.stocks.keys().cloned().collect::<Vec<_>>() {
            let mut stock = self.stocks[&policy];
            let mut fresh = fresh.remove(&*policy).unwrap_or_default();
            // A checkpoint that was cut short has saved some of them.
            fresh.retain(|entry| entry.stamp > stock.last);
            fresh.iter().for_each(|entry| stock.note(entry));
            let shelving =
                Shelving { policy: &policy, dir: &self.dir(&policy), tables, batch: &mut batch };
            let now = self.clock.now();
            let is_worth_moving = moves_all && stock.oldest_here.is_some()
                || stock.has_aged(stock.oldest_there, now)
                || stock.oldest_there.is_some() && fresh.iter().any(|entry| entry.clears);
            if stock.span.is_none() && !shelving.has_dir()? {
                shelving.forget()?;
                self.stocks.remove(&policy);
                continue;
            } else if stock.bytes >= CHUNK_BYTES || is_worth_moving && now < deadline {
                shelving.move_on(fresh, &mut stock, now)?;
            } else if stock.has_aged(stock.oldest_here, now) {
                shelving.drop_aged(fresh, &mut stock, now)?;
            } else {
                shelving.keep(&fresh);
            }
            self.stocks.insert(policy, stock);
        }
        Ok(batch)
    }

    /// Gives each of these policies a directory, by whose absence it is later known to be reset.
    pub fn make_dirs<'a>(&self, policies: impl Iterator<Item = &'a str>) -> Stored<()> {
        for dir in policies.map(|policy| self.dir(policy)) {
            fs::create_dir_all(&dir).map_err(failed_at(&dir))?;
        }
        sync_dir(&self.root).map_err(failed_at(&self.root))
    }

    /// Visits a policy's changes of the last `span`. All of them must have been shelved.
    pub fn load(
        &mut self,
        policy: &Name,
        (signature, span): (u64, Duration),
        tables: &Tables,
        mut visit: impl FnMut(Change),
    ) -> Stored<Loaded> {
        let (dir, now) = (self.dir(policy), self.clock.now());
        let stock = self.stocks.entry(policy.clone()).or_default();
        let mut entries =
            if stock.last == Time::ZERO { Vec::new() } else { Entry::all_of(policy, tables)? };
        let history = History::inspect(&dir)?;
        let moved = history.as_ref().map(History::last).transpose()?.unwrap_or_default();
        let is_emptied = files_in(&dir).next().is_none();
        if entries.iter().any(|entry| is_bookmark(entry) && entry.stamp > moved) && !is_emptied {
            return Err(StoreError::Damaged(dir, "its newest counts are missing".into()));
        }
        entries.retain(|entry| entry.stamp > moved);
        let newest = Entry::join(&entries);
        let stored = history.as_ref().map(History::signature).transpose()?.flatten();
        let is_afresh =
            newest.as_ref().map(|it| it.signature).or(stored).is_some_and(|it| it != signature);

        let mut read = |bytes: &[u8]| read_changes(bytes, now - span, now).for_each(&mut visit);
        if let Some(history) = history {
            stock.oldest_there = history.oldest()?;
            if stored == Some(signature)
                && !is_afresh
                && newest.as_ref().is_none_or(|it| !it.clears)
            {
                history.read(now - span, &mut read)?;
            }
        }
        newest.iter().filter(|_| !is_afresh).for_each(|entry| read(&entry.changes));
        stock.last = stock.last.max(moved);
        stock.span = Some(span);
        Ok(Loaded { last: stock.last, is_afresh })
    }
}

/// What a checkpoint can do with one policy's entries.
struct Shelving<'a> {
    policy: &'a str,
    dir: &'a Path,
    tables: &'a Tables,
    batch: &'a mut Batch,
}

impl Shelving<'_> {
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

    /// Whoever removes a policy's directory resets the policy.
    fn forget(mut self) -> Stored<()> {
        self.delete(&Entry::all_of(self.policy, self.tables)?);
        Ok(())
    }

    fn drop_aged(mut self, fresh: Vec<Entry>, stock: &mut Stock, now: Time) -> Stored<()> {
        let since = now - stock.span.unwrap_or(Duration::MAX);
        let (aged, mut kept): (Vec<_>, Vec<_>) = Entry::all_of(self.policy, self.tables)?
            .into_iter()
            .filter(|entry| !is_bookmark(entry))
            .partition(|entry| entry.stamp < since);
        self.delete(&aged);
        let newest = Entry::join(&fresh).filter(|entry| entry.stamp >= since);
        newest.iter().for_each(|entry| self.put(entry));
        kept.extend(newest);
        (stock.bytes, stock.oldest_here) = (0, None);
        kept.iter().for_each(|entry| stock.note(entry));
        Ok(())
    }

    fn move_on(mut self, fresh: Vec<Entry>, stock: &mut Stock, now: Time) -> Stored<()> {
        fs::create_dir_all(self.dir).map_err(failed_at(self.dir))?;
        let (history, stored) =
            (History::open(self.dir)?, Entry::all_of(self.policy, self.tables)?);
        self.delete(&stored);
        // A checkpoint that was cut short may have moved some of them.
        let moved = history.last()?;
        let entries = stored.into_iter().chain(fresh).filter(|entry| entry.stamp > moved);
        if let Some(entry) = Entry::join(&entries.collect::<Vec<_>>()) {
            history.append(&entry)?;
        }
        let (stamp, signature) = (history.last()?, history.signature()?.unwrap_or(0));
        self.put(&Entry { stamp, signature, clears: false, changes: Bytes::new() });
        if let Some(span) = stock.span.filter(|_| stock.has_aged(stock.oldest_there, now)) {
            history.trim(now - span)?;
        }
        *stock = Stock { bytes: 0, oldest_here: None, oldest_there: history.oldest()?, ..*stock };
        Ok(())
    }
}
