//! What can be asked of the queue. Nothing here changes it.

use hashbrown::HashMap;

use super::{LaneFlow, Queue, delaying_keys};
use crate::config::{Direction, Mode};
use crate::ids::{ClassId, Flow, Id, UserId};
use crate::queue::lane::Lane;
use crate::queue::lines::Member;
use crate::queue::state::{LineId, Place, State, Wait};
use crate::throttle::{Key, PolicyId, Question};
use crate::time::Time;

impl Queue {
    pub(super) fn lane(&self, place: Place) -> Option<&Lane> {
        self.lane_of.get(&place).map(|&lane| &self.lanes[lane as usize])
    }

    pub(super) fn lane_flow(&self, id: Id) -> Option<&LaneFlow> {
        self.stubs.get(id).map(|stub| &self.lane_flows[stub.lane_flow as usize])
    }

    /// The messages with higher ids than `after`, oldest first.
    pub fn ids_after(&self, after: Id) -> impl Iterator<Item = Id> {
        self.stubs.ids_after(after)
    }

    /// Panics unless each place's numbers agree with its messages, and each message that waits is
    /// in its line.
    pub fn check(&self) {
        let mut counted: HashMap<Place, (u32, u32)> = HashMap::new();
        for id in self.ids_after(0) {
            let (depth, held) =
                counted.entry(self.place(id).expect("it is in the queue")).or_default();
            *depth += 1;
            *held += u32::from(self.holder(id).is_some());
            assert!(
                self.line(id).is_none_or(|line| self.lines.contains(line, id)),
                "message {id} is not in its line"
            );
        }
        assert_eq!(
            counted,
            self.depths().map(|(place, depth, held)| (place, (depth, held))).collect()
        );
    }

    pub fn state(&self, id: Id) -> Option<State> {
        self.stubs.get(id).map(|stub| stub.state)
    }

    pub fn place(&self, id: Id) -> Option<Place> {
        self.lane_flow(id).map(|lane_flow| self.lanes[lane_flow.lane as usize].place)
    }

    pub fn locate(&self, id: Id) -> Option<(Place, State)> {
        let stub = self.stubs.get(id)?;
        Some((self.lanes[self.lane_flows[stub.lane_flow as usize].lane as usize].place, stub.state))
    }

    pub fn user(&self, id: Id) -> Option<UserId> {
        self.lane_flow(id).map(|lane_flow| lane_flow.flow.user)
    }

    pub fn flow(&self, id: Id) -> Option<Flow> {
        self.lane_flow(id).map(|lane_flow| lane_flow.flow)
    }

    pub fn durable(&self) -> Id {
        self.durable
    }

    /// When the next line is due, or `Time::ZERO` if a place is already scheduled.
    pub fn next_due(&self) -> Time {
        if self.scheduled.is_empty() { self.lines.next_due() } else { Time::ZERO }
    }

    pub fn has_ready(&self, place: Place) -> bool {
        self.lane(place).is_some_and(Lane::has_turns)
    }

    /// Whether a policy's line in `place` is due, and waits for its turn.
    pub fn has_open_lines(&self, place: Place) -> bool {
        self.lane(place).is_some_and(|lane| lane.held > 0 && lane.has_open_lines())
    }

    /// Whether the flow has ready messages in `place` that have not been taken yet.
    pub fn has_fresh(&self, place: Place, flow: Flow) -> bool {
        self.lane(place).is_some_and(|lane| lane.has_fresh(flow))
    }

    pub fn depth(&self, place: Place) -> u32 {
        self.lane(place).map_or(0, |lane| lane.depth)
    }

    pub fn depth_of(&self, place: Place, user: UserId) -> u32 {
        let flows = (0..=self.last_class.0).map(|class| Flow { class: ClassId(class), user });
        let lane_flows = flows.filter_map(|flow| self.lane_flow_of.get(&(place, flow)));
        lane_flows.map(|&lane_flow| self.lane_flows[lane_flow as usize].depth).sum()
    }

    /// Each place that has messages, with their number, and the number that policies hold.
    pub fn depths(&self) -> impl Iterator<Item = (Place, u32, u32)> {
        self.lanes.iter().map(|(_, lane)| (lane.place, lane.depth, lane.held))
    }

    /// The users who have messages in `place`.
    pub fn users(&self, place: Place) -> impl Iterator<Item = UserId> {
        let lane = self.lane_of.get(&place).copied();
        let lane_flows = self.lane_flows.iter().map(|(_, lane_flow)| lane_flow);
        lane_flows
            .filter(move |lane_flow| Some(lane_flow.lane) == lane)
            .map(|lane_flow| lane_flow.flow.user)
    }

    pub fn outbound(&self, UserId(user): UserId) -> u32 {
        self.outbound.get(user as usize).copied().unwrap_or(0)
    }

    /// Whether anything in `place` waits for something other than a policy.
    pub fn has_other_waits(&self, place: Place) -> bool {
        self.lane_of.get(&place).is_some_and(|&lane| self.lines.has_others(lane))
    }

    /// The oldest of the messages in `place` that wait for a destination or a bind.
    pub fn head(&self, place: Place, wait: Wait) -> Option<Id> {
        self.lines.head(LineId::new(*self.lane_of.get(&place)?, wait, 0))
    }

    pub fn is_waiting_for(&self, id: Id, wait: Wait) -> bool {
        let line = self.lane_flow(id).map(|lane_flow| LineId::new(lane_flow.lane, wait, id));
        line.is_some_and(|line| self.state(id) == Some(State::Waiting(line)))
    }

    /// Sets each check's `ahead` to the number of older messages that wait for its key in `place`.
    pub fn line_up(&self, question: &mut Question, place: Place, id: Id, flow: Flow) {
        if self.lines.is_empty() {
            return;
        }
        let keys = delaying_keys(question);
        let is_outgoing = question.direction == Direction::Out;
        for check in &mut question.checks {
            match check.mode {
                Mode::Delay => check.ahead = self.ahead(place, check.key, id, flow, &keys),
                // Resends wait even under a policy that rejects. Keep room for them, so that a new
                // message does not take it.
                Mode::Reject if is_outgoing && !check.is_shut() => {
                    match self.ahead(place, check.key, id, flow, &[check.key]) {
                        resends if resends < check.limit => check.limit -= resends,
                        resends => check.ahead = resends,
                    }
                }
                Mode::Reject | Mode::Log => {}
            }
        }
    }

    pub(in crate::queue) fn ahead(
        &self,
        place: Place,
        key: Key,
        id: Id,
        flow: Flow,
        keys: &[Key],
    ) -> u32 {
        let Some(&lane) = self.lane_of.get(&place) else { return 0 };
        let member = Member { id, lane, flow };
        self.lines.ahead(LineId::of_key(lane, key), member, keys, |id| self.flow(id))
    }

    pub fn line(&self, id: Id) -> Option<LineId> {
        if let State::Waiting(line) = self.state(id)? { Some(line) } else { None }
    }

    /// How many messages are before this message in its line, counted up to ten thousand.
    pub fn place_in_line(&self, id: Id) -> u32 {
        self.line(id).map_or(0, |line| self.lines.count_before(line, id, 10_000))
    }

    /// The policy whose line holds the message, and when that line's head is next judged.
    pub fn holder(&self, id: Id) -> Option<(PolicyId, Time)> {
        self.lines.holder(self.line(id)?)
    }

    /// Whether the message has a line to itself, whose time has come.
    pub fn is_alone_and_due(&self, id: Id, now: Time) -> bool {
        self.line(id).is_some_and(|line| self.lines.is_single_and_due(line, now))
    }

    /// What the message waits for, if it is in a line.
    pub fn wait_of(&self, id: Id) -> Option<Wait> {
        let line = self.line(id)?;
        Some(line.wait(self.lane_flow(id)?.lane, self.lines.holder(line).map(|(policy, _)| policy)))
    }

    /// How many messages a policy holds.
    pub fn held_by(&self, policy: PolicyId) -> u32 {
        self.lines.held_by(policy)
    }
}
