//! Which parts belong to one long message.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::ids::Id;
use crate::smpp::{Part, Sm};
use crate::throttle::{Key, Secret};
use crate::time::Time;

/// For how long after a long message's first part further parts are matched to that message.
const ASSEMBLY_TIME: Duration = Duration::from_secs(600);
/// Only this many of the latest long messages are remembered for matching parts.
const MAX_ASSEMBLIES: usize = 200_000;

/// Which parts of one long message have arrived. Stored by position, so the fields' order is fixed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Assembly {
    /// The id of the first part, or the status with which the first part was refused.
    first: Result<Id, u32>,
    seen: [u64; 4],
    until: u64,
}

impl Assembly {
    fn has(&self, number: u8) -> bool {
        self.seen[usize::from(number / 64)] >> (number % 64) & 1 == 1
    }

    fn flip(&mut self, number: u8) {
        self.seen[usize::from(number / 64)] ^= 1 << (number % 64);
    }

    pub fn count(&self) -> u32 {
        self.seen.iter().map(|bits| bits.count_ones()).sum()
    }
}

/// Which message a part belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Belonging {
    New,
    /// To the long message whose first part has this id.
    To(Id),
    /// To a long message that was refused with this status.
    Refused(u32),
}

#[derive(Default)]
pub struct Assemblies {
    by_key: HashMap<Key, Assembly>,
    by_age: VecDeque<(Time, Key)>,
}

impl Assemblies {
    /// The key that the parts of one long message share. Parts go together only if a handset would
    /// join them, so a client cannot evade a limit by marking separate messages as parts.
    pub fn key(secret: &Secret, sender: &str, sm: &Sm, part: Part) -> Key {
        let (source, destination) = (sm.source.normal(), sm.destination.normal());
        let (from, to) = sm.ports();
        let numbers = [part.reference, part.total.into(), from, to].map(u16::to_le_bytes);
        secret.hash(&[sender.as_bytes(), &source, &destination, numbers.as_flattened()].join(&0))
    }

    pub fn get(&self, key: Key) -> Option<&Assembly> {
        self.by_key.get(&key)
    }

    pub fn belonging(&self, key: Key, part: Part) -> Belonging {
        match self.get(key).filter(|assembly| !assembly.has(part.number)) {
            Some(assembly) => assembly.first.map_or_else(Belonging::Refused, Belonging::To),
            None => Belonging::New,
        }
    }

    /// Notes a part. `first` is the id of its message's first part, or the status of a refusal. If
    /// the part starts a message that replaces an accepted message under the same key, the replaced
    /// message's first id is returned.
    pub fn note(&mut self, key: Key, part: Part, first: Result<Id, u32>, now: Time) -> Option<Id> {
        let mut replaced = None;
        if self.get(key).is_none_or(|open| open.has(part.number) || open.first != first) {
            replaced = self.close(key);
            self.open(key, Assembly { first, seen: [0; 4], until: (now + ASSEMBLY_TIME).0 });
        }
        if let Some(assembly) = self.by_key.get_mut(&key) {
            assembly.flip(part.number);
            if first.is_err() && assembly.count() == u32::from(part.total) {
                self.close(key);
            }
        }
        replaced
    }

    /// Undoes the acceptance of a part, so that the part can be submitted again. If it was the only
    /// part so far, the message counts as refused with `status`.
    pub fn retract(&mut self, key: Key, part: Part, status: u32) {
        match self.by_key.get_mut(&key).filter(|assembly| assembly.has(part.number)) {
            Some(assembly) if assembly.count() == 1 => assembly.first = Err(status),
            Some(assembly) => assembly.flip(part.number),
            None => {}
        }
    }

    pub(super) fn open(&mut self, key: Key, assembly: Assembly) {
        self.by_age.push_back((Time(assembly.until), key));
        self.by_key.insert(key, assembly);
    }

    /// Forgets an assembly. Returns the id of its first part, if that was accepted.
    pub(super) fn close(&mut self, key: Key) -> Option<Id> {
        self.by_key.remove(&key)?.first.ok()
    }

    /// Closes the assemblies that are too old or too many. Returns the first ids of the accepted
    /// messages among them.
    pub fn expire(&mut self, now: Time) -> Vec<Id> {
        let mut closed = Vec::new();
        loop {
            let is_crowded = self.by_age.len() > MAX_ASSEMBLIES;
            let oldest = self.by_age.pop_front_if(|(until, _)| is_crowded || *until <= now);
            let Some((until, key)) = oldest else { return closed };
            if self.get(key).is_some_and(|assembly| assembly.until == until.0) {
                closed.extend(self.close(key));
            }
        }
    }
}
