//! Takes SMSCs' receipts to their users, and what other nodes hand over.

use super::BATCH;
use super::deliveries::Deliveries;
use crate::config::{Config, Name};
use crate::core::parts::backlog::Backlog;
use crate::core::parts::commit::{Body, Commit};
use crate::core::parts::connectors::Connectors;
use crate::core::parts::journal::Journal;
use crate::core::parts::links::{Bind, Links, Sender};
use crate::core::parts::matching::{Account, Match, exact_reading};
use crate::core::parts::nodes::Nodes;
use crate::core::parts::receipt_ids::ReceiptIds;
use crate::core::parts::users::Users;
use crate::ids::{ConnectorId, Id, LinkId};
use crate::logfmt::Escaped;
use crate::queue::{Assemblies, Belonging, Place};
use crate::smpp::receipt::Receipt;
use crate::smpp::{Pdu, Sm, Status};
use crate::spool::{Envelope, Kind, Message};
use crate::throttle::Secret;
use crate::time::Time;

const TRY_LATER: Status = Status::EsmeRxTAppn;

pub struct Receipts<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub secret: &'a Secret,
    pub links: &'a Links,
    pub nodes: &'a Nodes,
    pub connectors: &'a mut Connectors,
    pub users: &'a mut Users,
    pub backlog: &'a mut Backlog,
    pub receipt_ids: &'a mut ReceiptIds,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
}

/// Where and when a receipt came.
#[derive(Clone, Copy)]
struct Arrival {
    link: LinkId,
    connector: ConnectorId,
    at: Time,
    /// Whether it is another node that could not match it.
    is_relayed: bool,
    /// Whether its source is known to be a recipient. Then it is about no message to another.
    is_from_recipient: bool,
}

impl Arrival {
    fn new(link: LinkId, connector: ConnectorId, at: Time) -> Arrival {
        Arrival { link, connector, at, is_relayed: false, is_from_recipient: false }
    }
}

#[derive(PartialEq)]
enum Claim {
    Delivered,
    /// An answer that is still out may settle it.
    Early,
    Unknown,
    /// Its message asked for nothing, or has had its final receipt.
    Unwanted,
}

impl Receipts<'_> {
    fn deliveries(&mut self) -> Deliveries<'_> {
        step!(self => Deliveries { config, users, links, backlog })
    }

    /// Takes and answers an SMSC's PDU, unless it is a mobile-originated message. Returns whether
    /// it did.
    pub fn take(&mut self, from: &Sender, pdu: Pdu) -> bool {
        let Ok(sm) = Sm::parse(pdu.header.command, pdu.body) else { return false };
        let arrival = Arrival::new(from.link, from.connector, self.now);
        if !self.commit.is_well() && Receipt::of(&sm).is_some() {
            self.commit.refuse(from.link, pdu.header, TRY_LATER);
            return true;
        }
        if let Some(receipt) = Receipt::of(&sm) {
            self.take_receipt(arrival, &receipt);
        } else {
            // Without an id of the SMSC's, it is a reply like any other unless somebody awaits it.
            let acknowledgement = Receipt::acknowledgement(&sm).filter(|_| self.commit.is_well());
            if acknowledgement.is_none_or(|it| self.claim(arrival, &it, false) != Claim::Delivered)
            {
                return false;
            }
        }
        self.commit.promise(from.link, pdu.header, Body::None, TRY_LATER);
        true
    }

    fn take_receipt(&mut self, arrival: Arrival, receipt: &Receipt) {
        let claim = self.claim(arrival, receipt, true);
        let is_kept = match claim {
            Claim::Delivered => false,
            Claim::Early => true,
            Claim::Unknown | Claim::Unwanted => self.give_up(arrival, receipt, &claim),
        };
        if !is_kept {
            return;
        }
        let connector = &self.connectors[arrival.connector];
        // By then even an overdue answer is unlikely.
        let wait =
            connector.settings().map(|settings| 2 * settings.response_timeout).unwrap_or_default();
        let (sm, name) = (*receipt.sm(), connector.name().clone());
        let envelope = Envelope {
            kind: if arrival.is_relayed { Kind::Relayed } else { Kind::Orphan },
            is_data_sm: sm.is_data_sm,
            accepted: self.now.0,
            expires: Some((self.now + wait.min(self.config.general.receipt_lifetime)).0),
            connector: &name,
            link: arrival.link,
            ..Envelope::default()
        };
        let id = self.backlog.add(&envelope, sm.body, Place::Aside, self.users.id(""));
        self.shelter(&Message { id, envelope, sm }, claim == Claim::Early);
        let labels = self.connectors[arrival.connector].labels().clone();
        let account = self.account(arrival.connector, &labels);
        let noted = self.receipt_ids.note_source(id, account, receipt, self.now);
        self.commit.check(noted);
    }

    fn account<'a>(&self, connector: ConnectorId, labels: &'a [Name]) -> Account<'a> {
        let has_hex_ids = self.connectors[connector].has_hex_ids();
        Account { labels, has_hex_ids, is_shared: self.nodes.others().next().is_some() }
    }

    /// Indexes an orphan that is in the spool.
    pub fn shelter(&mut self, orphan: &Message, is_early: bool) {
        let Arrival { connector, at, .. } = self.arrival(orphan);
        let (receipt, orphans) = (Receipt::of(&orphan.sm), self.receipt_ids.orphans_mut());
        let has_hex_ids = self.connectors[connector].has_hex_ids();
        if let Some((id, _)) =
            receipt.as_ref().and_then(|receipt| exact_reading(receipt, has_hex_ids))
        {
            orphans.add(orphan.id, &id);
        }
        if is_early {
            orphans.await_answers(orphan.id, connector, at);
        }
    }

    fn arrival(&mut self, Message { id, envelope, .. }: &Message) -> Arrival {
        Arrival {
            link: envelope.link,
            connector: self.connectors.id(envelope.connector),
            at: Time(envelope.accepted),
            is_relayed: envelope.kind == Kind::Relayed,
            is_from_recipient: self.receipt_ids.orphans_mut().is_from_recipient(*id),
        }
    }

    /// The binds whose messages' receipts could come in at a connector.
    fn binds_heard_at(&self, connector: ConnectorId) -> impl Iterator<Item = &Bind> {
        let senders = self.connectors[connector].hears_for().iter();
        senders.flat_map(|&id| self.links.of_connector(id)).map(|(_, bind)| bind)
    }

    /// When the oldest of their unanswered requests was sent.
    fn oldest_request(&self, connector: ConnectorId) -> Time {
        self.binds_heard_at(connector).filter_map(Bind::oldest_request).min().unwrap_or(Time::NEVER)
    }

    /// Spools a receipt for its user, if it is surely about a message that awaits it.
    fn claim(&mut self, arrival: Arrival, receipt: &Receipt, may_wait: bool) -> Claim {
        let labels = self.connectors[arrival.connector].labels().clone();
        let account = self.account(arrival.connector, &labels);
        let found = self.commit.check(self.receipt_ids.find(account, receipt, self.now)).flatten();
        // It cannot be about a message that has left since it came. One that seems to leave in the
        // future is from before a restart, when the clock was ahead.
        let found = found.filter(|found| {
            Time(found.id_use.sent) <= arrival.at || Time(found.id_use.sent) > self.now
        });
        let found = found.filter(|found| {
            !arrival.is_from_recipient || found.was_sent_to(receipt.sm().source.tail())
        });
        let owner = found.as_ref().and_then(|found| found.id_use.owner.clone()).filter(|owner| {
            owner.wants_receipts && receipt.is_by_smsc()
                || owner.wants_acknowledgements && receipt.is_acknowledgement()
        });
        if may_wait && self.may_be_early(arrival, receipt, found.as_ref(), owner.is_some()) {
            return Claim::Early;
        }
        let Some(found) = found else { return Claim::Unknown };
        let Some(owner) = owner else { return Claim::Unwanted };

        let (id, sm) = (found.id_use.message, receipt.sm());
        let smsc_id = receipt.tlv_id().or_else(|| receipt.text_id()).unwrap_or_default();
        self.journal.receipt(arrival.connector, arrival.link, id, smsc_id, receipt.state_word());
        // One that was from a known phone before this answer may be a repeat of an earlier use's.
        if receipt.is_final() && !arrival.is_from_recipient {
            self.commit.check(self.receipt_ids.close(found, sm.source.tail(), self.now));
        }
        let name = self.connectors[arrival.connector].name().clone();
        let envelope = Envelope {
            kind: Kind::Receipt,
            is_data_sm: sm.is_data_sm,
            connector: &name,
            link: owner.link,
            alias: Some(id),
            ..Envelope::default()
        };
        let (body, user) = (
            receipt.with_id(itoa::Buffer::new().format(id).as_bytes()),
            self.users.owner(&owner.user),
        );
        self.deliveries().add(envelope, &body, user);
        Claim::Delivered
    }

    /// Whether a receipt may be about a message whose answer is still out. That answer can bring an
    /// id which fits better, or the same id again. The receipt's source tells which is likelier,
    /// where it is a message's destination.
    fn may_be_early(
        &self,
        arrival: Arrival,
        receipt: &Receipt,
        found: Option<&Match>,
        is_wanted: bool,
    ) -> bool {
        let recipient = receipt.sm().source.tail();
        let names_found = found.is_some_and(|found| found.was_sent_to(recipient));
        let names_unanswered =
            || self.binds_heard_at(arrival.connector).any(|bind| bind.is_sending_to(recipient));
        let is_doubtful = match found {
            Some(found) if found.is_exact && is_wanted => !names_found && names_unanswered(),
            _ => !names_found || names_unanswered(),
        };
        is_doubtful && self.oldest_request(arrival.connector) <= arrival.at
    }

    /// Passes a receipt that has no user here to the other nodes, or else reports it. Returns
    /// whether it is worth keeping for an overdue answer.
    fn give_up(&mut self, arrival: Arrival, receipt: &Receipt, claim: &Claim) -> bool {
        let Arrival { connector, link, .. } = arrival;
        let id = receipt.tlv_id().or(receipt.text_id());
        let is_relayed = arrival.is_relayed || id.is_some() && self.relay(connector, receipt.sm());
        let labels = self.connectors[connector].labels();
        let as_hex = Account { labels, has_hex_ids: true, is_shared: false };
        let needs_hex_ids = *claim == Claim::Unknown
            && !self.connectors[connector].has_hex_ids()
            && self.receipt_ids.find(as_hex, receipt, self.now).is_ok_and(|found| {
                found.is_some_and(|found| found.is_exact && Some(&found.id_use.spelling[..]) != id)
            });
        if !is_relayed || needs_hex_ids {
            self.journal.receipt_unmatched(connector, link, id.unwrap_or_default());
            let hint = if needs_hex_ids { "; it would match with HEXID set" } else { "" };
            let name = self.connectors[connector].name();
            let shown = Escaped(id.map_or(&[], |id| &id[..id.len().min(64)]));
            let text =
                format_args!("Connector {name}: no message matches the receipt for {shown}{hint}");
            self.journal.report(LinkId::NONE, name, text);
        } else if !arrival.is_relayed {
            self.journal.receipt_relayed(connector, link, id.unwrap_or_default());
        }
        id.is_some() && self.binds_heard_at(connector).any(Bind::has_overdue)
    }

    /// Spools a receipt for every other node, since any may have sent its message. Ids then stay in
    /// the spools, where a Redis that restarts empty cannot lose them.
    fn relay(&mut self, connector: ConnectorId, sm: &Sm) -> bool {
        let (connector, nobody) = (&self.connectors[connector], self.users.id(""));
        let (name, labels) = (connector.name().clone(), connector.labels().join(","));
        let others: Vec<u16> = self.nodes.others().collect();
        for &node in &others {
            let envelope = Envelope {
                kind: Kind::Relay(node),
                connector: &name,
                route: &labels,
                is_data_sm: sm.is_data_sm,
                ..Envelope::default()
            };
            self.deliveries().add(envelope, sm.body, nobody);
        }
        !others.is_empty()
    }

    /// Sends on the orphans that the latest answers have explained.
    pub fn adopt_explained(&mut self) {
        if !self.commit.is_well() {
            return;
        }
        for orphan in self.receipt_ids.poll_explained() {
            self.revisit(orphan, |receipts, arrival, receipt| {
                receipts.claim(arrival, receipt, true) != Claim::Delivered
            });
        }
    }

    /// Gives a last try to the orphans that no answer in flight can explain any more.
    pub fn settle_orphans(&mut self) {
        for connector in self.receipt_ids.orphans_mut().connectors() {
            let oldest = self.oldest_request(connector);
            for _ in 0..8 * BATCH {
                let Some(orphan) = self.receipt_ids.orphans_mut().poll_settled(connector, oldest)
                else {
                    break;
                };
                self.revisit(orphan, |receipts, arrival, receipt| {
                    match receipts.claim(arrival, receipt, false) {
                        Claim::Delivered => false,
                        claim => receipts.give_up(arrival, receipt, &claim),
                    }
                });
            }
        }
    }

    /// Ends an orphan whose time is up.
    pub fn expire(&mut self, orphan: Id) {
        self.revisit(orphan, |receipts, arrival, receipt| {
            receipts.claim(arrival, receipt, false);
            false
        });
    }

    /// Drops an orphan unless `keeps` says otherwise. It stays, too, if the store has failed.
    fn revisit(&mut self, orphan: Id, keeps: impl FnOnce(&mut Self, Arrival, &Receipt) -> bool) {
        let Some(record) = self.backlog.load(orphan) else { return };
        let message = record.message();
        let arrival = self.arrival(message);
        let is_kept =
            Receipt::of(&message.sm).is_some_and(|receipt| keeps(self, arrival, &receipt));
        if !is_kept && !self.commit.has_fault() {
            self.receipt_ids.orphans_mut().remove(orphan);
            self.backlog.finish(message);
        }
    }

    /// Takes over a record from another node. Its answer, after the sync, lets that node forget it.
    pub fn take_from_node(&mut self, link: LinkId, pdu: Pdu) {
        let Some(message) = Message::parse(0, pdu.body).filter(|_| self.commit.is_well()) else {
            return self.commit.refuse(link, pdu.header, TRY_LATER);
        };
        match (message.envelope.kind, Receipt::of(&message.sm)) {
            (Kind::Relay(_), Some(receipt)) => {
                let connector = self.connector_of_relayed(&message.envelope);
                self.take_receipt(
                    Arrival { is_relayed: true, ..Arrival::new(link, connector, self.now) },
                    &receipt,
                );
            }
            (Kind::Receipt | Kind::MobileOriginated, _) => self.take_over(&message),
            _ => {}
        }
        self.commit.promise(link, pdu.header, Body::None, TRY_LATER);
    }

    /// A rename may have reached the other node first. Then one of the labels that it lists is ours.
    fn connector_of_relayed(&mut self, envelope: &Envelope) -> ConnectorId {
        let named = self.connectors.id(envelope.connector);
        if !self.connectors[named].labels().is_empty() {
            return named;
        }
        let mut labels = envelope.route.split(',');
        labels.find_map(|label| self.connectors.senders_for(label).next()).unwrap_or(named)
    }

    fn take_over(&mut self, Message { envelope, sm, .. }: &Message) {
        let user = self.users.of_other_node(envelope.user);
        let id = self.backlog.spool().next_id();
        let first_part = envelope.first_part.and(sm.part()).map(|part| {
            let (key, long) = (
                Assemblies::key(self.secret, envelope.connector, sm, part),
                self.backlog.long_messages_mut(),
            );
            let first =
                if let Belonging::To(first) = long.belonging(key, part) { first } else { id };
            long.accept(key, part, first, id, self.now);
            first
        });
        self.deliveries().take_over(
            Envelope { first_part, owed: None, ..*envelope },
            sm.body,
            user,
        );
    }
}
