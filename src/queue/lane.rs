//! The messages that are ready in one place, with their owners taken in turn.

use std::collections::{BTreeSet, VecDeque};

use hashbrown::HashMap;

use super::{Id, LineId, Owner, Place};

pub enum Turn {
    Fresh(Id),
    /// A line whose head is due to be asked again.
    Line(LineId),
}

/// An entry may outlive its message, so the queue checks each against the tickets.
#[derive(Default)]
struct Backlog {
    lines: VecDeque<LineId>,
    fresh: VecDeque<Id>,
}

pub struct Lane {
    pub place: Place,
    /// All messages of this place: ready, held and in hand.
    pub depth: u32,
    pub held: u32,
    /// No message here has a lower id.
    pub floor: Id,
    /// These have had their turn once, and go before all others.
    pub first: BTreeSet<Id>,
    rota: VecDeque<Owner>,
    backlogs: HashMap<Owner, Backlog>,
}

impl Lane {
    pub fn new(place: Place) -> Lane {
        let (first, rota, backlogs) = Default::default();
        Lane { place, depth: 0, held: 0, floor: Id::MAX, first, rota, backlogs }
    }

    pub fn push(&mut self, owner: Owner, turn: Turn) {
        let backlog = self.backlogs.entry(owner).or_insert_with(|| {
            self.rota.push_back(owner);
            Backlog::default()
        });
        match turn {
            Turn::Fresh(id) => backlog.fresh.push_back(id),
            Turn::Line(line) => backlog.lines.push_back(line),
        }
    }

    /// The next owner's turn, passing over those whose next message is above `durable`.
    pub fn next_turn(&mut self, durable: Id) -> Option<Turn> {
        for _ in 0..self.rota.len() {
            let owner = self.rota.pop_front()?;
            let backlog = self.backlogs.get_mut(&owner)?;
            let line = backlog.lines.pop_front().map(Turn::Line);
            let turn =
                line.or_else(|| backlog.fresh.pop_front_if(|id| *id <= durable).map(Turn::Fresh));
            if backlog.lines.is_empty() && backlog.fresh.is_empty() {
                self.backlogs.remove(&owner);
            } else {
                self.rota.push_back(owner);
            }
            if turn.is_some() {
                return turn;
            }
        }
        None
    }

    pub fn has_turns(&self) -> bool {
        !self.first.is_empty() || !self.rota.is_empty()
    }

    pub fn has_fresh(&self, owner: Owner) -> bool {
        self.backlogs.get(&owner).is_some_and(|backlog| !backlog.fresh.is_empty())
    }

    /// Drops the entries of messages that ended while they waited, as far as that is cheap. Without
    /// it, a lane whose link stays down would grow with every message that expires in it.
    pub fn trim(&mut self, owner: Owner, ended: Id, is_live: impl Fn(Id) -> bool) {
        self.first.remove(&ended);
        if let Some(backlog) = self.backlogs.get_mut(&owner) {
            while backlog.fresh.pop_front_if(|id| !is_live(*id)).is_some() {}
        }
    }

    /// Empties the lane, and returns the ids that were ready.
    pub fn drain(&mut self) -> Vec<Id> {
        self.rota.clear();
        let fresh = self.backlogs.drain().flat_map(|(_, backlog)| backlog.fresh);
        fresh.chain(std::mem::take(&mut self.first)).collect()
    }
}
