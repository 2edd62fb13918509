//! The SMSCs' ids that are in memory: the latest that await a receipt, and those that have been read
//! from the store. Most receipts come soon after their message, and so need no read.

use std::time::Duration;

use smallvec::SmallVec;

use crate::config::Name;
use crate::core::generations::Generations;
use crate::core::io::Unread;
use crate::smpp::smsc_id;
use crate::storage::IdUse;
use crate::time::Time;

/// The cache keeps between one and two times so many ids. In the simulation, it must forget often.
const GENERATION: usize = if cfg!(test) { 16 } else { 16_384 };

/// An id in lower case and without leading zeros. Ids that look alike share an entry.
pub type LooseId = SmallVec<[u8; 40]>;

pub fn loose(id: &[u8]) -> LooseId {
    let mut loose = LooseId::from_slice(smsc_id::without_zeros(id));
    loose.make_ascii_lowercase();
    loose
}

#[derive(Clone, Debug)]
pub struct KnownUse {
    /// The label of the SMSC's account.
    pub label: Name,
    pub id_use: IdUse,
    /// Whether it was noted and not read. The store then has no later use that the cache lacks.
    pub is_noted: bool,
}

#[derive(Default)]
struct Entry {
    uses: SmallVec<[KnownUse; 1]>,
    /// The labels for which the store has been read, so that `uses` has all of theirs.
    read_for: Vec<Name>,
}

impl Entry {
    /// The index of the use that a new one would end.
    fn position(&self, label: &Name, id_use: &IdUse) -> Option<usize> {
        self.uses.iter().position(|known| known.label == *label && id_use.ends(&known.id_use))
    }
}

#[derive(Default)]
pub struct IdCache {
    /// DLR_EXPIRE.
    pub lifetime: Duration,
    entries: Generations<LooseId, Entry>,
    wanted: Vec<(Name, Vec<u8>)>,
    is_reading: bool,
}

impl IdCache {
    /// Whether `note` would keep a use that awaits no receipt.
    pub fn is_in_use(&self) -> bool {
        self.is_reading || !self.entries.is_empty()
    }

    /// Takes in a use that the caller has recorded as an event.
    pub fn note(&mut self, label: &Name, id_use: IdUse) {
        let key = loose(&id_use.spelling);
        // A read that is under way may bring an earlier use, which must not hide this one.
        if id_use.owner.is_none() && !self.is_reading && self.entries.get(&key).is_none() {
            return;
        }
        let entry = self.entries.entry(key);
        let index = entry.position(label, &id_use);
        let new = KnownUse { label: label.clone(), id_use, is_noted: true };
        match index {
            Some(index) => entry.uses[index] = new,
            None => entry.uses.push(new),
        }
    }

    /// The uses in memory of the ids that look like this one, under any label.
    pub fn all_alike(&self, id: &[u8], now: Time) -> impl Iterator<Item = &KnownUse> + use<'_> {
        let uses = self.entries.get(&loose(id)).into_iter().flat_map(|entry| &entry.uses);
        uses.filter(move |known| Time(known.id_use.sent) + self.lifetime > now)
    }

    /// As `all_alike`, for one account, and with only the last use of each id.
    pub fn alike(&self, labels: &[Name], id: &[u8], now: Time) -> SmallVec<[&KnownUse; 2]> {
        let mut found: SmallVec<[&KnownUse; 2]> = SmallVec::new();
        for new in self.all_alike(id, now).filter(|known| labels.contains(&known.label)) {
            match found.iter_mut().find(|other| new.id_use.ends(&other.id_use)) {
                Some(other) if other.id_use.sent < new.id_use.sent => *other = new,
                Some(_) => {}
                None => found.push(new),
            }
        }
        found
    }

    /// Makes sure that `alike` has all that the store has for this id.
    pub fn require(&mut self, labels: &[Name], id: &[u8]) -> Result<(), Unread> {
        let read_for = self.entries.get(&loose(id)).map_or(&[][..], |entry| &entry.read_for);
        let mut result = Ok(());
        for label in labels.iter().filter(|label| !read_for.contains(label)) {
            self.wanted.push((label.clone(), loose(id).into_vec()));
            result = Err(Unread);
        }
        result
    }

    /// The ids to read next. `found` or `read_failed` must follow.
    pub fn poll_wanted(&mut self) -> Vec<(Name, Vec<u8>)> {
        let wanted = std::mem::take(&mut self.wanted).into_iter();
        let is_read = |(label, id): &(Name, Vec<u8>)| {
            self.entries.get(&id[..]).is_some_and(|entry| entry.read_for.contains(label))
        };
        let wanted: Vec<_> = wanted.filter(|it| !is_read(it)).collect();
        self.is_reading = !wanted.is_empty();
        wanted
    }

    pub fn found(&mut self, ids: Vec<(Name, Vec<u8>)>, uses: Vec<Vec<IdUse>>) {
        self.is_reading = false;
        for ((label, id), uses) in ids.into_iter().zip(uses) {
            let entry = self.entries.entry(LooseId::from_slice(&id));
            for id_use in uses {
                if entry.position(&label, &id_use).is_none() {
                    entry.uses.push(KnownUse { label: label.clone(), id_use, is_noted: false });
                }
            }
            entry.read_for.push(label);
        }
    }

    pub fn read_failed(&mut self) {
        self.is_reading = false;
    }

    /// Forgets the oldest ids, if there are many. All that has been noted must have been written.
    pub fn drop_old(&mut self) {
        if !self.is_reading && self.entries.young().len() >= GENERATION {
            self.entries.rotate();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(1_000_000);

    fn id_use(spelling: &str, message: u64) -> IdUse {
        IdUse {
            spelling: spelling.as_bytes().into(),
            message,
            sent: NOW.0,
            recipient: 1,
            owner: None,
        }
    }

    #[test]
    fn a_read_brings_the_ids_that_look_alike_but_hides_no_use_that_was_noted_meanwhile() {
        let mut cache = IdCache { lifetime: Duration::from_secs(60), ..IdCache::default() };
        let labels = [Name::from("op")];
        assert!(cache.require(&labels, b"0A").is_err());
        let wanted = cache.poll_wanted();

        cache.note(&labels[0], id_use("a", 3));
        cache.found(wanted, vec![vec![id_use("a", 1), id_use("00A", 2)]]);

        assert!(cache.require(&labels, b"a").is_ok());
        let messages =
            cache.alike(&labels, b"A", NOW).into_iter().map(|known| known.id_use.message);
        assert_eq!(messages.collect::<Vec<_>>(), [3, 2]);
    }
}
