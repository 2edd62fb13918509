//! Gathers a batch of new messages from the inbox, so that the policies can judge them at once.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::planning::{Ahead, Intake, Plan, Stop};
use crate::config::Direction;
use crate::core::binds::{Inbound, Remote};
use crate::core::io::BATCH;
use crate::core::messages::{Content, Message};
use crate::ids::Id;
use crate::queue::{Assemblies, Belonging};
use crate::smpp::validity::Validity;
use crate::smpp::{Command, Multi, Part, Status};
use crate::storage::{Envelope, Kind};
use crate::throttle::{Key, Position, Question};
use crate::time::Time;

/// No SMS holds more. A "part" that does is a message of its own, and is counted as one.
const MAX_PART_BYTES: usize = 160;

/// A request, with an offer for its message or, for a submit_multi, for each destination.
pub struct Submission {
    pub(super) request: Inbound,
    /// The error is for a message that cannot be parsed.
    pub(super) offers: SmallVec<[Result<Offer, Status>; 1]>,
}

/// A message that a peer offers.
pub(super) struct Offer {
    pub message: Arc<Message>,
    /// With the key that the parts of its long message share.
    pub part: Option<(Key, Part)>,
    pub stage: Stage,
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    /// The batch has a question for it.
    Planned(Plan),
    Refused(Status),
    /// It is a later part, and is planned when an earlier part in the same batch has its verdict.
    Follows,
}

#[derive(Default)]
struct Batch {
    questions: Vec<Question>,
    ahead: Ahead,
    /// The parts in the batch, each with whether its long message began in the batch.
    parts: Vec<(Key, Part, bool)>,
}

impl Intake<'_> {
    /// Takes the requests at the front of the inbox, and returns them with their questions.
    pub fn gather(&mut self) -> (Vec<Submission>, Vec<Question>) {
        let size = self.links.inbox.messages.len().min(BATCH);
        let mut submissions = Vec::with_capacity(size);
        let mut batch = Batch { questions: Vec::with_capacity(size), ..Batch::default() };
        while submissions.len() < BATCH && !batch.ahead.are_copies {
            let Some(request) = self.links.inbox.messages.pop_front() else { break };
            let offers = match request.header.command {
                Command::SubmitMulti if submissions.is_empty() => {
                    Some(self.offer_copies(&request, &mut batch))
                }
                Command::SubmitMulti => None,
                command => self
                    .offer(&request.from, command, request.body.clone(), &mut batch)
                    .map(|it| [it].into()),
            };
            let Some(offers) = offers else {
                self.links.inbox.messages.push_front(request);
                break;
            };
            submissions.push(Submission { request, offers });
        }
        (submissions, batch.questions)
    }

    fn offer_copies(
        &mut self,
        request: &Inbound,
        batch: &mut Batch,
    ) -> SmallVec<[Result<Offer, Status>; 1]> {
        batch.ahead.are_copies = true;
        let Ok(multi) = Multi::parse(&request.body) else { return SmallVec::new() };
        let offer = |to: &Result<_, _>| match *to {
            Ok(to) => {
                self.offer(&request.from, Command::SubmitSm, multi.submit_sm(to).into(), batch)
            }
            // Only the SMSC knows who is on a distribution list, so its recipients cannot be counted.
            Err(_) => Some(Err(Status::EsmeRinvdlname)),
        };
        multi.destinations.iter().filter_map(offer).collect()
    }

    /// None if the message must wait for the next batch.
    fn offer(
        &mut self,
        from: &Remote,
        command: Command,
        body: Bytes,
        batch: &mut Batch,
    ) -> Option<Result<Offer, Status>> {
        let mut message = match self.parse(from, command, body) {
            Ok(message) => message,
            Err(status) => return Some(Err(status)),
        };
        let part = self.part(from, &message);
        let earlier = part.and_then(|(key, _)| batch.parts.iter().rfind(|it| it.0 == key));
        let (belonging, began_here) = match (part, earlier) {
            (None, _) => (Belonging::New, false),
            (Some(_), Some(_)) if batch.ahead.are_copies => (Belonging::New, true),
            (Some((key, part)), earlier) => {
                let belonging = self.backlog.long_messages.belonging(key, part);
                (belonging, earlier.map_or(belonging == Belonging::New, |it| it.2))
            }
        };

        let stage = if let Some((key, part)) =
            part.filter(|_| earlier.is_some() && !batch.ahead.are_copies)
        {
            // A part whose number has come before starts another long message, which needs a verdict.
            let is_repeat = !began_here && belonging == Belonging::New
                || batch.parts.iter().any(|it| it.0 == key && it.1.number == part.number);
            if is_repeat || self.asks_each_part(&message) {
                return None;
            }
            Stage::Follows
        } else {
            match self.plan_as(from, Message::edit(&mut message), part, belonging, batch.ahead) {
                Ok((plan, question)) => {
                    batch.questions.push(question);
                    Stage::Planned(plan)
                }
                Err(Stop::Refused(status)) => Stage::Refused(status),
                Err(Stop::Depends) => return None,
            }
        };
        batch.ahead.count += usize::from(!matches!(stage, Stage::Refused(_)));
        batch.parts.extend(part.map(|(key, part)| (key, part, began_here)));
        Some(Ok(Offer { message, part, stage }))
    }

    /// Plans a message, given which long message it belongs to.
    pub(super) fn plan_as(
        &mut self,
        from: &Remote,
        message: &mut Message,
        part: Option<(Key, Part)>,
        belonging: Belonging,
        ahead: Ahead,
    ) -> Result<(Plan, Question), Stop> {
        let place_in_whole: (Position, Option<Id>) = match (part, belonging) {
            (None, _) => (Position::Whole, None),
            (Some((_, part)), Belonging::New) => (Position::First(part.total), None),
            (Some(_), Belonging::To(first)) => (Position::Later, Some(first)),
            (Some(_), Belonging::Refused(status)) => return Err(Stop::Refused(status.into())),
        };
        self.plan(from, message, place_in_whole, ahead)
    }

    fn parse(&self, from: &Remote, command: Command, body: Bytes) -> Result<Arc<Message>, Status> {
        let content =
            Content::parse(command, body, self.router.connectors[from.connector].country())?;
        let (kind, expires) = match from.client {
            Some(_) => (
                Kind::Submission,
                Validity::of(content.sm()).map_or(Time::NEVER, |it| it.end(*self.clock)),
            ),
            None => {
                (Kind::MobileOriginated, self.now + self.router.config.general.receipt_lifetime)
            }
        };
        let is_data_sm = command == Command::DataSm;
        let envelope =
            Envelope { is_data_sm, expires, ..Envelope::new(kind, from.origin.clone(), self.now) };
        Ok(Arc::new(Message::new(envelope, content, from.user, from.connector)))
    }

    fn part(&self, from: &Remote, message: &Message) -> Option<(Key, Part)> {
        let sm = message.sm();
        let part = sm.part().filter(|_| sm.content().len() <= MAX_PART_BYTES)?;
        let sender = match from.client {
            Some(_) => self.router.users.shortest_name(from.user).stored(),
            None => from.origin.connector.to_string(),
        };
        Some((Assemblies::key(&self.router.secret, &sender, sm, part), part))
    }

    /// Whether an incoming policy judges each part of a long message by itself.
    fn asks_each_part(&mut self, message: &Message) -> bool {
        let policies = match message.is_submission() {
            true => self.router.profile(message).policies.clone(),
            false => self.router.connectors[message.connector].own_policies(Direction::In).clone(),
        };
        policies.iter().any(|&id| self.policies.delays_each_part(id, Direction::In))
    }
}
