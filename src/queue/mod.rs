//! Which messages are ready and which are held, and in what order they go. There is no I/O here,
//! and only ids: the bodies stay in the spool.

mod family;
mod holds;
mod lane;

use std::collections::BTreeSet;

pub use family::{Families, Fate, Kin};
use hashbrown::{HashMap, HashSet};
pub use holds::LineId;
use holds::{Hold, Holds};
use lane::{Lane, Turn};
use slab::Slab;

use crate::config::Mode;
use crate::throttle::{Check, Key, PolicyId, Question, Verdict};
use crate::time::Time;

/// Ids rise in the order of acceptance, so the lower id is the older message.
pub type Id = u64;

/// The user whose turn a message takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner(pub u32);

/// What a message waits to get through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Place {
    /// The incoming policies, if it is delayed by them, and then routing.
    Gate,
    Connector(u32),
    /// Any receiving bind of a user.
    User(u32),
    /// One bind, for as long as it lasts.
    Link(u32),
    Node(u16),
    /// Nothing, until something changes: a route is added, or an answer explains a receipt.
    Aside,
}

/// Kept to 16 bytes, since every message of a backlog has one.
#[derive(Clone, Copy)]
struct Ticket {
    /// The line that holds it, or one of the two values that are no line.
    state: LineId,
    lane: u32,
    owner: Owner,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Taken {
    pub id: Id,
    /// The line that it was held in.
    pub line: Option<LineId>,
}

#[derive(Default)]
pub struct Queue {
    tickets: HashMap<Id, Ticket>,
    lanes: Slab<Lane>,
    lane_of: HashMap<Place, u32>,
    holds: Holds,
    /// How many messages each owner has on their way to an SMSC.
    outbound: Vec<u32>,
    /// Places where something may be able to move.
    stirred: BTreeSet<Place>,
    /// No message above this id leaves, because it is not yet safe on disk.
    durable: Id,
    awaiting_sync: HashSet<Place>,
}

impl Queue {
    /// Takes a new message in hand. The caller goes on to `release` or `hold` it.
    pub fn admit(&mut self, id: Id, place: Place, owner: Owner) {
        let lane = *self
            .lane_of
            .entry(place)
            .or_insert_with(|| self.lanes.insert(Lane::new(place)) as u32);
        let joined = &mut self.lanes[lane as usize];
        (joined.depth, joined.floor) = (joined.depth + 1, joined.floor.min(id));
        self.tickets.insert(id, Ticket { state: LineId::TAKEN, lane, owner });
        if let Some(count) = self.outbound_mut(place, owner) {
            *count += 1;
        }
    }

    fn outbound_mut(&mut self, place: Place, Owner(owner): Owner) -> Option<&mut u32> {
        if self.outbound.len() <= owner as usize {
            self.outbound.resize(owner as usize + 1, 0);
        }
        matches!(place, Place::Gate | Place::Connector(_))
            .then(|| &mut self.outbound[owner as usize])
    }

    /// Forgets a message, wherever it is. Returns its owner if there was one to forget.
    pub fn remove(&mut self, id: Id) -> Option<Owner> {
        let ticket = self.tickets.remove(&id)?;
        let lane = &mut self.lanes[ticket.lane as usize];
        let place = lane.place;
        lane.depth -= 1;
        if ticket.state.is_line() {
            lane.held -= 1;
            self.holds.remove(ticket.state, id);
        }
        if lane.depth == 0 {
            self.lanes.remove(ticket.lane as usize);
            self.lane_of.remove(&place);
        } else if ticket.state == LineId::READY {
            lane.trim(ticket.owner, id, |id| self.tickets.contains_key(&id));
        }
        if let Some(count) = self.outbound_mut(place, ticket.owner) {
            *count -= 1;
        }
        Some(ticket.owner)
    }

    /// Takes a message in hand in another place.
    pub fn relocate(&mut self, id: Id, place: Place) {
        if let Some(owner) = self.remove(id) {
            self.admit(id, place, owner);
        }
    }

    /// Puts a message at the back of its owner's turn in `place`.
    pub fn send_to(&mut self, id: Id, place: Place) {
        self.relocate(id, place);
        self.release(id);
    }

    /// Makes a message in hand ready, behind its owner's others.
    pub fn release(&mut self, id: Id) {
        if let Some((lane, owner)) = self.make_ready(id) {
            lane.push(owner, Turn::Fresh(id));
        }
    }

    /// Makes a message ready before all that have not had their turn.
    pub fn put_first(&mut self, id: Id) {
        if let Some((lane, _)) = self.make_ready(id) {
            lane.first.insert(id);
        }
    }

    fn make_ready(&mut self, id: Id) -> Option<(&mut Lane, Owner)> {
        let ticket = self.tickets.get_mut(&id).filter(|ticket| ticket.state != LineId::READY)?;
        let lane = &mut self.lanes[ticket.lane as usize];
        let state = std::mem::replace(&mut ticket.state, LineId::READY);
        if state.is_line() {
            lane.held -= 1;
            self.holds.remove(state, id);
        }
        self.stirred.insert(lane.place);
        Some((lane, ticket.owner))
    }

    /// Tells each check how many older messages its key holds in `place`.
    pub fn line_up(&self, question: &mut Question, place: Place, id: Id) {
        let keys = delaying_keys(question);
        for check in question.checks.iter_mut().filter(|check| check.mode == Mode::Delay) {
            check.ahead = self.ahead(place, check.key, id, &keys);
        }
    }

    /// Holds a message in hand if its verdict says so, and returns the check that holds it. `from`
    /// is the line that it was just taken from.
    pub fn hold<'a>(
        &mut self,
        id: Id,
        from: Option<LineId>,
        question: &'a Question,
    ) -> Option<&'a Check> {
        let Verdict::Delay { by, until } = question.verdict else { return None };
        let check = &question.checks[by];
        self.park(
            id,
            from,
            &Hold { policy: check.policy, key: check.key, until, keys: &delaying_keys(question) },
        );
        Some(check)
    }

    fn park(&mut self, id: Id, from: Option<LineId>, hold: &Hold) {
        if let Some(ticket) = self.tickets.get_mut(&id) {
            ticket.state = self.holds.park(ticket.lane, id, from, hold);
            self.lanes[ticket.lane as usize].held += 1;
        }
    }

    fn ahead(&self, place: Place, key: Key, id: Id, keys: &[Key]) -> u32 {
        self.lane_of
            .get(&place)
            .map_or(0, |&lane| self.holds.ahead(LineId::new(lane, key), id, keys))
    }

    /// Gives each line whose time has come a turn.
    pub fn open_due(&mut self, now: Time) {
        while let Some((line, head)) = self.holds.poll_due(now) {
            let ticket = self.tickets[&head];
            let lane = &mut self.lanes[ticket.lane as usize];
            lane.push(ticket.owner, Turn::Line(line));
            self.stirred.insert(lane.place);
        }
    }

    pub fn next_due(&self) -> Time {
        self.holds.next_due()
    }

    /// Has every line asked again, because the policies have changed.
    pub fn wake_all(&mut self) {
        self.holds.wake_all();
    }

    /// Takes up to `most` messages in hand, owners in turn, and returns them oldest first.
    pub fn take(&mut self, place: Place, most: usize) -> Vec<Taken> {
        let mut taken = Vec::new();
        let Some(&index) = self.lane_of.get(&place) else { return taken };
        let lane = &mut self.lanes[index as usize];
        let durable = if place == Place::Gate { Id::MAX } else { self.durable };
        // Resends go in a batch of their own, so that nothing unsent is sorted in among them.
        let resending = !lane.first.is_empty();
        while taken.len() < most {
            let turn = if resending {
                lane.first.pop_first().map(Turn::Fresh)
            } else {
                lane.next_turn(durable)
            };
            let (ids, line) = match turn {
                Some(Turn::Fresh(id)) => (smallvec::smallvec![id], None),
                Some(Turn::Line(line)) => (self.holds.take(line, most - taken.len()), Some(line)),
                None => break,
            };
            for id in ids {
                let expected = line.unwrap_or(LineId::READY);
                if let Some(ticket) =
                    self.tickets.get_mut(&id).filter(|t| t.state == expected && t.lane == index)
                {
                    ticket.state = LineId::TAKEN;
                    lane.held -= u32::from(line.is_some());
                    taken.push(Taken { id, line });
                }
            }
        }
        if lane.has_turns() && (resending || taken.len() == most) {
            self.stirred.insert(place);
        } else if lane.has_turns() {
            self.awaiting_sync.insert(place);
        }
        taken.sort_unstable_by_key(|taken| taken.id);
        taken
    }

    /// Moves all that wait in `from`, but not those in hand, to wherever `to` says for their owner.
    pub fn evacuate(&mut self, from: Place, to: impl Fn(Owner) -> Place) {
        let Some(&index) = self.lane_of.get(&from) else { return };
        let lane = &mut self.lanes[index as usize];
        let mut ids = lane.drain();
        if lane.held > 0 {
            ids.extend(self.holds.members_of_lane(index));
        }
        ids.sort_unstable();
        ids.dedup();
        for id in ids {
            if let Some(ticket) =
                self.tickets.get(&id).filter(|t| t.lane == index && t.state != LineId::TAKEN)
            {
                self.send_to(id, to(ticket.owner));
            }
        }
    }

    pub fn set_durable(&mut self, id: Id) {
        self.durable = id;
        self.stirred.extend(self.awaiting_sync.drain());
    }

    /// Notes that `place` may have room again.
    pub fn stir(&mut self, place: Place) {
        if self.has_ready(place) {
            self.stirred.insert(place);
        }
    }

    pub fn stir_all(&mut self) {
        self.stirred.extend(self.lane_of.keys());
    }

    pub fn poll_stirred(&mut self) -> BTreeSet<Place> {
        std::mem::take(&mut self.stirred)
    }

    pub fn is_stirred(&self) -> bool {
        !self.stirred.is_empty()
    }

    /// The oldest message in `place`, given a way to list all messages after an id.
    pub fn oldest<I: Iterator<Item = Id>>(
        &mut self,
        place: Place,
        ids_after: impl FnOnce(Id) -> I,
    ) -> Option<Id> {
        let index = *self.lane_of.get(&place)?;
        let lane = &mut self.lanes[index as usize];
        lane.floor = ids_after(lane.floor - 1)
            .find(|id| self.tickets.get(id).is_some_and(|t| t.lane == index))?;
        Some(lane.floor)
    }

    /// Gives back the memory of a backlog that has gone.
    pub fn shrink(&mut self) {
        if self.tickets.capacity() > 8 * self.tickets.len().max(8192) {
            self.tickets.shrink_to_fit();
            self.holds.shrink();
        }
    }
}

/// Looks that change nothing.
impl Queue {
    fn lane(&self, place: Place) -> Option<&Lane> {
        self.lane_of.get(&place).map(|&lane| &self.lanes[lane as usize])
    }

    pub fn is_durable(&self, id: Id) -> bool {
        id <= self.durable
    }

    pub fn has_ready(&self, place: Place) -> bool {
        self.lane(place).is_some_and(Lane::has_turns)
    }

    /// Whether the owner has messages in `place` that have yet to be looked at.
    pub fn has_fresh(&self, place: Place, owner: Owner) -> bool {
        self.lane(place).is_some_and(|lane| lane.has_fresh(owner))
    }

    pub fn depth(&self, place: Place) -> u32 {
        self.lane(place).map_or(0, |lane| lane.depth)
    }

    /// Each place that has messages, with how many and how many of those a policy holds.
    pub fn depths(&self) -> impl Iterator<Item = (Place, u32, u32)> {
        self.lanes.iter().map(|(_, lane)| (lane.place, lane.depth, lane.held))
    }

    pub fn outbound(&self, Owner(owner): Owner) -> u32 {
        self.outbound.get(owner as usize).copied().unwrap_or(0)
    }

    pub fn place(&self, id: Id) -> Option<Place> {
        self.tickets.get(&id).map(|ticket| self.lanes[ticket.lane as usize].place)
    }

    /// How many are before a held message in its line, counted up to ten thousand.
    pub fn place_in_line(&self, id: Id) -> u32 {
        self.line(id).map_or(0, |line| self.holds.count_before(line, id, 10_000))
    }

    pub fn owner(&self, id: Id) -> Option<Owner> {
        self.tickets.get(&id).map(|ticket| ticket.owner)
    }

    pub fn line(&self, id: Id) -> Option<LineId> {
        self.tickets.get(&id).map(|ticket| ticket.state).filter(|state| state.is_line())
    }

    /// The policy whose line holds the message, and when the head of that line is next asked.
    pub fn holder(&self, id: Id) -> Option<(PolicyId, Time)> {
        self.holds.describe(self.tickets.get(&id)?.state)
    }

    /// Whether the message is in the line of one of these keys.
    pub fn is_held_by(&self, id: Id, mut keys: impl Iterator<Item = Key>) -> bool {
        self.tickets
            .get(&id)
            .is_some_and(|ticket| keys.any(|key| LineId::new(ticket.lane, key) == ticket.state))
    }

    /// How many messages each policy holds, by its id.
    pub fn held_by(&self, policy: PolicyId) -> u32 {
        self.holds.held_by(policy)
    }
}

fn delaying_keys(question: &Question) -> smallvec::SmallVec<[Key; 4]> {
    question.delaying().map(|check| check.key).collect()
}

#[cfg(test)]
mod tests;
