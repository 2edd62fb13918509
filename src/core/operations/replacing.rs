//! Judges the new text of a replace_sm, and makes the replacement.

use smallvec::SmallVec;

use super::relays::{Relay, Relays};
use crate::config::{Direction, Mode};
use crate::core::commit::epochs::{Body, Commit};
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::table::Connectors;
use crate::core::limits::policies::Policies;
use crate::core::limits::questions::{Asking, subject};
use crate::core::limits::statistics::About;
use crate::core::messages::backlog::Backlog;
use crate::core::receipts::smsc_ids::{ReceiptIds, owner};
use crate::core::submit::inbox::Request;
use crate::core::users::table::Users;
use crate::ids::{ConnectorId, Id, UserId};
use crate::queue::Place;
use crate::smpp::validity::{self, Validity};
use crate::smpp::{Address, Command, Operation, Sm, Status};
use crate::storage::{End, Envelope, Message, Trace};
use crate::throttle::{Question, Subject, Verdict};
use crate::time::{Moment, Time};

const FAILURE: Status = Status::EsmeRreplacefail;

pub struct Replacing<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub connectors: &'a Connectors,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub receipt_ids: &'a mut ReceiptIds,
    pub relays: &'a mut Relays,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

/// The message that is to be replaced.
pub enum Target {
    Spooled(Id),
    /// The relay has the message's trace.
    Sent {
        via: ConnectorId,
        relay: Box<Relay>,
    },
}

/// A replace_sm whose text is being judged.
pub struct Replacement {
    request: Request,
    target: Target,
    /// The questions that it has passed. A text for a message that the SMSC has cannot be held, so
    /// it must pass both ways at once.
    passed: Vec<Question>,
}

impl Replacing<'_> {
    fn asking(&mut self) -> Asking<'_> {
        step!(self => Asking { connectors, backlog, users, policies })
    }

    /// Returns the replacement if it awaits a verdict.
    pub fn begin(&mut self, request: Request, target: Target) -> Option<Replacement> {
        self.go_on(Replacement { request, target, passed: Vec::new() }, None)
    }

    pub fn resume(
        &mut self,
        replacement: Replacement,
        questions: Vec<Question>,
    ) -> Option<Replacement> {
        self.go_on(replacement, Some(questions))
    }

    fn go_on(
        &mut self,
        mut replacement: Replacement,
        mut judged: Option<Vec<Question>>,
    ) -> Option<Replacement> {
        loop {
            let Replacement { request, target, passed } = &mut replacement;
            let next = match judged.take().map(|mut questions| questions.pop()) {
                Some(None) => Err(request.from.try_later(self.connectors)),
                verdict => {
                    passed.extend(verdict.flatten());
                    match target {
                        Target::Spooled(id) => self.spooled(request, *id, passed.last()),
                        Target::Sent { via, relay } => self.sent(request, *via, relay, passed),
                    }
                }
            };
            match next {
                Ok(Some(question)) => match self.policies.judge(vec![question], self.now) {
                    Some(questions) => judged = Some(questions),
                    None => return Some(replacement),
                },
                Ok(None) => return None,
                Err(status) => {
                    let taken =
                        passed.iter().filter(|it| !matches!(it.verdict, Verdict::Reject { .. }));
                    self.policies.refund(taken.flat_map(Question::charges));
                    self.commit.refuse(request.from.link, request.header, status);
                    return None;
                }
            }
        }
    }

    /// Returns the question, if there is no `judged` one yet.
    fn spooled(
        &mut self,
        request: &Request,
        id: Id,
        judged: Option<&Question>,
    ) -> Result<Option<Question>, Status> {
        let replacement =
            Operation::parse(Command::ReplaceSm, &request.body)?.replacement.ok_or(FAILURE)?;
        let user = self.backlog.queue().user(id).filter(|_| !self.backlog.is_with_peer(id));
        let user = user.ok_or(FAILURE)?;
        let record = self.backlog.load(id).ok_or(FAILURE)?;
        let old = record.message();
        // New relative times count from now, so the one that is kept must too.
        let has_times = !replacement.validity.is_empty() || !replacement.schedule.is_empty();
        let held = self.now.since(Time(old.envelope.accepted));
        let rebased = has_times.then(|| validity::shortened(&old.sm, held)).flatten();
        let kept = rebased
            .as_deref()
            .map_or(Ok(old.sm), |body| Sm::parse(old.envelope.command(), body))?;
        let body = replacement.apply(&kept);
        let sm = Sm::parse(old.envelope.command(), &body)?;
        if sm.part() != old.sm.part() || sm.part().is_some() && sm.segments() > old.sm.segments() {
            return Err(FAILURE);
        }
        let new = Message { sm, ..*old };
        let Some(question) = judged else { return Ok(Some(self.about_spooled(old, &new, user))) };
        self.check(
            question,
            request,
            subject(&new, old.envelope.route, self.connectors),
            old.public_id(),
        )?;

        let is_held = self.backlog.is_owed(old) || question.verdict != Verdict::Pass;
        let mut envelope =
            Envelope { owed: is_held.then(|| old.envelope.owed.unwrap_or("")), ..old.envelope };
        if has_times {
            envelope.accepted = self.now.0;
        }
        if !replacement.validity.is_empty() {
            envelope.expires = Validity::of(&sm).map(|validity| validity.end(*self.clock).0);
        }
        let tagged = self.policies.tagged(&sm, &self.policies.tags(question));
        if !self.backlog.replace(id, &envelope, tagged.as_deref().unwrap_or(&body)) {
            return Err(FAILURE);
        }
        self.ledger.replaced(old, &Message { envelope, ..new });
        self.commit.recount(id);
        let queue = self.backlog.queue_mut();
        if is_held && queue.place(id) != Some(Place::Incoming) {
            queue.relocate(id, Place::Incoming);
            queue.release(id);
        } else if queue.holder(id).is_some() {
            queue.put_first(id);
        }
        self.commit.promise(
            request.from.link,
            request.header,
            Body::None,
            request.from.try_later(self.connectors),
        );
        Ok(None)
    }

    fn about_spooled(&mut self, old: &Message, new: &Message, user: UserId) -> Question {
        let [was, is] = [old, new].map(|it| subject(it, old.envelope.route, self.connectors));
        let mut asking = self.asking();
        let policies = asking.incoming_policies(old, user);
        let before = asking.about_text(&policies, Direction::In, &was);
        let mut question = asking.about_text(&policies, Direction::In, &is);
        asking.fit_to_user(&mut question, &is, user);
        excuse(&mut question, &counts([&before]));
        // While it is held, the DELAY policies will see the new text when they release it.
        if self.backlog.is_owed(old) {
            question.checks.retain(|check| check.mode != Mode::Delay);
        }
        question
    }

    /// Returns the next question, until both are `passed`.
    fn sent(
        &mut self,
        request: &Request,
        via: ConnectorId,
        relay: &Relay,
        passed: &[Question],
    ) -> Result<Option<Question>, Status> {
        let (from, operation) =
            (&request.from, Operation::parse(Command::ReplaceSm, &request.body)?);
        let (replacement, trace) =
            operation.replacement.zip(relay.replaced.as_ref()).ok_or(FAILURE)?;
        let &(_, user) = from.client.as_ref().ok_or(FAILURE)?;
        let body = replacement.apply(&Sm {
            source: operation.source,
            destination: Address::guess(&trace.destination),
            esm_class: trace.esm_class,
            data_coding: trace.data_coding,
            ..Sm::default()
        });
        let (sm, connector, name) = (
            Sm::parse(Command::SubmitSm, &body)?,
            &self.connectors[via],
            self.users.name(user).to_owned(),
        );
        let subject = from.subject(&sm, &name, Some(via), self.connectors);
        if let Some(question) = passed.last() {
            self.check(question, request, subject, trace.id)?;
        }
        let incoming =
            self.users.profile(user, &from.connector_name, self.policies.engine()).policies.clone();
        let questions =
            [(&incoming, Direction::In), (connector.outgoing_policies(), Direction::Out)].map(
                |(policies, direction)| self.asking().about_text(policies, direction, &subject),
            );
        if let Some(mut question) = questions.get(passed.len()).cloned() {
            let mut asking = self.asking();
            if question.direction == Direction::In {
                asking.fit_to_user(&mut question, &subject, user);
            }
            excuse(&mut question, &trace.counted);
            // The SMSC would get a new text, which cannot be held.
            if let Some(stop) = asking.overrides(&subject, user).hold() {
                question = Question::of(question.direction, stop);
            }
            for check in question.checks.iter_mut().filter(|check| check.mode == Mode::Delay) {
                check.mode = Mode::Reject;
            }
            return Ok(Some(question));
        }
        // Before the request leaves, since a receipt can overtake its answer.
        if let End::Sent { label, .. } = &trace.end {
            let owner = owner(&sm, self.users.stored(user), from.link);
            let renewed = self.receipt_ids.renew(
                &label[..].into(),
                &relay.smsc_id,
                trace.id,
                owner,
                &sm,
                self.now,
            );
            self.commit.check(renewed);
        }
        let replaced = Some(Trace { counted: counts(&questions), ..trace.clone() });
        self.relays.push(
            via,
            user,
            Relay { replaced, epoch: self.commit.demand_sync(), ..relay.clone() },
        );
        Ok(None)
    }

    /// Logs a verdict, and fails if it is to reject.
    fn check(
        &mut self,
        question: &Question,
        request: &Request,
        subject: Subject,
        id: Id,
    ) -> Result<(), Status> {
        let about = || About { subject, link: request.from.link, id: Some(id) };
        self.policies.report(question, about, true, self.now, self.journal);
        self.policies.rejection(question).map_or(Ok(()), Err)
    }
}

fn counts<'a>(questions: impl IntoIterator<Item = &'a Question>) -> SmallVec<[(u64, u32); 2]> {
    let checks = questions.into_iter().flat_map(|question| &question.checks);
    checks.map(|check| (check.key.0, check.weight)).collect()
}

/// Leaves of each check only what the old text has not been counted for under the same key.
fn excuse(question: &mut Question, counted: &[(u64, u32)]) {
    question.checks.retain(|check| {
        let old = counted.iter().find(|(key, _)| *key == check.key.0);
        check.weight = check.weight.saturating_sub(old.map_or(0, |&(_, weight)| weight));
        check.weight > 0
    });
}
