//! Takes messages from a place, and makes batches of them for the policies to judge.

use std::sync::Arc;

use super::round::{Candidate, Dispatch, Paused, Round};
use super::sending::{Clearance, Room};
use crate::config::Direction;
use crate::core::connectors::Standing;
use crate::core::io::BATCH;
use crate::core::limits::Questions;
use crate::core::messages::Message;
use crate::ids::Id;
use crate::queue::{Decision, Dequeued, Place, Wait};
use crate::throttle::Question;

/// When a round's messages must be read from the store, so many times their number are read with them.
const READ_AHEAD: usize = 8;

/// Why a batch ends.
#[derive(PartialEq)]
enum BatchEnd {
    /// The message cannot join the batch, and so starts the next.
    Before,
    /// The message has joined, and its verdict bears on those after it.
    After,
}

impl Dispatch<'_> {
    /// Moves what can leave `place`.
    pub fn run(&mut self, place: Place) -> Option<Paused> {
        if let Place::Connector(id) = place {
            self.links.rotate(id);
        }
        let durable = self.backlog.queue.durable();
        let taken = match place {
            Place::Parked => return None,
            Place::Incoming => self.backlog.queue.take(place, BATCH),
            _ if self.notes_ahead(place) || self.pending_sync.len(place) > 0 => {
                let parts = self.take_counted_parts(place);
                if parts.is_empty() { self.take_synced(place) } else { parts }
            }
            _ => self.sending().take(place, durable),
        };
        self.go_on(Round::new(place, taken))
    }

    /// Goes on with a round whose verdicts have come.
    pub fn resume(&mut self, mut round: Round, questions: &[Question]) -> Option<Paused> {
        self.settle(&mut round, questions);
        self.go_on(round)
    }

    pub fn go_on(&mut self, mut round: Round) -> Option<Paused> {
        let place = round.place;
        while let Some(&Dequeued { id, .. }) = round.rest.front() {
            if round.has_unnoted_part && self.notes_ahead(place) || !self.is_safe(id, place) {
                let epoch = self.commit.demand_sync();
                self.pending_sync.push_front(place, epoch, std::mem::take(&mut round.rest));
            } else if self.backlog.lacks(id) && self.commit.is_well() {
                round.rest.iter().for_each(|next| self.backlog.prefetch(next.id));
                self.backlog.read_ahead(place, id, READ_AHEAD * round.rest.len());
                return Some(Paused::Read(round));
            } else {
                let questions = self.gather(&mut round);
                match self.policies.judge_first(questions, self.now) {
                    Some(questions) => self.settle(&mut round, &questions),
                    None => return Some(Paused::Verdicts(round)),
                }
            }
        }
        self.pending_sync.end_round(place);
        // A link that closes passes its receipts to the user's other binds, but not those in a round.
        if let Place::Link(link) = place
            && self.links.get(link).is_none_or(|bind| bind.close_reason().is_some())
        {
            self.backlog.queue.evacuate(place, |_| true, Place::User);
        }
        if self.notes_ahead(place) && self.commit.is_well() {
            self.note_next(place);
        }
        None
    }

    /// A message leaves only when it and its incoming counts would survive a power cut.
    fn is_safe(&self, id: Id, place: Place) -> bool {
        place == Place::Incoming
            || id <= self.backlog.queue.durable() && !self.commit.is_recounted(id)
    }

    /// Makes the next batch, and returns its questions.
    fn gather(&mut self, round: &mut Round) -> Vec<Question> {
        let (place, wanted) = (round.place, round.rest.len().min(round.most));
        let mut room = (place != Place::Incoming).then(|| self.sending().room(place, |_| wanted));
        let mut questions = Vec::with_capacity(wanted);
        round.batch.reserve(wanted);

        while let Some(next) = round.rest.pop_front_if(|next| self.is_safe(next.id, place)) {
            if !self.is_dequeued(next.id, place) {
                continue;
            } else if !self.commit.is_well() {
                self.backlog.queue.put_first(next.id);
                continue;
            }
            let end = match self.backlog.load(next.id) {
                Some(message) => self.offer(message, next, round, room.as_mut(), &mut questions),
                None => Some(BatchEnd::Before),
            };
            if end == Some(BatchEnd::Before) {
                round.rest.push_front(next);
            }
            if end.is_some() || questions.len() == round.most {
                break;
            }
        }
        questions
    }

    /// Adds a message to the batch with its question, unless it must end or wait.
    fn offer(
        &mut self,
        message: Arc<Message>,
        Dequeued { line, .. }: Dequeued,
        round: &mut Round,
        room: Option<&mut Room>,
        questions: &mut Vec<Question>,
    ) -> Option<BatchEnd> {
        if !self.may_go_on(&message, &round.batch) {
            return None;
        }
        let earlier = self.backlog.earlier_parts(&message).last();
        let leader = earlier.and_then(|part| round.batch.iter().rfind(|it| it.message.id == part));
        let follows = leader.is_some();
        if follows
            && borrow!(self => Questions { router, backlog, policies })
                .asks_each_part(&message, round.place)
        {
            return Some(BatchEnd::Before);
        }

        let leaders_link = leader.and_then(|leader| Some(leader.bind?.link));
        let (bind, alone, is_last) =
            match room.map(|room| self.sending().clear(&message, leaders_link, room)) {
                None => (None, false, false),
                Some(Clearance::Go { bind, alone, is_last }) => (Some(bind), alone, is_last),
                Some(_) if follows => return Some(BatchEnd::Before),
                Some(Clearance::Wait(wait, until)) => {
                    self.put_back(&message, Some((wait, until)));
                    return None;
                }
                Some(Clearance::NotNow) => {
                    self.put_back(&message, None);
                    return None;
                }
            };
        questions.push(match follows {
            true => Question::empty(questions[0].direction),
            false => self.question(&message, round.place, bind),
        });
        // A part that has waited for this one goes before any later message.
        let parts = self.backlog.whole_of(&message).map_or(&[][..], |whole| whole.parts());
        let frees_a_part =
            parts.iter().any(|&part| self.backlog.queue.is_waiting_for(part, Wait::EarlierPart));
        round.batch.push(Candidate { message, line, bind, alone, follows });
        (is_last || frees_a_part).then_some(BatchEnd::After)
    }
}

/// Where outgoing policies count, messages are noted on disk before they leave. See `pending_sync`.
impl Dispatch<'_> {
    fn notes_ahead(&self, place: Place) -> bool {
        place != Place::Incoming && self.router.config.general.sync && self.has_policies(place)
    }

    /// Whether a part was counted with the first part of its long message, and so needs no note.
    pub(super) fn is_counted_part(&mut self, id: Id, place: Place) -> bool {
        let Some(message) = self.backlog.load(id) else { return false };
        let whole = self.backlog.whole_of(&message);
        whole.is_some_and(|whole| whole.decision(Direction::Out) == Decision::Passed)
            && self.backlog.is_under_way(&message)
            && self.backlog.attempt(id).is_none()
            && !borrow!(self => Questions { router, backlog, policies })
                .asks_each_part(&message, place)
    }

    /// Takes the parts that have only waited for room on the bind that their first part left on.
    fn take_counted_parts(&mut self, place: Place) -> Vec<Dequeued> {
        let mut parts = self.sending().due_on_their_binds(place);
        parts.retain(|&id| self.is_counted_part(id, place));
        for &id in &parts {
            self.backlog.queue.dequeue(id);
            self.backlog.queue.schedule(place);
        }
        parts.into_iter().map(|id| Dequeued { id, line: None }).collect()
    }

    /// Takes the messages whose note is synced, as far as there is room for them.
    fn take_synced(&mut self, place: Place) -> Vec<Dequeued> {
        let ready = self.pending_sync.ready(place, self.commit.safe(), BATCH);
        let count = match self.sending().steady_room(place, ready) {
            Some(room) => room,
            // The place has no bind now, or it matters which messages it sends next.
            None if self.pending_sync.has_lead(place) => {
                for Dequeued { id, .. } in
                    self.pending_sync.pop(place, self.pending_sync.len(place))
                {
                    self.put_back_unsent(id, place);
                }
                return Vec::new();
            }
            None if ready > 0 && self.sending().awaits_turn(place) => 0,
            None => ready,
        };
        if count > 0 {
            // Some of them may not use their room.
            self.backlog.queue.schedule(place);
        }
        self.pending_sync.pop(place, count)
    }

    fn put_back_unsent(&mut self, id: Id, place: Place) {
        if !self.is_dequeued(id, place) {
            return;
        }
        match (self.backlog.load(id), place) {
            (Some(message), _) => self.put_back(&message, None),
            // It cannot be routed again until it has been read, which `Place::Incoming` waits for.
            (None, Place::Connector(at))
                if self.router.connectors[at].standing() != Standing::Well =>
            {
                self.backlog.queue.relocate(id, Place::Incoming);
                self.backlog.queue.release(id);
            }
            (None, _) => self.backlog.queue.put_first(id),
        }
    }

    /// Takes the messages that are to leave next, and has their note synced.
    fn note_next(&mut self, place: Place) {
        let (queue, waiting) = (&self.backlog.queue, self.pending_sync.len(place));
        // The head of a line is judged before more of the line are taken, and before younger messages.
        if waiting > 0 && queue.has_open_lines(place) {
            return;
        }
        let ready = if queue.has_ready(place) { queue.depth(place) as usize } else { 0 };
        let room = self.sending().steady_room(place, ready);
        let taken = match room {
            Some(room) => {
                let most =
                    (room + self.pending_sync.lead(place)).saturating_sub(waiting).min(BATCH);
                if most == 0 { Vec::new() } else { self.backlog.queue.take(place, most) }
            }
            None if waiting == 0 => self.sending().take(place, Id::MAX),
            None => Vec::new(),
        };
        if !taken.is_empty() {
            taken.iter().for_each(|next| self.backlog.prefetch(next.id));
            self.pending_sync.push_back(place, self.commit.demand_sync(), taken, room.is_some());
        }
    }
}
