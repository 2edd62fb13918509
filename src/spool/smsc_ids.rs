//! The ids that SMSCs have given, each with the message that had it last.
//!
//! Every message leaves one, and the disk's cost is for each key. Most SMSCs count, so ids that
//! differ only at their end share a value.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::disk::{Batch, Disk, Stored, Table, append, unexpired};
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::smpp::smsc_id;
use crate::time::Time;

/// Each of the cache's two generations holds about so many ids.
const CACHED_IDS: usize = 16_384;

/// An SMSC's use of an id for one message. Stored by position.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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

/// Who waits to hear about a message, and what.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub user: Name,
    pub link: LinkId,
    pub wants_receipts: bool,
    pub wants_acknowledgements: bool,
}

#[derive(Default)]
struct Block {
    uses: Vec<IdUse>,
    /// The `ending` of each of them, which spares a new id the search for an earlier use.
    endings: u128,
    is_changed: bool,
}

/// One bit, by the last two characters.
fn ending(id: &[u8]) -> u128 {
    1 << id.iter().rev().take(2).fold(0, |bit, &byte| (bit * 4 + usize::from(byte)) % 128)
}

impl Block {
    fn put(&mut self, new: IdUse) {
        let may_be_known = self.endings & ending(&new.spelling) != 0;
        self.endings |= ending(&new.spelling);
        if may_be_known
            && let Some(old) = self.uses.iter_mut().find(|old| old.spelling == new.spelling)
        {
            *old = new;
            return;
        }
        // Where ids are random, most blocks stay at one. Where they are counted, all fill up.
        match self.uses.len() {
            0 | 1 => self.uses.reserve_exact(1),
            2 => self.uses.reserve_exact(38),
            _ => {}
        }
        self.uses.push(new);
    }
}

pub struct SmscIds {
    disk: Arc<dyn Disk>,
    lifetime: Duration,
    /// The blocks that were used last. When the young generation is full, the old one goes.
    young: HashMap<Vec<u8>, Block>,
    old: HashMap<Vec<u8>, Block>,
    young_ids: usize,
    /// Their blocks are all young.
    changed: Vec<Vec<u8>>,
    key: Vec<u8>,
}

impl SmscIds {
    pub fn new(disk: Arc<dyn Disk>) -> SmscIds {
        SmscIds {
            disk,
            lifetime: Duration::ZERO,
            young: HashMap::new(),
            old: HashMap::new(),
            young_ids: 0,
            changed: Vec::new(),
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
            self.changed.push(self.key.clone());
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
            let uses = self.block(label, id, now)?.uses.iter();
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
        let owner = Owner { user, link, wants_receipts: true, wants_acknowledgements: true };
        Ok(Some(IdUse {
            spelling: loose.into(),
            message,
            sent: 0,
            recipient: 0,
            owner: Some(owner),
        }))
    }

    /// The block of an id. Its key is left in `self.key`.
    fn block(&mut self, label: &str, id: &[u8], now: Time) -> Stored<&mut Block> {
        self.key.clear();
        self.key.extend_from_slice(label.as_bytes());
        self.key.push(1);
        // Without the last character and most of the one before, about 33 decimal ids share it.
        if let [start @ .., last_but_one, _] = smsc_id::without_zeros(id) {
            self.key.extend(start.iter().map(u8::to_ascii_lowercase));
            self.key.push(last_but_one.to_ascii_lowercase() >> 2);
        }
        if !self.young.contains_key(&self.key) {
            self.make_room();
            let block = match self.old.remove(&self.key) {
                Some(block) => block,
                None => self.load(now)?,
            };
            self.young_ids += 1 + block.uses.len();
            self.young.insert(self.key.clone(), block);
        }
        Ok(self.young.entry_ref(&self.key[..]).or_default())
    }

    fn load(&self, now: Time) -> Stored<Block> {
        let value = self.disk.get(Table::SmscIds, &self.key)?;
        let Some(bytes) = value.as_deref().and_then(|value| unexpired(value, now)) else {
            return Ok(Block::default());
        };
        let mut uses: Vec<IdUse> =
            postcard::from_bytes(bytes).map_err(|error| self.disk.damaged(&error.to_string()))?;
        uses.retain(|id_use| Time(id_use.sent) + self.lifetime > now);
        let endings = uses.iter().fold(0, |all, id_use| all | ending(&id_use.spelling));
        Ok(Block { uses, endings, is_changed: false })
    }

    fn make_room(&mut self) {
        if self.young_ids > CACHED_IDS && self.changed.is_empty() {
            self.old = std::mem::take(&mut self.young);
            self.young_ids = 0;
        }
    }

    pub fn write(&self, batch: &mut Batch) {
        for key in &self.changed {
            let uses = &self.young[key].uses;
            let newest = uses.iter().map(|id_use| id_use.sent).max().unwrap_or(0);
            let mut value = Vec::with_capacity(16 + 48 * uses.len());
            value.extend_from_slice(&(Time(newest) + self.lifetime).0.to_be_bytes());
            append(&mut value, uses);
            batch.put(Table::SmscIds, key.clone(), value);
        }
    }

    pub fn forget_written(&mut self) {
        for key in self.changed.drain(..) {
            self.young.entry(key).and_modify(|block| block.is_changed = false);
        }
        self.make_room();
    }
}
