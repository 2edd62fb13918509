//! A try has not got its message through, so the message is tried again or fails.

use std::sync::Arc;

use super::outcome::Outcome;
use crate::core::binds::{EndedTry, TryEnd};
use crate::core::connectors::{BackOff, Destination};
use crate::core::messages::{Failure, Message, SendRecord, Try};
use crate::ids::{ConnectorId, LinkId};
use crate::queue::{Place, Wait};
use crate::smpp::{Severity, Status, StatusName};
use crate::time::Time;

/// How a try has ended, as logs and histories say it.
fn cause(end: &TryEnd) -> String {
    match *end {
        TryEnd::Answered(status, _) => StatusName(status).to_string(),
        TryEnd::Lost { .. } => "the link was lost".into(),
        _ => "no answer".into(),
    }
}

/// Whether the peer has had its chance to answer.
fn was_full_try(end: &TryEnd) -> bool {
    matches!(end, TryEnd::Answered(..) | TryEnd::TimedOut)
}

impl Outcome<'_> {
    /// For a client's message at an SMSC.
    pub(super) fn not_taken(
        &mut self,
        message: &Arc<Message>,
        record: SendRecord,
        tried: &EndedTry,
        via: ConnectorId,
    ) {
        let (end, destination) = (&tried.end, self.router.destination(message));
        if matches!(end, TryEnd::TimedOut | TryEnd::Lost { .. } | TryEnd::Abandoned) {
            self.smsc_ids.unanswered.add(message.sm().destination.tail(), tried.sent);
        }
        if let TryEnd::TimedOut = end
            && let Some(whole) = self.backlog.edit_whole_of(message)
        {
            whole.note_may_be_out();
        }
        // The message is dequeued first, so that a failover of the connector leaves it to `retry`.
        let is_live = self.is_in_flight(message);
        if is_live {
            self.dequeue(message);
        }
        let back_off = self.tell_connector(message, tried, via, destination);
        let next = is_live.then(|| self.next_try(message, record, tried, via, back_off.as_ref()));
        if !matches!(end, TryEnd::Unsent) {
            let is_retried = matches!(next, Some(Ok(_))) && was_full_try(end);
            self.commit.events.tried(message, self.router.via(via), &cause(end), is_retried);
        }

        let (place, line) = (Place::Connector(via), Wait::Destination(destination.key));
        match next {
            Some(Ok(due)) => {
                if !matches!(end, TryEnd::TimedOut) {
                    self.router.connectors[via].refusals.hasten(destination.key, due.max(self.now));
                }
                self.retry(message, end, if back_off.is_some() { line } else { Wait::Retry }, due);
            }
            Some(Err(failure)) => self.backlog.fail(message, failure),
            None => {}
        }
        // The other messages to this destination have been waiting for this try to end.
        if self.backlog.queue.head(place, line) != Some(message.id) {
            self.backlog.queue.wake(place, line);
        }
    }

    fn severity(&self, via: ConnectorId, end: &TryEnd) -> Option<Severity> {
        let TryEnd::Answered(status, _) = *end else { return None };
        Some(self.router.connectors[via].severity(status))
    }

    /// Lets a try bear on its connector. For 0x58 and 0x14, returns the destination's back-off.
    fn tell_connector(
        &mut self,
        message: &Message,
        tried: &EndedTry,
        via: ConnectorId,
        destination: Destination,
    ) -> Option<BackOff> {
        let (now, end, severity) = (self.now, &tried.end, self.severity(via, &tried.end));
        self.routing().change_health(via, |health| match (severity, end) {
            (Some(Severity::Refusal | Severity::Final), _) => health.refused(now),
            (Some(_), _) | (_, TryEnd::TimedOut) => health.setback(&cause(end), tried.sent, now),
            _ => health.try_ended(now),
        });
        let (connector, diagnostics) =
            (&mut self.router.connectors[via], &mut self.commit.diagnostics);
        if let (Some(Severity::Final), &TryEnd::Answered(status, _)) = (severity, end) {
            connector.refused_for_good(status, diagnostics);
        }
        if severity != Some(Severity::Refusal) {
            connector.refusals.ended_otherwise(destination, now);
            if let TryEnd::TimedOut = end {
                connector.refusals.timed_out(
                    destination,
                    connector.health.failure().is_some(),
                    now,
                );
            }
            return None;
        }

        let back_off = connector.refusals.refused(destination, tried.sent, now);
        let (name, id, cause) = (connector.name(), message.public_id(), cause(end));
        if back_off.pauses {
            diagnostics.report(
                LinkId::NONE,
                name,
                format_args!("Connector {name} pauses: message {id} got {cause}"),
            );
        } else if back_off.troubled_since.is_some() {
            let user = message.envelope.origin.user_name();
            let text = format_args!(
                "Connector {name}: message {id} got {cause}, so {user}'s messages to that destination wait while others go on"
            );
            diagnostics.report(LinkId::NONE, name, text);
        }
        Some(back_off)
    }

    /// When the message is tried again, or why it is not.
    fn next_try(
        &mut self,
        message: &Message,
        record: SendRecord,
        tried: &EndedTry,
        via: ConnectorId,
        back_off: Option<&BackOff>,
    ) -> Result<Time, Failure> {
        let is_final = self.backlog.is_awaited(message.id)
            || self.severity(via, &tried.end) == Some(Severity::Final);
        match tried.end {
            TryEnd::Answered(status, _) if is_final => return Err(Failure::Refused(status)),
            TryEnd::Unsent => return Ok(self.now),
            _ => {}
        }
        let connector = &self.router.connectors[via];
        let ended = Try {
            connector: via,
            sent: tried.sent,
            now: self.now,
            last_taken: connector.health.last_taken(),
            retry_for: connector.outgoing().map(|outgoing| outgoing.retry_for).unwrap_or_default(),
        };
        let tries = self.backlog.note_attempt(message.id, record);
        match (&tried.end, back_off) {
            (&TryEnd::Answered(status, _), Some(back_off)) => {
                // The time that it has waited behind others to this destination counts too.
                let since =
                    back_off.troubled_since.map(|since| since.max(message.envelope.accepted));
                tries.refused(status, back_off.due, since, &ended)
            }
            (&TryEnd::Answered(status, _), None) => tries.temporary_error(status, &ended),
            (TryEnd::TimedOut, _) => tries.timed_out(&ended),
            (&TryEnd::Lost { older, others }, _) => {
                let next = tries.lost(older, others, &ended);
                if next != Ok(self.now) {
                    let (name, id) = (connector.name(), message.public_id());
                    let text = format_args!(
                        "Connector {name}: message {id} seems to kill the link, which was lost with only that in flight"
                    );
                    self.commit.diagnostics.report(tried.link, &format!("{name} {id}"), text);
                }
                next
            }
            (TryEnd::Abandoned | TryEnd::Unsent, _) => Ok(self.now),
        }
    }

    /// For a receipt or a mobile-originated message. It is tried until it expires, unless the client
    /// says that it will never take it.
    pub(super) fn not_delivered(
        &mut self,
        message: &Arc<Message>,
        record: SendRecord,
        tried: &EndedTry,
    ) {
        let due = match tried.end {
            _ if !self.is_in_flight(message) => return,
            TryEnd::Answered(status @ (Status::EsmeRxPAppn | Status::EsmeRxRAppn), _) => {
                return self.backlog.fail(message, Failure::Refused(status));
            }
            TryEnd::Answered(..) => {
                self.backlog.note_attempt(message.id, record).declined(self.now)
            }
            TryEnd::Unsent => self.now,
            _ => {
                if let Some(whole) = self.backlog.edit_whole_of(message) {
                    whole.note_may_be_out();
                }
                self.backlog.note_attempt(message.id, record);
                self.now
            }
        };
        if let Some(via) = tried.via.filter(|_| was_full_try(&tried.end)) {
            self.commit.events.tried(message, self.router.via(via), &cause(&tried.end), true);
        }
        self.dequeue(message);
        self.retry(message, &tried.end, Wait::Retry, due);
    }

    /// Puts a dequeued message back to wait until `due`, or moves it to where it can go now.
    fn retry(&mut self, message: &Message, end: &TryEnd, wait: Wait, due: Time) {
        self.backlog.acknowledge(message.id);
        let has_moved = match was_full_try(end) {
            true => self.routing().move_on_after_try(message, due),
            false => self.routing().move_on(message),
        };
        if has_moved {
            return;
        }
        if was_full_try(end) || due > self.now {
            self.backlog.wait(message.id, wait, due);
        } else {
            self.backlog.queue.put_first(message.id);
        }
    }
}
