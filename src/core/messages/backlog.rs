//! The messages that we have taken on: each one's record, its state, and what is known of its past.
//!
//! Whoever ends a message, or makes it wait, needs only this part. What follows from that for
//! others, such as a receipt or an answer, is polled for afterwards.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::attempt::{Attempt, Met, Pieces};
use super::text_counts::RecentTextCounts;
use super::tries::{Failure, Tries};
use crate::config::Direction;
use crate::ids::{ClassId, Flow, Id, LinkId, UserId};
use crate::queue::{Decision, LineId, LongMessage, LongMessages, Place, Queue, State, Wait};
use crate::smpp::{Header, Status};
use crate::storage::{
    Batch, Disk, Envelope, Kind, Message, Record, Spool, StoreError, Stored, Table,
};
use crate::throttle::{Charge, PolicyId, Question};
use crate::time::Time;

/// How long a WAIT_UPSTREAM client waits for its message to be sent, before it is told that the
/// message is safe with us.
const UPSTREAM_PATIENCE: Duration = Duration::from_secs(5);
/// A message that is due just at its MAX_DELAY gets this long to be asked before it is given up.
const PATIENCE_GRACE: Duration = Duration::from_millis(100);
/// How long past its validity the rest of a long message may leave, so that it is not cut.
const TIME_TO_FINISH: Duration = Duration::from_secs(60);

/// A client that is answered when the SMSC has (WAIT_UPSTREAM).
pub struct Waiter {
    pub link: LinkId,
    pub request: Header,
    /// What to give back if the message fails.
    pub charges: Vec<(PolicyId, Charge)>,
}

/// Most messages have none. One whose client still waits has been neither held nor retried.
enum Past {
    Awaited(Box<Waiter>),
    Answered {
        /// When a policy with MAX_DELAY first held it.
        held_since: Option<Time>,
        attempt: Option<Box<Attempt>>,
    },
}

/// Something that has happened to a message, and that others are yet to hear of.
pub enum News {
    /// Its client is to be told that it is accepted.
    Accepted(Id, Waiter),
    Failed {
        record: Record,
        place: Place,
        user: UserId,
        failure: Failure,
        waiter: Option<Waiter>,
    },
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Waiter(Id),
    Patience(Id),
}

pub struct Backlog {
    spool: Spool,
    queue: Queue,
    long: LongMessages,
    pasts: HashMap<Id, Past>,
    text_counts: RecentTextCounts,
    timers: BinaryHeap<Reverse<(Time, Timer)>>,
    news: Vec<News>,
    fault: Option<StoreError>,
}

impl Backlog {
    pub fn open(disk: Arc<dyn Disk>, node: Option<u16>) -> Stored<Backlog> {
        let mut long = LongMessages::default();
        disk.scan(Table::LongMessages, &[], &mut |key, value| {
            let first = key.try_into().ok().map(Id::from_be_bytes);
            let restored = first.and_then(|first| long.restore(first, value).ok());
            restored.map(|()| true).ok_or_else(|| disk.damaged("a long message cannot be read"))
        })?;
        let spool = Spool::open(disk, node)?;
        Ok(Backlog {
            queue: Queue::new(spool.step().into()),
            spool,
            long,
            pasts: HashMap::new(),
            text_counts: RecentTextCounts::default(),
            timers: BinaryHeap::new(),
            news: Vec::new(),
            fault: None,
        })
    }

    /// The next stored messages, oldest first. Each is then handed to `restore`.
    pub fn recover(&mut self) -> Stored<Vec<Record>> {
        self.spool.recover()
    }

    /// Takes a stored message in hand.
    pub fn restore(&mut self, message: &Message, place: Place, flow: Flow) {
        if let Some(first) = message.envelope.first_part {
            self.long.adopt(first, message.id);
        }
        self.queue.admit(message.id, place, flow);
    }

    /// Spools a message, and takes it in hand.
    pub fn add(&mut self, envelope: &Envelope, body: &[u8], place: Place, flow: Flow) -> Id {
        let id = self.spool.append(envelope, body);
        self.queue.admit(id, place, flow);
        id
    }

    pub fn spool(&self) -> &Spool {
        &self.spool
    }

    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// For moves that change neither a record nor a past.
    pub fn queue_mut(&mut self) -> &mut Queue {
        &mut self.queue
    }

    pub fn long_messages(&self) -> &LongMessages {
        &self.long
    }

    pub fn long_messages_mut(&mut self) -> &mut LongMessages {
        &mut self.long
    }

    /// The long message that this is a part of.
    pub fn whole_of(&self, message: &Message) -> Option<&LongMessage> {
        self.long.get(message.envelope.first_part?)
    }

    /// The class of the long message with this first part, which all of its parts have.
    pub fn class_of_whole(&self, first: Option<Id>) -> Option<ClassId> {
        Some(self.queue.flow(*self.long.get(first?)?.parts().first()?)?.class)
    }

    pub fn edit_whole_of(&mut self, message: &Message) -> Option<&mut LongMessage> {
        self.long.edit(message.envelope.first_part?)
    }

    /// None if the message has ended, or if the store has failed, which the cycle then deals with.
    pub fn load(&mut self, id: Id) -> Option<Record> {
        let record = self.spool.get(id);
        self.check(record).flatten()
    }

    /// The submissions that a client knows by this id: one, or several from a submit_multi.
    pub fn submissions_known_as(&mut self, id: Id) -> Vec<Record> {
        let is_it = |record: &Record| {
            let message = record.message();
            message.public_id() == id && message.envelope.kind == Kind::Submission
        };
        let mut records: Vec<Record> = Vec::new();
        loop {
            let next = self.spool.ids_after(records.last().map_or(id - 1, |last| last.id)).next();
            match next.and_then(|next| self.load(next)).filter(is_it) {
                Some(record) => records.push(record),
                None => return records,
            }
        }
    }

    fn check<T>(&mut self, result: Stored<T>) -> Option<T> {
        result.map_err(|error| self.fault.get_or_insert(error)).ok()
    }

    pub fn take_fault(&mut self) -> Stored<()> {
        self.fault.take().map_or(Ok(()), Err)
    }

    /// Whether the incoming policies have yet to let the message go.
    pub fn is_owed(&self, message: &Message) -> bool {
        message.envelope.owed.is_some() && !self.spool.is_released(message.id)
    }

    pub fn set_released(&mut self, id: Id) {
        self.spool.set_released(id);
    }

    /// Gives a message a new record. Returns whether it could.
    pub fn replace(&mut self, id: Id, envelope: &Envelope, body: &[u8]) -> bool {
        self.text_counts.take(id);
        let replaced = self.spool.replace(id, envelope, body);
        self.check(replaced).is_some()
    }

    pub fn text_counts_mut(&mut self) -> &mut RecentTextCounts {
        &mut self.text_counts
    }

    /// The expired messages of one page. Those that are left come again in a second.
    pub fn poll_expired(&mut self, now: Time) -> Vec<Record> {
        let expired = self.spool.poll_expired(now);
        self.check(expired).unwrap_or_default()
    }

    /// Has the messages that wait for a route routed again.
    pub fn retry_unrouted(&mut self) {
        self.queue.evacuate(Place::Parked, |_| true, |_| Place::Incoming);
    }

    pub fn oldest(&mut self, place: Place) -> Option<Record> {
        let id = self.queue.oldest(place, |id| self.spool.ids_after(id))?;
        self.spool.get(id).ok()?
    }

    pub fn write(&mut self, batch: &mut Batch, is_proof: bool) -> Stored<()> {
        for (first, bytes) in self.long.unsaved() {
            batch.changes.push((
                Table::LongMessages,
                first.to_be_bytes().into(),
                bytes.map(Into::into),
            ));
        }
        if is_proof {
            self.spool.save_last_id();
        }
        self.spool.write(batch)
    }

    pub fn forget_written(&mut self) {
        self.long.forget_saved();
        self.spool.forget_written();
    }
}

/// A message's past.
impl Backlog {
    pub fn await_upstream(&mut self, id: Id, waiter: Waiter, now: Time) {
        self.pasts.insert(id, Past::Awaited(waiter.into()));
        self.timers.push(Reverse((now + UPSTREAM_PATIENCE, Timer::Waiter(id))));
    }

    pub fn is_awaited(&self, id: Id) -> bool {
        matches!(self.pasts.get(&id), Some(Past::Awaited(_)))
    }

    fn take_waiter(&mut self, id: Id) -> Option<Waiter> {
        match self.is_awaited(id).then(|| self.pasts.remove(&id))?? {
            Past::Awaited(waiter) => Some(*waiter),
            Past::Answered { .. } => None,
        }
    }

    /// Tells a client that still waits for the message that we carry it from here.
    pub fn carry(&mut self, id: Id) {
        if let Some(waiter) = self.take_waiter(id) {
            self.news.push(News::Accepted(id, waiter));
        }
    }

    fn answered(&mut self, id: Id) -> (&mut Option<Time>, &mut Option<Box<Attempt>>) {
        self.carry(id);
        match self.pasts.entry(id).or_insert(Past::Answered { held_since: None, attempt: None }) {
            Past::Answered { held_since, attempt } => (held_since, attempt),
            Past::Awaited(_) => unreachable!("`carry` has taken the waiter"),
        }
    }

    pub fn attempt(&self, id: Id) -> Option<&Attempt> {
        match self.pasts.get(&id)? {
            Past::Answered { attempt, .. } => attempt.as_deref(),
            Past::Awaited(_) => None,
        }
    }

    /// None unless a peer has taken some pieces of the message.
    pub fn pieces(&self, id: Id) -> Option<&Pieces> {
        self.attempt(id)?.met.pieces.as_deref().filter(|pieces| pieces.taken > 0)
    }

    /// Whether a peer has the message or some of it, and has not told us its id.
    pub fn is_with_peer(&self, id: Id) -> bool {
        self.queue.state(id) == Some(State::InFlight) || self.pieces(id).is_some()
    }

    /// Notes a try that did not get the message through.
    pub fn note_attempt(&mut self, id: Id, met: Met) -> &mut Tries {
        let attempt = self.answered(id).1.get_or_insert_default();
        attempt.met = met;
        &mut attempt.tries
    }

    /// Notes where a verdict has moved the counts of a resend. They stay there even if it then does
    /// not leave.
    pub fn note_moved_counts(&mut self, message: &Message, question: &Question) {
        for check in question.checks.iter().filter(|check| check.earlier.is_some()) {
            if let Some(Past::Answered { attempt: Some(attempt), .. }) =
                self.pasts.get_mut(&message.id)
            {
                check.count_left().note_in(&mut attempt.met.counts);
            }
            let is_of_whole =
                |whole: &&mut LongMessage| whole.counts().iter().any(|it| it.key == check.key);
            if let Some(whole) = self.edit_whole_of(message).filter(is_of_whole) {
                whole.note_count(check.count_left());
            }
        }
    }

    pub fn held_since(&self, id: Id) -> Option<Time> {
        match self.pasts.get(&id)? {
            Past::Answered { held_since, .. } => *held_since,
            Past::Awaited(_) => None,
        }
    }

    /// Has a message wait. A client is not kept waiting too, unless it is only for a bind.
    pub fn wait(&mut self, id: Id, wait: Wait, until: Time) {
        if !matches!(wait, Wait::Bind(_)) {
            self.carry(id);
        }
        self.queue.wait(id, wait, until);
    }

    /// Parks a message as its verdict says. Returns whether it is in another line than `from`.
    pub fn hold(&mut self, id: Id, from: Option<LineId>, question: &Question, now: Time) -> bool {
        let Some(check) = self.queue.hold(id, from, question, now) else { return false };
        self.carry(id);
        let has_moved = self.queue.line(id) != from;
        if let Some(delay_left) = check.delay_left.filter(|_| has_moved) {
            self.answered(id).0.get_or_insert(now);
            self.timers.push(Reverse((now + delay_left + PATIENCE_GRACE, Timer::Patience(id))));
        }
        has_moved
    }

    /// Notes that the policies have passed a message, so that MAX_DELAY starts again at the next.
    pub fn end_hold(&mut self, id: Id) {
        if self.held_since(id).is_some() {
            *self.answered(id).0 = None;
        }
    }

    pub fn next_timer(&self) -> Time {
        self.timers.peek().map_or(Time::NEVER, |Reverse((due, _))| *due)
    }

    pub fn run_timers(&mut self, now: Time, most: usize) {
        for _ in 0..most {
            match (self.next_timer() <= now).then(|| self.timers.pop()).flatten() {
                Some(Reverse((_, Timer::Waiter(id)))) => {
                    if self.queue.state(id) != Some(State::InFlight) {
                        self.carry(id);
                    }
                }
                // It has reached a MAX_DELAY in mid-line. If the policy would still hold it, that
                // rejects it.
                Some(Reverse((_, Timer::Patience(id)))) => {
                    if self.queue.holder(id).is_some() {
                        self.queue.put_first(id);
                    }
                }
                None => return,
            }
        }
    }
}

/// The order of parts, and the ends of messages.
impl Backlog {
    /// Whether it is a part of a long message of which a peer has, or may have, another.
    pub fn is_under_way(&self, message: &Message) -> bool {
        let is_out =
            |&part: &Id| part != message.id && self.queue.state(part) == Some(State::InFlight);
        self.whole_of(message)
            .is_some_and(|whole| whole.has_begun() || whole.parts().iter().any(is_out))
    }

    /// When a message that can leave is no longer sent.
    pub fn deadline(&self, message: &Message) -> Time {
        let has_begun = self.is_under_way(message) || self.pieces(message.id).is_some();
        let grace = if has_begun { TIME_TO_FINISH } else { Duration::ZERO };
        message.envelope.expires() + grace
    }

    /// The part that must get through this one's place before it.
    pub fn earlier_part(&self, message: &Message) -> Option<Id> {
        let parts = self.whole_of(message)?.parts().iter().copied();
        let is_at_gate = self.queue.place(message.id) == Some(Place::Incoming);
        parts.take_while(|&part| part < message.id).find(|&part| match is_at_gate {
            true => self.queue.place(part) == Some(Place::Incoming),
            false => self.queue.state(part) != Some(State::InFlight),
        })
    }

    /// The parts that wait for nothing but their turn, and the first of which may now have it: the
    /// one at the gate, and the one beyond.
    pub fn next_parts(&self, message: &Message) -> SmallVec<[Id; 2]> {
        let parts = self.whole_of(message).map_or(&[][..], LongMessage::parts);
        let waiting =
            parts.iter().copied().filter(|&part| self.queue.state(part) != Some(State::InFlight));
        let first_at_gate =
            waiting.clone().find(|&part| self.queue.place(part) == Some(Place::Incoming));
        let first = waiting.clone().next().filter(|&part| Some(part) != first_at_gate);
        let next = first.into_iter().chain(first_at_gate);
        next.filter(|&part| self.queue.is_waiting_for(part, Wait::EarlierPart)).collect()
    }

    /// Ends a message that needs no more said about it.
    pub fn finish(&mut self, message: &Message) {
        self.carry(message.id);
        self.pasts.remove(&message.id);
        self.spool.remove(message.id);
        if self.queue.remove(message.id).is_some()
            && let Some(first) = message.envelope.first_part
        {
            self.long.leave(first, message.id);
            for part in self.next_parts(message) {
                self.queue.put_first(part);
            }
        }
    }

    /// Ends a message that did not get through.
    pub fn fail(&mut self, record: &Record, failure: Failure) {
        let message = record.message();
        let Some((place, user)) = self.queue.place(record.id).zip(self.queue.user(record.id))
        else {
            return;
        };
        let mut waiter = self.take_waiter(record.id);
        if let Some(waiter) = &mut waiter {
            // What one part was charged pays for the others too.
            if message.envelope.first_part.is_some_and(|first| !self.long.has_one_part(first)) {
                waiter.charges.clear();
            }
            self.retract_part(message, failure.status());
        }
        self.finish(message);
        self.news.push(News::Failed { record: record.clone(), place, user, failure, waiter });
    }

    /// Fails a message for a reason of our own, which then goes for all of a long message.
    pub fn refuse(&mut self, record: &Record, direction: Direction, decision: Decision) {
        if let Some(whole) = self.edit_whole_of(record.message()) {
            whole.decide(direction, decision);
        }
        self.fail(
            record,
            match decision {
                Decision::Rejected(status) => Failure::Rejected(status.into()),
                _ => Failure::Expired,
            },
        );
    }

    /// Ends a message that a block cancels, and with it all of a long message.
    pub fn cancel(&mut self, record: &Record) {
        if let Some(whole) = self.edit_whole_of(record.message()) {
            whole.decide(Direction::Out, Decision::Rejected(Status::EsmeRsubmitfail.into()));
        }
        self.fail(record, Failure::Cancelled);
    }

    /// Ends a message that could not be saved, and shows it to `on_end` if it can be read. Returns
    /// the client that is yet to be told `status`.
    pub fn take_back(
        &mut self,
        id: Id,
        status: Status,
        on_end: impl FnOnce(&Message),
    ) -> Option<Waiter> {
        let waiter = self.take_waiter(id);
        match self.spool.get(id) {
            Ok(Some(record)) => {
                on_end(record.message());
                self.retract_part(record.message(), status);
                self.finish(record.message());
            }
            _ => {
                self.pasts.remove(&id);
                self.spool.remove(id);
                self.queue.remove(id);
                for part in self.long.leave_any(id) {
                    if self.queue.is_waiting_for(part, Wait::EarlierPart) {
                        self.queue.put_first(part);
                    }
                }
            }
        }
        waiter
    }

    fn retract_part(&mut self, message: &Message, status: Status) {
        if let Some((first, part)) = message.envelope.first_part.zip(message.sm.part()) {
            self.long.retract(first, part, status.into());
        }
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    pub fn poll_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.news)
    }
}

#[cfg(test)]
mod tests;
