//! Looks after the messages that wait: at a start, as they expire, and when policies change.

use std::sync::Arc;

use itertools::Itertools;

use super::connectors::Standing;
use super::io::BATCH;
use super::limits::{Policies, Questions, Review};
use super::messages::{Backlog, Message};
use super::routing::Router;
use crate::config::{Direction, Mode, Name};
use crate::ids::{ClassId, ConnectorId, Flow, Id};
use crate::queue::{Decision, LongMessage, Place, State, Wait};
use crate::storage::Kind;
use crate::time::Time;

pub struct Upkeep<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
}

/// At a start.
impl Upkeep<'_> {
    fn questions(&mut self) -> Questions<'_> {
        borrow!(self => Questions { router, backlog, policies })
    }

    /// Queues a message that the store holds.
    pub fn restore(&mut self, message: &Arc<Message>) {
        let flow = Flow { class: self.class_of(message), user: message.user };
        let connectors = &self.router.connectors;
        let may_go_straight = |&id: &ConnectorId| {
            connectors[id].can_send()
                && message.envelope.first_part.is_none()
                && !self.backlog.queue.has_fresh(Place::Incoming, flow)
        };
        let place = match message.envelope.kind {
            Kind::Orphan | Kind::Relayed => Place::Parked,
            Kind::Relay(node) => Place::Node(node),
            _ if message.is_held_incoming() => Place::Incoming,
            Kind::Receipt | Kind::MobileOriginated => Place::User(message.user),
            Kind::Submission => connectors
                .find(&message.envelope.route)
                .filter(may_go_straight)
                .map_or(Place::Incoming, Place::Connector),
        };
        self.backlog.restore(message, place, flow.class);
        // A part may have been in flight, and then its count is stored and its note is gone.
        let has_left = |whole: &LongMessage| {
            whole.decision(Direction::Out) == Decision::Passed && !whole.has_begun()
        };
        if self.backlog.whole_of(message).is_some_and(has_left)
            && let Some(whole) = self.backlog.edit_whole_of(message)
        {
            whole.note_counted_by_start();
        }
        if place != Place::Parked {
            self.backlog.queue.release(message.id);
        }
    }

    /// All parts of a long message have the class of the first.
    fn class_of(&self, message: &Message) -> ClassId {
        let parts = self.backlog.whole_of(message).map_or(&[][..], |whole| whole.parts());
        let earlier = parts.first().filter(|&&first| first < message.id);
        match earlier.and_then(|&first| self.backlog.queue.flow(first)) {
            Some(flow) => flow.class,
            None if message.is_submission() => self.policies.class_of(&message.incoming_subject()),
            None => ClassId::default(),
        }
    }

    /// Counts a message that was about to leave when emgd ended, as if it had. `account` is the label
    /// of the SMSC's account, or None for a delivery to a client.
    pub fn count_as_sent(&mut self, message: &Message, account: Option<&Name>) {
        let connectors = &self.router.connectors;
        let ways: Vec<ConnectorId> = match account {
            Some(label) => connectors.senders_for(label).collect(),
            None => connectors.ids().filter(|&id| !connectors[id].can_send()).collect(),
        };
        let ask =
            |via| self.questions().of_outgoing_policies(message, Place::Parked, Some(via)).checks;
        let checks: Vec<_> = ways.into_iter().flat_map(ask).unique_by(|check| check.key).collect();
        self.policies.count(&checks, Direction::Out, self.now);
        if let Some(whole) = self.backlog.edit_whole_of(message) {
            whole.note_counted_by_start();
        }
    }
}

/// Expiry.
impl Upkeep<'_> {
    /// Ends some of the messages whose time is up, wherever they wait. Returns the orphans among them,
    /// which the caller must end.
    pub fn expire(&mut self) -> Vec<Id> {
        let mut orphans = Vec::new();
        for message in self.backlog.poll_expired(self.now, BATCH) {
            match (message.envelope.kind, self.backlog.queue.locate(message.id)) {
                (Kind::Orphan | Kind::Relayed, _) => orphans.push(message.id),
                // The peer may yet take it.
                (_, Some((_, State::InFlight))) => {}
                (_, Some((place, _))) if self.can_finish(&message, place) => {}
                _ => self.backlog.expire(&message),
            }
        }
        orphans
    }

    /// Whether it is the rest of a long message that has begun to leave, and may leave soon.
    fn can_finish(&self, message: &Message, place: Place) -> bool {
        let is_stuck = matches!(place, Place::Connector(id) if self.router.connectors[id].standing() != Standing::Well);
        !is_stuck && self.backlog.deadline(message) > self.now
    }
}

/// Reviews.
impl Upkeep<'_> {
    /// Goes on with the review that is under way, for one batch of messages.
    pub fn review(&mut self) {
        let Some((review, cursor)) = self.policies.reviews.under_way() else { return };
        let queue = &self.backlog.queue;
        let mut ids: Vec<Id> = queue.ids_after(cursor).take(BATCH).collect();
        let is_any_held = queue.depths().any(|(.., held)| held > 0);
        let next = ids.last().copied().filter(|_| is_any_held || review == Review::All);
        // A message that is about to be judged anyway need not be read for this too.
        let may_be_stuck = |id| queue.holder(id).is_some() && !queue.is_alone_and_due(id, self.now);
        ids.retain(|&id| review == Review::All || may_be_stuck(id));
        let Some(messages) = self.backlog.load_all(ids) else { return };

        for message in &messages {
            if review == Review::All {
                self.cancel_or_classify(message);
            }
            if self.backlog.queue.holder(message.id).is_some() {
                self.review_hold(message);
            }
        }
        self.policies.reviews.go_on_after(next);
    }

    fn cancel_or_classify(&mut self, message: &Arc<Message>) {
        let is_cancelled =
            self.questions().stop(message, "").is_some_and(|check| check.mode == Mode::Reject);
        if is_cancelled && !self.backlog.is_with_peer(message.id) {
            self.backlog.cancel(message);
        } else {
            let class = self.class_of(message);
            self.backlog.queue.set_class(message.id, class);
        }
    }

    /// The head of a line is judged again anyway. This frees a message further back, if the line's key
    /// no longer applies to it or it has reached a new MAX_DELAY.
    fn review_hold(&mut self, message: &Message) {
        let question = self.questions().where_it_is(message);
        let (queue, mut delaying) = (&mut self.backlog.queue, question.delaying());
        let is_overdue =
            question.delaying().any(|check| check.delay_left.is_some_and(|left| left.is_zero()));
        if is_overdue
            || !delaying.any(|check| {
                queue.is_waiting_for(message.id, Wait::Policy(check.policy, check.key))
            })
        {
            queue.put_first(message.id);
        }
    }
}
