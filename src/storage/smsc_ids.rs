//! The ids that SMSCs have given, each with the message that had it last.
//!
//! Every message leaves an id, and the disk's cost is for each key. Most SMSCs count, so ids that
//! differ only at their end share a value, which is called a block here.

use std::time::Duration;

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
        // Neighbours differ at the end, so that is looked at first.
        self.spelling.last() == earlier.spelling.last()
            && self.spelling == earlier.spelling
            && (!is_conversation(&self.spelling) || user(self) == user(earlier))
    }

    /// Adds it to a block, in the place of any use that it ends.
    pub(super) fn put_in(self, block: &mut Vec<IdUse>) {
        match block.iter_mut().find(|earlier| self.ends(earlier)) {
            Some(earlier) => *earlier = self,
            None => {
                // Where ids are random, most blocks stay at one. Where they are counted, all fill up.
                block.reserve_exact([1, 1, 38].get(block.len()).copied().unwrap_or(0));
                block.push(self);
            }
        }
    }
}

/// Writes the key of an id's block. `label` stands for the SMSC account.
pub fn write_block_key(label: &str, id: &[u8], key: &mut Vec<u8>) {
    key.clear();
    key.extend_from_slice(label.as_bytes());
    key.push(1);
    // Without the last character and most of the one before, about 33 decimal ids share a key.
    if let [start @ .., last_but_one, _] = smsc_id::without_zeros(id) {
        key.extend_from_slice(start);
        key[label.len()..].make_ascii_lowercase();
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
        new.iter().for_each(|id_use| id_use.clone().put_in(&mut stored));
        &stored
    };
    let mut value = expiring(newest(uses) + lifetime, 8 + 72 * uses.len());
    append(&mut value, &uses);
    for owner in uses.iter().filter_map(|id_use| id_use.owner.as_ref()) {
        append(&mut value, &owner.booking);
    }
    Ok((Table::SmscIds, key.into(), Some(value.into())))
}
