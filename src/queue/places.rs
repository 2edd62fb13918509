//! The queue: each message's place and state, and the moves between them.

mod queries;

use std::collections::BTreeSet;

use hashbrown::HashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::id_map::IdMap;
use super::lane::{Lane, Preference, Turn};
use super::lines::{Hold, Lines, Member};
use super::state::{LineId, Place, State, Wait};
use super::weights::Weights;
use crate::config::Class;
use crate::ids::{ClassId, Flow, Id, UserId};
use crate::throttle::{Check, Key, Question, Verdict};
use crate::time::Time;

/// What the queue keeps for each message. It is only 16 bytes, since a backlog can have millions.
#[derive(Clone, Copy)]
struct Stub {
    state: State,
    lane_flow: u32,
}

/// One flow's presence in one lane. Its messages refer to this, instead of each storing both.
#[derive(Clone, Copy)]
struct LaneFlow {
    lane: u32,
    flow: Flow,
    depth: u32,
}

impl LaneFlow {
    fn member(self, id: Id) -> Member {
        Member { id, lane: self.lane, flow: self.flow }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dequeued {
    pub id: Id,
    /// The policy's line that the message was taken from, if it was held in such a line.
    pub line: Option<LineId>,
}

pub struct Queue {
    stubs: IdMap<Stub>,
    lane_flows: Slab<LaneFlow>,
    lane_flow_of: HashMap<(Place, Flow), u32>,
    /// The highest class that any message has had.
    last_class: ClassId,
    lanes: Slab<Lane>,
    lane_of: HashMap<Place, u32>,
    lines: Lines,
    /// How many messages each user has on their way to an SMSC.
    outbound: Vec<u32>,
    /// The places that need a look, because a message there may be able to move.
    scheduled: BTreeSet<Place>,
    /// The messages above this id are not yet safe on disk.
    durable: Id,
    /// Places whose ready messages could not all be taken. They are scheduled after the next sync.
    awaiting_sync: BTreeSet<Place>,
}

impl Queue {
    /// `id_step` is the distance between two message ids.
    pub fn new(id_step: u64) -> Queue {
        Queue {
            stubs: IdMap::new(id_step),
            lane_flows: Slab::new(),
            lane_flow_of: HashMap::new(),
            last_class: ClassId::default(),
            lanes: Slab::new(),
            lane_of: HashMap::new(),
            lines: Lines::default(),
            outbound: Vec::new(),
            scheduled: BTreeSet::new(),
            durable: 0,
            awaiting_sync: BTreeSet::new(),
        }
    }

    /// Sets the classes' weights. If the classes have changed, the caller must then call
    /// `set_class` for each message.
    pub fn set_classes(&mut self, classes: &[Class]) {
        let weights: Vec<u32> = classes.iter().map(|class| class.weight).collect();
        self.lines.set_weights(Weights::new(&weights));
    }

    /// Moves a message to a class. A ready or waiting message goes to the back of its new flow, and
    /// will be judged again.
    pub fn set_class(&mut self, id: Id, class: ClassId) {
        let Some(((place, state), flow)) = self.locate(id).zip(self.flow(id)) else { return };
        if flow.class == class {
            return;
        }
        self.remove(id);
        self.admit(id, place, Flow { class, ..flow });
        match state {
            State::Dequeued => {}
            State::InFlight => self.set_in_flight(id),
            State::Ready | State::Waiting(_) => self.release(id),
        }
    }

    /// Adds a message in the state `Dequeued`. The caller goes on to `release` or `hold` it.
    pub fn admit(&mut self, id: Id, place: Place, flow: Flow) {
        let lane_flow = *self.lane_flow_of.entry((place, flow)).or_insert_with(|| {
            self.last_class = self.last_class.max(flow.class);
            let new_lane = || self.lanes.insert(Lane::new(place)) as u32;
            let lane = *self.lane_of.entry(place).or_insert_with(new_lane);
            self.lane_flows.insert(LaneFlow { lane, flow, depth: 0 }) as u32
        });
        self.stubs.insert(id, Stub { state: State::Dequeued, lane_flow });
        let lane_flow = &mut self.lane_flows[lane_flow as usize];
        lane_flow.depth += 1;
        let lane = &mut self.lanes[lane_flow.lane as usize];
        lane.depth += 1;
        lane.min_id = lane.min_id.min(id);
        if let Some(count) = self.outbound_mut(place, flow.user) {
            *count += 1;
        }
    }

    fn outbound_mut(&mut self, place: Place, UserId(user): UserId) -> Option<&mut u32> {
        if self.outbound.len() <= user as usize {
            self.outbound.resize(user as usize + 1, 0);
        }
        matches!(place, Place::Incoming | Place::Connector(_))
            .then(|| &mut self.outbound[user as usize])
    }

    /// Forgets a message, wherever it is. Returns its flow, or None if it was not in the queue.
    pub fn remove(&mut self, id: Id) -> Option<Flow> {
        let stub = self.stubs.remove(id)?;
        let lane_flow = &mut self.lane_flows[stub.lane_flow as usize];
        lane_flow.depth -= 1;
        let lane_flow = *lane_flow;
        self.leave_state(id, stub.state, lane_flow);
        let lane = &mut self.lanes[lane_flow.lane as usize];
        let place = lane.place;
        lane.depth -= 1;
        if lane.depth == 0 {
            self.lanes.remove(lane_flow.lane as usize);
            self.lane_of.remove(&place);
        }
        if lane_flow.depth == 0 {
            self.lane_flows.remove(stub.lane_flow as usize);
            self.lane_flow_of.remove(&(place, lane_flow.flow));
        }
        if let Some(count) = self.outbound_mut(place, lane_flow.flow.user) {
            *count -= 1;
        }
        Some(lane_flow.flow)
    }

    /// Takes a message out of whatever list its old state had it in.
    fn leave_state(&mut self, id: Id, old: State, lane_flow: LaneFlow) {
        let lane = &mut self.lanes[lane_flow.lane as usize];
        match old {
            State::Waiting(line) => {
                lane.held -= u32::from(self.lines.holder(line).is_some());
                self.lines.remove(line, lane_flow.member(id));
            }
            State::Ready => lane.trim(lane_flow.flow, id, |id| self.stubs.get(id).is_some()),
            State::Dequeued | State::InFlight => {}
        }
    }

    fn set_state(&mut self, id: Id, state: State) -> Option<LaneFlow> {
        let stub = self.stubs.get_mut(id)?;
        let lane_flow = self.lane_flows[stub.lane_flow as usize];
        let old = std::mem::replace(&mut stub.state, state);
        self.leave_state(id, old, lane_flow);
        Some(lane_flow)
    }

    pub fn dequeue(&mut self, id: Id) {
        self.set_state(id, State::Dequeued);
    }

    pub fn set_in_flight(&mut self, id: Id) {
        self.set_state(id, State::InFlight);
    }

    /// Moves a message to another place, where its state is `Dequeued`.
    pub fn relocate(&mut self, id: Id, place: Place) {
        if let Some(flow) = self.remove(id) {
            self.admit(id, place, flow);
        }
    }

    /// Makes a message ready, behind the other ready messages of its flow.
    pub fn release(&mut self, id: Id) {
        if let Some(lane_flow) = self.set_state(id, State::Ready) {
            let lane = &mut self.lanes[lane_flow.lane as usize];
            lane.push(lane_flow.flow, id);
            lane.schedule(&mut self.scheduled);
        }
    }

    /// Makes a message ready, ahead of the messages of its flow that have not been taken yet.
    pub fn put_first(&mut self, id: Id) {
        if let Some(lane_flow) = self.set_state(id, State::Ready) {
            let lane = &mut self.lanes[lane_flow.lane as usize];
            lane.push_first(lane_flow.flow, id);
            lane.schedule(&mut self.scheduled);
        }
    }

    /// Puts a message in the line for `wait`. If it is the line's head, the line is due at `until`.
    pub fn wait(&mut self, id: Id, wait: Wait, until: Time) {
        self.park(
            id,
            None,
            &Hold { wait, until, keys: &[], ends_for_all: false, is_for_order: false },
        );
    }

    /// Holds a message if its verdict is a delay, and returns the check that delays it. `from` is
    /// the line that the message was just taken from.
    pub fn hold<'a>(
        &mut self,
        id: Id,
        from: Option<LineId>,
        question: &'a Question,
        now: Time,
    ) -> Option<&'a Check> {
        let Verdict::Delay { by, until } = question.verdict else { return None };
        let check = &question.checks[by];
        let wait = Wait::Policy(check.policy, check.key);
        let keys = &delaying_keys(question);
        let (ends_for_all, is_for_order) = (check.is_shut(), until <= now);
        self.park(id, from, &Hold { wait, until, keys, ends_for_all, is_for_order });
        Some(check)
    }

    pub(super) fn park(&mut self, id: Id, from: Option<LineId>, hold: &Hold) {
        let Some(lane_flow) = self.set_state(id, State::Dequeued) else { return };
        let flow_of = |id| Some(self.lane_flows[self.stubs.get(id)?.lane_flow as usize].flow);
        let line = self.lines.park(lane_flow.member(id), from, hold, flow_of);
        self.set_state(id, State::Waiting(line));
        self.lanes[lane_flow.lane as usize].held +=
            u32::from(matches!(hold.wait, Wait::Policy(..)));
    }

    /// Gives each line whose time has come a turn.
    pub fn open_due(&mut self, now: Time) {
        while let Some((line, head)) = self.lines.poll_due(now) {
            let Some(&lane_flow) = self.lane_flow(head) else { continue };
            let lane = &mut self.lanes[lane_flow.lane as usize];
            lane.push_line(lane_flow.flow, line, self.lines.holder(line).is_some());
            lane.schedule(&mut self.scheduled);
        }
    }

    /// Ends the wait of all messages in `place` that are in the line for `wait`.
    pub fn wake(&mut self, place: Place, wait: Wait) {
        if let Some(&lane) = self.lane_of.get(&place) {
            self.lines.wake(LineId::new(lane, wait, 0));
        }
    }

    /// Has the messages in every policy's line judged again, because the policies have changed.
    pub fn wake_policies(&mut self) {
        self.lines.wake_policies();
    }

    /// Dequeues up to `most` messages, classes and users in turn, and returns them oldest first.
    pub fn take(&mut self, place: Place, most: usize) -> Vec<Dequeued> {
        self.take_from(place, most, Preference::Oldest, Id::MAX, |_| true)
    }

    /// As `take`, but only from the users for whom `may_go` holds. A fresh message with an id above
    /// `durable` is left, because it is not yet safe on disk.
    pub fn take_from(
        &mut self,
        place: Place,
        most: usize,
        order: Preference,
        durable: Id,
        may_go: impl Fn(UserId) -> bool,
    ) -> Vec<Dequeued> {
        let Some(&index) = self.lane_of.get(&place) else { return Vec::new() };
        let lane = &mut self.lanes[index as usize];
        let mut taken = Vec::with_capacity(most.min(lane.depth as usize).min(512));
        while taken.len() < most {
            let (ids, expected, line) =
                match lane.next_turn(order, durable, &may_go, self.lines.weights()) {
                    Some(Turn::Message(id)) => (smallvec::smallvec![id], State::Ready, None),
                    Some(Turn::Line(line)) => {
                        let of_policy = self.lines.holder(line).map(|_| line);
                        let ids = self.lines.take(index, line, most - taken.len());
                        (ids, State::Waiting(line), of_policy)
                    }
                    None => break,
                };
            for id in ids {
                let Some(stub) = self.stubs.get_mut(id) else { continue };
                let lane_flow = &self.lane_flows[stub.lane_flow as usize];
                if stub.state == expected && lane_flow.lane == index {
                    if self.lines.weights().are_set() {
                        lane.charge(lane_flow.flow.class, self.lines.weights());
                    }
                    stub.state = State::Dequeued;
                    lane.held -= u32::from(line.is_some());
                    taken.push(Dequeued { id, line });
                }
            }
        }
        if lane.has_turns() && taken.len() == most {
            self.scheduled.insert(place);
        } else if lane.has_turns() {
            self.awaiting_sync.insert(place);
        }
        self.oldest_first(&mut taken);
        taken
    }

    /// Sorts a batch by id. With classes, each flow keeps its positions in the batch and is sorted
    /// within them: a limit may be reached in mid-batch, and a plain sort would undo the weights.
    fn oldest_first(&self, taken: &mut [Dequeued]) {
        if !self.lines.weights().are_set() {
            return taken.sort_unstable_by_key(|taken| taken.id);
        }
        let lane_flow = |taken: &Dequeued| self.stubs.get(taken.id).map(|stub| stub.lane_flow);
        let mut turns: Vec<usize> = (0..taken.len()).collect();
        turns.sort_by_key(|&turn| lane_flow(&taken[turn]));
        let mut sorted = taken.to_vec();
        sorted.sort_unstable_by_key(|taken| (lane_flow(taken), taken.id));
        for (turn, message) in turns.into_iter().zip(sorted) {
            taken[turn] = message;
        }
    }

    /// Moves the selected users' ready and waiting messages out of `from`, each to the place that
    /// `to` gives for its user. Messages that are dequeued or in flight stay.
    pub fn evacuate(
        &mut self,
        from: Place,
        is_selected: impl Fn(UserId) -> bool,
        to: impl Fn(UserId) -> Place,
    ) {
        let Some(&index) = self.lane_of.get(&from) else { return };
        let lane = &mut self.lanes[index as usize];
        let mut ids = lane.drain(&is_selected);
        ids.extend(self.lines.members_of_lane(index, lane.held > 0));
        ids.sort_unstable();
        ids.dedup();
        for id in ids {
            let waits = matches!(self.state(id), Some(State::Ready | State::Waiting(_)));
            if let Some(user) = self.user(id).filter(|&user| waits && is_selected(user))
                && self.place(id) == Some(from)
            {
                self.relocate(id, to(user));
                self.release(id);
            }
        }
    }

    pub fn set_durable(&mut self, id: Id) {
        self.durable = id;
        self.scheduled.append(&mut self.awaiting_sync);
    }

    /// Notes that `place` may have room again.
    pub fn schedule(&mut self, place: Place) {
        if self.lane_of.contains_key(&place) {
            self.scheduled.insert(place);
        }
    }

    pub fn schedule_all(&mut self) {
        self.scheduled.extend(self.lane_of.keys());
    }

    pub fn poll_scheduled(&mut self) -> BTreeSet<Place> {
        for lane in self.scheduled.iter().filter_map(|place| self.lane_of.get(place)) {
            self.lanes[*lane as usize].is_scheduled = false;
        }
        std::mem::take(&mut self.scheduled)
    }

    /// The oldest message in `place`.
    pub fn oldest(&mut self, place: Place) -> Option<Id> {
        let index = *self.lane_of.get(&place)? as usize;
        let oldest = self
            .ids_after(self.lanes[index].min_id - 1)
            .find(|&id| self.place(id) == Some(place))?;
        self.lanes[index].min_id = oldest;
        Some(oldest)
    }

    /// Gives back the memory of a backlog that has gone.
    pub fn shrink(&mut self) {
        if self.stubs.shrink() {
            self.lines.shrink();
        }
    }
}

fn delaying_keys(question: &Question) -> SmallVec<[Key; 4]> {
    question.delaying().map(|check| check.key).collect()
}
