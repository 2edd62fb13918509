//! Asks the policies about messages that are already in the queue: at the gate, and before sending.

use super::core::Core;
use super::outcome::Failure;
use super::registry::Policies;
use super::upkeep::Timer;
use super::verdicts::About;
use crate::config::Direction;
use crate::queue::{Fate, Id, LineId, Place};
use crate::smpp::{OK, Status};
use crate::store::{Message, Record};
use crate::throttle::{Ask, Position, Question, Subject, Verdict};

pub struct Candidate<'a> {
    pub record: &'a Record,
    pub message: Message<'a>,
    /// The line that it was held in.
    pub line: Option<LineId>,
    pub policies: Policies,
    /// The link and the connector that would send it.
    pub link: u32,
    pub out_connector: &'a str,
}

pub fn subject<'a>(
    Message { envelope, sm, .. }: &'a Message<'a>,
    out_connector: &'a str,
) -> Subject<'a> {
    Subject {
        system_type: envelope.system_type,
        remote: envelope.remote,
        connector: envelope.connector,
        out_connector,
        ..Subject::new(sm, envelope.user)
    }
}

type OnPass = fn(&mut Core, &Candidate, &Question);

impl Core {
    /// Holds or rejects each candidate as its verdict says, and hands the rest to `on_pass`.
    pub fn screen(&mut self, place: Place, candidates: &[Candidate], on_pass: OnPass) {
        let direction = if place == Place::Gate { Direction::In } else { Direction::Out };
        let (mut asked, mut questions) =
            (Vec::with_capacity(candidates.len()), Vec::with_capacity(candidates.len()));
        for (index, candidate) in candidates.iter().enumerate() {
            let family = candidate.message.envelope.family;
            // A part's verdict follows from that of the one before it.
            if family.is_some()
                && asked.iter().any(|other: &&Candidate| other.message.envelope.family == family)
            {
                self.settle(&mut asked, &mut questions, on_pass);
            }
            if let Some(position) = self.position(candidate, direction) {
                questions.push(self.question_about(candidate, place, direction, position));
                asked.push(candidate);
                // If it passes, the parts that wait for it go before the rest of the batch.
                if let Some(leader) = family.filter(|&leader| self.families.has_waiting(leader)) {
                    self.settle(&mut asked, &mut questions, on_pass);
                    if !self.families.has_waiting(leader) {
                        return candidates[index + 1..]
                            .iter()
                            .for_each(|later| self.queue.put_first(later.message.id));
                    }
                }
            }
        }
        self.settle(&mut asked, &mut questions, on_pass);
    }

    /// None for a part that is not to be asked, because it shares the fate of another.
    fn position(
        &mut self,
        Candidate { message, .. }: &Candidate,
        direction: Direction,
    ) -> Option<Position> {
        let Some(leader) = message.envelope.family else { return Some(Position::Whole) };
        match self.families.get(leader).map_or(Fate::Open, |family| family.fate[direction as usize])
        {
            Fate::Passed => Some(Position::Later),
            Fate::Open if self.families.may_ask(leader, message.id) => {
                Some(Position::First(message.sm.part().map_or(1, |part| part.total)))
            }
            Fate::Open => {
                self.answer_waiter(message.id, OK);
                None
            }
            Fate::Rejected(status) => {
                self.fail(message, Failure::Rejected(status.into()));
                None
            }
        }
    }

    /// What a held message would be asked where it is. For a delivery, that depends on the bind that
    /// takes it, so the question has no checks.
    pub fn question_about_held(&mut self, record: &Record) -> Question {
        let (message, place) =
            (record.message(), self.queue.place(record.id).unwrap_or(Place::Aside));
        let (direction, policies, port) = match place {
            Place::Gate => (Direction::In, self.incoming_policies(&message), None),
            Place::Connector(port) => (
                Direction::Out,
                self.outgoing_policies(&message, Some(port)),
                Some(self.ports[port].name.clone()),
            ),
            _ => (Direction::Out, Policies::default(), None),
        };
        let out_connector = port.as_deref().unwrap_or(message.envelope.route);
        let candidate = Candidate { record, message, line: None, policies, link: 0, out_connector };
        self.question_about(&candidate, place, direction, Position::Whole)
    }

    fn question_about(
        &mut self,
        candidate: &Candidate,
        place: Place,
        direction: Direction,
        position: Position,
    ) -> Question {
        let Message { id, envelope, .. } = candidate.message;
        let ask =
            Ask { direction, position, owed: envelope.owed.filter(|_| direction == Direction::In) };
        let mut question = self.engine.question(
            &candidate.policies,
            ask,
            &subject(&candidate.message, candidate.out_connector),
        );
        self.queue.line_up(&mut question, place, id);
        self.held_since
            .get(&id)
            .iter()
            .for_each(|&&since| question.spend_patience(self.now.since(since)));
        question
    }

    fn settle(
        &mut self,
        asked: &mut Vec<&Candidate>,
        questions: &mut Vec<Question>,
        on_pass: OnPass,
    ) {
        let judged = self.judge(questions);
        for (candidate, question) in asked.iter().zip(questions.iter()).take(judged) {
            let (message, direction) = (&candidate.message, question.direction);
            let moved = self.hold(message.id, candidate.line, question);
            // An incoming delay was told of at intake, so only a change of line is news at the gate.
            let news = moved && (direction == Direction::Out || candidate.line.is_some());
            let about = About {
                subject: subject(message, candidate.out_connector),
                link: message.envelope.link,
                id: Some(message.public_id()),
            };
            self.report(question, &about, news);
            match question.verdict {
                Verdict::Pass => {
                    self.seal_fate(message, direction, Fate::Passed);
                    self.held_since.remove(&message.id);
                    on_pass(self, candidate, question);
                }
                Verdict::Delay { .. } => {
                    self.answer_waiter(message.id, OK);
                }
                Verdict::Reject { by } => {
                    self.reject(message, direction, self.reject_status(&question.checks[by]))
                }
            }
        }
        for unjudged in &asked[judged..] {
            self.set_timer(self.now + super::upkeep::TICK, Timer::Resend(unjudged.message.id));
        }
        asked.clear();
        questions.clear();
    }

    pub fn reject(&mut self, message: &Message, direction: Direction, status: Status) {
        self.seal_fate(message, direction, Fate::Rejected(status.into()));
        self.fail(message, Failure::Rejected(status));
    }

    /// Makes the first verdict on a part that of the whole long message.
    fn seal_fate(&mut self, message: &Message, direction: Direction, fate: Fate) {
        let Some(leader) = message.envelope.family else { return };
        if self
            .families
            .get(leader)
            .is_some_and(|family| family.fate[direction as usize] == Fate::Open)
        {
            self.families.edit(leader).fate[direction as usize] = fate;
            if (direction, fate) == (Direction::Out, Fate::Passed) {
                self.ledger.leaving.families.push(leader);
            }
            self.wake_siblings(leader, message.id);
        }
    }

    /// Lets the parts that waited for this one go on from where it is.
    pub fn wake_siblings(&mut self, leader: Id, id: Id) {
        let Some(place) = self.queue.place(id) else { return };
        for sibling in self.families.done_asking(leader, id) {
            self.queue.relocate(sibling, place);
            self.queue.put_first(sibling);
        }
    }
}
