//! The policies' newest counts. They are written in the batch of the messages that they count.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};
use hashbrown::HashMap;

use super::disk::{Batch, Disk, Stored, Table};
use crate::config::{Direction, Name};
use crate::throttle::{Change, Charge, Engine, Key};
use crate::time::Time;

/// A change has its flags, its key, its time and its weight. With the flag `AS_BEFORE`, the last two are
/// left out, and are those of the change before it.
const CHANGE_BYTES: usize = 21;
const SHORT_CHANGE_BYTES: usize = 9;
const AS_BEFORE: u8 = 0x80;
/// The signature, and whether the entry clears.
const PREAMBLE_BYTES: usize = 9;

/// Some of one policy's changes, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// When it was written. No two entries of a policy have the same time.
    pub stamp: Time,
    /// Stands for the KEYS and the secret that its keys were hashed with. An entry with another
    /// signature than the policy's means nothing to the policy.
    pub signature: u64,
    /// Whether it voids all earlier entries, as a reset of the policy does.
    pub clears: bool,
    pub changes: Bytes,
}

impl Entry {
    pub fn key(policy: &str, stamp: Time) -> Vec<u8> {
        [policy.as_bytes(), b"\0", &stamp.0.to_be_bytes()].concat()
    }

    pub fn value(&self) -> Vec<u8> {
        [&self.signature.to_be_bytes()[..], &[self.clears.into()], &self.changes].concat()
    }

    /// Returns it with its policy's name.
    pub fn parse(key: &[u8], mut value: Bytes) -> Option<(&str, Entry)> {
        let (name, stamp) = key.split_last_chunk()?;
        let entry = Entry {
            stamp: Time(u64::from_be_bytes(*stamp)),
            signature: value.try_get_u64().ok()?,
            clears: value.try_get_u8().ok()? == 1,
            changes: value,
        };
        Some((str::from_utf8(name.strip_suffix(b"\0")?).ok()?, entry))
    }

    /// All that a disk has of a policy, oldest first.
    pub fn all_of(policy: &str, disk: &dyn Disk) -> Stored<Vec<Entry>> {
        let mut entries = Vec::new();
        disk.scan(Table::Counts, &Entry::key(policy, Time::ZERO), &mut |key, value| {
            let parsed = Entry::parse(key, Bytes::copy_from_slice(value));
            let (name, entry) = parsed.ok_or_else(|| disk.damaged("a count cannot be read"))?;
            entries.extend((name == policy).then_some(entry));
            Ok(name == policy)
        })?;
        Ok(entries)
    }

    /// One entry that has the effect of all these, or None if there are none.
    pub fn join(entries: &[Entry]) -> Option<Entry> {
        let last = entries.last()?;
        let other = entries.iter().rposition(|entry| entry.signature != last.signature);
        let start = other.map(|index| index + 1).max(entries.iter().rposition(|it| it.clears));
        let changes = entries[start.unwrap_or(0)..].iter().map(|entry| &entry.changes[..]);
        let changes = changes.collect::<Vec<_>>().concat().into();
        Some(Entry { clears: start.is_some(), changes, ..*last })
    }
}

/// The changes that still count after `since`.
pub fn read_changes(mut bytes: &[u8], since: Time, now: Time) -> impl Iterator<Item = Change> {
    let (mut at, mut weight) = (Time::ZERO, 0);
    let all = std::iter::from_fn(move || {
        let (flags, key) = (bytes.try_get_u8().ok()?, Key(bytes.try_get_u64().ok()?));
        if flags & AS_BEFORE == 0 {
            (at, weight) = (Time(bytes.try_get_u64().ok()?), bytes.try_get_u32().ok()?);
        }
        Some((flags & !AS_BEFORE, key, at, weight))
    });
    all.filter_map(move |(flags, key, at, weight)| {
        let direction = Direction::BOTH[usize::from(flags & 1)];
        // A time ahead of the clock means that the clock was set back while we were stopped.
        let charge = Charge { direction, key, weight, at: at.min(now) };
        (at > since).then_some(match flags >> 1 {
            0 => Change::Record(charge),
            1 => Change::Refund(charge),
            _ => Change::Reset(charge),
        })
    })
}

pub fn write_change(change: &Change) -> [u8; CHANGE_BYTES] {
    let (kind, charge) = match change {
        Change::Record(charge) => (0, charge),
        Change::Refund(charge) => (1, charge),
        Change::Reset(charge) => (2, charge),
    };
    let mut bytes = [0; CHANGE_BYTES];
    let mut out = &mut bytes[..];
    out.put_u8(kind << 1 | charge.direction as u8);
    out.put_u64(charge.key.0);
    out.put_u64(charge.at.0);
    out.put_u32(charge.weight);
    bytes
}

/// The stored counts of the policies that a configuration adds. They take time to read, so that is
/// done beforehand, into an engine of their own.
#[derive(Default)]
pub struct Restored {
    pub engine: Engine,
    /// For each of its policies, in order.
    pub loaded: Vec<Loaded>,
}

#[derive(Clone, Copy, Default)]
pub struct Loaded {
    /// The stamp of the policy's newest entry.
    pub last: Time,
    /// Whether its history is void, because that was made with other KEYS or another secret.
    pub is_afresh: bool,
}

/// The changes that are yet to be written.
#[derive(Default)]
pub struct Counts {
    /// The value of each policy's next entry.
    unwritten: BTreeMap<Name, Vec<u8>>,
    stamps: HashMap<Name, Time>,
}

impl Counts {
    /// Makes sure that the policy's next entry comes after a stored entry with this stamp.
    pub fn follow(&mut self, policy: &Name, stamp: Time) {
        let last = self.stamps.entry(policy.clone()).or_default();
        *last = stamp.max(*last);
    }

    /// Voids all of the policy's counts so far.
    pub fn clear(&mut self, policy: &Name, signature: u64) {
        self.unwritten.insert(policy.clone(), [&signature.to_be_bytes()[..], &[1]].concat());
    }

    /// After a change of the signature, `clear` comes first.
    pub fn add(&mut self, policy: &Name, signature: u64, changes: &[Change]) {
        let value = self.unwritten.entry(policy.clone()).or_default();
        value.reserve(PREAMBLE_BYTES + 2 * CHANGE_BYTES + changes.len() * SHORT_CHANGE_BYTES);
        if value.is_empty() {
            value.put_u64(signature);
            value.put_u8(0);
        }
        let mut before = None;
        for change in changes {
            let (mut bytes, Charge { at, weight, .. }) = (write_change(change), change.charge());
            if before.replace((at, weight)) == Some((at, weight)) {
                bytes[0] |= AS_BEFORE;
                value.extend_from_slice(&bytes[..SHORT_CHANGE_BYTES]);
            } else {
                value.extend_from_slice(&bytes);
            }
        }
    }

    pub fn move_into(&mut self, batch: &mut Batch, now: Time) {
        for (policy, value) in std::mem::take(&mut self.unwritten) {
            let stamp = self.stamps.entry(policy.clone()).or_default();
            *stamp = now.max(Time(stamp.0 + 1));
            batch.put(Table::Counts, Entry::key(&policy, *stamp), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::MemoryDisk;

    fn record(key: u64) -> Change {
        Change::Record(Charge { direction: Direction::Out, key: Key(key), weight: 2, at: Time(5) })
    }

    #[test]
    fn joined_entries_keep_their_order_and_start_at_the_last_clearing_or_new_signature() {
        let (disk, mut counts, policy) = (MemoryDisk::default(), Counts::default(), "p".into());
        let mut after = |change: &dyn Fn(&mut Counts)| {
            change(&mut counts);
            counts.add(&"p2".into(), 1, &[record(9)]);
            let mut batch = Batch::default();
            counts.move_into(&mut batch, Time(5));
            disk.save(&batch.changes).unwrap();
            let joined = Entry::join(&Entry::all_of("p", &disk).unwrap()).unwrap();
            (joined.clears, read_changes(&joined.changes, Time(4), Time(6)).collect::<Vec<_>>())
        };
        after(&|counts| counts.add(&policy, 1, &[record(1)]));
        assert_eq!(
            after(&|it| it.add(&policy, 1, &[record(2)])),
            (false, vec![record(1), record(2)])
        );
        assert_eq!(after(&|it| it.add(&policy, 2, &[record(3)])), (true, vec![record(3)]));
        assert_eq!(after(&|it| it.clear(&policy, 2)), (true, vec![]));
    }
}
