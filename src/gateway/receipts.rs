//! What SMSCs deliver: receipts, which are matched to their messages, and mobile-originated messages.

use std::collections::VecDeque;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::commit::Body;
use super::core::{BATCH, Core};
use super::intake::Sender;
use super::links::Bound;
use crate::logfmt::Escaped;
use crate::logs::NO_LINK;
use crate::queue::{Id, Owner, Place};
use crate::smpp::receipt::{ForeignId, Receipt};
use crate::smpp::{Pdu, Sm, Status};
use crate::store::{Envelope, Kind, Mapping, Message};
use crate::time::Time;

/// Receipts that match no message yet. One can overtake the answer that has its id.
#[derive(Default)]
pub struct Orphans {
    /// Under the likeliest id.
    by_id: HashMap<ForeignId, SmallVec<[Id; 1]>>,
    /// By connector, with when each came: those that an answer in flight may still explain.
    unsettled: HashMap<u32, VecDeque<(Time, Id)>>,
}

impl Core {
    pub fn handle_deliveries(&mut self, link: u32, port: u32, pdus: &[Pdu]) {
        let Some(from) = self.sender(link) else { return };
        for pdu in pdus {
            let parsed = Sm::parse(pdu.header.command, pdu.body);
            let taken = match parsed.iter().find_map(|sm| Some((sm, Receipt::of(sm)?))) {
                Some(_) if !self.ledger.is_well() => Err(self.try_later(link)),
                Some((sm, receipt)) => {
                    self.take_receipt(link, port, Kind::Orphan, sm, &receipt);
                    Ok(())
                }
                None => self.admit(&from, &[parsed])[0].map(drop),
            };
            match taken {
                Ok(()) => self.promise(link, pdu.header, Body::None),
                Err(status) => self.answer(link, pdu.header, status, Body::None),
            }
        }
    }

    /// The user of the longest MO_USER prefix that matches.
    pub fn mo_owner(&mut self, from: &Sender, sm: &Sm) -> Result<Owner, Status> {
        let destination = sm.destination.normal();
        let lines = self.ports[from.port]
            .outgoing()
            .into_iter()
            .flat_map(|outgoing| outgoing.mo_users.iter().rev());
        let matching = lines.filter(|(_, prefix)| destination.starts_with(prefix.as_bytes()));
        let user = matching.max_by_key(|(_, prefix)| prefix.len()).map(|(user, _)| user.clone());
        if let Some(user) = user.filter(|user| self.user(from.port, user).is_some()) {
            return Ok(self.account(&user));
        }
        let (name, to) = (&from.connector, Escaped(sm.destination.digits));
        self.logs.report(
            from.link,
            name,
            format_args!("Connector {name}: no MO_USER names a user for a message to {to}"),
        );
        Err(Status::EsmeRxTAppn)
    }

    /// Notes whom the receipts for an SMSC's id are for, and sends on those that came early.
    pub fn expect_receipts(&mut self, message: &Message, port: u32, smsc_id: &[u8]) {
        let id = ForeignId::new(smsc_id);
        let mapping = Mapping {
            id: message.public_id(),
            user: message.envelope.user,
            link: message.envelope.link,
        };
        self.spool.tables.map(&self.ports[port].name, &id, &mapping, self.now);
        for orphan in self.orphans.by_id.get(&id).cloned().unwrap_or_default() {
            if let Some(record) = self.load(orphan) {
                self.adopt(&record.message(), 1);
            }
        }
    }

    /// `kind` says what the receipt is kept as if it matches nothing.
    pub fn take_receipt(&mut self, link: u32, port: u32, kind: Kind, sm: &Sm, receipt: &Receipt) {
        // The id in the text is only a fallback, and could be another message's. It is not tried
        // while an answer may still bring the first.
        let is_early = self.oldest_request(port) < Time::NEVER;
        if self.forward(link, port, sm, receipt, if is_early { 1 } else { usize::MAX }) {
            return;
        }
        if !is_early && !self.keeps_unmatched(link, port, kind, sm, receipt) {
            return;
        }
        // By then even an overdue answer is unlikely.
        let wait = (2 * self.link_limits(Some(port)).1).min(self.config.general.receipt_lifetime);
        let connector = self.ports[port].name.clone();
        let envelope = Envelope {
            kind,
            link,
            expires: Some((self.now + wait).0),
            ..self.envelope("", &connector, sm.is_data_sm)
        };
        let id = self.spool.append(&envelope, sm.body);
        self.shelter(&Message { id, envelope, sm: *sm }, is_early);
    }

    /// Indexes an orphan that is in the spool.
    pub fn shelter(&mut self, orphan: &Message, is_unsettled: bool) {
        let (port, owner) = (self.port(orphan.envelope.connector), self.account(""));
        self.queue.admit(orphan.id, Place::Aside, owner);
        if let Some(id) = self.likeliest_id(orphan) {
            self.orphans.by_id.entry(id).or_default().push(orphan.id);
        }
        if is_unsettled {
            self.orphans.unsettled.entry(port).or_default().push_back((self.now, orphan.id));
        }
    }

    fn candidates(&self, port: u32, receipt: &Receipt) -> Vec<ForeignId> {
        let has_hex_ids =
            |&port: &u32| self.ports[port].outgoing().is_some_and(|outgoing| outgoing.hex_id);
        receipt.candidates(self.ports[port].setup.hears_for.iter().any(has_hex_ids))
    }

    fn likeliest_id(&self, orphan: &Message) -> Option<ForeignId> {
        self.candidates(self.ports.find(orphan.envelope.connector)?, &Receipt::of(&orphan.sm)?)
            .into_iter()
            .next()
    }

    /// The binds whose messages' receipts could come in at `port`.
    fn binds_heard_at(&self, port: u32) -> impl Iterator<Item = &Bound> {
        let links =
            self.ports[port].setup.hears_for.iter().flat_map(|&port| &self.ports[port].binds);
        links.filter_map(|link| self.links.get(link))
    }

    /// When the oldest of their unanswered requests was sent.
    fn oldest_request(&self, port: u32) -> Time {
        let sent = self.binds_heard_at(port).filter_map(|bound| Some(bound.flights.front()?.sent));
        sent.min().unwrap_or(Time::NEVER)
    }

    fn find_mapping(&mut self, port: u32, id: &ForeignId) -> Option<(u32, Mapping)> {
        self.ports[port].setup.hears_for.iter().find_map(|&sender| {
            let mapping = self.spool.tables.mapping(&self.ports[sender].name, id, self.now);
            Some((sender, self.ledger.check(mapping)??))
        })
    }

    /// Spools a receipt for its user, if one of its first `tries` ids matches a message.
    fn forward(&mut self, link: u32, port: u32, sm: &Sm, receipt: &Receipt, tries: usize) -> bool {
        // With other nodes, the first id may be of theirs, and the second that of another message here.
        let tries = if self.other_nodes().next().is_some() { 1 } else { tries };
        let mut ids = self.candidates(port, receipt).into_iter().take(tries);
        let Some(((sender, mapping), smsc_id)) =
            ids.find_map(|id| Some((self.find_mapping(port, &id)?, id)))
        else {
            return false;
        };
        if receipt.is_final() {
            self.spool.tables.unmap(&self.ports[sender].name, &smsc_id);
        }
        let entry = &mut self.ports[port];
        entry.traffic.receipts += 1;
        entry.log.line(self.wall, link, |line| {
            line.text("receipt")
                .number("id", mapping.id)
                .field("smsc_id", &smsc_id.0)
                .field("state", receipt.state_word());
        });
        let (connector, body) = (
            entry.name.clone(),
            receipt.with_id(itoa::Buffer::new().format(mapping.id).as_bytes()),
        );
        self.spool_receipt(
            mapping.id,
            &mapping.user,
            mapping.link,
            &connector,
            sm.is_data_sm,
            &body,
        );
        true
    }

    pub fn spool_receipt(
        &mut self,
        about: Id,
        user: &str,
        link: u32,
        connector: &str,
        is_data_sm: bool,
        body: &[u8],
    ) {
        let envelope = Envelope {
            kind: Kind::Receipt,
            link,
            alias: Some(about),
            ..self.envelope(user, connector, is_data_sm)
        };
        self.spool_delivery(&envelope, body);
    }

    /// Spools something for a client or another node, and queues it.
    pub fn spool_delivery(&mut self, envelope: &Envelope, body: &[u8]) {
        let (id, owner) = (self.spool.append(envelope, body), self.account(envelope.user));
        let place = if let Kind::Relay(node) = envelope.kind {
            Place::Node(node)
        } else {
            self.delivery_place(envelope.link, owner)
        };
        self.queue.admit(id, place, owner);
        self.queue.release(id);
    }

    pub fn envelope<'a>(
        &self,
        user: &'a str,
        connector: &'a str,
        is_data_sm: bool,
    ) -> Envelope<'a> {
        Envelope {
            user,
            connector,
            is_data_sm,
            accepted: self.now.0,
            expires: Some(self.delivery_end()),
            ..Envelope::default()
        }
    }

    /// Until when something that comes now waits for a receiving bind.
    pub fn delivery_end(&self) -> u64 {
        (self.now + self.config.general.receipt_lifetime).0
    }

    /// Sends an orphan on if it now matches a message, and returns whether it did.
    fn adopt(&mut self, orphan: &Message, tries: usize) -> bool {
        let port = self.port(orphan.envelope.connector);
        let found = Receipt::of(&orphan.sm).is_some_and(|receipt| {
            self.forward(orphan.envelope.link, port, &orphan.sm, &receipt, tries)
        });
        if found {
            self.drop_orphan(orphan);
        }
        found
    }

    pub fn drop_orphan(&mut self, orphan: &Message) {
        if let Some(hashbrown::hash_map::Entry::Occupied(mut entry)) =
            self.likeliest_id(orphan).map(|id| self.orphans.by_id.entry(id))
        {
            entry.get_mut().retain(|id| *id != orphan.id);
            if entry.get().is_empty() {
                entry.remove();
            }
        }
        self.finish(orphan);
    }

    /// Gives a last try to the orphans that no answer in flight can explain any more.
    pub fn settle_orphans(&mut self) {
        self.orphans.unsettled.retain(|_, waiting| !waiting.is_empty());
        for port in self.orphans.unsettled.keys().copied().collect::<Vec<_>>() {
            let oldest = self.oldest_request(port);
            for _ in 0..8 * BATCH {
                let next = self
                    .orphans
                    .unsettled
                    .get_mut(&port)
                    .and_then(|waiting| waiting.pop_front_if(|(came, _)| *came < oldest));
                let Some((_, id)) = next else { break };
                let Some(record) = self.load(id) else { continue };
                let orphan @ Message { envelope, sm, .. } = record.message();
                if !self.adopt(&orphan, usize::MAX)
                    && self.ledger.is_well()
                    && Receipt::of(&sm).is_none_or(|receipt| {
                        !self.keeps_unmatched(envelope.link, port, envelope.kind, &sm, &receipt)
                    })
                {
                    self.drop_orphan(&orphan);
                }
            }
        }
    }

    /// Passes a receipt that matches nothing here to the other nodes, or else reports it. Returns
    /// whether it is worth keeping for an overdue answer.
    fn keeps_unmatched(
        &mut self,
        link: u32,
        port: u32,
        kind: Kind,
        sm: &Sm,
        receipt: &Receipt,
    ) -> bool {
        let id = receipt.tlv_id().or(receipt.text_id());
        let is_relayed = kind == Kind::Relayed || id.is_some() && self.relay_to_nodes(port, sm);
        let as_hex =
            receipt.candidates(true).iter().any(|id| self.find_mapping(port, id).is_some());
        if is_relayed && !as_hex {
            if kind != Kind::Relayed {
                self.ports[port].log.line(self.wall, link, |line| {
                    line.text("receipt-relayed").field("smsc_id", id.unwrap_or_default()).end()
                });
            }
            return self.binds_heard_at(port).any(|bound| !bound.overdue.is_empty());
        }
        let entry = &mut self.ports[port];
        entry.traffic.unmatched += 1;
        entry.log.line(self.wall, link, |line| {
            line.text("receipt-unmatched").field("smsc_id", id.unwrap_or_default()).end()
        });
        let hint = if as_hex { "; it would match with HEXID set" } else { "" };
        let (name, shown) = (&entry.name, Escaped(id.map_or(&[], |id| &id[..id.len().min(64)])));
        self.logs.report(
            NO_LINK,
            name,
            format_args!("Connector {name}: no message matches the receipt for {shown}{hint}"),
        );
        id.is_some()
    }
}
