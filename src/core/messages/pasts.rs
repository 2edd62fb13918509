//! What has happened to the few messages that do not simply pass: a client waits for the SMSC's
//! answer, a policy with MAX_DELAY holds the message, or a try has not got it through.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::attempt::Attempt;
use crate::ids::{Id, LinkId};
use crate::smpp::Header;
use crate::throttle::{Charge, PolicyId};
use crate::time::Time;

/// A client that is answered when the SMSC has answered (WAIT_UPSTREAM).
pub struct Waiter {
    pub link: LinkId,
    pub request: Header,
    /// The counts to give back if the message fails.
    pub charges: Vec<(PolicyId, Charge)>,
}

/// A whole backlog may have one each, so a time that is not set is `Time::NEVER`.
pub struct Past {
    pub waiter: Option<Box<Waiter>>,
    /// When a policy with MAX_DELAY first held the message.
    pub held_since: Time,
    pub attempt: Option<Box<Attempt>>,
    /// When the waiter has waited long enough, or else when MAX_DELAY is over.
    timer: Time,
}

#[derive(Default)]
pub struct Pasts {
    by_id: HashMap<Id, Past>,
    timers: BTreeSet<(Time, Id)>,
}

impl Pasts {
    pub fn get(&self, id: Id) -> Option<&Past> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Past> {
        self.by_id.get_mut(&id)
    }

    pub fn entry(&mut self, id: Id) -> &mut Past {
        let (held_since, timer) = (Time::NEVER, Time::NEVER);
        self.by_id.entry(id).or_insert(Past { waiter: None, held_since, attempt: None, timer })
    }

    /// A message has one timer, so this replaces any other.
    pub fn set_timer(&mut self, id: Id, due: Time) {
        let old = std::mem::replace(&mut self.entry(id).timer, due);
        self.timers.remove(&(old, id));
        self.timers.extend((due < Time::NEVER).then_some((due, id)));
    }

    pub fn remove(&mut self, id: Id) {
        if !self.by_id.is_empty()
            && let Some(past) = self.by_id.remove(&id)
        {
            self.timers.remove(&(past.timer, id));
        }
    }

    pub fn next_timer(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(due, _)| due)
    }

    /// A message whose timer is due.
    pub fn poll_timer(&mut self, now: Time) -> Option<Id> {
        let &(_, id) = self.timers.first().filter(|(due, _)| *due <= now)?;
        self.set_timer(id, Time::NEVER);
        Some(id)
    }

    /// Gives back the memory of a backlog that has gone.
    pub fn shrink(&mut self) {
        if self.by_id.capacity() > 8 * self.by_id.len().max(128) {
            self.by_id.shrink_to_fit();
        }
    }

    /// Every id that something is kept for.
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.by_id.keys().copied().chain(self.timers.iter().map(|&(_, id)| id))
    }
}
