//! What a node has written to its log, and how much of that would survive a power cut.
//!
//! The checks ask this each time that a PDU leaves. So they find an answer that leaves too early
//! even if no power cut follows it.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;

use super::pdu::{Identity, Sm};
use crate::config::Direction;
use crate::ids::Id;
use crate::storage::{
    Batch, Disk, Entry, Kind, LAST_ID, Notes, SpoolChange, Table, for_each_message, read_changes,
    read_events,
};
use crate::throttle::{Change, Charge};
use crate::time::Time;

/// The name of the note that lists the messages which are about to leave.
const LEAVING: &str = "leaving";

/// That note as it is stored: for each SMSC account, the distances between the messages' ids.
type LeavingNote = Vec<(Option<String>, Vec<i64>)>;

/// One version of a message in the spool.
#[derive(Clone)]
pub struct StoredMessage {
    pub id: Id,
    pub identity: Identity,
    pub kind: Kind,
    pub text: String,
    /// Whether an incoming policy still holds the message.
    pub is_held: bool,
    pub is_removed: bool,
}

/// A count of a policy that has become safe from a power cut.
pub struct StoredCount {
    pub policy: String,
    pub charge: Charge,
    pub written: Time,
    pub synced: Time,
    pub is_refunded: bool,
}

/// What one batch has changed.
struct Write {
    at: Time,
    /// None removes the message.
    messages: Vec<(Id, Option<StoredMessage>)>,
    last_id: Option<Id>,
    leaving: Option<Vec<Id>>,
    /// Keys and values of `Table::Counts`.
    counts: Vec<(Vec<u8>, Bytes)>,
}

#[derive(Default)]
pub struct SyncedLog {
    /// The batches that no sync has covered yet, oldest first.
    unsynced: VecDeque<Write>,
    /// How many batches have been written in all.
    written: usize,
    /// The last synced version of each message, also of those that have ended.
    messages: BTreeMap<Id, StoredMessage>,
    /// A receipt is stored under a new id when it finds its owner, so it can have several.
    ids: HashMap<Identity, Vec<Id>>,
    last_id: Id,
    leaving: Vec<Id>,
    counts: Vec<StoredCount>,
}

impl StoredMessage {
    fn new(id: Id, kind: Kind, is_held: bool, mut body: &[u8]) -> StoredMessage {
        let sm = Sm::read(&mut body);
        let identity = sm.identity();
        StoredMessage { id, identity, kind, text: sm.text, is_held, is_removed: false }
    }
}

fn ids_in(note: LeavingNote) -> Vec<Id> {
    let mut ids = Vec::new();
    for (_, distances) in note {
        let mut id: Id = 0;
        for distance in distances {
            id = id.wrapping_add_signed(distance);
            ids.push(id);
        }
    }
    ids
}

/// Following the store.
impl SyncedLog {
    pub fn write(&mut self, batch: &Batch, at: Time) {
        if batch.is_empty() {
            return;
        }
        let mut write =
            Write { at, messages: Vec::new(), last_id: None, leaving: None, counts: Vec::new() };
        let read = read_events(&batch.events, |event, _| match &event.change {
            SpoolChange::None => {}
            SpoolChange::Put(contents) => {
                let is_held = event.envelope(contents).held_by.is_some();
                let stored =
                    StoredMessage::new(event.id, event.message_kind, is_held, contents.body);
                write.messages.push((event.id, Some(stored)));
            }
            SpoolChange::Remove => write.messages.push((event.id, None)),
        });
        read.expect("the core has written events that cannot be read");
        for (table, key, value) in &batch.changes {
            match (table, value) {
                (Table::Counts, Some(value)) => write.counts.push((key.clone(), value.clone())),
                (Table::Notes, Some(value)) if key == LAST_ID.as_bytes() => {
                    write.last_id = Some(postcard::from_bytes(value).unwrap());
                }
                (Table::Notes, Some(value)) if key == LEAVING.as_bytes() => {
                    write.leaving = Some(ids_in(postcard::from_bytes(value).unwrap()));
                }
                _ => {}
            }
        }
        self.unsynced.push_back(write);
        self.written += 1;
    }

    pub fn batches_written(&self) -> usize {
        self.written
    }

    /// Notes that the first so many `batches` are synced.
    pub fn sync(&mut self, batches: usize, now: Time) {
        while self.written - self.unsynced.len() < batches {
            let write = self.unsynced.pop_front().unwrap();
            for (id, message) in write.messages {
                match message {
                    Some(message) => self.put(message),
                    None => _ = self.messages.entry(id).and_modify(|it| it.is_removed = true),
                }
            }
            self.last_id = write.last_id.unwrap_or(self.last_id);
            if let Some(leaving) = write.leaving {
                self.leaving = leaving;
            }
            for (key, value) in write.counts {
                self.add_counts(&key, value, write.at, now);
            }
        }
    }

    fn put(&mut self, message: StoredMessage) {
        self.ids.entry(message.identity.clone()).or_default().push(message.id);
        self.messages.insert(message.id, message);
    }

    fn add_counts(&mut self, key: &[u8], value: Bytes, written: Time, synced: Time) {
        let (policy, entry) = Entry::parse(key, value).unwrap();
        for change in read_changes(&entry.changes, Time::ZERO, Time::NEVER) {
            match change {
                Change::Record(charge) => {
                    let policy = policy.into();
                    let count = StoredCount { policy, charge, written, synced, is_refunded: false };
                    self.counts.push(count);
                }
                // An outgoing count is also refunded when a resend moves it, which is no loss.
                Change::Refund(refund) if refund.direction == Direction::In => {
                    let is_it = |it: &&mut StoredCount| it.charge == refund && !it.is_refunded;
                    if let Some(count) = self.counts.iter_mut().rfind(is_it) {
                        count.is_refunded = true;
                    }
                }
                _ => {}
            }
        }
    }

    /// Goes on from the `tables` that a start has made of the log. Panics if a synced message is
    /// missing.
    pub fn restart(&mut self, tables: &dyn Disk, now: Time) {
        let mut found = BTreeMap::new();
        let visited = for_each_message(tables, |id, envelope, body| {
            let is_held = envelope.held_by.is_some();
            found.insert(id, StoredMessage::new(id, envelope.kind, is_held, &body));
            Some(())
        });
        visited.unwrap();
        for message in self.messages.values() {
            let (id, is_found) = (message.id, found.contains_key(&message.id));
            let mut changes = self.unsynced.iter().flat_map(|write| &write.messages);
            let may_have_changed = changes.any(|(changed, _)| *changed == id);
            assert!(
                may_have_changed || is_found != message.is_removed,
                "a restart has lost message {id}, or has brought it back"
            );
        }
        self.messages.values_mut().for_each(|message| message.is_removed = true);
        found.into_values().for_each(|message| self.put(message));
        self.last_id = Notes::read(tables, LAST_ID).unwrap();
        self.leaving = ids_in(Notes::read(tables, LEAVING).unwrap());
        for write in std::mem::take(&mut self.unsynced) {
            for (key, value) in write.counts {
                if tables.get(Table::Counts, &key).unwrap().is_some() {
                    self.add_counts(&key, value, write.at, now);
                }
            }
        }
    }
}

/// What the checks ask.
impl SyncedLog {
    /// What is synced of a message, under each id that it has had.
    pub fn synced(&self, identity: &Identity) -> impl Iterator<Item = &StoredMessage> {
        self.ids.get(identity).into_iter().flatten().map(|id| &self.messages[id])
    }

    /// The versions of messages that are written and not synced.
    pub fn unsynced(&self) -> impl Iterator<Item = &StoredMessage> {
        self.unsynced.iter().flat_map(|write| &write.messages).filter_map(|(_, it)| it.as_ref())
    }

    /// All counts, at the end of a run. No power cut can lose the last writes then.
    pub fn take_counts(&mut self, now: Time) -> Vec<StoredCount> {
        self.sync(self.written, now);
        std::mem::take(&mut self.counts)
    }

    /// When the oldest batch that is not synced was written.
    pub fn unsynced_since(&self) -> Option<Time> {
        self.unsynced.front().map(|write| write.at)
    }

    /// The highest id that no restart would give again.
    pub fn last_id(&self) -> Id {
        self.last_id
    }

    /// Whether a message is noted as about to leave, however many of the batches before the last
    /// one survive a power cut. The last batch is left out, because it has the message's own count.
    pub fn is_noted_as_leaving(&self, id: Id) -> bool {
        let mut later_notes = self.unsynced.iter().rev().skip(1).flat_map(|write| &write.leaving);
        self.leaving.contains(&id) && later_notes.all(|ids| ids.contains(&id))
    }
}
