//! Where each message went, for requests that name it by our id.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::disk::{Batch, Disk, Stored, Table, append, expiring, unexpired};
use super::record::Message;
use crate::config::General;
use crate::ids::Id;
use crate::time::Time;

/// Every message leaves a trace, so those with neighbouring ids share a value.
pub(super) const TRACES_IN_BLOCK: u64 = 256;
/// It ends each key, except in format 1.
const FORMAT: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Block {
    /// The distance between two of its ids.
    step: u16,
    pub number: u64,
}

impl Block {
    pub fn of(id: Id, step: u16) -> Block {
        Block { step, number: id / (TRACES_IN_BLOCK * u64::from(step)) }
    }

    /// What the keys of its values start with.
    pub fn key(self) -> Vec<u8> {
        [&self.step.to_be_bytes()[..], &self.number.to_be_bytes()].concat()
    }
}

/// Stored by position.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(bound(serialize = "Text: Serialize, Raw: AsRef<[u8]>"))]
pub struct Trace<Text = String, Raw = Vec<u8>> {
    pub id: Id,
    pub user: Text,
    /// With the next two, what policies need in order to judge a replaced text.
    #[serde(serialize_with = "super::disk::in_one_piece")]
    pub destination: Raw,
    pub esm_class: u8,
    pub data_coding: u8,
    pub end: End<Text, Raw>,
    /// The keys that its text is counted under, each with its weight. Format 1 lacks them, so they
    /// are stored after the rest.
    #[serde(skip)]
    pub counted: SmallVec<[(u64, u32); 2]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(bound(serialize = "Text: Serialize, Raw: AsRef<[u8]>"))]
pub enum End<Text = String, Raw = Vec<u8>> {
    /// `label` is that of the SMSC account that took it.
    Sent {
        label: Text,
        #[serde(serialize_with = "super::disk::in_one_piece")]
        smsc_id: Raw,
    },
    /// With the message_state in which it ended here.
    Failed(u8),
}

impl<'a> Trace<&'a str, &'a [u8]> {
    /// `destination` is spelled as policies compare it.
    pub fn of(message: &Message<'a>, destination: &'a [u8], end: End<&'a str, &'a [u8]>) -> Self {
        Trace {
            id: message.public_id(),
            user: message.envelope.user,
            destination,
            esm_class: message.sm.esm_class,
            data_coding: message.sm.data_coding,
            end,
            counted: SmallVec::new(),
        }
    }
}

impl Trace {
    pub fn borrowed(&self) -> Trace<&str, &[u8]> {
        let Trace { id, esm_class, data_coding, .. } = *self;
        let end = match &self.end {
            End::Sent { label, smsc_id } => End::Sent { label: &**label, smsc_id: &**smsc_id },
            End::Failed(state) => End::Failed(*state),
        };
        let (user, destination, counted) = (&*self.user, &*self.destination, self.counted.clone());
        Trace { id, user, destination, esm_class, data_coding, end, counted }
    }
}

struct Unwritten {
    made: Time,
    /// The spool's id of its first message, which tells it from others that were made at that time.
    first: Id,
    value: Vec<u8>,
}

pub struct Traces {
    disk: Arc<dyn Disk>,
    unwritten: BTreeMap<Block, Unwritten>,
    lifetime: Duration,
    step: u16,
}

impl Traces {
    pub fn new(disk: Arc<dyn Disk>, node: Option<u16>) -> Traces {
        let step = if node.is_some() { General::NODES } else { 1 };
        Traces { disk, unwritten: BTreeMap::new(), lifetime: Duration::ZERO, step }
    }

    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.lifetime = lifetime;
    }

    /// `own_id` is that of the message in the spool, which the copies of a submit_multi do not share.
    pub fn add(&mut self, trace: &Trace<&str, &[u8]>, own_id: Id, now: Time) {
        let unwritten = self.unwritten.entry(Block::of(trace.id, self.step)).or_insert_with(|| {
            Unwritten { made: now, first: own_id, value: expiring(now + self.lifetime, 1024) }
        });
        append(&mut unwritten.value, &(trace, &trace.counted[..]));
    }

    /// The traces of all that a client knows by this id, oldest first, each with when it was made.
    pub fn find(&self, id: Id, now: Time) -> Stored<Vec<(Trace, Time)>> {
        let mut found = Vec::new();
        let mut read = |value: &[u8], made: Time, has_counts: bool| {
            let mut rest = unexpired(value, now).unwrap_or_default();
            while !rest.is_empty() {
                let trace = take_trace(&mut rest, has_counts)
                    .map_err(|error| self.disk.damaged(&error.to_string()))?;
                if trace.id == id {
                    found.push((trace, made));
                }
            }
            Ok(true)
        };
        for block in [1, General::NODES].map(|step| Block::of(id, step)) {
            let start = block.key();
            self.disk.scan(Table::Traces, &start, &mut |key, value| match key
                .strip_prefix(&start[..])
                .and_then(<[u8]>::split_first_chunk)
            {
                Some((made, rest)) => read(value, Time(u64::from_be_bytes(*made)), rest.len() > 8),
                None => Ok(false),
            })?;
            if let Some(unwritten) = self.unwritten.get(&block) {
                read(&unwritten.value, unwritten.made, true)?;
            }
        }
        Ok(found)
    }

    pub fn write(&self, batch: &mut Batch) {
        for (block, Unwritten { made, first, value }) in &self.unwritten {
            let key =
                [&block.key(), &made.0.to_be_bytes()[..], &first.to_be_bytes(), &[FORMAT]].concat();
            batch.put(Table::Traces, key, value.clone());
        }
    }

    pub fn forget_written(&mut self) {
        self.unwritten.clear();
    }
}

fn take_trace(bytes: &mut &[u8], has_counts: bool) -> postcard::Result<Trace> {
    let (mut trace, mut rest): (Trace, _) = postcard::take_from_bytes(bytes)?;
    if has_counts {
        let counted: Vec<(u64, u32)>;
        (counted, rest) = postcard::take_from_bytes(rest)?;
        trace.counted = counted.into();
    }
    *bytes = rest;
    Ok(trace)
}
