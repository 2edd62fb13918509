//! A round is the messages that have been taken from a place at one time.

use std::collections::VecDeque;
use std::sync::Arc;

use super::bind_choice::FreeBind;
use super::pending_sync::PendingSync;
use super::sending::Sending;
use crate::config::Direction;
use crate::core::binds::Links;
use crate::core::commit::Commit;
use crate::core::io::BATCH;
use crate::core::limits::{Policies, Questions};
use crate::core::messages::{Backlog, Message};
use crate::core::nodes::Nodes;
use crate::core::routing::{Router, Routing};
use crate::ids::Id;
use crate::queue::{Dequeued, LineId, Place, State, Wait};
use crate::throttle::Question;
use crate::time::Time;

pub struct Dispatch<'a> {
    pub now: Time,
    pub nodes: &'a Nodes,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub links: &'a mut Links,
    pub backlog: &'a mut Backlog,
    pub pending_sync: &'a mut PendingSync,
    pub commit: &'a mut Commit,
}

/// The messages are judged in batches. A batch ends with any message whose verdict bears on the next.
pub struct Round {
    pub(super) place: Place,
    /// The messages that are in no batch yet.
    pub(super) rest: VecDeque<Dequeued>,
    pub(super) batch: Vec<Candidate>,
    /// The size of the next batch. It shrinks where Redis judges only a few at a time.
    pub(super) most: usize,
    /// Whether a part has joined the round that is not in the stored note of what is about to leave.
    pub(super) has_unnoted_part: bool,
}

impl Round {
    pub fn place(&self) -> Place {
        self.place
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.rest.iter().map(|next| next.id).chain(self.batch.iter().map(|it| it.message.id))
    }
    pub(super) fn new(place: Place, taken: Vec<Dequeued>) -> Round {
        Round { place, rest: taken.into(), batch: Vec::new(), most: BATCH, has_unnoted_part: false }
    }
}

/// A round that cannot go on yet.
pub enum Paused {
    /// Its batch awaits verdicts from Redis.
    Verdicts(Round),
    /// Its next message is being read from the store.
    Read(Round),
}

/// A message that leaves if its policies agree.
pub(super) struct Candidate {
    pub message: Arc<Message>,
    /// The line that a policy held it in.
    pub line: Option<LineId>,
    /// None in `Place::Incoming`.
    pub bind: Option<FreeBind>,
    /// Whether it is to be alone on its bind.
    pub alone: bool,
    /// Whether it is a later part of a long message in the same batch, whose verdict it shares.
    pub follows: bool,
}

impl Dispatch<'_> {
    pub(super) fn sending(&mut self) -> Sending<'_> {
        borrow!(self => Sending { nodes, policies, router, links, backlog, commit })
    }

    pub(super) fn routing(&mut self) -> Routing<'_> {
        let Dispatch { now, router, backlog, commit, .. } = self;
        Routing { now: *now, router, backlog, diagnostics: &mut commit.diagnostics }
    }

    /// What the policies are asked before a message leaves its place.
    pub(super) fn question(
        &mut self,
        message: &Message,
        place: Place,
        bind: Option<FreeBind>,
    ) -> Question {
        let mut questions = borrow!(self => Questions { router, backlog, policies });
        match bind {
            Some(bind) => questions.on_leaving(message, place, bind.connector),
            None => questions.on_release(message),
        }
    }

    /// While a round is paused, a message of it may be ended or moved.
    pub(super) fn is_dequeued(&self, id: Id, place: Place) -> bool {
        self.backlog.queue.locate(id) == Some((place, State::Dequeued))
    }

    /// Puts a message back in the queue. A failover skips dequeued messages, so it is made up for here.
    pub(super) fn put_back(&mut self, message: &Message, wait: Option<(Wait, Time)>) {
        if self.routing().move_on(message) {
            return;
        }
        match wait {
            Some((wait, until)) => self.backlog.wait(message.id, wait, until),
            None => self.backlog.queue.put_first(message.id),
        }
    }

    /// Ends a message whose time is up, or whose long message has been refused. Has a part wait for an
    /// earlier part, unless that is in `batch`. Returns whether the message is still dequeued.
    pub(super) fn may_go_on(&mut self, message: &Arc<Message>, batch: &[Candidate]) -> bool {
        let is_left_behind = |part: &Id| batch.iter().rev().all(|it| it.message.id != *part);
        if let Some(refusal) = self.backlog.whole_of(message).and_then(|whole| whole.refusal()) {
            self.backlog.refuse(message, refusal, None);
        } else if self.backlog.deadline(message) <= self.now {
            self.backlog.expire(message);
        } else if let Some(earlier) = { self.backlog.earlier_parts(message).find(is_left_behind) } {
            if !self.backlog.is_awaited(earlier) {
                self.backlog.acknowledge(message.id);
            }
            self.backlog.queue.wait(message.id, Wait::EarlierPart, Time::NEVER);
        } else {
            return true;
        }
        false
    }

    /// Whether a policy may have a say about what leaves this place.
    pub fn has_policies(&self, place: Place) -> bool {
        let mut incoming =
            self.router.config.connectors.iter().filter(|it| it.incoming().is_some());
        match place {
            Place::Incoming => true,
            Place::Connector(id) => !self.router.connectors[id].outgoing_policies().is_empty(),
            Place::User(_) => incoming.any(|it| !it.throttle[Direction::Out].is_empty()),
            Place::Link(_) | Place::Node(_) | Place::Parked => false,
        }
    }
}
