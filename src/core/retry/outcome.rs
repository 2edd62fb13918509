//! What becomes of a message that was sent: it is taken, tried again, or failed.

use crate::config::{Config, Direction};
use crate::core::binds::links::Links;
use crate::core::commit::epochs::Commit;
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::health::Health;
use crate::core::connectors::refusals::Destination;
use crate::core::connectors::table::Connectors;
use crate::core::limits::policies::Policies;
use crate::core::limits::questions::Asking;
use crate::core::messages::attempt::Met;
use crate::core::messages::backlog::Backlog;
use crate::core::messages::tries::{Failure, Try};
use crate::core::receipts::hints::Hints;
use crate::core::receipts::smsc_ids::{ReceiptIds, owner};
use crate::core::routing::failover::Routing;
use crate::core::users::table::Users;
use crate::ids::{ConnectorId, LinkId, UserId};
use crate::queue::{Decision, Place, State, Wait};
use crate::smpp::tlv::{Tag, Tlvs};
use crate::smpp::{Cursor, OK, Severity, Sm, Status, StatusName};
use crate::storage::{End, Event, Kind, Message, Owner, Record, Trace, Traces};
use crate::throttle::Secret;
use crate::time::Time;

/// The most of an SMSC's id that is kept.
const MAX_ID_BYTES: usize = 255;

pub struct Outcome<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub secret: &'a Secret,
    pub links: &'a Links,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub connectors: &'a mut Connectors,
    pub backlog: &'a mut Backlog,
    pub traces: &'a mut Traces,
    pub receipt_ids: &'a mut ReceiptIds,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

/// A message that has left, and how.
pub struct Sent {
    pub record: Record,
    pub met: Met,
    pub link: LinkId,
    /// None for a link to another node.
    pub via: Option<ConnectorId>,
    pub at: Time,
    /// Whether RESPONSETIMEOUT has passed since.
    pub is_late: bool,
}

impl Sent {
    fn has_more_pieces(&self) -> bool {
        self.met.pieces.as_ref().is_some_and(|pieces| pieces.taken + 1 < pieces.total)
    }
}

/// How a try has ended.
#[derive(Clone, Copy)]
pub enum Ending<'a> {
    Answered(Status, &'a [u8]),
    TimedOut,
    /// The link was lost with `others` in flight, of which `older` were sent before it.
    Lost {
        older: usize,
        others: usize,
    },
    /// We have closed the link, or sent what its peer cannot read.
    Abandoned,
    /// It never left, so it is asked about again.
    Unsent,
}

impl Outcome<'_> {
    fn routing(&mut self) -> Routing<'_> {
        step!(self => Routing { config, policies, users, connectors, backlog, journal })
    }

    fn hints(&mut self) -> Hints<'_> {
        step!(self => Hints { connectors, receipt_ids, journal })
    }

    pub fn settle(&mut self, sent: Sent, ending: Ending) {
        let message = sent.record.message();
        match (sent.via.filter(|_| message.envelope.kind == Kind::Submission), ending) {
            (Some(via), Ending::Answered(OK, body)) => self.taken(message, &sent, via, body),
            (Some(via), _) => self.not_taken(sent.record.clone().message(), sent, via, ending),
            (None, _) => self.delivery_ended(sent.record.clone().message(), sent, ending),
        }
    }

    /// A late answer may be about a message that has ended.
    fn user(&mut self, message: &Message) -> UserId {
        let user = self.backlog.queue().user(message.id);
        user.unwrap_or_else(|| self.users.owner(message.envelope.user))
    }

    fn is_in_flight(&self, message: &Message) -> bool {
        self.backlog.queue().state(message.id) == Some(State::InFlight)
    }

    fn taken(&mut self, message: &Message, sent: &Sent, via: ConnectorId, body: &[u8]) {
        let (now, user) = (self.now, self.user(message));
        let mut cursor = Cursor::new(body);
        let smsc_id = cursor.loose_string();
        let smsc_id = &smsc_id[..smsc_id.len().min(MAX_ID_BYTES)];

        let refusals = self.connectors[via].refusals_mut();
        if let Some(state) = Tlvs(cursor.rest()).number(Tag::CongestionState) {
            refusals.note_congestion(state, now);
        }
        let key = (!refusals.is_calm())
            .then(|| Destination::new(user, message.sm.destination, self.secret).key);
        for freed in refusals.taken(key, sent.at, now) {
            self.backlog.queue_mut().wake(Place::Connector(via), Wait::Destination(freed));
        }
        self.routing().change_health(via, |health| health.taken(now));
        self.hints().taken(via);
        if sent.has_more_pieces() {
            self.journal.sent_piece(via, sent.link, message.public_id(), smsc_id);
            let piece = Message { sm: Sm { registered_delivery: 0, ..message.sm }, ..*message };
            let label = self.connectors[via].label();
            self.commit.check(self.receipt_ids.note(label, smsc_id, &piece, None, sent.at));
            return self.next_piece(message, sent);
        }
        self.journal.sent(
            via,
            sent.link,
            message.public_id(),
            smsc_id,
            message.envelope.user_name(),
        );

        let incoming = self.backlog.text_counts_mut().take(message.id);
        let counted = step!(self => Asking { connectors, backlog, users, policies })
            .counts_of_text(message, user, via, incoming);
        let label = self.connectors[via].label();
        let country = self.connectors.country(message.envelope.connector);
        let phone = message.sm.destination.international(country);
        let trace = Trace { counted, ..Trace::of(message, &phone, End::Sent { label, smsc_id }) };
        self.traces.add(&trace, message.id, now);

        let ends = !sent.is_late || self.joins_other_parts(message, sent, via);
        let connector = &self.connectors[via];
        let mut owner = owner(&message.sm, self.users.stored(user), message.envelope.link);
        // The report counts a message once, however often an SMSC takes it.
        if ends && self.backlog.queue().user(message.id).is_some() {
            let booking = self.ledger.sent(message, &phone, connector.name(), smsc_id);
            owner = owner.map(|owner| Owner { booking, ..owner });
        } else {
            self.ledger.tell(message, Event::Sent { connector: connector.name(), smsc_id });
        }
        self.commit.check(self.receipt_ids.note(
            connector.label(),
            smsc_id,
            message,
            owner,
            sent.at,
        ));
        if ends {
            self.finish(message);
        }
    }

    /// A piece that is taken after its time-out has been sent again, or is about to be.
    fn next_piece(&mut self, message: &Message, sent: &Sent) {
        if !sent.is_late && self.is_in_flight(message) {
            let mut met = sent.met.clone();
            met.pieces.iter_mut().for_each(|pieces| pieces.taken += 1);
            self.backlog.note_attempt(message.id, met);
            self.dequeue(message);
            self.backlog.queue_mut().put_first(message.id);
        }
    }

    /// Takes a message in flight in hand, in a place that it can leave from.
    fn dequeue(&mut self, message: &Message) {
        let queue = self.backlog.queue_mut();
        queue.dequeue(message.id);
        if let (Some(Place::Link(link)), Some(user)) =
            (queue.place(message.id), queue.user(message.id))
            && !self.links.receivers(user).contains(&link)
        {
            queue.relocate(message.id, Place::User(user));
        }
    }

    /// A part has been taken after its time-out, and its long message may have failed over since.
    /// That comes back, unless a part has left elsewhere. Then this one must follow it there.
    fn joins_other_parts(&mut self, message: &Message, sent: &Sent, via: ConnectorId) -> bool {
        let Some(whole) = self.backlog.whole_of(message) else { return true };
        // Nothing can come back to a connector that a reload has renamed or removed.
        let connector = &self.connectors[via];
        if whole.connector() == Some(connector.name()) || !connector.can_send() {
            return true;
        } else if whole.bind() != Some(sent.link) {
            return false;
        }
        self.routing().bring_other_parts(message, via);
        if let Some(whole) = self.backlog.edit_whole_of(message).filter(|it| it.refusal().is_none())
        {
            whole.decide(Direction::Out, Decision::Passed);
        }
        true
    }

    fn finish(&mut self, message: &Message) {
        if let Some(whole) = self.backlog.edit_whole_of(message) {
            whole.begin();
        }
        self.backlog.finish(message);
    }

    fn not_taken(&mut self, message: &Message, sent: Sent, via: ConnectorId, ending: Ending) {
        let destination = Destination::new(self.user(message), message.sm.destination, self.secret);
        if matches!(ending, Ending::TimedOut | Ending::Lost { .. } | Ending::Abandoned) {
            self.receipt_ids.unanswered_mut().add(message.sm.destination.tail(), sent.at);
        }
        if let Ending::TimedOut = ending
            && let Some(whole) = self.backlog.edit_whole_of(message)
        {
            whole.note_may_be_out();
        }
        // The message is in hand first, so that a failover leaves it to `retry`.
        let is_live = self.is_in_flight(message);
        if is_live {
            self.backlog.queue_mut().dequeue(message.id);
        }
        if !matches!(ending, Ending::Unsent) {
            let cause = if let Ending::Lost { .. } = ending {
                "the link was lost".into()
            } else {
                ending.cause()
            };
            self.ledger.tell(
                message,
                Event::Tried { connector: self.connectors[via].name(), cause: &cause },
            );
        }
        let refusal = self.tell_connector(message, &sent, via, destination, ending);
        let (place, line) = (Place::Connector(via), Wait::Destination(destination.key));
        if is_live {
            let wait = if refusal.is_some() { line } else { Wait::Retry };
            let record = sent.record.clone();
            match self.next_try(message, sent, via, ending, refusal) {
                Ok(due) => {
                    if !matches!(ending, Ending::TimedOut) {
                        self.connectors[via]
                            .refusals_mut()
                            .hasten(destination.key, due.max(self.now));
                    }
                    self.retry(message, Some(via), ending, wait, due);
                }
                Err(failure) => self.backlog.fail(&record, failure),
            }
        }
        // Those behind it have been waiting for this try.
        if self.backlog.queue().head(place, line) != Some(message.id) {
            self.backlog.queue_mut().wake(place, line);
        }
    }

    fn severity(&self, via: ConnectorId, ending: Ending) -> Option<Severity> {
        let Ending::Answered(status, _) = ending else { return None };
        Some(self.connectors[via].severity(status))
    }

    /// Lets a try bear on its connector. For 0x58 and 0x14, returns when the destination is tried
    /// again, and since when it is troubled.
    fn tell_connector(
        &mut self,
        message: &Message,
        sent: &Sent,
        via: ConnectorId,
        destination: Destination,
        ending: Ending,
    ) -> Option<(Time, Option<Time>)> {
        let (now, severity) = (self.now, self.severity(via, ending));
        self.routing().change_health(via, |health: &mut Health| match (severity, ending) {
            (Some(Severity::Refusal | Severity::Final), _) => health.refused(now),
            (Some(_), _) | (_, Ending::TimedOut) => health.setback(&ending.cause(), sent.at, now),
            _ => health.try_ended(now),
        });
        if let (Some(Severity::Final), Ending::Answered(status, _)) = (severity, ending) {
            self.hints().refused_for_good(via, status);
        }
        let connector = &mut self.connectors[via];
        if severity != Some(Severity::Refusal) {
            connector.refusals_mut().ended_otherwise(destination, now);
            if let Ending::TimedOut = ending {
                let is_failing = connector.health().failure().is_some();
                connector.refusals_mut().timed_out(destination, is_failing, now);
            }
            return None;
        }
        let refusal = connector.refusals_mut().refused(destination, sent.at, now);
        let (name, id, cause) = (connector.name(), message.public_id(), ending.cause());
        if refusal.pauses {
            self.journal.report(
                LinkId::NONE,
                name,
                format_args!("Connector {name} pauses: message {id} got {cause}"),
            );
        } else if refusal.troubled_since.is_some() {
            let user = message.envelope.user_name();
            let text = format_args!(
                "Connector {name}: message {id} got {cause}, so {user}'s messages to that destination wait while others go on"
            );
            self.journal.report(LinkId::NONE, name, text);
        }
        Some((refusal.due, refusal.troubled_since))
    }

    /// When the message is tried again, or why it is not.
    fn next_try(
        &mut self,
        message: &Message,
        sent: Sent,
        via: ConnectorId,
        ending: Ending,
        refusal: Option<(Time, Option<Time>)>,
    ) -> Result<Time, Failure> {
        match ending {
            Ending::Answered(status, _)
                if self.backlog.is_awaited(message.id)
                    || self.severity(via, ending) == Some(Severity::Final) =>
            {
                return Err(Failure::Refused(status));
            }
            Ending::Unsent => return Ok(self.now),
            _ => {}
        }
        let connector = &self.connectors[via];
        let ended = Try {
            connector: via,
            sent: sent.at,
            now: self.now,
            last_taken: connector.health().last_taken(),
            retry_for: connector.outgoing().map(|outgoing| outgoing.retry_for).unwrap_or_default(),
        };
        let tries = self.backlog.note_attempt(message.id, sent.met);
        match (ending, refusal) {
            (Ending::Answered(status, _), Some((due, troubled_since))) => {
                // The time that it has waited behind others to this destination counts too.
                let since = troubled_since.map(|since| since.max(Time(message.envelope.accepted)));
                tries.refused(status, due, since, &ended)
            }
            (Ending::Answered(status, _), None) => tries.temporary_error(status, &ended),
            (Ending::TimedOut, _) => tries.timed_out(&ended),
            (Ending::Lost { older, others }, _) => {
                let next = tries.lost(older, others, &ended);
                if next != Ok(self.now) {
                    let (name, id) = (connector.name(), message.public_id());
                    let text = format_args!(
                        "Connector {name}: message {id} seems to kill the link, which was lost with only that in flight"
                    );
                    self.journal.report(sent.link, &format!("{name} {id}"), text);
                }
                next
            }
            (Ending::Abandoned | Ending::Unsent, _) => Ok(self.now),
        }
    }

    /// A client or another node has had a delivery. Only "never" ends one before it expires.
    fn delivery_ended(&mut self, message: &Message, sent: Sent, ending: Ending) {
        let due = match ending {
            Ending::Answered(OK, _) if sent.has_more_pieces() => {
                return self.next_piece(message, &sent);
            }
            Ending::Answered(OK, _) => {
                if let Some(via) = sent.via {
                    self.journal.delivered(via, sent.link, message);
                }
                return self.finish(message);
            }
            _ if !self.is_in_flight(message) => return,
            Ending::Answered(status @ (Status::EsmeRxPAppn | Status::EsmeRxRAppn), _) => {
                return self.backlog.fail(&sent.record, Failure::Refused(status));
            }
            Ending::Answered(..) => {
                self.backlog.note_attempt(message.id, sent.met).declined(self.now)
            }
            Ending::Unsent => self.now,
            _ => {
                if let Some(whole) = self.backlog.edit_whole_of(message) {
                    whole.note_may_be_out();
                }
                self.backlog.note_attempt(message.id, sent.met);
                self.now
            }
        };
        self.dequeue(message);
        self.retry(message, sent.via, ending, Wait::Retry, due);
    }

    /// Puts a message in hand back, or where it can go now instead.
    fn retry(
        &mut self,
        message: &Message,
        via: Option<ConnectorId>,
        ending: Ending,
        wait: Wait,
        due: Time,
    ) {
        let was_tried = matches!(ending, Ending::Answered(..) | Ending::TimedOut);
        if let Some(via) = via.filter(|_| was_tried) {
            self.journal.retried(via, message, &ending.cause());
        }
        self.backlog.carry(message.id);
        let mut routing = self.routing();
        let has_moved = if was_tried {
            routing.move_on_after_try(message, due)
        } else {
            routing.move_on(message)
        };
        if has_moved {
            return;
        }
        if was_tried || due > self.now {
            self.backlog.wait(message.id, wait, due);
        } else {
            self.backlog.queue_mut().put_first(message.id);
        }
    }
}

impl Ending<'_> {
    fn cause(self) -> String {
        match self {
            Ending::Answered(status, _) => StatusName(status).to_string(),
            _ => "no answer".into(),
        }
    }
}
