//! The ids that SMSCs have given, each with the message that had it last.
//!
//! Every message leaves an id, and the disk's cost is for each key. Most SMSCs count, so ids that
//! differ only at their end share a value, which is called a block here.

use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::disk::{Change, Disk, Stored, Table, append, expiring, take_all, unexpired};
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::smpp::smsc_id;
use crate::time::Time;

/// An SMSC's use of an id for one message. Stored by position.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct IdUse {
    /// The id as the SMSC wrote it.
    #[serde(serialize_with = "super::disk::in_one_piece")]
    pub spelling: SmallVec<[u8; 36]>,
    /// The id that the client knows.
    pub message: Id,
    /// When the message was sent, in microseconds.
    pub sent: u64,
    /// The last digits of the message's destination.
    pub recipient: u32,
    /// None if the message asked for no receipt, or has had all that it asked for.
    pub owner: Option<Owner>,
}

/// A derived `clone` would copy the spelling byte by byte.
impl Clone for IdUse {
    fn clone(&self) -> IdUse {
        IdUse { spelling: SmallVec::from_slice(&self.spelling), owner: self.owner.clone(), ..*self }
    }
}

/// The user who waits to hear about a message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub user: Name,
    /// The bind that submitted the message.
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
    /// Whether the message counts as pending until its receipt comes.
    pub is_pending: bool,
}

/// Whether an id is our stand-in for the addresses of a message, by which an SME acknowledgement
/// that names no id is matched. No SMSC's id starts with a NUL.
fn is_conversation(id: &[u8]) -> bool {
    id.first() == Some(&0)
}

impl IdUse {
    /// The first release stored neither a message's recipient nor its id's zeros and letter case.
    pub fn is_vague(&self) -> bool {
        self.recipient == 0
    }

    /// Whether this use ends an earlier one. Several users can have a conversation with the same
    /// addresses, and each keeps a use of their own, so that the clash can be seen.
    pub fn ends(&self, earlier: &IdUse) -> bool {
        let user = |it: &'_ IdUse| it.owner.as_ref().map(|owner| owner.user.clone());
        self.spelling[..] == earlier.spelling[..]
            && (!is_conversation(&self.spelling) || user(self) == user(earlier))
    }

    /// Adds it to a block that is sorted by spelling, in the place of any use that it ends. Returns the
    /// message of that use.
    pub(super) fn put_in(self, block: &mut Vec<IdUse>) -> Option<Id> {
        // Where ids are random, most blocks stay at one. Where they are counted, all fill up in order.
        block.reserve_exact([1, 1, 38].get(block.len()).copied().unwrap_or(0));
        if block.last().is_none_or(|last| last.spelling[..] < self.spelling[..]) {
            block.push(self);
            return None;
        }
        let start = block.partition_point(|other| other.spelling[..] < self.spelling[..]);
        let mut same =
            block[start..].iter_mut().take_while(|other| other.spelling == self.spelling);
        match same.find(|earlier| self.ends(earlier)) {
            Some(earlier) => Some(std::mem::replace(earlier, self).message),
            None => {
                block.insert(start, self);
                None
            }
        }
    }
}

/// A random id shares its block with no other, and to save it costs more than all else that is done
/// for its message. So a UUID is not saved if it has been given, and has had its final receipt, in
/// one turn of the log. All that is lost is the guard against an SMSC that gives the UUID again, and
/// so the turn must have so many such UUIDs, and no UUID that was given twice.
const FEWEST_SPENT_UUIDS: usize = 1000;

/// What one turn of the log says about the SMSCs' ids.
#[derive(Default)]
pub struct NewIds {
    blocks: HashMap<Vec<u8>, NewBlock>,
    spent_uuids: usize,
    saves_all: bool,
    key: Vec<u8>,
}

#[derive(Default)]
struct NewBlock {
    uses: Vec<IdUse>,
    /// Whether it has just one use, which need not be saved.
    is_spent_uuid: bool,
}

impl NewIds {
    /// `is_spent` says that the id has been given in this turn, and has had its final receipt.
    pub fn add(&mut self, label: &str, id_use: IdUse, is_spent: bool) {
        write_block_key(label, &id_use.spelling, &mut self.key);
        let block = self.blocks.entry_ref(&self.key[..]).or_default();
        let (message, is_long) = (id_use.message, id_use.spelling.len() >= 32);
        let is_spent_uuid = is_spent && smsc_id::is_uuid(&id_use.spelling);
        let is_reused = id_use.put_in(&mut block.uses).is_some_and(|earlier| earlier != message);
        block.is_spent_uuid = is_spent_uuid && block.uses.len() == 1;
        self.spent_uuids += usize::from(block.is_spent_uuid);
        self.saves_all |= is_reused && is_long;
    }

    pub fn save_all(&mut self) {
        self.saves_all = true;
    }

    pub fn block(&self, key: &[u8]) -> &[IdUse] {
        self.blocks.get(key).map_or(&[], |block| &block.uses)
    }

    pub fn changes(&self, disk: &dyn Disk, lifetime: Duration) -> Stored<Vec<Change>> {
        let saves_all = self.saves_all || self.spent_uuids < FEWEST_SPENT_UUIDS;
        let blocks = self.blocks.iter().filter(|(_, block)| saves_all || !block.is_spent_uuid);
        blocks.map(|(key, block)| add_to_block(disk, key, &block.uses, lifetime)).collect()
    }
}

/// Writes the key of an id's block. `label` stands for the SMSC account.
pub fn write_block_key(label: &str, id: &[u8], key: &mut Vec<u8>) {
    key.clear();
    key.extend_from_slice(label.as_bytes());
    key.push(1);
    let start_of_id = key.len();
    // Without the last character and most of the one before, about 33 decimal ids share a key.
    if let [start @ .., last_but_one, _] = smsc_id::without_zeros(id) {
        key.extend_from_slice(start);
        key[start_of_id..].make_ascii_lowercase();
        key.push(last_but_one.to_ascii_lowercase() >> 2);
    }
}

pub fn read_block(disk: &dyn Disk, key: &[u8], now: Time) -> Stored<Vec<IdUse>> {
    let value = disk.get(Table::SmscIds, key)?;
    let Some(bytes) = value.as_deref().and_then(|value| unexpired(value, now)) else {
        return Ok(Vec::new());
    };
    let (mut uses, bookings): (Vec<IdUse>, _) =
        postcard::take_from_bytes(bytes).map_err(|error| disk.damaged(&error.to_string()))?;
    let owners = uses.iter_mut().filter_map(|id_use| id_use.owner.as_mut());
    for (owner, booking) in owners.zip(take_all(disk, bookings)?) {
        owner.booking = booking;
    }
    uses.sort_by(|one, other| one.spelling.cmp(&other.spelling));
    Ok(uses)
}

/// The change that adds new uses to a block, and drops the uses that are older than `lifetime`.
pub fn add_to_block(
    disk: &dyn Disk,
    key: &[u8],
    new: &[IdUse],
    lifetime: Duration,
) -> Stored<Change> {
    let newest = |uses: &[IdUse]| Time(uses.iter().map(|id_use| id_use.sent).max().unwrap_or(0));
    let mut stored = read_block(disk, key, newest(new))?;
    stored.retain(|id_use| Time(id_use.sent) + lifetime > newest(new));
    let uses = if stored.is_empty() {
        new
    } else {
        new.iter().for_each(|id_use| _ = id_use.clone().put_in(&mut stored));
        &stored
    };
    let mut value = expiring(newest(uses) + lifetime, 8 + 72 * uses.len());
    append(&mut value, &uses);
    for owner in uses.iter().filter_map(|id_use| id_use.owner.as_ref()) {
        append(&mut value, &owner.booking);
    }
    Ok((Table::SmscIds, key.into(), Some(value.into())))
}
