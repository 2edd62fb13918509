//! Looks after what waits in the spool: at a start, as it expires, and when policies change.

use itertools::Itertools;

use super::connectors::health::Standing;
use super::connectors::table::Connectors;
use super::limits::policies::Policies;
use super::limits::questions::{Asking, subject};
use super::limits::review::Review;
use super::messages::backlog::Backlog;
use super::send::pending_sync::Manifest;
use super::users::table::Users;
use crate::config::{Direction, Mode};
use crate::core::io::BATCH;
use crate::ids::{ClassId, ConnectorId, Flow, Id};
use crate::queue::{Decision, Place, State, Wait};
use crate::storage::{Kind, Message};
use crate::time::Time;

pub struct Upkeep<'a> {
    pub now: Time,
    pub connectors: &'a Connectors,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
}

impl Upkeep<'_> {
    /// Queues a message that the spool held at the start. Returns whether it is an orphan.
    pub fn restore(&mut self, message: &Message) -> bool {
        let (envelope, user) = (&message.envelope, self.users.owner(message.envelope.user));
        let flow = Flow { class: self.class_of(message), user };
        let may_go_straight = |&id: &_| {
            self.connectors[id].can_send()
                && envelope.first_part.is_none()
                && !self.backlog.queue().has_fresh(Place::Incoming, flow)
        };
        let place = match envelope.kind {
            Kind::Orphan | Kind::Relayed => Place::Parked,
            Kind::Relay(node) => Place::Node(node),
            _ if self.backlog.is_owed(message) => Place::Incoming,
            Kind::Receipt | Kind::MobileOriginated => Place::User(user),
            Kind::Submission => self
                .connectors
                .find(envelope.route)
                .filter(may_go_straight)
                .map_or(Place::Incoming, Place::Connector),
        };
        self.backlog.restore(message, place, flow);
        if place != Place::Parked {
            self.backlog.queue_mut().release(message.id);
        }
        place == Place::Parked
    }

    fn class_of(&self, message: &Message) -> ClassId {
        let parts = self.backlog.whole_of(message).map_or(&[][..], |whole| whole.parts());
        let earlier = parts.first().filter(|&&first| first < message.id);
        match earlier.and_then(|&first| self.backlog.queue().flow(first)) {
            Some(flow) => flow.class,
            None if message.envelope.kind != Kind::Submission => ClassId::default(),
            None => {
                self.policies.class_of(&subject(message, message.envelope.route, self.connectors))
            }
        }
    }

    /// Counts the messages that were about to leave when emgd ended, as if they had.
    pub fn count_as_sent(&mut self, manifest: &Manifest) {
        let ways: Vec<ConnectorId> = match &manifest.account {
            Some(label) => self.connectors.senders_for(label).collect(),
            None => self.connectors.ids().filter(|&id| !self.connectors[id].can_send()).collect(),
        };
        for id in manifest.ids() {
            let Some(record) = self.backlog.load(id) else { continue };
            let mut asking = step!(self => Asking { connectors, backlog, users, policies });
            let ask = |&via| {
                asking.of_outgoing_policies(record.message(), Place::Parked, Some(via)).checks
            };
            let checks: Vec<_> = ways.iter().flat_map(ask).unique_by(|check| check.key).collect();
            self.policies.count(&checks, Direction::Out, self.now);
            if let Some(whole) = self.backlog.edit_whole_of(record.message()) {
                whole.note_may_be_out();
            }
        }
    }

    /// Ends messages whose time is up, wherever they wait. Returns the orphans among them.
    pub fn expire(&mut self) -> Vec<Id> {
        let mut orphans = Vec::new();
        for _ in 0..BATCH / 32 {
            if self.backlog.spool().next_expiry() > self.now {
                break;
            }
            for record in self.backlog.poll_expired(self.now) {
                let message = record.message();
                match (message.envelope.kind, self.backlog.queue().locate(record.id)) {
                    (Kind::Orphan | Kind::Relayed, _) => orphans.push(record.id),
                    // It may yet be taken.
                    (_, Some((_, State::InFlight))) => {}
                    (_, Some((place, _))) if self.can_finish(message, place) => {}
                    _ => self.backlog.refuse(&record, Direction::Out, Decision::Expired),
                }
            }
        }
        orphans
    }

    /// Whether it is the rest of a long message that has begun to leave, and may do so soon.
    fn can_finish(&self, message: &Message, place: Place) -> bool {
        let is_stuck = matches!(place, Place::Connector(id) if self.connectors[id].standing() != Standing::Well);
        !is_stuck && self.backlog.deadline(message) > self.now
    }

    /// Checks a batch of the held messages after `cursor` against changed policies, and returns
    /// where to go on. The head of a line is asked again anyway. This finds the messages behind it
    /// to which the line's key no longer applies.
    pub fn review(&mut self, review: Review, cursor: Id) -> Option<Id> {
        let mut ids: Vec<Id> = self.backlog.spool().ids_after(cursor).take(BATCH).collect();
        let is_any_held = self.backlog.queue().depths().any(|(.., held)| held > 0);
        let next = ids.last().copied().filter(|_| is_any_held || review == Review::All);
        if review == Review::All {
            ids.iter().for_each(|&id| self.cancel_or_classify(id));
        }
        ids.retain(|&id| self.backlog.queue().holder(id).is_some());
        for id in ids {
            let Some(record) = self.backlog.load(id) else { continue };
            let question = step!(self => Asking { connectors, backlog, users, policies })
                .where_it_is(record.message());
            let queue = self.backlog.queue_mut();
            let is_out_of_patience = question
                .delaying()
                .any(|check| check.delay_left.is_some_and(|left| left.is_zero()));
            let still_applies = question
                .delaying()
                .any(|check| queue.is_waiting_for(id, Wait::Policy(check.policy, check.key)));
            if is_out_of_patience || !still_applies {
                queue.put_first(id);
            }
        }
        next
    }

    fn cancel_or_classify(&mut self, id: Id) {
        let Some(record) = self.backlog.load(id) else { return };
        let message = record.message();
        let asking = step!(self => Asking { connectors, backlog, users, policies });
        let is_cancelled = asking.stop(message, "").is_some_and(|check| check.mode == Mode::Reject);
        if is_cancelled && !self.backlog.is_with_peer(id) {
            self.backlog.cancel(&record);
        } else {
            let class = self.class_of(message);
            self.backlog.queue_mut().set_class(id, class);
        }
    }
}
