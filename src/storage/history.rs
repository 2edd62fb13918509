//! The events of clients' messages, as they are kept for `trace`, `export` and query_sm.
//!
//! A key for each message would cost more than the message itself, so 256 neighbouring ids share a
//! block. Each turn of the log adds one value to each block that it has events for. The index is only
//! a list of hashes, four bytes for each recipient, which a search reads from end to end.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{Buf, BufMut};

use super::disk::{Change, Disk, Stored, Table, expiring};
use super::envelope::Kind;
use super::event::{Event, EventKind, Refusal};
use super::event_codec::EventWriter;
use super::report::Day;
use crate::config::General;
use crate::ids::Id;
use crate::throttle::Secret;
use crate::time::Time;

/// The first bytes of the keys.
pub const EVENTS: u8 = b'h';
pub const INDEX: u8 = b'n';
pub const REFUSALS: u8 = b'f';

const IDS_IN_BLOCK: u64 = 256;
const FULL_BLOCK_BYTES: usize = 32 << 10;
/// Refused messages have no id, and a flood of them must not fill the disk. This holds about 100,000.
const REFUSAL_BYTES: usize = 5 << 20;
const REFUSAL_PIECE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block {
    /// The distance between two of its ids.
    pub step: u16,
    pub number: u64,
}

impl Block {
    /// The steps that ids can have been given by: without a NODEID, and with one.
    pub const STEPS: [u16; 2] = [1, General::NODES];

    pub fn of(id: Id, step: u16) -> Block {
        Block { step, number: id / IDS_IN_BLOCK / u64::from(step) }
    }

    /// What the keys of its events or of its index start with.
    pub fn prefix(self, kind: u8) -> Vec<u8> {
        [&[kind][..], &self.step.to_be_bytes(), &self.number.to_be_bytes()].concat()
    }

    pub fn of_key(key: &[u8]) -> Option<Block> {
        let mut key = key.get(1..)?;
        Some(Block { step: key.try_get_u16().ok()?, number: key.try_get_u64().ok()? })
    }
}

/// A value of the index, after its expiry.
pub struct IndexEntry<'a> {
    /// The days on which the report counts its messages.
    pub days: RangeInclusive<Day>,
    pub recipients: &'a [[u8; 4]],
}

impl IndexEntry<'_> {
    pub fn parse(mut value: &[u8]) -> Option<IndexEntry<'_>> {
        let days = value.try_get_u16().ok()?..=value.try_get_u16().ok()?;
        Some(IndexEntry { days, recipients: value.as_chunks().0 })
    }
}

pub fn recipient_hash(secret: Secret, phone: &[u8]) -> [u8; 4] {
    (secret.hash(phone).0 as u32).to_be_bytes()
}

struct BlockEvents {
    block: Block,
    events: EventWriter,
    last_time: Time,
    recipients: Vec<[u8; 4]>,
    days: Option<(Day, Day)>,
}

/// What one turn of the log adds to the history.
#[derive(Default)]
pub struct NewHistory {
    blocks: Vec<BlockEvents>,
    /// Where in `blocks` each is.
    places: BTreeMap<Block, usize>,
    /// The place of the last event's block, which is most often the next event's too.
    last_place: usize,
    /// In pieces, so that the oldest can be dropped.
    refusals: VecDeque<EventWriter>,
    last_refusal: Time,
}

impl NewHistory {
    /// Takes an event as `read_events` gives it. `step` is the distance between two ids.
    pub fn add(&mut self, event: &Event, encoded: &[u8], step: u16, secret: Secret) {
        let (day, phone) = match event.kind {
            _ if event.message_kind != Kind::Submission => return,
            EventKind::Refused(ref refusal) => return self.add_refusal(event, refusal),
            EventKind::Silent | EventKind::PieceSent { .. } | EventKind::IdChanged { .. } => return,
            EventKind::Accepted { row, phone, .. } => (Some(row.day), Some(phone)),
            EventKind::Replaced { row, .. } => (Some(row.day), None),
            _ => (None, None),
        };
        let block = self.block(Block::of(event.public_id(), step));
        block.events.push_copy(event, encoded);
        block.last_time = block.last_time.max(event.time);
        block.recipients.extend(phone.map(|phone| recipient_hash(secret, phone)));
        if let Some(day) = day {
            let (first, last) = block.days.unwrap_or((day, day));
            block.days = Some((first.min(day), last.max(day)));
        }
    }

    fn block(&mut self, block: Block) -> &mut BlockEvents {
        if self.blocks.get(self.last_place).is_none_or(|last| last.block != block) {
            self.last_place = *self.places.entry(block).or_insert_with(|| {
                // New messages fill their blocks, and a block that grows would be copied again and again.
                let is_next = self
                    .blocks
                    .last()
                    .is_some_and(|last| last.recipients.len() as u64 == IDS_IN_BLOCK);
                let events = EventWriter::with_capacity(if is_next { FULL_BLOCK_BYTES } else { 0 });
                self.blocks.push(BlockEvents {
                    block,
                    events,
                    last_time: Time::ZERO,
                    recipients: Vec::new(),
                    days: None,
                });
                self.blocks.len() - 1
            });
        }
        &mut self.blocks[self.last_place]
    }

    fn add_refusal(&mut self, event: &Event, refusal: &Refusal) {
        if self.refusals.back().is_none_or(|last| last.bytes().len() >= REFUSAL_PIECE_BYTES) {
            let most = REFUSAL_BYTES / REFUSAL_PIECE_BYTES;
            self.refusals.drain(..self.refusals.len().saturating_sub(most));
            self.refusals.push_back(EventWriter::default());
        }
        // Only the connector's log needs these two.
        let kind = EventKind::Refused(Refusal { text: None, destination: b"", ..*refusal });
        if let Some(last) = self.refusals.back_mut() {
            last.push(&Event { kind, ..*event });
        }
        self.last_refusal = event.time;
    }

    /// The entries whose keys start with `prefix`, in order. `turn` ends each key.
    pub fn entries(&self, prefix: &[u8], turn: u64, lifetime: Duration) -> Vec<Change> {
        let mut entries = Vec::new();
        let mut add = |table, mut key: Vec<u8>, last: Time, write: &dyn Fn(&mut Vec<u8>)| {
            if key.starts_with(prefix) {
                let mut value = expiring(last + lifetime, 0);
                write(&mut value);
                key.put_u64(turn);
                entries.push((table, key, Some(value.into())));
            }
        };
        if !self.refusals.is_empty() {
            add(Table::Index, vec![REFUSALS], self.last_refusal, &|value| {
                self.refusals.iter().for_each(|piece| value.put_slice(piece.bytes()))
            });
        }
        let places = match Block::of_key(prefix) {
            Some(only) => self.places.range(only..=only),
            None => self.places.range(..),
        };
        let blocks = places.map(|(block, &place)| (block, &self.blocks[place]));
        for (block, new) in blocks.clone() {
            add(Table::History, block.prefix(EVENTS), new.last_time, &|value| {
                value.put_slice(new.events.bytes())
            });
        }
        for (block, new) in blocks {
            let Some((first, last)) = new.days else { continue };
            add(Table::Index, block.prefix(INDEX), new.last_time, &|value| {
                [first, last].into_iter().for_each(|day| value.put_u16(day));
                value.put_slice(new.recipients.as_flattened());
            });
        }
        entries
    }

    /// The changes that delete the oldest stored refusals, to make room for the new.
    pub fn make_room(&self, disk: &dyn Disk) -> Stored<Vec<Change>> {
        let mut kept: usize = self.refusals.iter().map(|piece| piece.bytes().len()).sum();
        let mut stored = Vec::new();
        if kept > 0 {
            disk.scan_prefix(Table::Index, &[REFUSALS], &mut |key, value| {
                stored.push((key.to_vec(), value.len()));
                Ok(true)
            })?;
        }
        while let Some((_, size)) = stored.pop_if(|_| kept < REFUSAL_BYTES) {
            kept += size;
        }
        Ok(stored.into_iter().map(|(key, _)| (Table::Index, key, None)).collect())
    }
}
