//! What the spool keeps beside the messages, and writes in the same batches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;
use rocksdb::{DB, WriteBatch};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Stored;
use super::database::{Database, Family, unexpired};
use super::record::append;
use crate::config::General;
use crate::queue::Id;
use crate::smpp::receipt::ForeignId;
use crate::time::{Time, micros};

pub const NOTES: Family = Family { name: "default", buffer_bytes: 1 << 20, expiring: false };
pub const PARTS: Family = Family { name: "parts", buffer_bytes: 2 << 20, expiring: false };
pub const MAPPINGS: Family = Family { name: "mappings", buffer_bytes: 4 << 20, expiring: true };
pub const TRACES: Family = Family { name: "traces", buffer_bytes: 4 << 20, expiring: true };

/// Every message leaves a trace, so those with neighbouring ids share a value.
const TRACES_IN_BLOCK: u64 = 256;

/// Whom the receipts for an SMSC's id are for.
#[derive(Debug, Serialize, Deserialize)]
pub struct Mapping<Text = String> {
    pub id: Id,
    pub user: Text,
    pub link: u32,
}

/// Where a message went, for requests that name it by our id.
#[derive(Debug, Serialize, Deserialize)]
pub struct Trace<Text = String, Raw = Vec<u8>> {
    pub id: Id,
    pub user: Text,
    /// With the next two, what policies need in order to judge a replaced text.
    pub destination: Raw,
    pub esm_class: u8,
    pub data_coding: u8,
    /// The connector that took it and the SMSC's id, or the message_state in which it ended here.
    pub end: Result<(Text, Raw), u8>,
}

/// None deletes.
type Unwritten = HashMap<Vec<u8>, Option<Vec<u8>>>;

pub struct Tables {
    db: Arc<Database>,
    notes: Unwritten,
    parts: Unwritten,
    mappings: Unwritten,
    /// By block, each with the rest of its key and its value.
    traces: BTreeMap<[u8; 10], ([u64; 2], Vec<u8>)>,
    lifetime: Duration,
}

impl Tables {
    pub(super) fn new(db: Arc<Database>) -> Tables {
        let (notes, parts, mappings, traces, lifetime) = Default::default();
        Tables { db, notes, parts, mappings, traces, lifetime }
    }

    /// Sets how long mappings and traces last.
    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.lifetime = lifetime;
        self.db.retention.store(micros(lifetime), Relaxed);
    }

    fn get(&self, family: Family, unwritten: &Unwritten, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        match unwritten.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.db.with(|db| db.get_cf(family.handle(db), key)),
        }
    }

    fn decode<T: DeserializeOwned>(&self, bytes: Option<&[u8]>) -> Stored<Option<T>> {
        bytes.map(postcard::from_bytes).transpose().map_err(|error| self.db.damaged(error))
    }

    pub fn note<T: DeserializeOwned>(&self, name: &str) -> Stored<Option<T>> {
        self.decode(self.get(NOTES, &self.notes, name.as_bytes())?.as_deref())
    }

    pub fn set_note(&mut self, name: &str, value: &impl Serialize) {
        let mut bytes = Vec::new();
        append(&mut bytes, value);
        self.notes.insert(name.into(), Some(bytes));
    }

    pub fn set_family(&mut self, leader: Id, bytes: Option<Vec<u8>>) {
        self.parts.insert(leader.to_be_bytes().into(), bytes);
    }

    pub fn families(&self, mut visit: impl FnMut(Id, &[u8]) -> postcard::Result<()>) -> Stored<()> {
        self.db.scan(PARTS, &[], |key, value| {
            let leader =
                key.try_into().map(Id::from_be_bytes).map_err(|error| self.db.damaged(error))?;
            visit(leader, value).map(|()| true).map_err(|error| self.db.damaged(error))
        })
    }

    pub fn mapping(&self, connector: &str, id: &ForeignId, now: Time) -> Stored<Option<Mapping>> {
        let value = self.get(MAPPINGS, &self.mappings, &mapping_key(connector, id))?;
        self.decode(value.as_deref().and_then(|value| unexpired(value, now)))
    }

    pub fn map(&mut self, connector: &str, id: &ForeignId, mapping: &Mapping<&str>, now: Time) {
        let mut value = self.expiring(now, 40);
        append(&mut value, mapping);
        self.mappings.insert(mapping_key(connector, id), Some(value));
    }

    pub fn unmap(&mut self, connector: &str, id: &ForeignId) {
        self.mappings.insert(mapping_key(connector, id), None);
    }

    fn expiring(&self, now: Time, capacity: usize) -> Vec<u8> {
        let mut value = Vec::with_capacity(capacity);
        value.extend_from_slice(&(now + self.lifetime).0.to_be_bytes());
        value
    }

    /// `own_id` is that of the message in the spool, which the parts of a submit_multi do not share.
    pub fn trace(&mut self, trace: &Trace<&str, &[u8]>, own_id: Id, by_node: bool, now: Time) {
        let block = trace_block(trace.id, if by_node { General::NODES } else { 1 });
        if !self.traces.contains_key(&block) {
            self.traces.insert(block, ([now.0, own_id], self.expiring(now, 1024)));
        }
        if let Some((_, value)) = self.traces.get_mut(&block) {
            append(value, trace);
        }
    }

    /// One for each destination that a message with this id had.
    pub fn traces(&self, id: Id, now: Time) -> Stored<Vec<Trace>> {
        let mut traces = Vec::new();
        let mut read = |value: &[u8]| {
            let mut rest = unexpired(value, now).unwrap_or_default();
            while !rest.is_empty() {
                let trace: Trace;
                (trace, rest) =
                    postcard::take_from_bytes(rest).map_err(|error| self.db.damaged(error))?;
                traces.extend((trace.id == id).then_some(trace));
            }
            Ok(true)
        };
        for block in [1, General::NODES].map(|step| trace_block(id, step)) {
            self.db.scan(TRACES, &block, |key, value| {
                if key.starts_with(&block) { read(value) } else { Ok(false) }
            })?;
            self.traces.get(&block).map(|(_, value)| read(value)).transpose()?;
        }
        Ok(traces)
    }

    pub(super) fn is_clean(&self) -> bool {
        self.notes.is_empty()
            && self.parts.is_empty()
            && self.mappings.is_empty()
            && self.traces.is_empty()
    }

    pub(super) fn write(&self, db: &DB, batch: &mut WriteBatch) {
        for (family, unwritten) in
            [(NOTES, &self.notes), (PARTS, &self.parts), (MAPPINGS, &self.mappings)]
        {
            let family = family.handle(db);
            for (key, value) in unwritten {
                match value {
                    Some(value) => batch.put_cf(family, key, value),
                    None => batch.delete_cf(family, key),
                }
            }
        }
        for (block, (rest, value)) in &self.traces {
            batch.put_cf(
                TRACES.handle(db),
                [block, rest.map(u64::to_be_bytes).as_flattened()].concat(),
                value,
            );
        }
    }

    pub(super) fn forget_written(&mut self) {
        (self.notes, self.parts, self.mappings, self.traces) = Default::default();
    }
}

fn mapping_key(connector: &str, id: &ForeignId) -> Vec<u8> {
    [connector.as_bytes(), b"\0", &id.0].concat()
}

fn trace_block(id: Id, step: u16) -> [u8; 10] {
    let mut block = [0; 10];
    block[..2].copy_from_slice(&step.to_be_bytes());
    block[2..].copy_from_slice(&(id / (TRACES_IN_BLOCK * u64::from(step))).to_be_bytes());
    block
}

/// Compaction drops what has expired.
pub(super) fn expire(database: &Database, _: Time) -> Stored<()> {
    database.with(|db| {
        for family in [MAPPINGS, TRACES] {
            db.compact_range_cf(family.handle(db), None::<&[u8]>, None::<&[u8]>);
        }
        Ok(())
    })
}
