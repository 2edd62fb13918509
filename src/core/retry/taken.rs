//! A peer has answered with status 0.

use std::sync::Arc;

use super::outcome::Outcome;
use crate::config::Direction;
use crate::core::binds::EndedTry;
use crate::core::commit::Sent;
use crate::core::limits::Questions;
use crate::core::messages::{Message, SendRecord};
use crate::core::receipts::answered_id;
use crate::ids::ConnectorId;
use crate::queue::{Decision, Place, Wait};
use crate::smpp::tlv::{Tag, Tlvs};

impl Outcome<'_> {
    /// An SMSC has taken a client's message.
    pub(super) fn taken(
        &mut self,
        message: &Arc<Message>,
        record: SendRecord,
        tried: &EndedTry,
        via: ConnectorId,
        body: &[u8],
    ) {
        let (smsc_id, tlvs) = answered_id(body);
        self.connector_took(message, tried, via, Tlvs(tlvs));
        if record.has_more_pieces() {
            let (connector, events) = (&self.router.connectors[via], &mut self.commit.events);
            let (link, label) = (tried.link, connector.label());
            events.piece_sent(message, connector.name(), link, smsc_id);
            let sent = Sent { link, label, smsc_id, at: tried.sent, counted: &[], is_last: false };
            self.smsc_ids.note_piece(&sent, message, events);
            return self.next_piece(message, record, tried);
        }

        let counted =
            borrow!(self => Questions { router, backlog, policies }).counts_of_text(message, via);
        let ends = !tried.is_late || self.joins_other_parts(message, tried, via);
        let sent = Sent {
            link: tried.link,
            label: self.router.connectors[via].label(),
            smsc_id,
            at: tried.sent,
            counted: &counted,
            is_last: ends && self.backlog.contains(message.id),
        };
        let awaited = self.commit.events.sent(message, self.router.via(via), &sent);
        self.smsc_ids.note(&sent, message, awaited, &mut self.commit.events);
        self.commit.diagnostics.passed();
        if ends {
            self.finish(message);
        }
    }

    /// Lets the success bear on the connector's pauses and health.
    fn connector_took(
        &mut self,
        message: &Message,
        tried: &EndedTry,
        via: ConnectorId,
        tlvs: Tlvs,
    ) {
        let now = self.now;
        let is_calm = self.router.connectors[via].refusals.is_calm();
        let key = (!is_calm).then(|| self.router.destination(message).key);
        let connector = &mut self.router.connectors[via];
        if let Some(state) = tlvs.number(Tag::CongestionState) {
            connector.refusals.note_congestion(state, now);
        }
        for freed in connector.refusals.taken(key, tried.sent, now) {
            self.backlog.queue.wake(Place::Connector(via), Wait::Destination(freed));
        }
        connector.taken(&mut self.commit.diagnostics);
        self.routing().change_health(via, |health| health.taken(now));
    }

    /// A part has been taken after its time-out, and its long message may have failed over since. The
    /// long message then comes back, unless a part has left by the other connector. In that case this
    /// part must be sent there too, and the result is false.
    fn joins_other_parts(&mut self, message: &Message, tried: &EndedTry, via: ConnectorId) -> bool {
        let Some(whole) = self.backlog.whole_of(message) else { return true };
        // Nothing can come back to a connector that a reload has renamed or removed.
        let connector = &self.router.connectors[via];
        if whole.connector() == Some(connector.name()) || !connector.can_send() {
            return true;
        } else if whole.bind() != Some(tried.link) {
            return false;
        }
        self.routing().bring_other_parts(message, via);
        if let Some(whole) = self.backlog.edit_whole_of(message).filter(|it| it.refusal().is_none())
        {
            whole.decide(Direction::Out, Decision::Passed);
        }
        true
    }

    /// A client or another node has taken a receipt or a mobile-originated message.
    pub(super) fn delivered(
        &mut self,
        message: &Arc<Message>,
        record: SendRecord,
        tried: &EndedTry,
    ) {
        if record.has_more_pieces() {
            return self.next_piece(message, record, tried);
        }
        match tried.via {
            Some(via) => self.commit.events.delivered(message, self.router.via(via), tried.link),
            None => self.commit.events.removed(message),
        }
        self.finish(message);
    }

    fn next_piece(&mut self, message: &Arc<Message>, mut record: SendRecord, tried: &EndedTry) {
        // A piece that is taken after its time-out has been sent again, or is about to be.
        if !tried.is_late && self.is_in_flight(message) {
            record.pieces.iter_mut().for_each(|pieces| pieces.taken += 1);
            self.backlog.note_attempt(message.id, record);
            self.dequeue(message);
            self.backlog.queue.put_first(message.id);
        }
    }

    fn finish(&mut self, message: &Message) {
        if let Some(whole) = self.backlog.edit_whole_of(message) {
            whole.begin();
        }
        self.backlog.finish(message);
    }
}
