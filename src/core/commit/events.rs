//! Records what happens to messages. Each method here is one event, and whatever is stored or logged
//! about a message is derived from those, on another thread.

use std::ops::Range;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::calendar::{self, Period, Zone};
use crate::config::{Config, Name, Prices};
use crate::core::messages::{Failure, Message};
use crate::ids::{ConnectorId, Id, LinkId};
use crate::smpp::Status;
use crate::smpp::receipt::Receipt;
use crate::storage::{
    AtSmsc, Bill, Contents, Event, EventKind, EventWriter, IdUse, Kind, Origin, Refusal, ReportKey,
    SpoolChange, TextCounts,
};
use crate::time::{Lead, Time};

/// A connector's counters, which `status` and the metrics show.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub received: u64,
    pub refused: u64,
    pub sent: u64,
    pub retried: u64,
    pub failed: u64,
    pub receipts: u64,
    pub unmatched: u64,
}

/// A connector's id, under which an event is counted, and its name, under which it is stored.
pub type Via<'a> = (ConnectorId, &'a Name);

/// How an SMSC has taken a message.
pub struct Sent<'a> {
    pub link: LinkId,
    /// The label of the SMSC's account.
    pub label: &'a Name,
    pub smsc_id: &'a [u8],
    /// When the try left.
    pub at: Time,
    /// The keys that the message's text has been counted under.
    pub counted: &'a [(u64, u32)],
    /// Whether this ends the message. If not, the SMSC has a spare copy.
    pub is_last: bool,
}

#[derive(Default)]
pub struct Events {
    writer: EventWriter,
    wall: Time,
    lead: Lead,
    zone: Zone,
    /// The day that was last asked for, and its number.
    day: (Range<Time>, u16),
    prices: Option<Arc<Prices>>,
    shows_text: bool,
    /// By connector.
    traffic: Vec<Traffic>,
    /// For events that have no user, or no connector.
    nobody: Arc<Origin>,
    nowhere: Name,
}

impl Events {
    pub fn configure(&mut self, Config { general, .. }: &Config) {
        self.zone = general.zone.clone();
        self.day = Default::default();
        self.prices = general.prices.clone();
        self.shows_text = general.log_text;
    }

    /// Sets the time of the events that follow.
    pub fn set_time(&mut self, wall: Time, lead: Lead) {
        (self.wall, self.lead) = (wall, lead);
    }

    /// The events since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        self.writer.take()
    }

    pub fn traffic(&self, connector: ConnectorId) -> Traffic {
        self.traffic.get(connector.0 as usize).copied().unwrap_or_default()
    }

    fn count(&mut self, at: ConnectorId) -> &mut Traffic {
        if self.traffic.len() <= at.0 as usize {
            self.traffic.resize(at.0 as usize + 1, Traffic::default());
        }
        &mut self.traffic[at.0 as usize]
    }

    fn day_of(&mut self, wall: Time) -> u16 {
        if !self.day.0.contains(&wall) {
            let number = calendar::number_of(self.zone.date(wall));
            self.day = (Period::Day.around(wall, &self.zone), number);
        }
        self.day.1
    }

    fn report_key(&mut self, message: &Message) -> ReportKey {
        let day = self.day_of(self.lead.to_wall(message.envelope.accepted));
        ReportKey { day, country: message.country() }
    }

    /// An event that leaves the spool as it is, and whose `via` is the message's route.
    fn about<'a>(&self, message: &'a Message, kind: EventKind<'a>) -> Event<'a> {
        Event {
            time: self.wall,
            id: message.id,
            alias: message.envelope.alias,
            message_kind: message.envelope.kind,
            origin: &message.envelope.origin,
            via: &message.envelope.route,
            kind,
            change: SpoolChange::None,
        }
    }

    /// An event about a client's message that is not in the spool.
    fn about_id<'a>(
        &self,
        id: Id,
        origin: &'a Arc<Origin>,
        via: &'a Name,
        kind: EventKind<'a>,
    ) -> Event<'a> {
        let (message_kind, change) = (Kind::Submission, SpoolChange::None);
        Event { time: self.wall, id, alias: None, message_kind, origin, via, kind, change }
    }

    /// Records an event that puts the message in the spool, as it is now.
    fn put(&mut self, message: &Message, kind: EventKind) {
        let change = SpoolChange::Put(Contents::new(&message.envelope, message.sm().body));
        self.writer.push(&Event { change, ..self.about(message, kind) });
    }

    /// Records an event that takes the message out of the spool.
    fn remove(&mut self, message: &Message, via: &Name, kind: EventKind) {
        self.writer.push(&Event { via, change: SpoolChange::Remove, ..self.about(message, kind) });
    }
}

/// A message's way in.
impl Events {
    /// For a client's message, or a mobile-originated one.
    pub fn accepted(&mut self, message: &Message) {
        self.count(message.connector).received += 1;
        let (source, row) = (message.sm().source.digits, self.report_key(message));
        self.put(message, EventKind::Accepted { source, phone: message.phone(), row });
    }

    /// For a receipt, or what another node has handed over, which has been logged when it came.
    pub fn stored(&mut self, message: &Message) {
        self.put(message, EventKind::Silent);
    }

    pub fn refused(&mut self, message: &Message, status: Status, policy: &str) {
        self.count(message.connector).refused += 1;
        let (sm, text) = (message.sm(), self.shows_text.then(|| message.sm().text()));
        let refusal = Refusal {
            status: status.into(),
            policy,
            is_readable: true,
            source: sm.source.digits,
            destination: sm.destination.digits,
            phone: message.phone(),
            part: sm.part().map(|part| (part.number, part.total, part.reference)),
            text: text.as_deref(),
            row: self.report_key(message),
        };
        self.writer.push(&self.about(message, EventKind::Refused(refusal)));
    }

    pub fn refused_unreadable(
        &mut self,
        at: ConnectorId,
        origin: &Arc<Origin>,
        message_kind: Kind,
        status: Status,
    ) {
        self.count(at).refused += 1;
        let row = ReportKey { day: self.day_of(self.wall), country: [0; 2] };
        let kind = EventKind::Refused(Refusal { status: status.into(), row, ..Refusal::default() });
        self.writer.push(&Event { message_kind, ..self.about_id(0, origin, &self.nowhere, kind) });
    }

    pub fn held(&mut self, message: &Message, policy: &str) {
        self.writer.push(&self.about(message, EventKind::Held { policy }));
    }

    /// The incoming policies have let a message go, which must hold after a crash.
    pub fn released_incoming(&mut self, message: &Message) {
        self.put(message, EventKind::Released);
    }

    pub fn released_outgoing(&mut self, message: &Message) {
        self.writer.push(&self.about(message, EventKind::Released));
    }

    pub fn replaced(&mut self, old: &Message, new: &Message) {
        let (old_row, row) = (self.report_key(old), self.report_key(new));
        self.put(new, EventKind::Replaced { old_row, row });
    }
}

/// A message's way out.
impl Events {
    pub fn tried(&mut self, message: &Message, (at, via): Via, cause: &str, is_retried: bool) {
        self.count(at).retried += u64::from(is_retried);
        self.writer
            .push(&Event { via, ..self.about(message, EventKind::Tried { cause, is_retried }) });
    }

    /// Returns what the SMSC's id stands for now, if a receipt is awaited.
    pub fn sent(&mut self, message: &Message, (at, via): Via, sent: &Sent) -> Option<IdUse> {
        self.count(at).sent += 1;
        let (sm, route) = (message.sm(), &message.envelope.route);
        // The report counts a message once, however often an SMSC takes it.
        let bill = sent.is_last.then(|| {
            let parts = sm.segments();
            let price = self.prices.as_ref().map_or(0, |prices| prices.of(message.phone()).0);
            Bill {
                row: self.report_key(message),
                route: (route != via).then_some(route),
                parts,
                cost: price * u64::from(parts),
                is_pending: sm.wants_every_receipt(),
            }
        });
        let kind = EventKind::Sent {
            link: sent.link,
            at_smsc: AtSmsc {
                label: (sent.label != via).then_some(sent.label),
                smsc_id: sent.smsc_id,
                phone: message.phone(),
                esm_class: sm.esm_class,
                data_coding: sm.data_coding,
                counted: TextCounts::from_slice(sent.counted),
            },
            sent: sent.at.0,
            recipient: sm.destination.tail(),
            wants_receipts: sm.wants_any_receipt().then(|| sm.wants_acknowledgement()),
            bill,
        };
        let change = if sent.is_last { SpoolChange::Remove } else { SpoolChange::None };
        let event = Event { via, change, ..self.about(message, kind) };
        self.writer.push(&event);
        sm.wants_any_receipt().then(|| event.id_use()).flatten().map(|(_, id_use)| id_use)
    }

    pub fn piece_sent(&mut self, message: &Message, via: &Name, link: LinkId, smsc_id: &[u8]) {
        self.writer
            .push(&Event { via, ..self.about(message, EventKind::PieceSent { link, smsc_id }) });
    }

    /// A client has taken a receipt or a mobile-originated message.
    pub fn delivered(&mut self, message: &Message, (at, via): Via, link: LinkId) {
        self.count(at).sent += 1;
        let receipt = Receipt::of(message.sm()).filter(|_| message.envelope.kind == Kind::Receipt);
        let error = receipt.as_ref().map(Receipt::error).unwrap_or_default();
        let state = receipt.as_ref().map(Receipt::state_word);
        self.remove(message, via, EventKind::Delivered { link, state, error: &error });
    }

    /// Another node has taken a message over, or an orphan is no longer needed.
    pub fn removed(&mut self, message: &Message) {
        self.remove(message, &message.envelope.route, EventKind::Silent);
    }

    /// `via` is the connector that the message had reached, if any. `is_refused` says that its client
    /// is told of the failure instead of getting status 0.
    pub fn failed(
        &mut self,
        message: &Message,
        via: Option<Via>,
        failure: Failure,
        policy: &str,
        is_refused: bool,
    ) {
        let is_logged = failure != Failure::Unsaved;
        self.count(via.map_or(message.connector, |(at, _)| at)).failed += u64::from(is_logged);
        let kind = EventKind::Failed {
            state: failure.state().into(),
            cause: failure.words(),
            status: failure.error().map(u32::from),
            policy,
            is_refused,
            is_logged,
            phone: message.phone(),
            row: self.report_key(message),
            route: &message.envelope.route,
        };
        self.remove(message, via.map_or(&self.nowhere.clone(), |(_, name)| name), kind);
    }
}

/// What follows once a message has been sent.
impl Events {
    /// `origin` has the user who awaited the receipt. Only a receipt that `closes` the id's use counts
    /// in the report.
    pub fn receipt(
        &mut self,
        (at, via): Via,
        (link, origin): (LinkId, &Arc<Origin>),
        id_use: &IdUse,
        receipt: &Receipt,
        closes: bool,
    ) {
        self.count(at).receipts += 1;
        let kind = EventKind::Receipt {
            link,
            smsc_id: receipt.tlv_id().or_else(|| receipt.text_id()).unwrap_or_default(),
            recipient: id_use.recipient,
            is_delivered: receipt.is_final().then(|| receipt.is_delivered()),
            state: receipt.state_word(),
            error: &receipt.error(),
            booking: id_use.owner.as_ref().filter(|_| closes).and_then(|it| it.booking.clone()),
        };
        self.writer.push(&self.about_id(id_use.message, origin, via, kind));
    }

    /// With `is_relayed`, other nodes will try the receipt.
    pub fn unmatched(&mut self, (at, via): Via, link: LinkId, smsc_id: &[u8], is_relayed: bool) {
        self.count(at).unmatched += u64::from(!is_relayed);
        let kind = EventKind::Unmatched { link, smsc_id, is_relayed };
        let message_kind = Kind::Orphan;
        self.writer.push(&Event { message_kind, ..self.about_id(0, &self.nobody, via, kind) });
    }

    pub fn id_changed(&mut self, label: &str, id_use: &IdUse, is_spent: bool) {
        let booking = id_use.owner.as_ref().and_then(|owner| owner.booking.clone());
        let kind = EventKind::IdChanged { label, id_use: id_use.clone(), booking, is_spent };
        // It names nobody, so it keeps the last event's origin and connector, which takes no bytes.
        let (origin, via) = self.writer.last_context().unwrap_or_default();
        self.writer.push(&self.about_id(id_use.message, &origin, &via, kind));
    }

    pub fn replaced_at_smsc(&mut self, id: Id, origin: &Arc<Origin>, at_smsc: AtSmsc) {
        let kind = EventKind::ReplacedAtSmsc(at_smsc);
        self.writer.push(&self.about_id(id, origin, &self.nowhere, kind));
    }

    /// `own_id` differs from `id` for the copies of a submit_multi.
    pub fn confirmed(&mut self, id: Id, own_id: Id) {
        let event = self.about_id(own_id, &self.nobody, &self.nowhere, EventKind::Confirmed);
        self.writer.push(&Event { alias: Some(id), ..event });
    }
}
