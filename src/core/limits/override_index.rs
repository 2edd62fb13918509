//! The overrides, and which of them cover a message.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use crate::config::{Direction, Mode};
use crate::core::overrides::{Action, Override, Scope};
use crate::ids::UserName;
use crate::prefixes::Prefixes;
use crate::storage::{Disk, Notes, Stored};
use crate::throttle::{Check, Engine, Key, Question, Subject};
use crate::time::Time;

const NOTE: &str = "override";
const LAST_NUMBER: &str = "last override";

/// The number of fields in a `Scope`.
const FIELDS: usize = 4;

fn patterns(scope: &Scope) -> [Option<&str>; FIELDS] {
    [&scope.to, &scope.user, &scope.from, &scope.connector].map(Option::as_deref)
}

fn matches(pattern: &str, value: &[u8]) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => value.starts_with(prefix.as_bytes()),
        None => value == pattern.as_bytes(),
    }
}

/// Operators type UTF-8. A sender's name that is not UTF-8 is mostly Latin-1, so it is converted.
fn in_utf8(sender: Cow<[u8]>) -> Cow<[u8]> {
    match str::from_utf8(&sender) {
        Ok(_) => sender,
        Err(_) => encoding_rs::mem::decode_latin1(&sender).as_bytes().to_vec().into(),
    }
}

/// The overrides that cover one message, oldest first.
#[derive(Default)]
pub struct Covering<'a>(pub SmallVec<[&'a Override; 2]>);

impl Covering<'_> {
    /// The check that refuses the message as it comes in, if it is blocked.
    pub fn block(&self) -> Option<Check> {
        let block = self.0.iter().find(|it| it.kind == Action::Block)?;
        Some(Check::of_override(block.key(), Mode::Reject, Time::NEVER))
    }

    /// Removes from an incoming question the checks that an allowance exempts the message from.
    pub fn exempt(&self, question: &mut Question, engine: &Engine) {
        debug_assert_eq!(question.direction, Direction::In);
        for allowance in self.0.iter().filter(|it| it.kind == Action::Allow) {
            let only = allowance.policy.as_deref();
            question.checks.retain(|check| {
                only.is_some_and(|name| name != &*engine.policy(check.policy).name)
            });
        }
    }

    /// The check of a block or a pause, which holds or cancels the message as it is about to leave.
    /// It has no time limit: the held messages are woken when the override ends.
    pub fn hold(&self) -> Option<Check> {
        let stops = self.0.iter().filter(|it| it.kind != Action::Allow);
        let stop = stops.min_by_key(|it| !it.cancel)?;
        Some(Check::of_override(
            stop.key(),
            if stop.cancel { Mode::Reject } else { Mode::Delay },
            Time::NEVER,
        ))
    }
}

#[derive(Default)]
pub struct Overrides {
    /// The overrides by id, including the ones that have been lifted lately.
    all: BTreeMap<u64, Override>,
    /// The ids of the overrides in force, by field of the scope. Each override is under one of its
    /// values, without the `*`.
    index: [Prefixes<Vec<u64>>; FIELDS],
    in_force: usize,
    /// For each banned key, the id of its latest ban.
    bans: BTreeMap<Key, u64>,
    /// When each override is forgotten, with its id.
    timers: BTreeSet<(Time, u64)>,
    last_id: u64,
    /// The new and changed overrides that the other nodes have yet to be told of.
    news: Vec<Override>,
}

impl Overrides {
    pub fn open(disk: &dyn Disk) -> Stored<Overrides> {
        let mut overrides =
            Overrides { last_id: Notes::read(disk, LAST_NUMBER)?, ..Overrides::default() };
        Notes::read_all(disk, NOTE)?.into_iter().for_each(|stored| overrides.insert(stored));
        Ok(overrides)
    }

    /// The id for a new override. With a NODEID, its last three digits are the NODEID.
    pub fn next_id(&self, step: u64, node: Option<u16>) -> u64 {
        (self.last_id / step + 1) * step + u64::from(node.unwrap_or(0))
    }

    /// The fields and the prefixes under which an override with this scope can be in the index.
    fn places(scope: &Scope) -> impl Iterator<Item = (usize, &[u8])> {
        let given = (0..).zip(patterns(scope));
        given.filter_map(|(field, it)| Some((field, it?.trim_end_matches('*').as_bytes())))
    }

    fn insert(&mut self, new: Override) {
        if new.lifted.is_none() {
            // Use the value that the fewest other overrides have, so that no message has to search
            // a long list.
            let crowd = |&(field, prefix): &(usize, &[u8])| -> usize {
                self.index[field].of(prefix).map(Vec::len).sum()
            };
            if let Some((field, prefix)) = Overrides::places(&new.scope).min_by_key(crowd) {
                self.index[field].entry(prefix).push(new.id);
            }
            self.bans.extend(new.banned().map(|key| (key, new.id)));
            self.in_force += 1;
        }
        self.timers.insert((new.forgotten(), new.id));
        self.last_id = self.last_id.max(new.id);
        self.news.push(new.clone());
        self.all.insert(new.id, new);
    }

    /// Removes an override, and returns it if it was in force.
    fn remove(&mut self, id: u64) -> Option<Override> {
        let old = self.all.remove(&id)?;
        self.timers.remove(&(old.forgotten(), id));
        if old.lifted.is_some() {
            return None;
        }
        for (field, prefix) in Overrides::places(&old.scope) {
            let ids = self.index[field].entry(prefix);
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.index[field].remove(prefix);
            }
        }
        if let Some(key) = old.banned().filter(|key| self.bans.get(key) == Some(&id)) {
            self.bans.remove(&key);
        }
        self.in_force -= 1;
        Some(old)
    }

    pub fn ban_of(&self, key: Key) -> Option<&Override> {
        self.all.get(self.bans.get(&key)?)
    }

    pub fn is_news(&self, told: &Override) -> bool {
        self.all.get(&told.id).is_none_or(|known| told.supersedes(known))
    }

    /// Adds, renews or lifts an override. Returns its earlier version, if that was in force.
    pub fn put(&mut self, new: Override, notes: &mut Notes) -> Option<Override> {
        let old = self.remove(new.id);
        notes.set_one(NOTE, new.id, Some(&new));
        self.insert(new);
        notes.set(LAST_NUMBER, &self.last_id);
        old
    }

    /// Forgets the overrides whose time is up, and returns the ones that were still in force.
    pub fn expire(&mut self, wall: Time, notes: &mut Notes) -> Vec<Override> {
        let mut ended = Vec::new();
        while let Some(&(_, id)) = self.timers.first().filter(|(due, _)| *due <= wall) {
            notes.set_one(NOTE, id, None::<&Override>);
            ended.extend(self.remove(id));
        }
        ended
    }

    /// When `expire` is next due, by the wall clock.
    pub fn next_expiry(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(due, _)| due)
    }

    pub fn poll_news(&mut self) -> Vec<Override> {
        std::mem::take(&mut self.news)
    }

    pub fn len(&self) -> usize {
        self.in_force
    }

    pub fn get(&self, id: u64) -> Option<&Override> {
        self.all.get(&id)
    }

    /// The overrides in force whose ids are above `after`, oldest first.
    pub fn after(&self, after: u64) -> impl Iterator<Item = &Override> {
        let later = self.all.range(after.saturating_add(1)..).map(|(_, it)| it);
        later.filter(|it| it.lifted.is_none())
    }

    /// The overrides in force that have exactly this scope.
    pub fn with_scope<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a Override> {
        let lists =
            Overrides::places(scope).flat_map(|(field, prefix)| self.index[field].of(prefix));
        lists.flatten().map(|id| &self.all[id]).filter(move |it| it.scope == *scope)
    }

    /// The overrides that cover a message. `user` gives its user's DB section and name.
    pub fn covering<'a>(
        &self,
        subject: &Subject,
        user: impl FnOnce() -> UserName<'a>,
    ) -> Covering<'_> {
        if self.in_force == 0 {
            return Covering::default();
        }
        let (to, from) = (subject.phone(), subject.sm.source.normal());
        let from = in_utf8(from);
        let UserName { database, name } = user();
        let mut in_section = SmallVec::<[u8; 64]>::new();
        for piece in [database.unwrap_or(""), "/", name] {
            in_section.extend_from_slice(piece.as_bytes());
        }
        let values: [&[&[u8]]; FIELDS] = [
            &[&to],
            &[name.as_bytes(), &in_section],
            &[&from],
            &[subject.connector.as_bytes(), subject.out_connector.as_bytes()],
        ];
        // A user's pattern without a `/` is compared only with the bare name, so that `a*` does not
        // match the sections whose names start with `a`.
        let covers = |it: &&Override| {
            (0..).zip(patterns(&it.scope)).all(|(field, pattern)| {
                let Some(pattern) = pattern else { return true };
                let spellings = if field == 1 && !pattern.contains('/') {
                    &values[1][..1]
                } else {
                    values[field]
                };
                spellings.iter().any(|value| matches(pattern, value))
            })
        };
        let mut found = SmallVec::<[&Override; 2]>::new();
        for (index, spellings) in self.index.iter().zip(values) {
            let ids = spellings.iter().flat_map(|value| index.of(value)).flatten();
            found.extend(ids.map(|id| &self.all[id]).filter(covers));
        }
        found.sort_unstable_by_key(|it| it.id);
        found.dedup_by_key(|it| it.id);
        Covering(found)
    }
}
