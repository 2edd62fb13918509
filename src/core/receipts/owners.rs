//! Takes SMSCs' receipts to their users.

use super::deliveries::Deliveries;
use super::hints::Hints;
use super::matching::{Account, Match};
use super::smsc_ids::ReceiptIds;
use crate::config::{Config, Direction, Name};
use crate::core::binds::links::{Bind, Links};
use crate::core::binds::remote::Sender;
use crate::core::commit::epochs::{Body, Commit};
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::table::Connectors;
use crate::core::io::BATCH;
use crate::core::messages::backlog::Backlog;
use crate::core::nodes::Nodes;
use crate::core::users::table::Users;
use crate::ids::{ConnectorId, Id, LinkId, UserName};
use crate::logfmt::Escaped;
use crate::queue::Place;
use crate::smpp::receipt::Receipt;
use crate::smpp::{Pdu, Sm};
use crate::storage::{Envelope, Kind, Message};
use crate::throttle::Secret;
use crate::time::Time;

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
    pub ledger: &'a mut Ledger,
}

/// Where and when a receipt came.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub link: LinkId,
    pub connector: ConnectorId,
    pub at: Time,
    /// Whether it is another node that could not match it.
    pub is_relayed: bool,
    /// For one that is only presumed to be a receipt, the nodes that could not, two bytes for each.
    /// A node is there once if it wants it back for an overdue answer, and twice if it is done.
    pub tried: &'a [u8],
    /// Whether its source is known to be a recipient. Then it is about no message to another.
    pub is_from_recipient: bool,
}

impl Arrival<'_> {
    pub fn new(link: LinkId, connector: ConnectorId, at: Time) -> Arrival<'static> {
        Arrival { link, connector, at, is_relayed: false, tried: &[], is_from_recipient: false }
    }

    /// How often a node is among those that have tried.
    fn passes(&self, node: u16) -> usize {
        self.tried.as_chunks().0.iter().filter(|&&tried| tried == node.to_be_bytes()).count()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Claim {
    Delivered,
    /// An answer that is still out may settle it.
    Early,
    Unknown,
    /// Its message asked for nothing, or has had its final receipt.
    Unwanted,
}

impl Receipts<'_> {
    pub(super) fn deliveries(&mut self) -> Deliveries<'_> {
        step!(self => Deliveries { config, users, links, backlog })
    }

    fn hints(&mut self) -> Hints<'_> {
        step!(self => Hints { connectors, receipt_ids, journal })
    }

    /// Takes and answers an SMSC's PDU, unless it is a mobile-originated message. Returns whether
    /// it did.
    pub fn take(&mut self, from: &Sender, pdu: Pdu) -> bool {
        let Ok(sm) = Sm::parse(pdu.header.command, pdu.body) else { return false };
        let (arrival, later) =
            (Arrival::new(from.link, from.connector, self.now), from.try_later(self.connectors));
        let is_taken = match Receipt::marked_or_presumed(&sm) {
            Some(_) if !self.commit.is_well() => {
                self.commit.refuse(from.link, pdu.header, later);
                return true;
            }
            Some(receipt)
                if !receipt.is_presumed()
                    || self.connectors[from.connector].has_text_receipts() =>
            {
                self.take_receipt(arrival, &receipt)
            }
            look_alike => {
                look_alike.inspect(|receipt| _ = self.hints().unmatched(from.connector, receipt));
                // Without an id of the SMSC's, it is a reply like any other unless somebody awaits it.
                let acknowledgement =
                    Receipt::acknowledgement(&sm).filter(|_| self.commit.is_well());
                acknowledgement
                    .is_some_and(|it| self.claim(arrival, &it, false) == Claim::Delivered)
            }
        };
        if is_taken {
            self.commit.promise(from.link, pdu.header, Body::None, later);
        }
        is_taken
    }

    /// Returns false for one that only reads like a receipt, and can be about no message.
    fn take_receipt(&mut self, arrival: Arrival, receipt: &Receipt) -> bool {
        let claim = self.claim(arrival, receipt, true);
        if receipt.is_presumed()
            && claim == Claim::Unknown
            && self.nodes.others().next().is_none()
            && !self.awaits_overdue(arrival.connector, receipt)
        {
            self.hints().unmatched(arrival.connector, receipt);
            return false;
        }
        self.follow_up(arrival, receipt, claim);
        true
    }

    /// Keeps a receipt that has just come as an orphan, if an answer may yet explain it.
    pub(super) fn follow_up(&mut self, arrival: Arrival, receipt: &Receipt, claim: Claim) {
        let is_kept = match claim {
            Claim::Delivered => false,
            Claim::Early => true,
            Claim::Unknown | Claim::Unwanted => self.give_up(arrival, receipt, claim),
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
            system_type: arrival.tried,
            link: arrival.link,
            ..Envelope::default()
        };
        let id = self.backlog.add(&envelope, sm.body, Place::Parked, self.users.id("").into());
        self.shelter(&Message { id, envelope, sm }, claim == Claim::Early);
        let labels = self.connectors[arrival.connector].labels().clone();
        let account = self.account(arrival.connector, &labels);
        let noted = self.receipt_ids.note_source(id, account, receipt, self.now);
        self.commit.check(noted);
    }

    fn account<'a>(&self, connector: ConnectorId, labels: &'a [Name]) -> Account<'a> {
        let hex_id = self.connectors[connector].hex_id();
        Account { labels, hex_id, is_shared: self.nodes.others().next().is_some() }
    }

    /// Indexes an orphan that is in the spool.
    pub fn shelter(&mut self, orphan: &Message, is_early: bool) {
        let Arrival { connector, at, .. } = self.arrival(orphan);
        let (receipt, orphans) =
            (Receipt::marked_or_presumed(&orphan.sm), self.receipt_ids.orphans_mut());
        let hex_id = self.connectors[connector].hex_id();
        if let Some((id, _)) = receipt.as_ref().and_then(|receipt| receipt.exact_id(hex_id)) {
            orphans.add(orphan.id, &id);
        }
        if is_early {
            orphans.await_answers(orphan.id, connector, at);
        }
    }

    fn arrival<'a>(&mut self, Message { id, envelope, .. }: &Message<'a>) -> Arrival<'a> {
        Arrival {
            link: envelope.link,
            connector: self.connectors.id(envelope.connector),
            at: Time(envelope.accepted),
            is_relayed: envelope.kind == Kind::Relayed,
            tried: envelope.system_type,
            is_from_recipient: self.receipt_ids.orphans_mut().is_from_recipient(*id),
        }
    }

    /// The binds whose messages' receipts could come in at a connector.
    fn binds_heard_at(&self, connector: ConnectorId) -> impl Iterator<Item = &Bind> {
        let senders = self.connectors[connector].hears_for().iter();
        senders.flat_map(|&id| self.links.of_connector(id)).map(|(_, bind)| bind)
    }

    /// Whether to wait for an overdue answer. What only reads like a receipt may be a reply that
    /// somebody waits for, so that takes a likely one.
    fn awaits_overdue(&self, connector: ConnectorId, receipt: &Receipt) -> bool {
        let phone = receipt.sm().source.tail();
        self.binds_heard_at(connector).any(|bind| match receipt.is_presumed() {
            true => bind.has_likely_overdue(phone, self.now),
            false => bind.has_overdue(),
        })
    }

    /// When the oldest of their unanswered requests was sent.
    fn oldest_request(&self, connector: ConnectorId) -> Time {
        self.binds_heard_at(connector).filter_map(Bind::oldest_request).min().unwrap_or(Time::NEVER)
    }

    /// Spools a receipt for its user, if it is surely about a message that awaits it.
    pub(super) fn claim(&mut self, arrival: Arrival, receipt: &Receipt, may_wait: bool) -> Claim {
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
        let name = UserName::parse(&owner.user).name;
        self.journal.receipt(arrival.connector, arrival.link, id, receipt, name);
        // One that was from a known phone before this answer may be a repeat of an earlier use's.
        let closes = receipt.is_final() && !arrival.is_from_recipient;
        self.ledger.receipt(&found.id_use, receipt, closes);
        if closes {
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
    fn give_up(&mut self, arrival: Arrival, receipt: &Receipt, claim: Claim) -> bool {
        let Arrival { connector, link, .. } = arrival;
        let id = receipt.tlv_id().or(receipt.text_id());
        let is_worth_keeping = id.is_some() && self.awaits_overdue(connector, receipt);
        let has_hint = claim == Claim::Unknown && self.hints().unmatched(connector, receipt);
        if receipt.is_presumed() && claim == Claim::Unknown {
            // It waits for an overdue answer only when the other nodes have had a look.
            if is_worth_keeping && self.nodes.alive().all(|node| arrival.passes(node) > 0) {
                return true;
            }
            self.pass_round(arrival, receipt, is_worth_keeping);
            return false;
        }
        let others = self.nodes.others().filter(|_| id.is_some() && !receipt.is_presumed());
        let others: Vec<u16> = others.filter(|_| !arrival.is_relayed).collect();
        others.iter().for_each(|&node| self.relay(node, arrival, receipt.sm()));
        if has_hint || others.is_empty() && !arrival.is_relayed {
            self.journal.receipt_unmatched(connector, link, id.unwrap_or_default());
            let name = self.connectors[connector].name();
            let shown = Escaped(id.map_or(&[], |id| &id[..id.len().min(64)]));
            let text = format_args!("Connector {name}: no message matches the receipt for {shown}");
            self.journal.report(LinkId::NONE, name, text);
        } else if !arrival.is_relayed {
            self.journal.receipt_relayed(connector, link, id.unwrap_or_default());
        }
        is_worth_keeping
    }

    /// Spools a receipt for another node, which may have sent its message. Ids then stay in the
    /// spools, where a Redis that restarts empty cannot lose them.
    fn relay(&mut self, node: u16, arrival: Arrival, sm: &Sm) {
        let (connector, nobody) = (&self.connectors[arrival.connector], self.users.id(""));
        let (name, labels) = (connector.name().clone(), connector.labels().join(","));
        let envelope = Envelope {
            kind: Kind::Relay(node),
            connector: &name,
            route: &labels,
            system_type: arrival.tried,
            is_data_sm: sm.is_data_sm,
            ..Envelope::default()
        };
        self.deliveries().add(envelope, sm.body, nobody);
    }

    /// What only reads like a receipt goes to one node after the other, because the last that cannot
    /// match it must take it for a reply.
    fn pass_round(&mut self, arrival: Arrival, receipt: &Receipt, wants_it_back: bool) {
        // It may be just the store that has kept it from matching.
        if !self.commit.is_well() {
            return;
        }
        let own = self.nodes.id().unwrap_or(0).to_be_bytes();
        let tried = [arrival.tried, &own.repeat(if wants_it_back { 1 } else { 2 })].concat();
        let arrival = Arrival { tried: &tried, ..arrival };
        let unasked = self.nodes.alive().find(|&node| arrival.passes(node) == 0);
        let next = unasked.or_else(|| {
            self.nodes.alive().chain(self.nodes.others()).find(|&node| arrival.passes(node) < 2)
        });
        match next {
            Some(node) => self.relay(node, arrival, receipt.sm()),
            None => self.take_as_reply(arrival, receipt),
        }
    }

    /// The SMSC has had its answer, so the incoming policies can only delay it.
    fn take_as_reply(&mut self, Arrival { connector: at, link, .. }: Arrival, receipt: &Receipt) {
        let (connector, sm) = (&self.connectors[at], *receipt.sm());
        let user = connector.mo_user(sm.destination).and_then(|user| self.users.find_written(user));
        let Some((user, settings)) = user.zip(connector.settings()) else {
            return self.journal.receipt_unmatched(at, link, receipt.text_id().unwrap_or_default());
        };
        let (name, owed) = (settings.name.clone(), settings.throttle[Direction::In].join(","));
        let stored = self.users.stored(user).clone();
        let envelope = Envelope {
            kind: Kind::MobileOriginated,
            is_data_sm: sm.is_data_sm,
            user: &stored,
            connector: &name,
            link,
            owed: Some(&owed),
            ..Envelope::default()
        };
        let id = self.deliveries().add(envelope, sm.body, user);
        self.journal.received(at, &Message { id, envelope, sm });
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
                        claim => receipts.give_up(arrival, receipt, claim),
                    }
                });
            }
        }
    }

    /// Ends an orphan whose time is up.
    pub fn expire(&mut self, orphan: Id) {
        self.revisit(orphan, |receipts, arrival, receipt| {
            if receipts.claim(arrival, receipt, false) == Claim::Unknown && receipt.is_presumed() {
                receipts.pass_round(arrival, receipt, false);
            }
            false
        });
    }

    /// Drops an orphan unless `keeps` says otherwise. It stays, too, if the store has failed.
    fn revisit(&mut self, orphan: Id, keeps: impl FnOnce(&mut Self, Arrival, &Receipt) -> bool) {
        let Some(record) = self.backlog.load(orphan) else { return };
        let message = record.message();
        let arrival = self.arrival(message);
        let is_kept = Receipt::marked_or_presumed(&message.sm)
            .is_some_and(|receipt| keeps(self, arrival, &receipt));
        if !is_kept && !self.commit.has_fault() {
            self.receipt_ids.orphans_mut().remove(orphan);
            self.backlog.finish(message);
        }
    }
}
