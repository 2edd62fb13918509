//! What has happened to each message, for `emgd trace`.
//!
//! Events are stored by block of ids, as traces are. A key for each recipient would cost more than
//! the message itself, so the index is only a list of hashes: five bytes for each message, which a
//! search reads from end to end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Buf;
use serde::{Deserialize, Serialize};

use super::disk::{Batch, Disk, Stored, Table, append, expiring, take_all, unexpired};
use super::traces::{Block, TRACES_IN_BLOCK};
use crate::config::General;
use crate::ids::Id;
use crate::throttle::Secret;
use crate::time::Time;

const EVENTS: u8 = b'e';
const INDEX: u8 = b'i';
/// So many blocks share a list of the index.
const BLOCKS_IN_LIST: u64 = 16;

/// Stored by position: add variants at the end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Event<'a> {
    Accepted {
        user: &'a str,
        #[serde(serialize_with = "super::disk::in_one_piece")]
        source: &'a [u8],
        /// As policies compare it.
        #[serde(serialize_with = "super::disk::in_one_piece")]
        destination: &'a [u8],
        connector: &'a str,
    },
    Held {
        by: &'a str,
    },
    Released,
    /// `Failed` follows.
    Rejected {
        by: &'a str,
    },
    /// A try that did not get it through.
    Tried {
        connector: &'a str,
        cause: &'a str,
    },
    Sent {
        connector: &'a str,
        #[serde(serialize_with = "super::disk::in_one_piece")]
        smsc_id: &'a [u8],
    },
    Receipt {
        /// The last digits of the destination, which tell the copies of a submit_multi apart.
        recipient: u32,
        /// Whether it was delivered. None unless the receipt is final.
        outcome: Option<bool>,
        #[serde(serialize_with = "super::disk::in_one_piece")]
        state: &'a [u8],
        #[serde(serialize_with = "super::disk::in_one_piece")]
        error: &'a [u8],
    },
    Failed {
        state: &'a str,
        cause: &'a str,
        status: Option<u32>,
    },
    /// The application has said that its code was used.
    Confirmed,
}

/// Stored by position.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Happening<'a> {
    /// The id that the client knows.
    pub id: Id,
    /// How far the message's own id is from that, as it is for the copies of a submit_multi.
    pub copy: u64,
    #[serde(borrow)]
    pub event: Event<'a>,
}

/// The part of the index that is being filled.
struct List {
    number: u64,
    /// For each message, its block's place in the list and a hash of its destination.
    entries: Vec<[u8; 5]>,
    /// Whether it may have had entries before a restart. Then its blocks are searched instead.
    has_gaps: bool,
    expires: Time,
    is_changed: bool,
}

pub struct Stories {
    secret: Secret,
    step: u16,
    lifetime: Duration,
    /// The highest id that was given before this start.
    last_old_id: Id,
    /// Each with the time of its first event.
    unwritten: BTreeMap<Block, (Time, Vec<u8>)>,
    /// The last value's time, which no other may have.
    stamp: Time,
    /// The last is being filled, and the others are yet to be written.
    lists: Vec<List>,
}

impl Stories {
    pub fn new(secret: Secret, step: u16, last_old_id: Id) -> Stories {
        Stories {
            secret,
            step,
            lifetime: Duration::ZERO,
            last_old_id,
            unwritten: BTreeMap::new(),
            stamp: Time::ZERO,
            lists: Vec::new(),
        }
    }

    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.lifetime = lifetime;
    }

    pub fn add(&mut self, happening: &Happening, wall: Time) {
        let (_, value) =
            self.unwritten.entry(Block::of(happening.id, self.step)).or_insert_with(|| {
                self.stamp = wall.max(Time(self.stamp.0 + 1));
                (self.stamp, expiring(wall + self.lifetime, 1024))
            });
        append(value, happening);
        if let Event::Accepted { destination, .. } = happening.event {
            self.index(happening.id, destination, wall);
        }
    }

    fn index(&mut self, id: Id, destination: &[u8], wall: Time) {
        let block_of = |id| Block::of(id, self.step).number;
        let (number, place) = (block_of(id) / BLOCKS_IN_LIST, block_of(id) % BLOCKS_IN_LIST);
        if self.lists.last().is_none_or(|last| last.number != number) {
            let has_gaps = number <= block_of(self.last_old_id) / BLOCKS_IN_LIST;
            self.lists.push(List {
                number,
                entries: Vec::new(),
                has_gaps,
                expires: wall,
                is_changed: true,
            });
        }
        let [a, b, c, d] = digest(self.secret, destination);
        if let Some(list) = self.lists.last_mut() {
            list.entries.push([place as u8, a, b, c, d]);
            list.expires = wall + self.lifetime;
            list.is_changed = true;
        }
    }

    pub fn write(&self, batch: &mut Batch) {
        for (block, (stamp, value)) in &self.unwritten {
            let key = [&[EVENTS][..], &block.key(), &stamp.0.to_be_bytes()].concat();
            batch.put(Table::Stories, key, value.clone());
        }
        for (index, list) in self.lists.iter().enumerate() {
            let is_whole = index + 1 < self.lists.len() && !list.has_gaps;
            if is_whole || list.is_changed {
                let key =
                    [&[INDEX][..], &self.step.to_be_bytes(), &list.number.to_be_bytes()].concat();
                let entries = if is_whole { list.entries.as_flattened() } else { &[] };
                batch.put(Table::Ledger, key, [&expiring(list.expires, 0), entries].concat());
            }
        }
    }

    pub fn forget_written(&mut self) {
        self.unwritten.clear();
        self.lists.drain(..self.lists.len().saturating_sub(1));
        self.lists.iter_mut().for_each(|list| list.is_changed = false);
    }

    /// What another thread needs in order to read them.
    pub fn key(&self, wall: Time) -> StoryKey {
        StoryKey { secret: self.secret, since: wall - self.lifetime, wall, first: None }
    }
}

fn digest(secret: Secret, destination: &[u8]) -> [u8; 4] {
    (secret.hash(destination).0 as u32).to_be_bytes()
}

/// The ids of one block, which has the first of them and the distance between two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chapter {
    first: Id,
    step: u16,
}

impl Chapter {
    /// Those that may have this id.
    pub fn of(id: Id) -> [Chapter; 2] {
        [1, General::NODES].map(|step| Chapter { first: id, step })
    }
}

#[derive(Clone, Copy)]
pub struct StoryKey {
    secret: Secret,
    /// What is older is not told, although it was stored under a longer DLR_EXPIRE.
    pub since: Time,
    pub wall: Time,
    /// With the distance between two ids: a search by number goes back no further than this id.
    pub first: Option<(u16, Id)>,
}

impl StoryKey {
    /// The chapters that may have a message to this destination, oldest first.
    pub fn chapters(&self, disk: &dyn Disk, destination: &[u8]) -> Stored<BTreeSet<Chapter>> {
        let (digest, mut chapters) = (digest(self.secret, destination), BTreeSet::new());
        let mut visit = |mut key: &[u8], value: &[u8]| {
            let (Some(entries), Ok(_), Ok(step), Ok(number)) = (
                unexpired(value, self.wall),
                key.try_get_u8(),
                key.try_get_u16(),
                key.try_get_u64(),
            ) else {
                return Ok(true);
            };
            let chapter = |place: u64| {
                let block = number.saturating_mul(BLOCKS_IN_LIST).saturating_add(place);
                Chapter { first: block.saturating_mul(TRACES_IN_BLOCK * u64::from(step)), step }
            };
            let hits = entries.as_chunks::<5>().0.iter().filter(|entry| entry[1..] == digest);
            chapters.extend(hits.map(|entry| chapter(entry[0].into())));
            if entries.is_empty() {
                chapters.extend((0..BLOCKS_IN_LIST).map(chapter));
            }
            Ok(true)
        };
        if let Some((step, first)) = self.first {
            let start = [&[INDEX][..], &step.to_be_bytes()].concat();
            let number = first / (BLOCKS_IN_LIST * TRACES_IN_BLOCK * u64::from(step));
            let from = [&start[..], &number.to_be_bytes()].concat();
            disk.scan(Table::Ledger, &from, &mut |key, value| {
                Ok(key.starts_with(&start) && visit(key, value)?)
            })?;
        } else {
            disk.browse(Table::Ledger, &[INDEX], &mut visit)?;
        }
        chapters.retain(|chapter| chapter.step > 0);
        Ok(chapters)
    }

    /// Shows `visit` all that has happened to the messages of a chapter, in order.
    pub fn read(
        &self,
        disk: &dyn Disk,
        Chapter { first, step }: Chapter,
        mut visit: impl FnMut(Time, Happening),
    ) -> Stored<()> {
        let start = [&[EVENTS][..], &Block::of(first, step).key()].concat();
        disk.browse(Table::Stories, &start, &mut |key, value| {
            let time = Time(key.last_chunk().map_or(0, |stamp| u64::from_be_bytes(*stamp)));
            if let Some(events) = unexpired(value, self.wall).filter(|_| time > self.since) {
                take_all(disk, events)?.into_iter().for_each(|happening| visit(time, happening));
            }
            Ok(true)
        })
    }
}
