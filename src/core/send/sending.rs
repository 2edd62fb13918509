//! What may leave a place now, on which link, and with which bytes.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::bind_choice::{Assignment, Demand, FreeBind, FreeBinds};
use super::pdu::PduWriter;
use crate::config::Direction;
use crate::core::binds::{Links, Request};
use crate::core::commit::Commit;
use crate::core::connectors::{ANSWER_WAIT, Destination, Standing, Turn};
use crate::core::io::BATCH;
use crate::core::limits::Policies;
use crate::core::messages::{Backlog, Message, Tries};
use crate::core::nodes::Nodes;
use crate::core::routing::Router;
use crate::ids::{ConnectorId, Id, LinkId};
use crate::queue::{Decision, Dequeued, Place, Preference, Wait};
use crate::smpp::Command;
use crate::storage::{Envelope, Origin};
use crate::throttle::{Check, Question};
use crate::time::Time;

/// Nodes talk as SMPP peers do, with one request from the vendors' range. Its body is an
/// envelope and a message.
const HAND_OVER: Command = Command::Other(0x0001_0200);

pub struct Sending<'a> {
    pub now: Time,
    pub nodes: &'a Nodes,
    pub policies: &'a Policies,
    pub router: &'a mut Router,
    pub links: &'a mut Links,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
}

/// How much more may leave a place just now.
pub struct Room {
    place: Place,
    binds: FreeBinds,
    turn: Turn,
    /// How many the connector's pauses and its THROUGHPUT allow.
    turns: usize,
}

/// What is to become of a dequeued message, if its policies agree.
pub enum Clearance {
    /// With `is_last`, what becomes of it bears on those after it.
    Go {
        bind: FreeBind,
        alone: bool,
        is_last: bool,
    },
    Wait(Wait, Time),
    NotNow,
}

impl Sending<'_> {
    fn links_of(&self, place: Place) -> SmallVec<[LinkId; 8]> {
        match place {
            Place::Connector(id) => self.links.senders(id).map(|(link, _)| link).collect(),
            Place::User(user) if self.links.receivers(user).is_empty() => {
                let node = self.nodes.with_receiver(|| self.router.users.shortest_name(user));
                node.map(LinkId::of_node).into_iter().collect()
            }
            Place::User(user) => self.links.receivers(user).into(),
            Place::Link(link) => [link][..].into(),
            Place::Node(node) => [LinkId::of_node(node)][..].into(),
            Place::Incoming | Place::Parked => SmallVec::new(),
        }
    }

    /// The room for up to `wanted` messages.
    pub fn room(&mut self, place: Place, wanted: impl FnOnce(&FreeBinds) -> usize) -> Room {
        let binds =
            FreeBinds::new(&self.links_of(place), self.links, &self.backlog.queue, place, self.now);
        let wanted = wanted(&binds);
        let Place::Connector(id) = place else {
            return Room { place, binds, turn: Turn::Many(wanted), turns: wanted };
        };
        let turn = self.turn(id);
        let most = match turn {
            Turn::NoneUntil(time) => {
                self.router.connectors.wake_at(id, time);
                0
            }
            Turn::Retry(_) | Turn::One(_) => 1,
            Turn::Many(most) | Turn::ManyOfOthers(most, Some(_)) => most,
            Turn::ManyOfOthers(most, None) => {
                self.router.connectors.wake_at(id, self.router.connectors[id].refusals.next_try());
                most
            }
        };
        Room {
            place,
            binds,
            turn,
            turns: self.router.connectors.turns(id, wanted.min(most), self.now),
        }
    }

    fn turn(&self, id: ConnectorId) -> Turn {
        let connector = &self.router.connectors[id];
        let in_flight = || {
            self.links.senders(id).map(|(_, bind)| bind.sent_since(self.now - ANSWER_WAIT)).sum()
        };
        match (connector.health.next_trial(), connector.refusals.turn(self.now, in_flight)) {
            (Some(trial), _) if trial > self.now => Turn::NoneUntil(trial),
            (Some(_), Turn::Many(_) | Turn::ManyOfOthers(..) | Turn::One(_)) => {
                Turn::One(Preference::Untried)
            }
            (_, turn) => turn,
        }
    }

    /// How many of `wanted` messages could leave now, if nothing but the windows and THROUGHPUT
    /// holds them back. None if it matters which go next.
    pub fn steady_room(&mut self, place: Place, wanted: usize) -> Option<usize> {
        let is_well = match place {
            Place::Connector(id) => self.router.connectors[id].standing() == Standing::Well,
            _ => true,
        };
        let room = self.room(place, |binds| binds.room().min(wanted));
        let is_steady = is_well && matches!(room.turn, Turn::Many(_)) && room.binds.are_for_all();
        is_steady.then_some(room.turns)
    }

    /// The messages that wait for one particular bind, which has room for them now.
    pub fn due_on_their_binds(&mut self, place: Place) -> Vec<Id> {
        if !self.backlog.queue.has_other_waits(place) {
            return Vec::new();
        }
        let room = self.room(place, |binds| binds.due(|_| false).count());
        room.binds.due(|id| self.goes_alone(id)).take(room.turns).collect()
    }

    /// Whether a place has a link, but its THROUGHPUT leaves it no turn now.
    pub fn awaits_turn(&mut self, place: Place) -> bool {
        matches!(place, Place::Connector(id)
            if self.links.senders(id).next().is_some() && self.router.connectors.turns(id, 1, self.now) == 0)
    }

    /// Dequeues as many messages as there is room for, but no new message with an id above `durable`.
    pub fn take(&mut self, place: Place, durable: Id) -> Vec<Dequeued> {
        let queue = &self.backlog.queue;
        let ready = if queue.has_ready(place) { queue.depth(place) as usize } else { 0 };
        let room = self
            .room(place, |binds| binds.due(|_| false).count() + binds.room().min(ready).min(BATCH));
        let due: Vec<Id> = room.binds.due(|id| self.goes_alone(id)).collect();
        let queue = &mut self.backlog.queue;
        let retried = if let Turn::Retry(key) = room.turn {
            queue.head(place, Wait::Destination(key))
        } else {
            None
        };
        let first = retried.into_iter().chain(due).take(room.turns);
        let mut taken: Vec<Dequeued> = first.map(|id| Dequeued { id, line: None }).collect();
        for Dequeued { id, .. } in &taken {
            queue.dequeue(*id);
            // It may not use the room that has been kept for it, and then others can.
            queue.schedule(place);
        }
        let mut take = |most: usize, order, may_go: &dyn Fn(_) -> bool| {
            let most = most.min(room.turns - taken.len()).min(room.binds.room());
            if most > 0 {
                taken.extend(queue.take_from(place, most, order, durable, may_go));
            }
        };
        let connector =
            if let Place::Connector(id) = place { Some(&self.router.connectors[id]) } else { None };
        let has_refused = |user| connector.is_some_and(|it| it.refusals.has_refused(user));
        let last_trial = |user| connector.and_then(|it| it.health.rounds_since_trial(user));
        match room.turn {
            Turn::NoneUntil(_) => {}
            Turn::Retry(_) => take(1, Preference::Oldest, &|_| true),
            Turn::One(order) => {
                take(1, order, &|user| !has_refused(user) && last_trial(user).is_none());
                take(1, order, &|user| last_trial(user) != Some(0));
                take(1, order, &|_| true);
            }
            Turn::Many(most) => take(most, Preference::Oldest, &|_| true),
            Turn::ManyOfOthers(most, one) => {
                if let Some(order) = one {
                    take(1, order, &has_refused);
                }
                take(most, Preference::Oldest, &|user| !has_refused(user));
            }
        }
        // A message that kills links goes last, or it would kill each new bind before the others leave.
        let tries = |id| self.backlog.attempt(id).map(|attempt| &attempt.tries);
        taken.sort_by_key(|taken| tries(taken.id).is_some_and(Tries::seems_to_kill_links));
        taken
    }

    /// Gives a dequeued message a share of the room, or finds what it must wait for. `leaders_link` is
    /// the link that an earlier part in the same batch has been given.
    pub fn clear(
        &mut self,
        message: &Message,
        leaders_link: Option<LinkId>,
        room: &mut Room,
    ) -> Clearance {
        let tries = self.backlog.attempt(message.id).map(|attempt| &attempt.tries);
        let mut is_last = false;
        if let Place::Connector(id) = room.place {
            let rest = tries.map_or(Time::ZERO, |tries| tries.rests_until(id));
            if rest > self.now {
                return Clearance::Wait(Wait::Retry, rest);
            }
            let (refusals, queue) = (&self.router.connectors[id].refusals, &self.backlog.queue);
            if !refusals.is_calm() || queue.has_other_waits(room.place) {
                let Destination { user, key } = self.router.destination(message);
                let (wait, due) = (Wait::Destination(key), refusals.due(key));
                let has_older = queue.head(room.place, wait).is_some_and(|head| head < message.id);
                if has_older || due.is_some_and(|due| due > self.now) {
                    return Clearance::Wait(wait, due.unwrap_or(self.now));
                }
                match room.turn {
                    Turn::ManyOfOthers(_, None) if refusals.has_refused(user) => {
                        return Clearance::NotNow;
                    }
                    Turn::ManyOfOthers(..) => is_last = refusals.has_refused(user),
                    _ => is_last = due.is_some(),
                }
            }
        }
        if room.turns == 0 {
            return Clearance::NotNow;
        }
        let whole = self.backlog.whole_of(message).filter(|_| self.must_follow(message));
        let alone = self.goes_alone(message.id);
        let of_pieces = self.backlog.pieces(message.id).map(|pieces| pieces.link);
        let link = of_pieces.or(leaders_link).or(whole.and_then(|whole| whole.bind()));
        match room.binds.assign(message.id, Demand { link, alone }) {
            Assignment::On(bind) => {
                room.turns -= 1;
                Clearance::Go { bind, alone, is_last }
            }
            Assignment::WaitFor(link) => Clearance::Wait(Wait::Bind(link), Time::NEVER),
            Assignment::NoRoom => Clearance::NotNow,
        }
    }

    fn goes_alone(&self, id: Id) -> bool {
        self.backlog.attempt(id).is_some_and(|attempt| attempt.tries.goes_alone())
    }

    /// Whether a part must leave as the last one did, because the peer may have that.
    fn must_follow(&self, message: &Message) -> bool {
        let whole = self.backlog.whole_of(message).filter(|whole| whole.bind().is_some());
        self.backlog.is_under_way(message) || whole.is_some_and(|whole| whole.may_be_out())
    }

    /// Sends a message that its policies have passed.
    pub fn send(&mut self, message: &Arc<Message>, question: &Question, link: LinkId, alone: bool) {
        let attempt = self.backlog.attempt(message.id);
        let mut record = attempt.map(|attempt| attempt.record.clone()).unwrap_or_default();
        question.checks.iter().for_each(|check| check.count_left().note_in(&mut record.counts));
        record.tags.extend(self.policies.tags(question));
        self.commit.leave(question);
        let held = self.note_part(message, question, link);
        self.backlog.queue.set_in_flight(message.id);

        let bind = self.links.get(link).expect("the link has room");
        let (via, timeout) = (bind.connector(), bind.timeout());
        let writer = PduWriter {
            policies: self.policies,
            connectors: &self.router.connectors,
            links: self.links,
        };
        let (command, changed) = match bind.remote() {
            Some(to) => writer.pdu(message, to, held, &mut record),
            None => (HAND_OVER, Some(self.for_other_node(message))),
        };
        let (sm, request) = (message.sm(), Request::Message(message.clone(), record));
        let body = changed.as_deref().unwrap_or(sm.body);
        self.links.send(link, (command, body), sm.destination.tail(), request, self.now);
        if alone {
            self.links.keep_alone(link);
        }

        if let Some(id) = via.filter(|_| message.is_submission()) {
            let is_calm = self.router.connectors[id].refusals.is_calm();
            let destination = (!is_calm).then(|| self.router.destination(message));
            let connector = &mut self.router.connectors[id];
            connector.take_turn(self.now);
            connector.health.sent(message.user);
            if let Some(destination) = destination {
                connector.refusals.sent(destination, self.now, self.now + timeout);
            }
        }
    }

    /// Has the rest of a long message follow this part. Returns the time by which the message's
    /// relative times are shortened, which is the same for all parts.
    fn note_part(&mut self, message: &Message, question: &Question, link: LinkId) -> Duration {
        let waited = self.now.since(message.envelope.accepted);
        let must_follow = self.must_follow(message);
        let Some((whole, first)) =
            self.backlog.edit_whole_of(message).zip(message.envelope.first_part)
        else {
            return waited;
        };
        let is_for_whole =
            |check: &&Check| !self.policies.delays_each_part(check.policy, Direction::Out);
        for check in question.checks.iter().filter(is_for_whole) {
            whole.note_count(check.count_left());
        }
        if whole.decision(Direction::Out) == Decision::Open {
            whole.decide(Direction::Out, Decision::Passed);
            let new = question.checks.iter().filter(|check| check.earlier.is_none());
            self.commit.leave_whole(first, new.map(|check| check.key).collect());
        }
        whole.leave_on(link, if must_follow { whole.held() } else { waited });
        whole.held()
    }

    fn for_other_node(&self, message: &Message) -> Vec<u8> {
        let user = self.router.users.shortest_name(message.user).stored().into();
        let origin = Origin { user, ..Origin::clone(&message.envelope.origin) }.into();
        Envelope { origin, ..message.envelope.clone() }.encode(message.sm().body)
    }
}
