//! query_sm, cancel_sm and replace_sm: served from the spool, or else passed to the SMSC.

use super::commit::Body;
use super::core::Core;
use super::intake::Sender;
use super::links::Cargo;
use super::outcome::Failure;
use super::verdicts::About;
use crate::config::{Count, Direction, Mode};
use crate::queue::{Id, Place};
use crate::smpp::{
    Address, Command, Cursor, Header, MessageState, OK, Operation, Pdu, Replacement, Sm, Status,
};
use crate::store::{Envelope, Kind, Message, Record, Trace};
use crate::throttle::{Ask, PolicyId, Question, Subject, Verdict};
use crate::time::Time;

/// A client's request on its way to an SMSC, with the SMSC's id in it.
pub struct Relay {
    link: u32,
    request: Header,
    id: Id,
    port: u32,
    body: Vec<u8>,
    made: Time,
}

impl Core {
    pub fn handle_operation(&mut self, from: &Sender, pdu: Pdu) {
        let done = Operation::parse(pdu.header.command, pdu.body)
            .and_then(|operation| self.operate(from, pdu.header, &operation));
        if let Err(status) = done {
            self.answer(from.link, pdu.header, status, Body::None);
        }
    }

    fn operate(
        &mut self,
        from: &Sender,
        request: Header,
        operation: &Operation,
    ) -> Result<(), Status> {
        let failure = Operation::failure(operation.command);
        let (client, _) = from.client.as_ref().filter(|_| self.ledger.is_well()).ok_or(failure)?;
        // Without an id, a cancel_sm goes by addresses, and would hit other users' messages upstream.
        let id: Id = str::from_utf8(operation.id)
            .ok()
            .and_then(|id| id.parse().ok())
            .filter(|&id| id > 0)
            .ok_or(Status::EsmeRinvmsgid)?;
        let is_meant = |digits: &[u8]| {
            operation.destination.digits.is_empty()
                || operation.destination.normal() == Address::guess(digits).normal()
        };
        let mut records = self.spooled_as(id);
        records.retain(|record| {
            record.message().envelope.user == &*client.user
                && is_meant(record.message().sm.destination.digits)
        });
        if !records.is_empty() {
            return self.operate_on_spooled(from, request, operation, &records);
        }
        let traces = self.spool.tables.traces(id, self.now);
        let mut traces = self.ledger.check(traces).ok_or(failure)?;
        // Another user's message gets the same answer as one that does not exist.
        traces.retain(|trace| trace.user == *client.user && is_meant(&trace.destination));
        let trace = traces.last().ok_or(Status::EsmeRinvmsgid)?;
        let is_query = operation.command == Command::QuerySm;
        match &trace.end {
            Err(state) if is_query => self.answer(
                from.link,
                request,
                OK,
                Body::Raw(Operation::query_response(operation.id, (*state).into())),
            ),
            Ok((connector, smsc_id))
                if !smsc_id.is_empty()
                    && (is_query
                        || traces.iter().all(|other| other.destination == trace.destination)) =>
            {
                let port = self
                    .ports
                    .find(connector)
                    .filter(|&port| !self.ports[port].senders.is_empty())
                    .ok_or(failure)?;
                if let Some(replacement) = &operation.replacement {
                    self.judge_sent_replacement(from, operation, replacement, trace, port)?;
                }
                self.relays.push_back(Relay {
                    link: from.link,
                    request,
                    id,
                    port,
                    body: operation.with_id(smsc_id),
                    made: self.now,
                });
            }
            _ => return Err(failure),
        }
        Ok(())
    }

    /// The submissions that a client knows by this id: one, or several from a submit_multi.
    pub fn spooled_as(&mut self, id: Id) -> Vec<Record> {
        let mut records: Vec<Record> = Vec::new();
        loop {
            let next = self
                .spool
                .ids_after(records.last().map_or(id.saturating_sub(1), |last| last.id))
                .next();
            let is_it = |record: &Record| {
                record.message().public_id() == id
                    && record.message().envelope.kind == Kind::Submission
            };
            match next.and_then(|next| self.load(next)).filter(is_it) {
                Some(record) => records.push(record),
                None => return records,
            }
        }
    }

    fn operate_on_spooled(
        &mut self,
        from: &Sender,
        request: Header,
        operation: &Operation,
        records: &[Record],
    ) -> Result<(), Status> {
        let failure = Operation::failure(operation.command);
        match (operation.command, &operation.replacement, records) {
            (Command::QuerySm, ..) => {
                self.answer(
                    from.link,
                    request,
                    OK,
                    Body::Raw(Operation::query_response(operation.id, MessageState::Enroute)),
                );
                return Ok(());
            }
            // The SMSC has it, and has not told us its id yet.
            _ if records.iter().any(|record| self.in_flight.contains(&record.id)) => {
                return Err(failure);
            }
            (_, None, _) => {
                records.iter().for_each(|record| self.fail(&record.message(), Failure::Cancelled))
            }
            (_, Some(replacement), [record]) => self.replace(from, record, replacement)?,
            _ => return Err(failure),
        }
        self.promise(from.link, request, Body::None);
        Ok(())
    }

    fn replace(
        &mut self,
        from: &Sender,
        record: &Record,
        replacement: &Replacement,
    ) -> Result<(), Status> {
        let old = record.message();
        let body = replacement.apply(&old.sm);
        let sm = Sm::parse(old.envelope.command(), &body)?;
        if sm.part() != old.sm.part() || sm.part().is_some() && sm.segments() > old.sm.segments() {
            return Err(Status::EsmeRreplacefail);
        }
        let is_held = old.envelope.owed.is_some() && !self.spool.is_released(old.id);
        let policies = self.incoming_policies(&old);
        let message = Message { sm, ..old };
        let subject = super::screening::subject(&message, old.envelope.route);
        let mut question = self.question_about_text(&policies, Direction::In, &subject);
        // While it is held, the DELAY policies will see the new text when they release it.
        question.checks.retain(|check| !is_held || check.mode != Mode::Delay);
        let question = self.judge_replacement(from, question, subject, old.id, true)?;
        let is_held = is_held || question.verdict != Verdict::Pass;
        let mut envelope =
            Envelope { owed: is_held.then(|| old.envelope.owed.unwrap_or("")), ..old.envelope };
        if !replacement.validity.is_empty() {
            (envelope.accepted, envelope.expires) = (self.now.0, self.validity_end(&sm));
        }
        let tagged = self.tagged(&sm, &self.tags(&question));
        let replaced = self.spool.replace(old.id, &envelope, tagged.as_deref().unwrap_or(&body));
        self.ledger.check(replaced).ok_or(Status::EsmeRreplacefail)?;
        self.attempts.entry(old.id).and_modify(|attempt| attempt.charged_at = None);
        if is_held && self.queue.place(old.id) != Some(Place::Gate) {
            self.queue.send_to(old.id, Place::Gate);
        } else if self.queue.line(old.id).is_some() {
            self.queue.put_first(old.id);
        }
        Ok(())
    }

    /// The question for those policies to which a new text can make a difference.
    fn question_about_text(
        &mut self,
        policies: &[PolicyId],
        direction: Direction,
        subject: &Subject,
    ) -> Question {
        let cares = |&id: &PolicyId| {
            let policy = self.engine.policy(id);
            policy.fields().any(|field| field.is_content())
                || policy.count == Count::Parts && subject.sm.segments() > 1
        };
        let policies: Vec<_> = policies.iter().copied().filter(cares).collect();
        self.engine.question(&policies, Ask::whole(direction), subject)
    }

    fn judge_replacement(
        &mut self,
        from: &Sender,
        mut question: Question,
        subject: Subject,
        id: Id,
        can_wait: bool,
    ) -> Result<Question, Status> {
        if !can_wait {
            question
                .checks
                .iter_mut()
                .filter(|check| check.mode == Mode::Delay)
                .for_each(|check| check.mode = Mode::Reject);
        }
        if self.judge(std::slice::from_mut(&mut question)) == 0 {
            return Err(self.try_later(from.link));
        }
        self.report(&question, &About { subject, link: from.link, id: Some(id) }, true);
        match question.verdict {
            Verdict::Reject { by } => Err(self.reject_status(&question.checks[by])),
            _ => Ok(question),
        }
    }

    /// A text for a message that the SMSC has cannot be held, so it must pass both ways at once.
    fn judge_sent_replacement(
        &mut self,
        from: &Sender,
        operation: &Operation,
        replacement: &Replacement,
        trace: &Trace,
        port: u32,
    ) -> Result<(), Status> {
        let Trace { esm_class, data_coding, .. } = *trace;
        let body = replacement.apply(&Sm {
            source: operation.source,
            destination: Address::guess(&trace.destination),
            esm_class,
            data_coding,
            ..Sm::default()
        });
        let (sm, connector) = (Sm::parse(Command::SubmitSm, &body)?, self.ports[port].name.clone());
        let subject = from.subject(&sm, &trace.user, &connector);
        let owner = self.account(&trace.user);
        let (incoming, outgoing) = (
            self.profile(from.port, owner).policies.clone(),
            self.ports[port].setup.outgoing.clone(),
        );
        let question = self.question_about_text(&incoming, Direction::In, &subject);
        let passed = self.judge_replacement(from, question, subject, trace.id, false)?;
        let question = self.question_about_text(&outgoing, Direction::Out, &subject);
        self.judge_replacement(from, question, subject, trace.id, false)
            .map(drop)
            .inspect_err(|_| self.refund(passed.charges()))
    }

    /// Sends the waiting requests as windows and THROUGHPUT allow.
    pub fn forward_relays(&mut self) {
        for relay in std::mem::take(&mut self.relays) {
            let senders = &self.ports[relay.port].senders;
            let link = senders
                .iter()
                .copied()
                .find(|link| self.links.get(link).is_some_and(|bound| bound.room() > 0))
                .filter(|_| {
                    !self.ports[relay.port].flow.has_relayed
                        || !self.queue.has_ready(Place::Connector(relay.port))
                });
            if senders.is_empty() || relay.made + self.link_limits(Some(relay.port)).1 <= self.now {
                self.refuse_relay(&relay);
            } else if let Some(link) = link.filter(|_| self.allowance(relay.port, 1) > 0) {
                self.take_turn(relay.port);
                self.ports[relay.port].flow.has_relayed = true;
                self.send_request(
                    link,
                    relay.request.command,
                    &relay.body.clone(),
                    Cargo::Relay(relay.into()),
                );
            } else {
                self.relays.push_back(relay);
            }
        }
    }

    pub fn answer_relay(&mut self, relay: &Relay, status: Status, body: &[u8]) {
        let mut rest = Cursor::new(body);
        let body = match rest.string() {
            Ok(_) if relay.request.command == Command::QuerySm => {
                Body::Raw([relay.id.to_string().as_bytes(), b"\0", rest.rest()].concat())
            }
            _ => Body::None,
        };
        self.answer(relay.link, relay.request, status, body);
    }

    pub fn refuse_relay(&mut self, relay: &Relay) {
        self.answer(
            relay.link,
            relay.request,
            Operation::failure(relay.request.command),
            Body::None,
        );
    }
}
