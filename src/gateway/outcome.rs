//! What becomes of a message that was sent: taken, tried again, or failed.

use std::time::Duration;

use super::core::Core;
use super::links::{Cargo, Flight};
use super::upkeep::Timer;
use crate::logs::NO_LINK;
use crate::queue::{Id, Owner, Place};
use crate::smpp::receipt::{Outcome, state_word};
use crate::smpp::tlv::{Tag, Tlvs};
use crate::smpp::{Command, Cursor, MessageState, OK, Pdu, Status, StatusName};
use crate::store::{Kind, Message, Trace};
use crate::throttle::PolicyId;
use crate::time::Time;

/// How often a message is sent to an SMSC that gives temporary errors or no answer.
const MAX_TRIES: u8 = 5;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(256);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Some SMSCs say "queue full" of one recipient's queue. A message that gets that answer this often
/// steps aside for a while, so that it does not stop the connector.
const MAX_STALLS: u8 = 8;
const STALL_RETRY: Duration = Duration::from_secs(60);
/// From this congestion_state on, an SMSC is past its best load (SMPP 5.0 §4.8.4.18).
const CONGESTED: u32 = 90;

/// What is known of a message that has been sent before.
#[derive(Default)]
pub struct Attempt {
    pub charged_at: Option<u32>,
    pub tags: Vec<PolicyId>,
    tries: u8,
    stalls: u8,
}

#[derive(Clone, Copy)]
pub enum Failure {
    /// By one of our policies.
    Rejected(Status),
    /// By the peer, for good or once too often.
    Refused(Status),
    Unanswered,
    Expired,
    Cancelled,
}

impl Failure {
    /// The state for the receipt, the status for a client that still waits, and words for the log.
    fn terms(self) -> (MessageState, Status, &'static str) {
        match self {
            Failure::Rejected(status) => (MessageState::Rejected, status, "rejected by a policy"),
            Failure::Refused(status) if is_temporary(status) => {
                (MessageState::Undeliverable, status, "out of tries")
            }
            Failure::Refused(status) => (MessageState::Rejected, status, "refused by the peer"),
            Failure::Unanswered => {
                (MessageState::Undeliverable, Status::EsmeRsyserr, "never answered")
            }
            Failure::Expired => (MessageState::Expired, Status::EsmeRinvexpiry, "expired"),
            Failure::Cancelled => (MessageState::Deleted, Status::EsmeRsubmitfail, "cancelled"),
        }
    }
}

fn is_temporary(status: Status) -> bool {
    use Status::*;
    matches!(
        status,
        EsmeRsyserr | EsmeRinvbndsts | EsmeRxTAppn | EsmeRsertypunavail | EsmeRunknownerr
    )
}

impl Core {
    pub fn handle_response(&mut self, link: u32, pdu: Pdu) {
        let Some(bound) = self.links.get_mut(&link) else { return };
        let is_it = |flight: &Flight| flight.sequence == pdu.header.sequence;
        let status = match (pdu.header.command, pdu.header.status) {
            (Command::GenericNack, OK) => Status::EsmeRunknownerr,
            (_, status) => status,
        };
        let sent = bound.flights.len() - bound.unsent;
        let flight = match bound.flights.iter().take(sent).position(is_it) {
            Some(index) => bound.flights.remove(index),
            // A late success still counts: it saves a repeat, and has the id for the receipt.
            None => bound
                .overdue
                .iter()
                .position(is_it)
                .and_then(|index| bound.overdue.remove(index))
                .filter(|_| status == OK),
        };
        let (port, is_leaving) = (bound.port, bound.leaving.is_some());
        self.make_room(link);
        if is_leaving {
            self.touch(link);
        }
        match flight.map(|flight| flight.cargo) {
            Some(Cargo::Relay(relay)) => self.answer_relay(&relay, status, pdu.body),
            Some(Cargo::Message(record, tags)) => {
                let message = record.message();
                match (message.envelope.kind, port) {
                    (Kind::Submission, Some(port)) if status == OK => {
                        self.submitted(&message, link, port, pdu.body)
                    }
                    _ if !self.in_flight.remove(&record.id) && status != OK => {}
                    (Kind::Submission, Some(port)) => self.refused(&message, port, tags, status),
                    _ => self.delivery_answered(&message, link, port, tags, status),
                }
            }
            None => {}
        }
    }

    /// Stirs the places that a link serves.
    fn make_room(&mut self, link: u32) {
        let Some(bound) = self.links.get(&link) else { return };
        match (bound.owner, bound.port) {
            (Some(Owner(owner)), _) => [Place::Link(link), Place::User(owner)]
                .into_iter()
                .for_each(|place| self.queue.stir(place)),
            (_, Some(port)) => self.queue.stir(Place::Connector(port)),
            _ => self.nodes.iter_mut().for_each(|nodes| nodes.has_room = true),
        }
    }

    fn submitted(&mut self, message: &Message, link: u32, port: u32, body: &[u8]) {
        let mut cursor = Cursor::new(body);
        let smsc_id = cursor.loose_string();
        let smsc_id = &smsc_id[..smsc_id.len().min(255)];
        self.ease(port, Tlvs(cursor.rest()).number(Tag::CongestionState));
        let (id, entry) = (message.public_id(), &mut self.ports[port]);
        entry.traffic.sent += 1;
        self.statistics.totals.passed += 1;
        entry.log.line(self.wall, link, |line| {
            line.text("sent").number("id", id).field("smsc_id", smsc_id).end()
        });
        self.trace(message, Ok((port, smsc_id)));
        if message.sm.wants_any_receipt() && !smsc_id.is_empty() {
            self.expect_receipts(message, port, smsc_id);
        }
        message.envelope.family.iter().for_each(|&leader| self.families.begin(leader));
        self.answer_waiter(message.id, OK);
        self.finish(message);
    }

    /// Lets a connector speed up after a success, or slows it if the SMSC says that it is congested.
    fn ease(&mut self, port: u32, congestion: Option<u32>) {
        let flow = &mut self.ports[port].flow;
        if let Some(excess) = congestion.and_then(|state| state.min(100).checked_sub(CONGESTED)) {
            flow.paused_until =
                flow.paused_until.max(self.now + (excess + 1) * Duration::from_millis(20));
            flow.ramp = Some(1);
        } else if flow.paused_until <= self.now {
            flow.pause = Duration::ZERO;
            flow.ramp = flow.ramp.map(|most| most + 1).filter(|&most| most < usize::from(u16::MAX));
        }
    }

    fn refused(&mut self, message: &Message, port: u32, tags: Vec<PolicyId>, status: Status) {
        let asks_for_pause = matches!(status, Status::EsmeRthrottled | Status::EsmeRmsgqful);
        let flow = &mut self.ports[port].flow;
        if asks_for_pause && flow.paused_until <= self.now {
            flow.pause = (flow.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            (flow.paused_until, flow.ramp) = (self.now + flow.pause, Some(1));
            let (name, status) = (&self.ports[port].name, StatusName(status));
            self.logs.report(
                NO_LINK,
                name,
                format_args!(
                    "Connector {name} pauses: message {} got {status}",
                    message.public_id()
                ),
            );
        }
        if self.waiters.contains_key(&message.id) {
            return self.fail(message, Failure::Refused(status));
        }
        let attempt = self.note_attempt(message.id, Some(port), tags);
        attempt.stalls = attempt.stalls.saturating_add(u8::from(status == Status::EsmeRmsgqful));
        attempt.tries += u8::from(!asks_for_pause);
        let delay = match attempt {
            Attempt { stalls: MAX_STALLS.., .. } if status == Status::EsmeRmsgqful => STALL_RETRY,
            _ if asks_for_pause => Duration::ZERO,
            Attempt { tries: ..MAX_TRIES, .. } if is_temporary(status) => attempt.delay(),
            _ => return self.fail(message, Failure::Refused(status)),
        };
        self.retry(message, Some(port), delay, &StatusName(status).to_string());
    }

    /// A client or another node has answered. Only "never" ends a delivery before it expires.
    fn delivery_answered(
        &mut self,
        message: &Message,
        link: u32,
        port: Option<u32>,
        tags: Vec<PolicyId>,
        status: Status,
    ) {
        match status {
            OK => {
                if let Some(port) = port.map(|port| &mut self.ports[port]) {
                    port.traffic.sent += 1;
                    let words = if message.envelope.kind == Kind::Receipt {
                        "receipt-delivered"
                    } else {
                        "mo-delivered"
                    };
                    port.log.line(self.wall, link, |line| {
                        line.text(words)
                            .number("id", message.public_id())
                            .field("user", message.envelope.user)
                            .end()
                    });
                }
                self.finish(message);
            }
            Status::EsmeRxPAppn | Status::EsmeRxRAppn => {
                self.fail(message, Failure::Refused(status))
            }
            _ => {
                let attempt = self.note_attempt(message.id, port, tags);
                attempt.tries = attempt.tries.saturating_add(1);
                let delay = attempt.delay();
                self.retry(message, port, delay, &StatusName(status).to_string());
            }
        }
    }

    /// Deals with the requests on a link that have gone unanswered for its RESPONSETIMEOUT.
    pub fn time_out(&mut self, link: u32) {
        while let Some(bound) = self.links.get_mut(&link) {
            let Some(flight) =
                bound.flights.pop_front_if(|flight| flight.sent + bound.timeout <= self.now)
            else {
                return;
            };
            let port = bound.port;
            match &flight.cargo {
                Cargo::Relay(relay) => self.refuse_relay(relay),
                Cargo::Message(record, tags) => {
                    let (record, tags) = (record.clone(), tags.clone());
                    bound.overdue.drain(
                        ..bound.overdue.len().saturating_sub(bound.window * usize::from(MAX_TRIES)),
                    );
                    bound.overdue.push_back(flight);
                    if self.in_flight.remove(&record.id) {
                        self.unanswered(&record.message(), port, tags);
                    }
                }
            }
            self.make_room(link);
        }
    }

    fn unanswered(&mut self, message: &Message, port: Option<u32>, tags: Vec<PolicyId>) {
        let attempt = self.note_attempt(message.id, port, tags);
        attempt.tries = attempt.tries.saturating_add(1);
        match message.envelope.kind {
            Kind::Submission if attempt.tries >= MAX_TRIES => {
                self.fail(message, Failure::Unanswered)
            }
            _ => self.retry(message, port, Duration::ZERO, "no answer"),
        }
    }

    pub fn note_attempt(&mut self, id: Id, port: Option<u32>, tags: Vec<PolicyId>) -> &mut Attempt {
        let attempt = self.attempts.entry(id).or_default();
        (attempt.charged_at, attempt.tags) = (port, tags);
        attempt
    }

    fn retry(&mut self, message: &Message, port: Option<u32>, delay: Duration, cause: &str) {
        if let Some(port) = port.map(|port| &mut self.ports[port]) {
            port.traffic.retried += 1;
            port.log.line(self.wall, message.envelope.link, |line| {
                line.text("retry").number("id", message.public_id()).field("cause", cause).end()
            });
        }
        match delay {
            Duration::ZERO => self.requeue(message.id),
            _ => self.set_timer(self.now + delay, Timer::Resend(message.id)),
        }
    }

    /// Ends a message that did not get through, with a log line and the receipt that it asked for.
    pub fn fail(&mut self, message: &Message, failure: Failure) {
        let Message { envelope, sm, .. } = message;
        let (state, status, cause) = failure.terms();
        let error = if let Failure::Rejected(status) | Failure::Refused(status) = failure {
            status.into()
        } else {
            0
        };
        let port = match self.queue.place(message.id) {
            Some(Place::Connector(port)) => port,
            _ => self.port(envelope.connector),
        };
        let port = &mut self.ports[port];
        port.traffic.failed += 1;
        port.log.line(self.wall, envelope.link, |line| {
            line.text(if envelope.kind == Kind::Submission { "failed" } else { "undelivered" })
                .number("id", message.public_id());
            line.field("user", envelope.user)
                .field("state", state_word(state))
                .field("cause", cause);
            if error != 0 {
                line.field("status", StatusName(status).to_string());
            }
        });
        // What one part was charged pays for the others too.
        if envelope.family.is_some_and(|leader| !self.families.has_one_part(leader)) {
            self.waiters.entry(message.id).and_modify(|waiter| waiter.charges.clear());
        }
        if self.answer_waiter(message.id, status) {
            return self.retract(message);
        }
        if envelope.kind == Kind::Submission {
            self.trace(message, Err(state));
            if sm.wants_failure_receipt() {
                let id = message.public_id();
                let outcome = Outcome {
                    id: &id.to_string(),
                    state,
                    error,
                    submitted: Time(envelope.accepted),
                    done: self.wall,
                    with_tlvs: !envelope.old_peer,
                };
                self.spool_receipt(
                    id,
                    envelope.user,
                    envelope.link,
                    envelope.connector,
                    false,
                    &outcome.body(sm),
                );
            }
        }
        self.finish(message);
    }

    fn trace(&mut self, message: &Message, end: Result<(u32, &[u8]), MessageState>) {
        let trace = Trace {
            id: message.public_id(),
            user: message.envelope.user,
            destination: message.sm.destination.digits,
            esm_class: message.sm.esm_class,
            data_coding: message.sm.data_coding,
            end: end.map(|(port, smsc_id)| (&*self.ports[port].name, smsc_id)).map_err(u8::from),
        };
        self.spool.tables.trace(&trace, message.id, self.config.general.node.is_some(), self.now);
    }

    /// Ends a message whose sender is told that it was not accepted after all.
    pub fn retract(&mut self, message: &Message) {
        if let Some((leader, part)) = message.envelope.family.zip(message.sm.part()) {
            self.families.retract(leader, part);
        }
        self.finish(message);
    }

    pub fn finish(&mut self, message: &Message) {
        self.forget(message.id, message.envelope.family);
    }

    pub fn forget(&mut self, id: Id, family: Option<Id>) {
        family.iter().for_each(|&leader| self.wake_siblings(leader, id));
        if self.queue.remove(id).is_some() {
            family.iter().for_each(|&leader| self.families.leave(leader));
        }
        self.spool.remove(id);
        self.in_flight.remove(&id);
        self.attempts.remove(&id);
        self.held_since.remove(&id);
    }
}

impl Attempt {
    fn delay(&self) -> Duration {
        (FIRST_RETRY * (1 << self.tries.saturating_sub(1).min(16))).min(LONGEST_RETRY)
    }
}
