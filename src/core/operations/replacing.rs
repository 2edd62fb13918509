//! Judges the new text of a replace_sm, and makes the replacement.

use std::sync::Arc;

use super::relays::Relays;
use crate::config::{Direction, Mode};
use crate::core::binds::{Inbound, Relay};
use crate::core::commit::{Body, Commit};
use crate::core::limits::{About, Policies, Questions};
use crate::core::messages::{Backlog, Message};
use crate::core::receipts::SmscIds;
use crate::core::routing::Router;
use crate::ids::{ConnectorId, Id};
use crate::queue::Place;
use crate::smpp::validity::{self, Validity};
use crate::smpp::{Address, Command, Operation, Sm, Status};
use crate::storage::{Envelope, Kind, TextCounts};
use crate::throttle::{Question, Subject, Verdict};
use crate::time::{Moment, Time};

const FAILURE: Status = Status::EsmeRreplacefail;

pub struct Replacing<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub relays: &'a mut Relays,
    pub smsc_ids: &'a mut SmscIds,
    pub commit: &'a mut Commit,
}

/// The message that is to be replaced.
pub enum Target {
    Waiting(Arc<Message>),
    /// With the connector that the request is to leave by.
    Sent(ConnectorId, Box<Relay>),
}

/// A replace_sm whose text is being judged.
pub struct Replacement {
    request: Inbound,
    target: Target,
    /// The questions that have their verdicts. A text for a message that the SMSC has cannot be held,
    /// so it must pass the incoming and the outgoing policies at once.
    judged: Vec<Question>,
}

impl Replacing<'_> {
    fn questions(&mut self) -> Questions<'_> {
        borrow!(self => Questions { router, backlog, policies })
    }

    /// Returns the replacement if it awaits a verdict from Redis.
    pub fn begin(&mut self, request: Inbound, target: Target) -> Option<Replacement> {
        self.go_on(Replacement { request, target, judged: Vec::new() })
    }

    /// `questions` is empty if no verdict could be had.
    pub fn resume(
        &mut self,
        mut replacement: Replacement,
        questions: Vec<Question>,
    ) -> Option<Replacement> {
        if questions.is_empty() {
            return self
                .refuse(&replacement, replacement.request.from.try_later(&self.router.connectors));
        }
        replacement.judged.extend(questions);
        self.go_on(replacement)
    }

    fn go_on(&mut self, replacement: Replacement) -> Option<Replacement> {
        let Replacement { request, target, judged } = &replacement;
        let next = match target {
            Target::Waiting(old) => self.replace_waiting(request, old, judged.last()),
            Target::Sent(via, relay) => self.replace_sent(request, *via, relay, judged),
        };
        match next {
            Ok(Some(question)) => match self.policies.judge(vec![question], self.now) {
                Some(questions) => self.resume(replacement, questions),
                None => Some(replacement),
            },
            Ok(None) => None,
            Err(status) => self.refuse(&replacement, status),
        }
    }

    fn refuse(
        &mut self,
        Replacement { request, judged, .. }: &Replacement,
        status: Status,
    ) -> Option<Replacement> {
        let counted = judged.iter().filter(|it| !matches!(it.verdict, Verdict::Reject { .. }));
        self.policies.refund(counted.flat_map(Question::charges));
        self.commit.refuse(request.from.link, request.header, status);
        None
    }

    /// Logs a verdict, and fails if it is to reject.
    fn obey(
        &mut self,
        question: &Question,
        request: &Inbound,
        subject: Subject,
        id: Id,
    ) -> Result<(), Status> {
        let about = || About { subject, link: request.from.link, id: Some(id) };
        self.policies.report(question, about, true, self.now, &mut self.commit.diagnostics);
        self.policies.rejection(question).map_or(Ok(()), Err)
    }
}

/// A message that still waits here.
impl Replacing<'_> {
    /// Returns the question to be judged, until there is a `judged` one.
    fn replace_waiting(
        &mut self,
        request: &Inbound,
        old: &Message,
        judged: Option<&Question>,
    ) -> Result<Option<Question>, Status> {
        if !self.backlog.contains(old.id) || self.backlog.is_with_peer(old.id) {
            return Err(FAILURE);
        }
        let mut new = self.with_new_text(request, old)?;
        let Some(question) = judged else { return Ok(Some(self.about_new_text(old, &new))) };
        self.obey(question, request, new.incoming_subject(), old.public_id())?;

        if question.verdict != Verdict::Pass {
            new.envelope.held_by.get_or_insert_default();
        }
        if let Some(tagged) = self.policies.tagged(new.sm(), &self.policies.tags(question)) {
            new.content = new.content.with_body(tagged.into())?;
        }
        let new = self.backlog.replace(old, new);
        self.commit.events.replaced(old, &new);
        self.commit.recount(new.id);

        let queue = &mut self.backlog.queue;
        if new.is_held_incoming() && queue.place(new.id) != Some(Place::Incoming) {
            queue.relocate(new.id, Place::Incoming);
            queue.release(new.id);
        } else if queue.holder(new.id).is_some() {
            queue.put_first(new.id);
        }
        let later = request.from.try_later(&self.router.connectors);
        self.commit.promise(request.from.link, request.header, Body::None, later);
        Ok(None)
    }

    fn with_new_text(&self, request: &Inbound, old: &Message) -> Result<Message, Status> {
        let replacement =
            Operation::parse(Command::ReplaceSm, &request.body)?.replacement.ok_or(FAILURE)?;
        // New relative times count from now, so a relative time that is kept must do so too.
        let has_times = !replacement.validity.is_empty() || !replacement.schedule.is_empty();
        let waited = self.now.since(old.envelope.accepted);
        let rebased = has_times.then(|| validity::shortened(old.sm(), waited)).flatten();
        let kept = rebased
            .as_deref()
            .map_or(Ok(*old.sm()), |body| Sm::parse(old.envelope.command(), body))?;
        let content = old.content.with_body(replacement.apply(&kept).into())?;
        let mut new =
            Message { envelope: old.envelope.clone(), content, text_counts: None, ..*old };

        let (was, is) = (old.sm(), new.sm());
        if is.part() != was.part() || is.part().is_some() && is.segments() > was.segments() {
            return Err(FAILURE);
        }
        if !replacement.validity.is_empty() {
            new.envelope.expires =
                Validity::of(is).map_or(Time::NEVER, |validity| validity.end(*self.clock));
        }
        if has_times {
            new.envelope.accepted = self.now;
        }
        Ok(new)
    }

    fn about_new_text(&mut self, old: &Message, new: &Message) -> Question {
        let mut questions = self.questions();
        let policies = questions.incoming_policies(old);
        let before = questions.about_text(&policies, Direction::In, &old.incoming_subject());
        let mut question = questions.about_text(&policies, Direction::In, &new.incoming_subject());
        questions.fit_to_user(&mut question, &new.incoming_subject(), new.user);
        subtract_counted(&mut question, &counts([&before]));
        // While the message is held, the DELAY policies will see the new text when they release it.
        if old.is_held_incoming() {
            question.checks.retain(|check| check.mode != Mode::Delay);
        }
        question
    }
}

/// A message that the SMSC has.
impl Replacing<'_> {
    /// Returns the next question to be judged, until both directions are `judged`.
    fn replace_sent(
        &mut self,
        request: &Inbound,
        via: ConnectorId,
        relay: &Relay,
        judged: &[Question],
    ) -> Result<Option<Question>, Status> {
        let (from, operation) =
            (&request.from, Operation::parse(Command::ReplaceSm, &request.body)?);
        let body = operation.replacement.ok_or(FAILURE)?.apply(&Sm {
            source: operation.source,
            destination: Address::guess(&relay.phone),
            esm_class: relay.sent_to.esm_class,
            data_coding: relay.sent_to.data_coding,
            ..Sm::default()
        });
        let envelope = Envelope::new(Kind::Submission, from.origin.clone(), self.now);
        let new = self.router.message(envelope, body.into(), from.user)?;
        let connector = &self.router.connectors[via];
        let (name, outgoing) = (connector.name().clone(), connector.outgoing_policies().clone());
        let subject = new.subject(&name);
        if let Some(question) = judged.last() {
            self.obey(question, request, subject, relay.id)?;
        }

        let incoming = self.router.profile(&new).policies.clone();
        let both =
            [(incoming, Direction::In), (outgoing, Direction::Out)].map(|(policies, direction)| {
                self.questions().about_text(&policies, direction, &subject)
            });
        if let Some(mut question) = both.get(judged.len()).cloned() {
            let mut questions = self.questions();
            if question.direction == Direction::In {
                questions.fit_to_user(&mut question, &subject, from.user);
            }
            subtract_counted(&mut question, &relay.sent_to.counted);
            // The SMSC would get a new text, which cannot be held. So whatever would delay it rejects it.
            if let Some(stop) = questions.overrides(&subject, from.user).hold() {
                question = Question::of(question.direction, stop);
            }
            for check in question.checks.iter_mut().filter(|check| check.mode == Mode::Delay) {
                check.mode = Mode::Reject;
            }
            return Ok(Some(question));
        }

        // This comes before the request leaves, since a receipt can overtake the answer.
        let (at_smsc, events) =
            ((&relay.sent_to.label, &relay.sent_to.smsc_id[..]), &mut self.commit.events);
        self.smsc_ids
            .renew(at_smsc, (relay.id, &from.origin), new.sm(), self.now, events)
            .or(Err(FAILURE))?;
        let mut relay = Relay { epoch: self.commit.demand_sync(), ..relay.clone() };
        relay.sent_to.counted = counts(&both);
        self.relays.push(via, relay);
        Ok(None)
    }
}

fn counts<'a>(questions: impl IntoIterator<Item = &'a Question>) -> TextCounts {
    let checks = questions.into_iter().flat_map(|question| &question.checks);
    checks.map(|check| (check.key.0, check.weight)).collect()
}

/// Takes off each check's weight what the old text has been counted for under the same key.
fn subtract_counted(question: &mut Question, counted: &[(u64, u32)]) {
    question.checks.retain_mut(|check| {
        let old = counted.iter().find(|(key, _)| *key == check.key.0);
        check.weight = check.weight.saturating_sub(old.map_or(0, |&(_, weight)| weight));
        check.weight > 0
    });
}
