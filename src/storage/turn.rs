//! What one turn of the log comes to. The log's two files take turns, and a checkpoint saves one turn
//! in the tables. Most messages come and go within a turn, and so never reach the tables.

use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use itertools::Itertools;

use super::disk::{Batch, Change, Disk, Stored, Table};
use super::envelope::Envelope;
use super::event::{Event, EventKind, SpoolChange};
use super::event_codec::read_events;
use super::history::NewHistory;
use super::notes::Notes;
use super::report::Additions;
use super::smsc_ids::NewIds;
use crate::config::Config;
use crate::ids::Id;
use crate::throttle::Secret;
use crate::time::Time;

/// The note of the last record of the log that the tables hold. It is 8 bytes, not postcard.
const SAVED: &[u8] = b"saved";

/// What is needed to derive the tables from events.
#[derive(Clone, Copy)]
pub struct Settings {
    /// The distance between two ids.
    pub id_step: u16,
    /// For how long histories and SMSCs' ids are kept.
    pub lifetime: Duration,
    pub secret: Secret,
}

impl Settings {
    pub fn new(Config { general, .. }: &Config, secret: Secret) -> Settings {
        Settings { id_step: general.id_step() as u16, lifetime: general.receipt_lifetime, secret }
    }
}

pub struct Turn {
    /// The record of the log after which it began.
    pub(super) after: u64,
    changes: HashMap<(Table, Vec<u8>), Option<Bytes>>,
    /// None for a message that has ended, and that the tables may have.
    pub(super) messages: HashMap<Id, Option<(Envelope, Bytes)>>,
    /// The tables have no message with this id or a higher one.
    first_new_id: Id,
    pub(super) smsc_ids: NewIds,
    pub(super) history: NewHistory,
    pub(super) report: Additions,
    last_time: Time,
}

impl Turn {
    pub(super) fn new(after: u64) -> Turn {
        Turn {
            after,
            changes: HashMap::new(),
            messages: HashMap::new(),
            first_new_id: Id::MAX,
            smsc_ids: NewIds::default(),
            history: NewHistory::default(),
            report: Additions::default(),
            last_time: Time::ZERO,
        }
    }

    /// The number of the last record that the tables hold. None if they have had no log yet.
    pub fn last_saved(disk: &dyn Disk) -> Stored<Option<u64>> {
        let number = |bytes: Vec<u8>| bytes.try_into().map(u64::from_be_bytes);
        let saved = disk.get(Table::Notes, SAVED)?.map(number).transpose();
        saved.map_err(|_| disk.damaged("its place in the log cannot be read"))
    }

    /// Adds a batch, and shows `observe` each of its events. Returns None if they make no sense.
    pub(super) fn add(
        &mut self,
        batch: Batch,
        settings: &Settings,
        mut observe: impl FnMut(&Event),
    ) -> Option<()> {
        read_events(&batch.events, |event, encoded| {
            self.change_messages(event, &batch.events);
            if let Some((label, id_use)) = event.id_use() {
                let is_spent = matches!(event.kind, EventKind::IdChanged { is_spent: true, .. });
                self.smsc_ids.add(label, id_use, is_spent && event.id >= self.first_new_id);
            }
            self.history.add(event, encoded, settings.id_step, settings.secret);
            self.report.count(event);
            self.last_time = event.time;
            observe(event);
        })?;
        for (table, key, value) in batch.changes {
            // A long message is stored under the id of its first part.
            let is_new = || key[..] >= self.first_new_id.to_be_bytes()[..];
            if table == Table::LongMessages && value.is_none() && is_new() {
                self.changes.remove(&(table, key));
            } else {
                self.changes.insert((table, key), value);
            }
        }
        Some(())
    }

    fn change_messages(&mut self, event: &Event, events: &Bytes) {
        match &event.change {
            SpoolChange::None => {}
            SpoolChange::Put(contents) => {
                if matches!(event.kind, EventKind::Accepted { .. } | EventKind::Silent) {
                    self.first_new_id = self.first_new_id.min(event.id);
                }
                let message = (event.envelope(contents), events.slice_ref(contents.body));
                self.messages.insert(event.id, Some(message));
            }
            SpoolChange::Remove if event.id >= self.first_new_id => {
                self.messages.remove(&event.id);
            }
            SpoolChange::Remove => drop(self.messages.insert(event.id, None)),
        }
    }

    /// For a turn that is read back at a start. A checkpoint that was cut short may have saved any
    /// of its messages, so each that has ended must be deleted.
    pub(super) fn add_replayed(&mut self, batch: Batch, settings: &Settings) -> Option<()> {
        self.smsc_ids.save_all();
        let mut ended = Vec::new();
        let deletions: Vec<Change> =
            batch.changes.iter().filter(|(.., value)| value.is_none()).cloned().collect();
        self.add(batch, settings, |event| {
            ended.extend(matches!(event.change, SpoolChange::Remove).then_some(event.id))
        })?;
        self.messages.extend(ended.into_iter().map(|id| (id, None)));
        self.changes.extend(deletions.into_iter().map(|(table, key, _)| ((table, key), None)));
        Some(())
    }

    /// Raises the note of the last id, so that the next `count` ids are never given.
    pub(super) fn skip_ids(&mut self, disk: &dyn Disk, count: u64) -> Stored<()> {
        let name = super::notes::LAST_ID;
        let last: Id = match self.changes.get(&(Table::Notes, name.into())) {
            Some(Some(bytes)) => postcard::from_bytes(bytes).unwrap_or_default(),
            _ => Notes::read(disk, name)?,
        };
        let (table, key, value) = Notes::change(name, &last.saturating_add(count));
        self.changes.insert((table, key), value);
        Ok(())
    }

    /// The policies' new counts, in the order of their keys.
    pub fn counts(&self) -> impl Iterator<Item = (&[u8], &Bytes)> {
        let counts = self.changes.iter().filter(|((table, _), _)| *table == Table::Counts);
        counts
            .filter_map(|((_, key), value)| Some((&key[..], value.as_ref()?)))
            .sorted_unstable_by_key(|&(key, _)| key)
    }

    /// What it adds to the history, as far as the keys start with `prefix`.
    pub(super) fn history_entries(&self, prefix: &[u8], settings: &Settings) -> Vec<Change> {
        // A turn is known by its first record.
        self.history.entries(prefix, self.after + 1, settings.lifetime)
    }

    /// How many stored messages it deletes.
    pub fn deletions(&self) -> u64 {
        self.messages.values().filter(|message| message.is_none()).count() as u64
    }

    /// Saves the turn, whose last record is `last`. `counts` are the changes to `Table::Counts`.
    ///
    /// If this is cut short, the tables still name the record before the turn, and it does no harm
    /// to save the turn again, even with more records in it.
    pub(super) fn save(
        &self,
        disk: &dyn Disk,
        counts: Vec<Change>,
        last: u64,
        settings: &Settings,
    ) -> Stored<()> {
        let mut changes = counts;
        let others = self.changes.iter().filter(|((table, _), _)| *table != Table::Counts);
        changes.extend(others.map(|((table, key), value)| (*table, key.clone(), value.clone())));
        changes.extend(self.history.make_room(disk)?);
        changes.extend(self.history_entries(&[], settings));

        // RocksDB takes keys quickest in their order.
        let start = changes.len();
        for (id, message) in &self.messages {
            let value = message.as_ref().map(|(envelope, body)| envelope.encode(body).into());
            changes.push((Table::Messages, id.to_be_bytes().into(), value));
        }
        changes.extend(self.smsc_ids.changes(disk, settings.lifetime)?);
        changes[start..].sort_unstable_by(|one, other| (one.0, &one.1).cmp(&(other.0, &other.1)));
        disk.save(&changes)?;

        // The report is added to, so it must change together with the place in the log.
        let mut changes = self.report.changes(disk, last, self.last_time)?;
        changes.push((Table::Notes, SAVED.into(), Some(last.to_be_bytes().to_vec().into())));
        disk.commit(&changes)
    }
}
