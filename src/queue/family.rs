//! Long messages: which parts belong together, and what has been decided for them.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::Id;
use crate::config::{Direction, Name};
use crate::smpp::{Part, Sm};
use crate::throttle::{Key, Secret};
use crate::time::Time;

/// How long after its first part the others are known as that message's.
const ASSEMBLY_TIME: Duration = Duration::from_secs(600);
/// How many of the latest long messages are remembered for that.
const MAX_ASSEMBLIES: usize = 200_000;

/// The parts that have come of one long message.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Assembly {
    /// The id of its first part, or the status with which that was refused.
    leader: Result<Id, u32>,
    seen: [u64; 4],
    until: u64,
}

impl Assembly {
    fn has(&self, number: u8) -> bool {
        self.seen[usize::from(number / 64)] >> (number % 64) & 1 == 1
    }

    fn count(&self) -> u32 {
        self.seen.iter().map(|bits| bits.count_ones()).sum()
    }
}

/// Which message a part belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kin {
    New,
    Of(Id),
    Refused(u32),
}

/// What the policies of one direction have said about a long message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Fate {
    #[default]
    Open,
    Passed,
    Rejected(u32),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Family {
    /// By direction.
    pub fate: [Fate; 2],
    pub connector: Option<Name>,
    /// Whether an SMSC has taken a part.
    #[serde(skip)]
    pub has_begun: bool,
    /// The connector that it has left after the outgoing policies there had counted it.
    #[serde(skip)]
    pub charged_at: Option<u32>,
    /// Set while more parts may come.
    key: Option<u64>,
    /// Whether all parts have come. The key stays until they have left, since one may be retracted.
    #[serde(skip)]
    is_complete: bool,
    /// The part that asks for all, while the others wait.
    #[serde(skip)]
    asker: Option<Id>,
    #[serde(skip)]
    waiting: Vec<Id>,
    /// How many of its parts are in the spool.
    #[serde(skip)]
    parts: u32,
}

/// Families go by the id of their first part.
#[derive(Default)]
pub struct Families {
    families: HashMap<Id, Family>,
    assemblies: HashMap<Key, Assembly>,
    by_age: VecDeque<(Time, Key)>,
    unsaved: HashSet<Id>,
}

impl Families {
    /// Parts go together only if a handset would join them, so that marking other messages as parts
    /// wins nothing.
    pub fn key(secret: &Secret, sender: &str, sm: &Sm, part: Part) -> Key {
        let (source, destination) = (sm.source.normal(), sm.destination.normal());
        let (from, to) = sm.ports();
        let numbers = [part.reference, part.total.into(), from, to].map(u16::to_le_bytes);
        secret.hash(&[sender.as_bytes(), &source, &destination, numbers.as_flattened()].join(&0))
    }

    pub fn kin(&self, key: Key, part: Part) -> Kin {
        match self.assemblies.get(&key).filter(|assembly| !assembly.has(part.number)) {
            Some(assembly) => assembly.leader.map_or_else(Kin::Refused, Kin::Of),
            None => Kin::New,
        }
    }

    /// Notes a part that was accepted into the family `leader`, or refused with a status.
    pub fn note(&mut self, key: Key, part: Part, leader: Result<Id, u32>, now: Time) {
        if self.kin(key, part) == Kin::New {
            self.close(key);
            self.open(key, Assembly { leader, seen: [0; 4], until: (now + ASSEMBLY_TIME).0 });
        }
        if let Ok(leader) = leader {
            self.edit(leader).key = Some(key.0);
            self.adopt(leader);
        }
        let Some(assembly) = self.assemblies.get_mut(&key) else { return };
        assembly.seen[usize::from(part.number / 64)] |= 1 << (part.number % 64);
        match (assembly.count() == u32::from(part.total), leader) {
            (true, Ok(leader)) => self.edit(leader).is_complete = true,
            (true, Err(_)) => self.close(key),
            (false, _) => {}
        }
        self.expire(now);
    }

    /// Undoes the acceptance of a part, so that it can be submitted again.
    pub fn retract(&mut self, leader: Id, part: Part) {
        let (is_only, family) = (self.has_one_part(leader), self.edit(leader));
        family.is_complete = false;
        let Some(key) = family.key.map(Key) else { return };
        match self.assemblies.get_mut(&key).filter(|_| !is_only) {
            Some(assembly) => {
                assembly.seen[usize::from(part.number / 64)] &= !(1 << (part.number % 64))
            }
            None => self.close(key),
        }
    }

    pub fn has_one_part(&self, leader: Id) -> bool {
        let assembly = self.get(leader).and_then(|family| self.assemblies.get(&Key(family.key?)));
        assembly.is_some_and(|assembly| assembly.count() == 1)
    }

    fn open(&mut self, key: Key, assembly: Assembly) {
        self.by_age.push_back((Time(assembly.until), key));
        self.assemblies.insert(key, assembly);
    }

    fn close(&mut self, key: Key) {
        if let Some(Assembly { leader: Ok(leader), .. }) = self.assemblies.remove(&key) {
            self.edit(leader).key = None;
            self.forget_if_done(leader);
        }
    }

    pub fn expire(&mut self, now: Time) {
        loop {
            let crowded = self.by_age.len() > MAX_ASSEMBLIES;
            let Some((until, key)) =
                self.by_age.pop_front_if(|(until, _)| crowded || *until <= now)
            else {
                return;
            };
            if self.assemblies.get(&key).is_some_and(|assembly| assembly.until == until.0) {
                self.close(key);
            }
        }
    }

    pub fn get(&self, leader: Id) -> Option<&Family> {
        self.families.get(&leader)
    }

    pub fn edit(&mut self, leader: Id) -> &mut Family {
        self.unsaved.insert(leader);
        self.families.entry(leader).or_default()
    }

    /// Has the outgoing policies asked again.
    pub fn reopen(&mut self, leader: Id) {
        if self.families.contains_key(&leader) {
            self.edit(leader).fate[Direction::Out as usize] = Fate::Open;
        }
    }

    /// Notes that an SMSC has taken a part.
    pub fn begin(&mut self, leader: Id) {
        self.families.entry(leader).and_modify(|family| family.has_begun = true);
    }

    /// Counts a part that is in the spool.
    pub fn adopt(&mut self, leader: Id) {
        self.families.entry(leader).or_default().parts += 1;
    }

    /// Whether this part is the one to ask for its family. If not, it waits for that one.
    pub fn may_ask(&mut self, leader: Id, id: Id) -> bool {
        let family = self.families.entry(leader).or_default();
        let asks = *family.asker.get_or_insert(id) == id;
        if !asks {
            family.waiting.push(id);
        }
        asks
    }

    pub fn has_waiting(&self, leader: Id) -> bool {
        self.get(leader).is_some_and(|family| !family.waiting.is_empty())
    }

    /// Notes that a part no longer asks, and returns the parts that waited for it.
    pub fn done_asking(&mut self, leader: Id, id: Id) -> Vec<Id> {
        let family = self.families.get_mut(&leader).filter(|family| family.asker == Some(id));
        family.map_or(Vec::new(), |family| {
            family.asker = None;
            std::mem::take(&mut family.waiting)
        })
    }

    /// Notes that a part has left the spool.
    pub fn leave(&mut self, leader: Id) {
        if let Some(family) = self.families.get_mut(&leader) {
            family.parts = family.parts.saturating_sub(1);
            match family.key.filter(|_| family.parts == 0 && family.is_complete) {
                Some(key) => self.close(Key(key)),
                None => self.forget_if_done(leader),
            }
        }
    }

    fn forget_if_done(&mut self, leader: Id) {
        if self
            .families
            .get(&leader)
            .is_some_and(|family| family.parts == 0 && family.key.is_none())
        {
            self.families.remove(&leader);
            self.unsaved.insert(leader);
        }
    }

    /// Each family that has changed: its bytes, or None if it is gone.
    pub fn drain_unsaved(&mut self) -> impl Iterator<Item = (Id, Option<Vec<u8>>)> {
        self.unsaved.drain().map(|leader| {
            let stored = self
                .families
                .get(&leader)
                .map(|family| (family, family.key.and_then(|key| self.assemblies.get(&Key(key)))));
            (leader, stored.and_then(|stored| postcard::to_stdvec(&stored).ok()))
        })
    }

    pub fn restore(&mut self, leader: Id, bytes: &[u8]) -> postcard::Result<()> {
        let (mut family, assembly): (Family, Option<Assembly>) = postcard::from_bytes(bytes)?;
        family.has_begun = family.fate[Direction::Out as usize] == Fate::Passed;
        if let Some((key, assembly)) = family.key.zip(assembly) {
            self.open(Key(key), assembly);
        }
        self.families.insert(leader, family);
        Ok(())
    }
}
