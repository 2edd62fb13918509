//! Moves messages on as far as their policies let them: through the gate, and out on the links.

use std::collections::VecDeque;
use std::time::Duration;

use super::bind_choice::Opening;
use super::pending_sync::Runways;
use super::sending::{Clearance, Sending};
use crate::config::{Config, Direction};
use crate::core::binds::links::Links;
use crate::core::commit::epochs::Commit;
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::table::Connectors;
use crate::core::io::BATCH;
use crate::core::limits::policies::Policies;
use crate::core::limits::questions::{Asking, subject};
use crate::core::limits::statistics::About;
use crate::core::messages::backlog::Backlog;
use crate::core::nodes::Nodes;
use crate::core::routing::failover::Routing;
use crate::core::users::table::Users;
use crate::ids::Id;
use crate::queue::{Decision, Dequeued, LineId, Place, State, Wait};
use crate::storage::{Event, Message, Record};
use crate::throttle::{PolicyId, Question, Secret, Verdict};
use crate::time::Time;

/// When a message that could get no verdict is asked about again.
const NO_VERDICT_PAUSE: Duration = Duration::from_millis(200);

pub struct Dispatch<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub secret: &'a Secret,
    pub nodes: &'a Nodes,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub connectors: &'a mut Connectors,
    pub links: &'a mut Links,
    pub backlog: &'a mut Backlog,
    pub runways: &'a mut Runways,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

/// The messages that have been taken from a place. They are judged in batches, and a batch ends
/// with any message whose verdict bears on the next.
pub struct Round {
    place: Place,
    hand: VecDeque<Dequeued>,
    batch: Vec<Candidate>,
    /// The size of the next batch. It shrinks where Redis judges only a few at a time.
    most: usize,
    /// Whether a part has joined the hand that has not come by the runway.
    has_stowaway: bool,
}

struct Candidate {
    record: Record,
    /// The line that a policy held it in.
    line: Option<LineId>,
    /// None at the gate.
    opening: Option<Opening>,
    alone: bool,
}

impl Dispatch<'_> {
    fn sending(&mut self) -> Sending<'_> {
        step!(self => Sending { secret, users, nodes, policies, connectors, links, backlog, commit })
    }

    fn routing(&mut self) -> Routing<'_> {
        step!(self => Routing { config, policies, users, connectors, backlog, journal })
    }

    fn asking(&mut self) -> Asking<'_> {
        step!(self => Asking { connectors, backlog, users, policies })
    }

    /// Whether a policy may have a say about what leaves this place.
    pub fn has_policies(&self, place: Place) -> bool {
        let mut incoming = self.config.connectors.iter().filter(|c| c.incoming().is_some());
        match place {
            Place::Incoming => true,
            Place::Connector(id) => !self.connectors[id].outgoing_policies().is_empty(),
            Place::User(_) => incoming.any(|c| !c.throttle[Direction::Out].is_empty()),
            Place::Link(_) | Place::Node(_) | Place::Parked => false,
        }
    }

    /// Moves what can leave `place`. Returns the round if it awaits verdicts.
    pub fn run(&mut self, place: Place) -> Option<Round> {
        if let Place::Connector(id) = place {
            self.links.rotate(id);
        }
        let durable = self.backlog.queue().durable();
        let taken = match place {
            Place::Parked => return None,
            Place::Incoming => self.backlog.queue_mut().take(place, BATCH),
            _ if self.counts_ahead(place) || self.runways.len(place) > 0 => {
                self.leave_runway(place)
            }
            _ => self.sending().take(place, durable),
        };
        self.go_on(Round {
            place,
            hand: taken.into(),
            batch: Vec::new(),
            most: BATCH,
            has_stowaway: false,
        })
    }

    /// Goes on with a round whose verdicts have come.
    pub fn resume(&mut self, mut round: Round, questions: &[Question]) -> Option<Round> {
        self.settle(&mut round, questions);
        self.go_on(round)
    }

    fn go_on(&mut self, mut round: Round) -> Option<Round> {
        while let Some(next) = round.hand.front() {
            let is_unnoted = round.has_stowaway && self.counts_ahead(round.place);
            if is_unnoted || round.place != Place::Incoming && !self.is_safe(next.id) {
                self.await_sync(&mut round);
                break;
            }
            let questions = self.gather(&mut round);
            match self.policies.judge_first(questions, self.now) {
                Some(questions) => self.settle(&mut round, &questions),
                None => return Some(round),
            }
        }
        self.runways.end_round(round.place);
        if self.counts_ahead(round.place) && self.commit.is_well() {
            self.fill_runway(round.place);
        }
        None
    }

    /// Whether a message and its incoming counts would survive a power cut.
    fn is_safe(&self, id: Id) -> bool {
        id <= self.backlog.queue().durable() && !self.commit.is_recounted(id)
    }

    /// While verdicts were awaited, a message may have been ended or moved.
    fn is_dequeued(&self, id: Id, place: Place) -> bool {
        self.backlog.queue().locate(id) == Some((place, State::Dequeued))
    }

    /// Makes the next batch, and returns its questions.
    fn gather(&mut self, round: &mut Round) -> Vec<Question> {
        let (place, wanted) = (round.place, round.hand.len().min(round.most));
        let mut room = (place != Place::Incoming).then(|| self.sending().room(place, |_| wanted));
        let mut questions = Vec::with_capacity(wanted);
        round.batch.reserve(wanted);
        while let Some(Dequeued { id, line }) =
            round.hand.pop_front_if(|next| place == Place::Incoming || self.is_safe(next.id))
        {
            if !self.is_dequeued(id, place) {
                continue;
            }
            let Some(record) = self.commit.is_well().then(|| self.backlog.load(id)).flatten()
            else {
                self.backlog.queue_mut().put_first(id);
                continue;
            };
            let message = record.message();
            if !self.may_go_on(&record, message) {
                continue;
            }
            let (question, opening, alone, is_last) =
                match room.as_mut().map(|r| self.sending().clear(message, r)) {
                    None => (self.asking().at_gate(message), None, false, false),
                    Some(Clearance::Go { opening, alone, is_last }) => (
                        self.asking().on_leaving(message, place, opening.connector),
                        Some(opening),
                        alone,
                        is_last,
                    ),
                    Some(Clearance::Wait(wait, until)) => {
                        self.put_back(message, Some((wait, until)));
                        continue;
                    }
                    Some(Clearance::NotNow) => {
                        self.put_back(message, None);
                        continue;
                    }
                };
            let has_later_part =
                self.backlog.whole_of(message).is_some_and(|it| it.parts().last() != Some(&id));
            questions.push(question);
            round.batch.push(Candidate { record, line, opening, alone });
            if is_last || has_later_part || questions.len() == round.most {
                break;
            }
        }
        questions
    }

    /// A failover passes over what is in hand, so a message catches up with one here.
    fn put_back(&mut self, message: &Message, wait: Option<(Wait, Time)>) {
        if self.routing().move_on(message) {
            return;
        }
        match wait {
            Some((wait, until)) => self.backlog.wait(message.id, wait, until),
            None => self.backlog.queue_mut().put_first(message.id),
        }
    }

    /// Ends a message whose time is up or whose long message has been refused, and has a part wait
    /// for the one before it. Returns whether it is still in hand.
    fn may_go_on(&mut self, record: &Record, message: &Message) -> bool {
        if let Some((direction, decision)) =
            self.backlog.whole_of(message).and_then(|whole| whole.refusal())
        {
            self.backlog.refuse(record, direction, decision);
        } else if self.backlog.deadline(message) <= self.now {
            self.backlog.refuse(record, Direction::Out, Decision::Expired);
        } else if let Some(earlier) = self.backlog.earlier_part(message) {
            if !self.backlog.is_awaited(earlier) {
                self.backlog.carry(message.id);
            }
            self.backlog.queue_mut().wait(message.id, Wait::EarlierPart, Time::NEVER);
        } else {
            return true;
        }
        false
    }

    fn settle(&mut self, round: &mut Round, questions: &[Question]) {
        if (1..round.batch.len()).contains(&questions.len()) {
            round.most = 2 * questions.len();
            for Candidate { record, line, .. } in round.batch.drain(questions.len()..).rev() {
                round.hand.push_front(Dequeued { id: record.id, line });
            }
        } else {
            round.most = BATCH.min(2 * round.most);
        }
        for (index, candidate) in std::mem::take(&mut round.batch).into_iter().enumerate() {
            let id = candidate.record.id;
            let has_room = |opening: Opening| {
                self.links.get(opening.link).is_some_and(|it| it.room(self.now) > 0)
            };
            let is_dequeued = self.is_dequeued(id, round.place);
            if let Some(question) = questions.get(index) {
                self.backlog.note_moved_counts(candidate.record.message(), question);
            }
            match questions.get(index) {
                Some(question) if is_dequeued && candidate.opening.is_none_or(has_room) => {
                    self.obey(round, &candidate, question);
                }
                // It is asked again, so that its count is of when it does leave.
                Some(question) => {
                    self.policies.refund(question.charges());
                    if is_dequeued {
                        self.put_back(candidate.record.message(), None);
                    }
                }
                None if is_dequeued => {
                    let wait = (Wait::Retry, self.now + NO_VERDICT_PAUSE);
                    self.put_back(candidate.record.message(), Some(wait));
                }
                None => {}
            }
        }
    }

    /// Does with a message what its verdict says.
    fn obey(&mut self, round: &mut Round, candidate: &Candidate, question: &Question) {
        let Candidate { record, line, opening, .. } = candidate;
        let (message, direction) = (record.message(), question.direction);
        let is_delayed = matches!(question.verdict, Verdict::Delay { .. });
        // A trial that would have to wait is better sent by a connector that is well.
        if is_delayed && self.routing().move_on(message) {
            return;
        }
        let has_moved = self.backlog.hold(message.id, *line, question, self.now);
        if !question.checks.is_empty() {
            // An incoming delay was told of at intake, so only a change of line is news at the gate.
            let is_news = has_moved && (direction == Direction::Out || line.is_some());
            let about = || {
                let via = opening.and_then(|opening| opening.connector);
                let route = via.map_or(message.envelope.route, |id| self.connectors[id].name());
                let subject = subject(message, route, self.connectors);
                About { subject, link: message.envelope.link, id: Some(message.public_id()) }
            };
            self.policies.report(question, about, is_news, self.now, self.journal);
            if let Some(by) =
                is_delayed.then(|| self.policies.decider(question)).flatten().filter(|_| has_moved)
            {
                self.ledger.tell(message, Event::Held { by: &by });
            }
        }
        if !is_delayed && question.decider().is_some_and(|check| check.policy == PolicyId::OVERRIDE)
        {
            self.backlog.cancel(record);
        } else if let Some(status) = self.policies.rejection(question) {
            if let Some(by) = self.policies.decider(question) {
                self.ledger.tell(message, Event::Rejected { by: &by });
            }
            self.backlog.refuse(record, direction, Decision::Rejected(status.into()));
        } else if !is_delayed {
            self.pass(candidate, message, question);
            self.fetch_next_part(round, message);
        }
    }

    fn pass(&mut self, candidate: &Candidate, message: &Message, question: &Question) {
        let age = self.now.since(Time(message.envelope.accepted));
        self.backlog.end_hold(message.id);
        if let Some(opening) = candidate.opening {
            if candidate.line.is_some() {
                self.journal.released(age);
                self.ledger.tell(message, Event::Released);
            }
            return self.sending().send(
                &candidate.record,
                message,
                question,
                opening.link,
                candidate.alone,
            );
        }
        if self.backlog.is_owed(message) {
            self.journal.released(age);
            self.ledger.tell(message, Event::Released);
            self.backlog.set_released(message.id);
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
            let queue = self.backlog.queue_mut();
            if queue.place(id) == Some(round.place) {
                queue.dequeue(id);
                round.hand.push_front(Dequeued { id, line: None });
                round.has_stowaway = true;
            } else {
                queue.put_first(id);
            }
        }
    }
}

/// The way over a place's runway.
impl Dispatch<'_> {
    /// Whether messages are noted on disk before they leave.
    fn counts_ahead(&self, place: Place) -> bool {
        place != Place::Incoming && self.config.general.sync && self.has_policies(place)
    }

    /// Has the rest of a round go first after the next sync.
    fn await_sync(&mut self, round: &mut Round) {
        let hand = std::mem::take(&mut round.hand);
        self.runways.push_front(round.place, self.commit.demand_sync(), hand);
    }

    /// The messages whose sync is done, as far as there is room for them.
    fn leave_runway(&mut self, place: Place) -> Vec<Dequeued> {
        let ready = self.runways.ready(place, self.commit.safe(), BATCH);
        let count = match self.sending().steady_room(place, ready) {
            Some(room) => room,
            // The place now picks what it sends, or has no link.
            None if self.runways.has_lead(place) => {
                for Dequeued { id, .. } in self.runways.pop(place, self.runways.len(place)) {
                    let record = self.is_dequeued(id, place).then(|| self.backlog.load(id));
                    match record {
                        Some(Some(record)) => self.put_back(record.message(), None),
                        Some(None) => self.backlog.queue_mut().put_first(id),
                        None => {}
                    }
                }
                return Vec::new();
            }
            None if ready > 0 && self.sending().awaits_turn(place) => 0,
            None => ready,
        };
        if count > 0 {
            // Some may not use their room.
            self.backlog.queue_mut().schedule(place);
        }
        self.runways.pop(place, count)
    }

    fn fill_runway(&mut self, place: Place) {
        let (queue, waiting) = (self.backlog.queue(), self.runways.len(place));
        // The head of a line is judged before more of the line are taken, and before younger ones.
        if waiting > 0 && queue.has_open_lines(place) {
            return;
        }
        let ready = if queue.has_ready(place) { queue.depth(place) as usize } else { 0 };
        let room = self.sending().steady_room(place, ready);
        let taken = match room {
            Some(room) => {
                let most = (room + self.runways.lead(place)).saturating_sub(waiting).min(BATCH);
                if most == 0 { Vec::new() } else { self.backlog.queue_mut().take(place, most) }
            }
            None if waiting == 0 => self.sending().take(place, Id::MAX),
            None => Vec::new(),
        };
        if !taken.is_empty() {
            self.runways.push_back(place, self.commit.demand_sync(), taken, room.is_some());
        }
    }
}
