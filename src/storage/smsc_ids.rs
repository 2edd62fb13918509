//! The ids that SMSCs have given, each with the message that had it last.
//!
//! Every message leaves one, and the disk's cost is for each key. Most SMSCs count, so ids that
//! differ only at their end share a value.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::disk::{Batch, Disk, Stored, Table, append, expiring, take_all, unexpired};
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::smpp::smsc_id;
use crate::time::Time;

/// Each of the cache's two generations holds about so many ids.
const CACHED_IDS: usize = 16_384;

/// An SMSC's use of an id for one message. Stored by position.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct IdUse {
    /// The id as the SMSC wrote it.
    #[serde(serialize_with = "super::disk::in_one_piece")]
    pub spelling: SmallVec<[u8; 24]>,
    /// The id that the client knows.
    pub message: Id,
    /// When the message was sent, in microseconds.
    pub sent: u64,
    /// The last digits of its destination.
    pub recipient: u32,
    /// None if the message asked for nothing, or has had all that it asked for.
    pub owner: Option<Owner>,
}

/// The derived one would copy the spelling byte by byte.
impl Clone for IdUse {
    fn clone(&self) -> IdUse {
        IdUse { spelling: SmallVec::from_slice(&self.spelling), owner: self.owner.clone(), ..*self }
    }
}

/// Who waits to hear about a message, and what.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub user: Name,
    pub link: LinkId,
    pub wants_receipts: bool,
    pub wants_acknowledgements: bool,
    /// Older values lack it, so it is stored after the list of uses.
    #[serde(skip)]
    pub booking: Option<Booking>,
}

/// The row of the report that a message's receipt counts in, besides its user. Stored by position.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Booking {
    pub day: u16,
    pub country: [u8; 2],
    pub connector: Name,
    /// Whether it counts as pending until then.
    pub is_pending: bool,
}

#[derive(Default)]
struct Block {
    key: SmallVec<[u8; 32]>,
    uses: Vec<IdUse>,
    /// The `ending` of each of them, by which few need a closer look.
    endings: SmallVec<[u8; 48]>,
    is_changed: bool,
}

/// The same for ids that are alike, and different for most others of a block.
fn ending(id: &[u8]) -> u8 {
    let id = smsc_id::without_zeros(id).iter().rev().map(u8::to_ascii_lowercase);
    id.take(2).fold(0, |ending, byte| ending.rotate_left(4) ^ byte)
}

impl Block {
    /// The places of all uses that may be alike to `id`.
    fn candidates(&self, id: &[u8]) -> impl Iterator<Item = usize> + use<'_> {
        memchr::memchr_iter(ending(id), &self.endings)
    }

    fn put(&mut self, new: IdUse) {
        let known =
            self.candidates(&new.spelling).find(|&at| self.uses[at].spelling == new.spelling);
        if let Some(at) = known {
            self.uses[at] = new;
            return;
        }
        // Where ids are random, most blocks stay at one. Where they are counted, all fill up.
        match self.uses.len() {
            0 | 1 => self.uses.reserve_exact(1),
            2 => self.uses.reserve_exact(38),
            _ => {}
        }
        self.endings.push(ending(&new.spelling));
        self.uses.push(new);
    }
}

/// Blocks by their keys.
#[derive(Default)]
struct Generation {
    blocks: Vec<Block>,
    places: HashMap<SmallVec<[u8; 32]>, usize>,
}

pub struct SmscIds {
    disk: Arc<dyn Disk>,
    lifetime: Duration,
    /// The blocks that were used last. When the young generation is full, the old one goes.
    young: Generation,
    old: Generation,
    young_ids: usize,
    /// Places in the young generation: of the blocks that have changed, and of the last one used.
    changed: Vec<usize>,
    last: usize,
    key: Vec<u8>,
}

impl SmscIds {
    pub fn new(disk: Arc<dyn Disk>) -> SmscIds {
        SmscIds {
            disk,
            lifetime: Duration::ZERO,
            young: Generation::default(),
            old: Generation::default(),
            young_ids: 0,
            changed: Vec::new(),
            last: 0,
            key: Vec::new(),
        }
    }

    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.lifetime = lifetime;
    }

    /// Notes a use of an id under an account's label. That ends the use before it.
    pub fn record(&mut self, label: &str, new: IdUse, now: Time) -> Stored<()> {
        let block = self.block(label, &new.spelling, now)?;
        let was_changed = std::mem::replace(&mut block.is_changed, true);
        block.put(new);
        self.young_ids += 1;
        if !was_changed {
            self.changed.push(self.last);
        }
        Ok(())
    }

    /// The last use of each id that differs from `id` at most in letter case and leading zeros,
    /// each with the label that it is under.
    pub fn alike<'a>(
        &mut self,
        labels: &'a [Name],
        id: &[u8],
        now: Time,
    ) -> Stored<SmallVec<[(&'a Name, IdUse); 1]>> {
        let mut found: SmallVec<[(&Name, IdUse); 1]> = SmallVec::new();
        let oldest = now - self.lifetime;
        for label in labels {
            let block = self.block(label, id, now)?;
            let uses = block.candidates(id).map(|at| &block.uses[at]);
            for new in uses.filter(|new| smsc_id::are_alike(&new.spelling, id)) {
                match found.iter_mut().find(|(_, other)| other.spelling == new.spelling) {
                    _ if Time(new.sent) <= oldest => {}
                    Some(other) if other.1.sent < new.sent => *other = (label, new.clone()),
                    Some(_) => {}
                    None => found.push((label, new.clone())),
                }
            }
        }
        if found.iter().any(|(_, found)| found.spelling[..] == *id) {
            return Ok(found);
        }
        for label in labels {
            let Some(mut old) = self.of_format_1(label, id, now)? else { continue };
            // Its spelling was not kept, so it is the one asked for unless that may be another's.
            if found.is_empty() {
                old.spelling = id.into();
            }
            if found.iter().all(|(_, other)| other.message != old.message) {
                found.push((label, old));
            }
        }
        Ok(found)
    }

    /// Format 1 has a key for each id that awaits a receipt. They are read until they expire.
    fn of_format_1(&self, label: &str, id: &[u8], now: Time) -> Stored<Option<IdUse>> {
        let loose = smsc_id::loose(id);
        let value = self.disk.get(Table::SmscIds, &[label.as_bytes(), b"\0", &loose].concat())?;
        let Some(bytes) = value.as_deref().and_then(|value| unexpired(value, now)) else {
            return Ok(None);
        };
        let (message, user, link) =
            postcard::from_bytes(bytes).map_err(|error| self.disk.damaged(&error.to_string()))?;
        let owner =
            Owner { user, link, wants_receipts: true, wants_acknowledgements: true, booking: None };
        Ok(Some(IdUse {
            spelling: loose.into(),
            message,
            sent: 0,
            recipient: 0,
            owner: Some(owner),
        }))
    }

    /// The block of an id. Its place is left in `self.last`.
    fn block(&mut self, label: &str, id: &[u8], now: Time) -> Stored<&mut Block> {
        self.key.clear();
        self.key.extend_from_slice(label.as_bytes());
        self.key.push(1);
        // Without the last character and most of the one before, about 33 decimal ids share it.
        if let [start @ .., last_but_one, _] = smsc_id::without_zeros(id) {
            self.key.extend_from_slice(start);
            self.key[label.len()..].make_ascii_lowercase();
            self.key.push(last_but_one.to_ascii_lowercase() >> 2);
        }
        if self.young.blocks.get(self.last).is_none_or(|last| last.key[..] != self.key[..]) {
            self.last = match self.young.places.get(&self.key[..]) {
                Some(&place) => place,
                None => self.fetch(now)?,
            };
        }
        Ok(&mut self.young.blocks[self.last])
    }

    /// Brings the block of `self.key` into the young generation, and returns its place there.
    fn fetch(&mut self, now: Time) -> Stored<usize> {
        self.make_room();
        let block = match self.old.places.remove(&self.key[..]) {
            Some(place) => std::mem::take(&mut self.old.blocks[place]),
            None => self.load(now)?,
        };
        self.young_ids += 1 + block.uses.len();
        self.young.places.insert(block.key.clone(), self.young.blocks.len());
        self.young.blocks.push(block);
        Ok(self.young.blocks.len() - 1)
    }

    fn load(&self, now: Time) -> Stored<Block> {
        let value = self.disk.get(Table::SmscIds, &self.key)?;
        let Some(bytes) = value.as_deref().and_then(|value| unexpired(value, now)) else {
            return Ok(Block { key: self.key[..].into(), ..Block::default() });
        };
        let (mut uses, bookings): (Vec<IdUse>, _) = postcard::take_from_bytes(bytes)
            .map_err(|error| self.disk.damaged(&error.to_string()))?;
        let owners = uses.iter_mut().filter_map(|id_use| id_use.owner.as_mut());
        for (owner, booking) in owners.zip(take_all(&*self.disk, bookings)?) {
            owner.booking = booking;
        }
        uses.retain(|id_use| Time(id_use.sent) + self.lifetime > now);
        let endings = uses.iter().map(|id_use| ending(&id_use.spelling)).collect();
        Ok(Block { key: self.key[..].into(), uses, endings, is_changed: false })
    }

    fn make_room(&mut self) {
        if self.young_ids > CACHED_IDS && self.changed.is_empty() {
            self.old = std::mem::take(&mut self.young);
            self.young_ids = 0;
        }
    }

    pub fn write(&self, batch: &mut Batch) {
        for Block { key, uses, .. } in self.changed.iter().map(|&at| &self.young.blocks[at]) {
            let newest = uses.iter().map(|id_use| id_use.sent).max().unwrap_or(0);
            let mut value = expiring(Time(newest) + self.lifetime, 8 + 56 * uses.len());
            append(&mut value, uses);
            for owner in uses.iter().filter_map(|id_use| id_use.owner.as_ref()) {
                append(&mut value, &owner.booking);
            }
            batch.put(Table::SmscIds, &key[..], value);
        }
    }

    pub fn forget_written(&mut self) {
        for place in self.changed.drain(..) {
            self.young.blocks[place].is_changed = false;
        }
        self.make_room();
    }
}
