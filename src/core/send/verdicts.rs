//! Does with each message of a batch what its verdict says.

use std::time::Duration;

use super::round::{Candidate, Dispatch, Round};
use crate::config::Direction;
use crate::core::io::BATCH;
use crate::core::limits::About;
use crate::core::messages::Message;
use crate::queue::{Decision, Dequeued, Wait};
use crate::throttle::{PolicyId, Question, Verdict};

/// When a message that could get no verdict is asked about again.
const NO_VERDICT_PAUSE: Duration = Duration::from_millis(200);

impl Dispatch<'_> {
    /// There may be fewer questions than the batch has messages. The rest are then judged in the next
    /// batch or, if there are no questions at all, after a pause.
    pub(super) fn settle(&mut self, round: &mut Round, questions: &[Question]) {
        if (1..round.batch.len()).contains(&questions.len()) {
            round.most = 2 * questions.len();
            for Candidate { message, line, .. } in round.batch.drain(questions.len()..).rev() {
                round.rest.push_front(Dequeued { id: message.id, line });
            }
        } else {
            round.most = BATCH.min(2 * round.most);
        }
        for (index, candidate) in std::mem::take(&mut round.batch).iter().enumerate() {
            let (message, question) = (&candidate.message, questions.get(index));
            let is_dequeued = self.is_dequeued(message.id, round.place);
            let has_room = candidate.bind.is_none_or(|bind| {
                self.links.get(bind.link).is_some_and(|bind| bind.room(self.now) > 0)
            });
            question.inspect(|question| self.backlog.note_moved_counts(message, question));
            match question {
                Some(_) if is_dequeued && has_room && candidate.follows => {
                    self.follow(round, candidate)
                }
                Some(question) if is_dequeued && has_room => self.obey(round, candidate, question),
                // It is judged again, so that its count is from the time when it does leave.
                Some(question) => {
                    self.policies.refund(question.charges());
                    is_dequeued.then(|| self.put_back(message, None));
                }
                None if is_dequeued => {
                    self.put_back(message, Some((Wait::Retry, self.now + NO_VERDICT_PAUSE)))
                }
                None => {}
            }
        }
    }

    /// Sends a later part on, if the part before it has gone.
    fn follow(&mut self, round: &mut Round, candidate: &Candidate) {
        if !self.may_go_on(&candidate.message, &[]) {
            return;
        }
        let question = self.question(&candidate.message, round.place, candidate.bind);
        if question.checks.is_empty() {
            self.obey(round, candidate, &question);
        } else {
            self.put_back(&candidate.message, None);
        }
    }

    fn obey(&mut self, round: &mut Round, candidate: &Candidate, question: &Question) {
        let (message, direction) = (&candidate.message, question.direction);
        let is_delayed = matches!(question.verdict, Verdict::Delay { .. });
        // If a trial would have to wait, its message is better sent by a connector that is well.
        if is_delayed && self.routing().move_on(message) {
            return;
        }
        let is_newly_held = self.backlog.hold(message.id, candidate.line, question, self.now);
        if !question.checks.is_empty() {
            self.report(candidate, question, is_newly_held);
        }

        if is_delayed {
            if let Some(policy) = self.policies.decider(question).filter(|_| is_newly_held) {
                self.commit.events.held(message, &policy);
            }
        } else if question.decider().is_some_and(|check| check.policy == PolicyId::OVERRIDE) {
            self.backlog.cancel(message);
        } else if let Some(status) = self.policies.rejection(question) {
            let refusal = (direction, Decision::Rejected(status.into()));
            self.backlog.refuse(message, refusal, self.policies.decider(question));
        } else {
            self.pass(candidate, question);
            self.fetch_next_part(round, message);
        }
    }

    fn report(
        &mut self,
        Candidate { message, line, bind, .. }: &Candidate,
        question: &Question,
        is_newly_held: bool,
    ) {
        // An incoming delay was logged when the message came, so only a change of line is logged now.
        let is_news = is_newly_held && (question.direction == Direction::Out || line.is_some());
        let about = || {
            let via = bind.and_then(|bind| bind.connector);
            let route = via.map_or(&message.envelope.route, |id| self.router.connectors[id].name());
            About {
                subject: message.subject(route),
                link: message.envelope.origin.link,
                id: Some(message.public_id()),
            }
        };
        self.policies.report(question, about, is_news, self.now, &mut self.commit.diagnostics);
    }

    fn pass(
        &mut self,
        Candidate { message, line, bind, alone, .. }: &Candidate,
        question: &Question,
    ) {
        let age = self.now.since(message.envelope.accepted);
        self.backlog.end_hold(message.id);
        if let Some(bind) = bind {
            if line.is_some() {
                self.commit.diagnostics.released(age);
                self.commit.events.released_outgoing(message);
            }
            return self.sending().send(message, question, bind.link, *alone);
        }
        if message.is_held_incoming() {
            let mut released = Message::clone(message);
            released.envelope.held_by = None;
            let released = self.backlog.replace(message, released);
            self.commit.diagnostics.released(age);
            self.commit.events.released_incoming(&released);
            self.commit.recount(message.id);
            if let Some(whole) = self.backlog.edit_whole_of(message) {
                whole.decide(Direction::In, Decision::Passed);
            }
        }
        self.routing().route(message);
    }

    /// The part that has waited for this one goes next, before any later message.
    fn fetch_next_part(&mut self, round: &mut Round, message: &Message) {
        for id in self.backlog.next_parts(message) {
            let queue = &mut self.backlog.queue;
            if queue.place(id) == Some(round.place) {
                queue.dequeue(id);
                round.rest.push_front(Dequeued { id, line: None });
                round.has_unnoted_part |= !self.is_counted_part(id, round.place);
            } else {
                queue.put_first(id);
            }
        }
    }
}
