//! Which messages are in memory, and when each expires.
//!
//! Most messages are sent within milliseconds. One that waits longer is dropped from memory, and only
//! its stub in the queue stays. It is read from the store again when it is wanted.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use super::message::Message;
use crate::core::generations::Generations;
use crate::ids::Id;
use crate::time::Time;

/// The young generation is retired at each tick, or sooner when it has so many messages.
const GENERATION: usize = 8192;
/// The most messages that one lookup asks for. They must fit in a generation.
const MOST_READ: usize = 4096;

#[derive(Default)]
pub struct Bodies {
    in_memory: Generations<Id, Arc<Message>>,
    wanted: BTreeSet<Id>,
    /// How often a message was wanted, and was not in memory.
    misses: u64,
    is_rotation_due: bool,
    /// A message is entered here when its generation is retired, so most never are.
    expiries: BTreeSet<(Time, Id)>,
    /// The messages that a replace_sm has given another validity.
    changed_expiries: BTreeMap<Id, Time>,
    /// The expiries up to this one have been handed out since the last tick.
    last_expired: (Time, Id),
}

impl Bodies {
    pub fn get(&self, id: Id) -> Option<&Arc<Message>> {
        self.in_memory.get(&id)
    }

    pub fn insert_new(&mut self, message: Arc<Message>) {
        self.in_memory.insert_new(message.id, message);
    }

    /// Keeps a message in memory that may have been dropped while somebody else had it.
    pub fn keep(&mut self, message: &Arc<Message>) {
        if self.get(message.id).is_none() {
            self.insert_new(message.clone());
        }
    }

    /// `message` may be as it was before a replace_sm.
    pub fn remove(&mut self, message: &Message) {
        self.in_memory.remove(&message.id);
        let changed =
            (!self.changed_expiries.is_empty()).then(|| self.changed_expiries.remove(&message.id));
        let expires = changed.flatten().unwrap_or(message.envelope.expires);
        if expires < Time::NEVER {
            self.expiries.remove(&(expires, message.id));
        }
    }

    pub fn replace(&mut self, old: &Message, new: Arc<Message>) {
        let has_changed = self.changed_expiries.contains_key(&old.id);
        self.remove(old);
        if has_changed || new.envelope.expires != old.envelope.expires {
            self.changed_expiries.insert(new.id, new.envelope.expires);
        }
        self.insert_new(new);
    }

    pub fn want(&mut self, id: Id) {
        self.wanted.insert(id);
        self.misses += 1;
    }

    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// The messages to read next.
    pub fn poll_wanted(&mut self) -> Vec<Id> {
        let wanted = std::iter::from_fn(|| self.wanted.pop_first());
        wanted.filter(|id| self.in_memory.get(id).is_none()).take(MOST_READ).collect()
    }

    pub fn tick(&mut self) {
        self.is_rotation_due = true;
        self.last_expired = Default::default();
    }

    /// Drops the messages that have waited longest, if that is due. It must not be called while a
    /// lookup is out, whose answer could bring back a message as it was before a replace_sm.
    pub fn rotate_if_due(&mut self) {
        if std::mem::take(&mut self.is_rotation_due) || self.in_memory.young().len() >= GENERATION {
            let expiries = self.in_memory.young().map(|it| (it.envelope.expires, it.id));
            self.expiries.extend(expiries.filter(|&(expires, _)| expires < Time::NEVER));
            self.in_memory.rotate();
        }
    }

    fn unseen_expiries(&self) -> impl Iterator<Item = (Time, Id)> {
        self.expiries.range((Excluded(self.last_expired), Unbounded)).copied()
    }

    /// When `poll_expired` will next have a message. That is never while it waits for a read.
    pub fn next_expiry(&self, now: Time) -> Time {
        match self.unseen_expiries().next() {
            Some((expires, id)) if expires > now || self.get(id).is_some() => expires,
            _ => Time::NEVER,
        }
    }

    /// Up to `most` messages whose time is up. Any that stays in the backlog comes again after the
    /// next tick.
    pub fn poll_expired(&mut self, now: Time, most: usize) -> Vec<Arc<Message>> {
        let due: Vec<_> =
            self.unseen_expiries().take_while(|&(at, _)| at <= now).take(most).collect();
        let (mut expired, mut has_gap) = (Vec::new(), false);
        for (expires, id) in due {
            match self.get(id).cloned() {
                Some(message) if !has_gap => {
                    expired.push(message);
                    self.last_expired = (expires, id);
                }
                Some(_) => {}
                None => {
                    has_gap = true;
                    self.want(id);
                }
            }
        }
        expired
    }

    /// Every id that something is kept for.
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.in_memory
            .keys()
            .chain(self.changed_expiries.keys())
            .copied()
            .chain(self.expiries.iter().map(|&(_, id)| id))
    }
}
