//! The messages that are ready in one place, with their classes and users taken in turn.

use std::collections::{BTreeSet, VecDeque};

use super::round_robin::{Pending, RoundRobin};
use super::state::{LineId, Place};
use super::weights::{Classes, Weights};
use crate::ids::{ClassId, Flow, Id, UserId};

pub enum Turn {
    Message(Id),
    /// A line whose head is due.
    Line(LineId),
}

/// Which of a user's messages goes at the user's turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Preference {
    /// A message that has waited in a line, before any fresh message.
    Oldest,
    /// A message that has not been tried yet, if the user has any.
    Untried,
}

/// What one flow has ready in a lane. An entry may outlive its message, so the queue checks each
/// entry against the message's state.
#[derive(Default)]
struct Turns {
    /// Messages that were taken and put back. They go before all others.
    first: BTreeSet<Id>,
    /// Due lines of messages that waited for another try, a bind or an earlier part.
    retries: VecDeque<LineId>,
    /// Due lines of policies. Most of their messages have not been tried yet.
    held: VecDeque<LineId>,
    /// Messages that have not been taken since they became ready.
    fresh: VecDeque<Id>,
}

impl Pending for Turns {
    fn is_empty(&self) -> bool {
        self.first.is_empty()
            && self.retries.is_empty()
            && self.held.is_empty()
            && self.fresh.is_empty()
    }
}

impl Turns {
    fn pop(&mut self, order: Preference, durable: Id) -> Option<Turn> {
        if let Some(id) = self.first.pop_first() {
            return Some(Turn::Message(id));
        }
        let line = |lines: &mut VecDeque<LineId>| lines.pop_front().map(Turn::Line);
        let mut fresh = || self.fresh.pop_front_if(|id| *id <= durable).map(Turn::Message);
        match order {
            Preference::Oldest => {
                line(&mut self.retries).or_else(|| line(&mut self.held)).or_else(fresh)
            }
            Preference::Untried => {
                fresh().or_else(|| line(&mut self.held)).or_else(|| line(&mut self.retries))
            }
        }
    }
}

pub struct Lane {
    pub place: Place,
    /// How many messages are in this place, whatever their state.
    pub depth: u32,
    /// How many of the messages a policy holds.
    pub held: u32,
    /// No message here has a lower id.
    pub min_id: Id,
    /// If set, the place is known to be among those that are scheduled.
    pub is_scheduled: bool,
    classes: Classes<RoundRobin<Turns>>,
}

impl Lane {
    pub fn new(place: Place) -> Lane {
        Lane {
            place,
            depth: 0,
            held: 0,
            min_id: Id::MAX,
            is_scheduled: false,
            classes: Classes::default(),
        }
    }

    pub fn schedule(&mut self, scheduled: &mut BTreeSet<Place>) {
        if !std::mem::replace(&mut self.is_scheduled, true) {
            scheduled.insert(self.place);
        }
    }

    fn join(&mut self, flow: Flow) -> &mut Turns {
        self.classes.join(flow.class).join(flow.user)
    }

    pub fn push(&mut self, flow: Flow, id: Id) {
        self.join(flow).fresh.push_back(id);
    }

    pub fn push_line(&mut self, flow: Flow, line: LineId, is_of_policy: bool) {
        let turns = self.join(flow);
        if is_of_policy { &mut turns.held } else { &mut turns.retries }.push_back(line);
    }

    pub fn push_first(&mut self, flow: Flow, id: Id) {
        self.join(flow).first.insert(id);
    }

    /// The next turn among the users for whom `may_go` holds. Fresh messages with ids above
    /// `durable` get no turn, because they are not yet safe on disk.
    pub fn next_turn(
        &mut self,
        order: Preference,
        durable: Id,
        may_go: impl Fn(UserId) -> bool,
        weights: &Weights,
    ) -> Option<Turn> {
        let pop =
            |user, turns: &mut Turns| if may_go(user) { turns.pop(order, durable) } else { None };
        if !weights.are_set() {
            return self.classes.all_mut().find_map(|round_robin| round_robin.next(&pop));
        }
        let mut classes = self.classes.in_turn(weights).into_iter();
        classes.find_map(|class| self.classes.get_mut(class)?.next(&pop))
    }

    /// Notes that a turn has taken a message of this class.
    pub fn charge(&mut self, class: ClassId, weights: &Weights) {
        self.classes.charge(class, weights);
    }

    pub fn has_turns(&self) -> bool {
        self.classes.all().any(|round_robin| !round_robin.is_empty())
    }

    /// Whether a policy's line is due, and waits for its turn.
    pub fn has_open_lines(&self) -> bool {
        self.classes.all().flat_map(RoundRobin::all).any(|turns| !turns.held.is_empty())
    }

    pub fn has_fresh(&self, flow: Flow) -> bool {
        let turns = self.classes.get(flow.class).and_then(|round_robin| round_robin.get(flow.user));
        turns.is_some_and(|turns| !turns.fresh.is_empty())
    }

    /// Drops the entries of messages that left while they were ready, as far as that is cheap.
    /// Without it, a lane whose link stays down would grow with every message that expires in it.
    pub fn trim(&mut self, flow: Flow, left: Id, is_live: impl Fn(Id) -> bool) {
        if let Some(turns) =
            self.classes.get_mut(flow.class).and_then(|round_robin| round_robin.get_mut(flow.user))
        {
            turns.first.remove(&left);
            while turns.fresh.pop_front_if(|id| !is_live(*id)).is_some() {}
        }
    }

    /// Takes out the ready messages of the selected users. The turns of lines stay, since a line
    /// may hold other users' messages too.
    pub fn drain(&mut self, is_selected: impl Fn(UserId) -> bool) -> Vec<Id> {
        let mut ids = Vec::new();
        for round_robin in self.classes.all_mut() {
            round_robin.visit_all(|user, turns| {
                if is_selected(user) {
                    ids.extend(std::mem::take(&mut turns.first));
                    ids.extend(std::mem::take(&mut turns.fresh));
                }
            });
        }
        ids
    }
}
