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

/// Of a scope.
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

/// Operators type UTF-8, and a sender that is not is mostly Latin-1.
fn in_utf8(sender: Cow<[u8]>) -> Cow<[u8]> {
    match str::from_utf8(&sender) {
        Ok(_) => sender,
        Err(_) => encoding_rs::mem::decode_latin1(&sender).as_bytes().to_vec().into(),
    }
}

/// Those that cover one message, oldest first.
#[derive(Default)]
pub struct Covering<'a>(pub SmallVec<[&'a Override; 2]>);

impl Covering<'_> {
    /// The check that refuses it as it comes in.
    pub fn block(&self) -> Option<Check> {
        let block = self.0.iter().find(|it| it.kind == Action::Block)?;
        Some(Check::of_override(block.key(), Mode::Reject, Time::NEVER))
    }

    /// Takes the checks that an allowance exempts it from out of an incoming question.
    pub fn exempt(&self, question: &mut Question, engine: &Engine) {
        debug_assert_eq!(question.direction, Direction::In);
        for allowance in self.0.iter().filter(|it| it.kind == Action::Allow) {
            let only = allowance.policy.as_deref();
            question.checks.retain(|check| {
                only.is_some_and(|name| name != &*engine.policy(check.policy).name)
            });
        }
    }

    /// The check that holds or ends it as it is about to leave. Its line is woken when that ends.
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
    /// Also those that have been lifted lately.
    all: BTreeMap<u64, Override>,
    /// Those in force, each under one of its values, without the `*`.
    index: [Prefixes<Vec<u64>>; FIELDS],
    in_force: usize,
    /// The id of the latest ban in force of each key.
    bans: BTreeMap<Key, u64>,
    /// When each is forgotten.
    timers: BTreeSet<(Time, u64)>,
    last_id: u64,
    /// What the other nodes have yet to be told.
    news: Vec<Override>,
}

impl Overrides {
    pub fn open(disk: &dyn Disk) -> Stored<Overrides> {
        let mut overrides =
            Overrides { last_id: Notes::read(disk, LAST_NUMBER)?, ..Overrides::default() };
        Notes::read_all(disk, NOTE)?.into_iter().for_each(|stored| overrides.insert(stored));
        Ok(overrides)
    }

    /// With a NODEID, ids end in it.
    pub fn next_id(&self, step: u64, node: Option<u16>) -> u64 {
        (self.last_id / step + 1) * step + u64::from(node.unwrap_or(0))
    }

    /// Where in the index one with this scope can be.
    fn places(scope: &Scope) -> impl Iterator<Item = (usize, &[u8])> {
        let given = (0..).zip(patterns(scope));
        given.filter_map(|(field, it)| Some((field, it?.trim_end_matches('*').as_bytes())))
    }

    fn insert(&mut self, new: Override) {
        if new.lifted.is_none() {
            // Under the value that fewest others have, so that no message meets a long list.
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

    /// Returns it if it was in force.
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

    /// Adds or lifts one. Returns the one that is no longer in force by that.
    pub fn put(&mut self, new: Override, notes: &mut Notes) -> Option<Override> {
        let old = self.remove(new.id);
        notes.set_one(NOTE, new.id, Some(&new));
        self.insert(new);
        notes.set(LAST_NUMBER, &self.last_id);
        old
    }

    /// Forgets those whose time is up, and returns those of them that were in force.
    pub fn expire(&mut self, wall: Time, notes: &mut Notes) -> Vec<Override> {
        let mut ended = Vec::new();
        while let Some(&(_, id)) = self.timers.first().filter(|(due, _)| *due <= wall) {
            notes.set_one(NOTE, id, None::<&Override>);
            ended.extend(self.remove(id));
        }
        ended
    }

    /// By the wall clock.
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

    /// Those in force whose ids are above `after`, oldest first.
    pub fn after(&self, after: u64) -> impl Iterator<Item = &Override> {
        let later = self.all.range(after.saturating_add(1)..).map(|(_, it)| it);
        later.filter(|it| it.lifted.is_none())
    }

    /// Those in force with just this scope.
    pub fn with_scope<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a Override> {
        let lists =
            Overrides::places(scope).flat_map(|(field, prefix)| self.index[field].of(prefix));
        lists.flatten().map(|id| &self.all[id]).filter(move |it| it.scope == *scope)
    }

    /// `user` has the name of the DB section.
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
        // `a*` means users, and not the sections whose names start so.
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
