//! All messages that emgd has taken on: their ids, their places in the queue, and their ends.
//!
//! Whoever ends a message or makes it wait needs only this. What follows for others, such as a
//! failure receipt or a client's answer, is polled for afterwards.

mod parts;

use std::sync::Arc;
use std::time::Duration;

use super::attempt::{Attempt, Pieces, SendRecord};
use super::bodies::Bodies;
use super::message::Message;
use super::pasts::{Pasts, Waiter};
use super::tries::{Failure, Tries};
use crate::config::{Direction, General, Name};
use crate::ids::{ClassId, Flow, Id};
use crate::queue::{Decision, LineId, LongMessages, Place, Queue, State, Wait};
use crate::smpp::Status;
use crate::storage::{Batch, Disk, LAST_ID, Notes, Stored, Table};
use crate::throttle::Question;
use crate::time::Time;

/// How long a WAIT_UPSTREAM client waits for its message to be sent, before it is told that the
/// message is safe with us.
const UPSTREAM_WAIT: Duration = Duration::from_secs(5);
/// A message that is due just at its MAX_DELAY gets this long to be judged before it is given up.
const MAX_DELAY_GRACE: Duration = Duration::from_millis(100);
/// The end of a message, or of a client's wait for it, which others have yet to hear of.
pub enum Ending {
    /// The client is to be told that its message is accepted.
    Accepted(Id, Waiter),
    Failed {
        message: Arc<Message>,
        place: Place,
        failure: Failure,
        /// The policy that has rejected it.
        policy: Option<Name>,
        waiter: Option<Waiter>,
    },
}

pub struct Backlog {
    /// For moves that change nothing but a message's place and state.
    pub queue: Queue,
    pub long_messages: LongMessages,
    bodies: Bodies,
    pasts: Pasts,
    endings: Vec<Ending>,
    last_id: Id,
    /// The last id as the store has it.
    written_id: Id,
    id_step: u64,
    node: u64,
}

impl Backlog {
    pub fn open(disk: &dyn Disk, general: &General) -> Stored<Backlog> {
        let mut long_messages = LongMessages::default();
        disk.scan(Table::LongMessages, &[], &mut |key, value| {
            let first = key.try_into().ok().map(Id::from_be_bytes);
            let restored = first.and_then(|first| long_messages.restore(first, value).ok());
            restored.map(|()| true).ok_or_else(|| disk.damaged("a long message cannot be read"))
        })?;
        let last_id = Notes::read(disk, LAST_ID)?;
        Ok(Backlog {
            queue: Queue::new(general.id_step()),
            long_messages,
            bodies: Bodies::default(),
            pasts: Pasts::default(),
            endings: Vec::new(),
            last_id,
            written_id: last_id,
            id_step: general.id_step(),
            node: general.node.unwrap_or(0).into(),
        })
    }

    pub fn last_id(&self) -> Id {
        self.last_id
    }

    /// With a NODEID, ids end in it.
    pub fn next_id(&self) -> Id {
        if self.id_step == 1 {
            self.last_id + 1
        } else {
            (self.last_id / self.id_step + 1) * self.id_step + self.node
        }
    }

    /// Gives a new message its id. It starts dequeued, so the caller must release or hold it.
    pub fn add(
        &mut self,
        message: impl Into<Arc<Message>>,
        place: Place,
        class: ClassId,
    ) -> Arc<Message> {
        let mut message = message.into();
        Message::edit(&mut message).id = self.next_id();
        self.last_id = message.id;
        self.queue.admit(message.id, place, Flow { class, user: message.user });
        self.bodies.insert_new(message.clone());
        message
    }

    /// As `add`, for a message that a start has found in the store.
    pub fn restore(&mut self, message: &Arc<Message>, place: Place, class: ClassId) {
        if let Some(first) = message.envelope.first_part {
            self.long_messages.adopt(first, message.id);
        }
        // A salvage may have lost the note of the last id.
        self.last_id = self.last_id.max(message.id);
        self.queue.admit(message.id, place, Flow { class, user: message.user });
        self.bodies.insert_new(message.clone());
        self.bodies.rotate_if_due();
    }

    /// Puts a changed message in the place of the old one.
    pub fn replace(&mut self, old: &Message, new: Message) -> Arc<Message> {
        let new = Arc::new(new);
        self.bodies.replace(old, new.clone());
        new
    }

    pub fn contains(&self, id: Id) -> bool {
        self.queue.state(id).is_some()
    }

    /// Adds what has changed, and is not told by events, to a batch.
    pub fn move_into(&mut self, batch: &mut Batch, must_write: bool) {
        for (first, bytes) in self.long_messages.take_unsaved() {
            let key = first.to_be_bytes().into();
            batch.changes.push((Table::LongMessages, key, bytes.map(Into::into)));
        }
        if std::mem::replace(&mut self.written_id, self.last_id) < self.last_id || must_write {
            batch.changes.push(Notes::change(LAST_ID, &self.last_id));
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.bodies.tick();
        self.long_messages.expire(now);
        self.queue.shrink();
        self.pasts.shrink();
    }

    /// Has the messages that wait for a route routed again.
    pub fn retry_unrouted(&mut self) {
        self.queue.evacuate(Place::Parked, |_| true, |_| Place::Incoming);
    }

    /// Panics unless all that is kept about messages is about those in the queue.
    pub fn check(&self) {
        self.queue.check();
        let parts = self.long_messages.all_parts();
        for id in self.bodies.ids().chain(self.pasts.ids()).chain(parts) {
            assert!(self.contains(id), "something is kept about message {id}, which has ended");
        }
        assert!(self.endings.is_empty(), "a message has ended, and nobody has been told");
    }
}

/// Messages in memory, and in the store.
impl Backlog {
    /// A message, if it is in memory. If it is only in the store, it is asked for, and the caller
    /// tries again when `Input::Found` has come.
    pub fn load(&mut self, id: Id) -> Option<Arc<Message>> {
        let message = self.bodies.get(id).cloned();
        if message.is_none() && self.contains(id) {
            self.bodies.want(id);
        }
        message
    }

    /// As `load`, for all or none of several messages. Those that have ended are left out.
    pub fn load_all(&mut self, ids: impl IntoIterator<Item = Id>) -> Option<Vec<Arc<Message>>> {
        let misses = self.misses();
        let messages = ids.into_iter().filter_map(|id| self.load(id)).collect();
        (self.misses() == misses).then_some(messages)
    }

    /// As `load`, when the message is not needed yet.
    pub fn prefetch(&mut self, id: Id) {
        if self.lacks(id) {
            self.bodies.want(id);
        }
    }

    /// Asks for the messages that are likely to be sent from a place after the message `id`.
    pub fn read_ahead(&mut self, place: Place, id: Id, count: usize) {
        let next = self
            .queue
            .ids_after(id)
            .take(count)
            .filter(|&next| self.queue.place(next) == Some(place));
        for next in next {
            if self.bodies.get(next).is_none() {
                self.bodies.want(next);
            }
        }
    }

    /// Whether a message waits, and is only in the store.
    pub fn lacks(&self, id: Id) -> bool {
        self.bodies.get(id).is_none() && self.contains(id)
    }

    /// How often a message was not in memory when it was wanted.
    pub fn misses(&self) -> u64 {
        self.bodies.misses()
    }

    pub fn poll_wanted(&mut self) -> Vec<Id> {
        self.bodies.poll_wanted()
    }

    /// Keeps a message in memory for a while, unless it has ended.
    pub fn keep(&mut self, message: &Arc<Message>) {
        if self.contains(message.id) {
            self.bodies.keep(message);
        }
    }

    /// It must not be called while a lookup is out.
    pub fn drop_old_bodies(&mut self) {
        self.bodies.rotate_if_due();
    }

    /// The submissions that a client knows by this id: one, or the copies of a submit_multi, whose
    /// ids follow each other. None while some are being read.
    pub fn submissions_known_as(&mut self, id: Id) -> Option<Vec<Arc<Message>>> {
        const AT_ONCE: usize = 16;
        let mut found: Vec<Arc<Message>> = Vec::new();
        loop {
            let after = found.last().map_or(id.saturating_sub(1), |last| last.id);
            let count = if found.len() < 2 { 1 } else { AT_ONCE };
            let next =
                self.load_all(self.queue.ids_after(after).take(count).collect::<Vec<_>>())?;
            let before = found.len();
            found.extend(
                next.into_iter().take_while(|it| it.public_id() == id && it.is_submission()),
            );
            if found.len() < before + count {
                return Some(found);
            }
        }
    }

    pub fn next_expiry(&self, now: Time) -> Time {
        self.bodies.next_expiry(now)
    }

    /// Up to `most` messages whose time is up.
    pub fn poll_expired(&mut self, now: Time, most: usize) -> Vec<Arc<Message>> {
        self.bodies.poll_expired(now, most)
    }
}

/// Waiting clients, holds and tries.
impl Backlog {
    pub fn await_upstream(&mut self, id: Id, waiter: Waiter, now: Time) {
        self.pasts.entry(id).waiter = Some(waiter.into());
        self.pasts.set_timer(id, now + UPSTREAM_WAIT);
    }

    pub fn is_awaited(&self, id: Id) -> bool {
        self.pasts.get(id).is_some_and(|past| past.waiter.is_some())
    }

    /// A message whose client still waits has been neither held nor retried, so it has no other past.
    fn take_waiter(&mut self, id: Id) -> Option<Waiter> {
        let waiter = self.pasts.get_mut(id)?.waiter.take()?;
        self.pasts.remove(id);
        Some(*waiter)
    }

    /// Tells a client that still waits for the SMSC's answer that its message is accepted.
    pub fn acknowledge(&mut self, id: Id) {
        if let Some(waiter) = self.take_waiter(id) {
            self.endings.push(Ending::Accepted(id, waiter));
        }
    }

    pub fn attempt(&self, id: Id) -> Option<&Attempt> {
        self.pasts.get(id)?.attempt.as_deref()
    }

    /// None unless a peer has taken some pieces of the message.
    pub fn pieces(&self, id: Id) -> Option<&Pieces> {
        self.attempt(id)?.record.pieces.as_deref().filter(|pieces| pieces.taken > 0)
    }

    /// Whether a peer has the message or some of it, and has not told us its id.
    pub fn is_with_peer(&self, id: Id) -> bool {
        self.queue.state(id) == Some(State::InFlight) || self.pieces(id).is_some()
    }

    /// Notes a try that did not get the message through.
    pub fn note_attempt(&mut self, id: Id, record: SendRecord) -> &mut Tries {
        self.acknowledge(id);
        let attempt = self.pasts.entry(id).attempt.get_or_insert_default();
        attempt.record = record;
        &mut attempt.tries
    }

    /// Notes where a verdict has moved the counts of a resend. They stay there even if the message
    /// then does not leave.
    pub fn note_moved_counts(&mut self, message: &Message, question: &Question) {
        for check in question.checks.iter().filter(|check| check.earlier.is_some()) {
            if let Some(attempt) = self.pasts.get_mut(message.id).and_then(|it| it.attempt.as_mut())
            {
                check.count_left().note_in(&mut attempt.record.counts);
            }
            if let Some(whole) = self.edit_whole_of(message)
                && whole.counts().iter().any(|count| count.key == check.key)
            {
                whole.note_count(check.count_left());
            }
        }
    }

    pub fn held_since(&self, id: Id) -> Option<Time> {
        self.pasts.get(id).map(|past| past.held_since).filter(|&since| since < Time::NEVER)
    }

    /// Has a message wait. Its client is not kept waiting too, unless the wait is only for a bind.
    pub fn wait(&mut self, id: Id, wait: Wait, until: Time) {
        if !matches!(wait, Wait::Bind(_)) {
            self.acknowledge(id);
        }
        self.queue.wait(id, wait, until);
    }

    /// Puts a message in a policy's line, if its verdict says so. `from` is the line that it was
    /// taken from. Returns whether it is in another line now.
    pub fn hold(&mut self, id: Id, from: Option<LineId>, question: &Question, now: Time) -> bool {
        let Some(check) = self.queue.hold(id, from, question, now) else { return false };
        self.acknowledge(id);
        let has_moved = self.queue.line(id) != from;
        if let Some(left) = check.delay_left.filter(|_| has_moved) {
            let past = self.pasts.entry(id);
            past.held_since = past.held_since.min(now);
            self.pasts.set_timer(id, now + left + MAX_DELAY_GRACE);
        }
        has_moved
    }

    /// Notes that the policies have passed a message, so that MAX_DELAY starts again at the next hold.
    pub fn end_hold(&mut self, id: Id) {
        if self.held_since(id).is_some() {
            self.pasts.entry(id).held_since = Time::NEVER;
            self.pasts.set_timer(id, Time::NEVER);
        }
    }

    pub fn next_timer(&self) -> Time {
        self.pasts.next_timer()
    }

    pub fn run_timers(&mut self, now: Time, most: usize) {
        for _ in 0..most {
            let Some(id) = self.pasts.poll_timer(now) else { return };
            if self.queue.holder(id).is_some() {
                // It has reached its MAX_DELAY in mid-line. If the policy would still hold it, the
                // next verdict rejects it.
                self.queue.put_first(id);
            } else if self.queue.state(id) != Some(State::InFlight) {
                self.acknowledge(id);
            }
        }
    }
}

/// The ends of messages.
impl Backlog {
    /// Forgets a message that has got through, or is of no more use. The caller records the event.
    pub fn finish(&mut self, message: &Message) {
        self.acknowledge(message.id);
        self.pasts.remove(message.id);
        self.bodies.remove(message);
        if self.queue.remove(message.id).is_some()
            && let Some(first) = message.envelope.first_part
        {
            self.long_messages.leave(first, message.id);
            for part in self.next_parts(message) {
                self.queue.put_first(part);
            }
        }
    }

    /// Ends a message that did not get through.
    pub fn fail(&mut self, message: &Arc<Message>, failure: Failure) {
        self.fail_by(message, failure, None);
    }

    fn fail_by(&mut self, message: &Arc<Message>, failure: Failure, policy: Option<Name>) {
        let place = self.queue.place(message.id).expect("only a message that waits can fail");
        let mut waiter = self.take_waiter(message.id);
        let first_part = message.envelope.first_part;
        // What one part was charged pays for the others too.
        if let Some(waiter) = &mut waiter
            && first_part.is_some_and(|first| !self.long_messages.has_one_part(first))
        {
            waiter.charges.clear();
        }
        // The client is told that the part is refused, and may submit it again.
        if let Some((first, part)) = first_part.zip(message.sm().part())
            && (waiter.is_some() || failure == Failure::Unsaved)
        {
            self.long_messages.retract(first, part, failure.status().into());
        }
        self.finish(message);
        self.endings.push(Ending::Failed {
            message: message.clone(),
            place,
            failure,
            policy,
            waiter,
        });
    }

    /// Fails a message for a reason of our own, which then goes for all parts of a long message.
    pub fn refuse(
        &mut self,
        message: &Arc<Message>,
        (direction, decision): (Direction, Decision),
        policy: Option<Name>,
    ) {
        if let Some(whole) = self.edit_whole_of(message) {
            whole.decide(direction, decision);
        }
        let failure = match decision {
            Decision::Rejected(status) => Failure::Rejected(status.into()),
            _ => Failure::Expired,
        };
        self.fail_by(message, failure, policy);
    }

    pub fn expire(&mut self, message: &Arc<Message>) {
        self.refuse(message, (Direction::Out, Decision::Expired), None);
    }

    /// Ends a message that a block cancels, and with it all parts of a long message.
    pub fn cancel(&mut self, message: &Arc<Message>) {
        if let Some(whole) = self.edit_whole_of(message) {
            whole.decide(Direction::Out, Decision::Rejected(Status::EsmeRsubmitfail.into()));
        }
        self.fail(message, Failure::Cancelled);
    }

    /// Ends a message that the store could not save, unless it has ended already.
    pub fn take_back(&mut self, message: &Arc<Message>) {
        // A replace_sm may have changed it since it was accepted.
        let latest = self.bodies.get(message.id).unwrap_or(message).clone();
        if self.contains(message.id) {
            self.fail(&latest, Failure::Unsaved);
        }
    }

    pub fn has_endings(&self) -> bool {
        !self.endings.is_empty()
    }

    pub fn poll_endings(&mut self) -> Vec<Ending> {
        std::mem::take(&mut self.endings)
    }
}

#[cfg(test)]
mod tests;
