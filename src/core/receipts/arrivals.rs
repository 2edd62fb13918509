//! The occasions on which a receipt is matched: when it comes, when its id has been read from the
//! store, and for an orphan, when an answer may explain it.

use std::sync::Arc;

use bytes::Bytes;

use super::id_cache::loose;
use super::orphans::Orphan;
use super::owners::{Arrival, Claim, Receipts, account_of};
use super::smsc_ids::{Pending, Revisit};
use crate::core::binds::Inbound;
use crate::core::commit::Body;
use crate::core::io::{BATCH, Unread};
use crate::core::messages::Message;
use crate::ids::{ClassId, Id, LinkId};
use crate::queue::Place;
use crate::smpp::receipt::Receipt;
use crate::smpp::{Header, Sm, Status};
use crate::storage::{Envelope, Kind, Origin};
use crate::time::Time;

/// Receipts as they come.
impl Receipts<'_> {
    /// Takes an SMSC's request. If it is a mobile-originated message, it goes on to the inbox.
    pub fn take_from_smsc(&mut self, request: Inbound) {
        self.process(Pending::FromSmsc(request, self.now));
    }

    /// Takes what another node hands over. The answer, after the sync, lets that node forget it.
    pub fn take_from_node(&mut self, link: LinkId, header: Header, body: &Bytes) {
        let Some(message) = self.parse_hand_over(body).filter(|_| self.commit.is_well()) else {
            return self.commit.refuse(link, header, Status::EsmeRxTAppn);
        };
        match message.envelope.kind {
            Kind::Relay(_) => {
                return self.process(Pending::FromNode {
                    link,
                    header,
                    receipt: message.into(),
                    at: self.now,
                });
            }
            Kind::Receipt | Kind::MobileOriginated => self.take_over(message),
            _ => {}
        }
        self.commit.promise(link, header, Body::None, Status::EsmeRxTAppn);
    }

    /// Goes on with the receipts that have waited for a read of the store.
    pub fn retry_waiting(&mut self) {
        self.smsc_ids.awaited.clear();
        for pending in std::mem::take(&mut self.smsc_ids.waiting) {
            self.process(pending);
        }
    }

    fn process(&mut self, pending: Pending) {
        let is_taken = match &pending {
            Pending::FromSmsc(request, at) => self.match_from_smsc(request, *at),
            Pending::FromNode { link, header, receipt, at } => {
                self.match_from_node(*link, *header, receipt, *at).map(|()| true)
            }
            Pending::Orphan(id, revisit) => self.match_orphan(*id, *revisit).map(|()| true),
        };
        match (is_taken, pending) {
            (Err(Unread), pending) => self.smsc_ids.waiting.push(pending),
            (Ok(false), Pending::FromSmsc(request, _)) => self.links.inbox.push(request, false),
            (Ok(_), _) => {}
        }
    }

    /// Answers an SMSC's request, unless it is a mobile-originated message. Returns whether it did.
    fn match_from_smsc(
        &mut self,
        Inbound { from, header, body }: &Inbound,
        at: Time,
    ) -> Result<bool, Unread> {
        let Ok(sm) = Sm::parse(header.command, body) else { return Ok(false) };
        let (arrival, later) =
            (Arrival::new(from.link, from.connector, at), from.try_later(&self.router.connectors));
        let has_text_receipts = self.router.connectors[from.connector].has_text_receipts();
        let is_taken = match Receipt::marked_or_presumed(&sm) {
            Some(_) if !self.commit.is_well() => {
                self.commit.refuse(from.link, *header, later);
                return Ok(true);
            }
            Some(receipt) if !receipt.is_presumed() || has_text_receipts => {
                self.take_receipt(arrival, &receipt)?
            }
            look_alike => {
                look_alike.inspect(|receipt| _ = self.give_hints(from.connector, receipt));
                // Without an id of the SMSC's, it is a reply like any other unless somebody awaits it.
                match Receipt::acknowledgement(&sm).filter(|_| self.commit.is_well()) {
                    Some(acknowledgement) => {
                        self.claim(arrival, &acknowledgement, false)? == Claim::Delivered
                    }
                    None => false,
                }
            }
        };
        if is_taken {
            self.commit.promise(from.link, *header, Body::None, later);
        }
        Ok(is_taken)
    }

    /// Returns false for a text that only reads like a receipt, and can be about no message.
    fn take_receipt(&mut self, arrival: Arrival, receipt: &Receipt) -> Result<bool, Unread> {
        let claim = self.claim(arrival, receipt, true)?;
        if receipt.is_presumed()
            && claim == Claim::Unknown
            && self.nodes.others().next().is_none()
            && !self.awaits_overdue(arrival.connector, receipt)
        {
            self.give_hints(arrival.connector, receipt);
            return Ok(false);
        }
        self.follow_up(arrival, receipt, claim);
        Ok(true)
    }

    fn match_from_node(
        &mut self,
        link: LinkId,
        header: Header,
        message: &Message,
        at: Time,
    ) -> Result<(), Unread> {
        if !self.commit.is_well() {
            self.commit.refuse(link, header, Status::EsmeRxTAppn);
            return Ok(());
        }
        if let Some(receipt) = Receipt::marked_or_presumed(message.sm()) {
            let (connector, tried) =
                (self.connector_of_relayed(message), &message.envelope.origin.system_type);
            let arrival = Arrival { is_relayed: true, tried, ..Arrival::new(link, connector, at) };
            let claim = self.claim(arrival, &receipt, true)?;
            self.follow_up(arrival, &receipt, claim);
        }
        self.commit.promise(link, header, Body::None, Status::EsmeRxTAppn);
        Ok(())
    }

    /// Keeps a new receipt as an orphan, if an answer may yet explain it.
    fn follow_up(&mut self, arrival: Arrival, receipt: &Receipt, claim: Claim) {
        let is_kept = match claim {
            Claim::Delivered => false,
            Claim::Early => true,
            Claim::Unknown | Claim::Unwanted => self.give_up(arrival, receipt, claim),
        };
        if !is_kept {
            return;
        }
        let connector = &self.router.connectors[arrival.connector];
        // After this long, even an overdue answer is unlikely.
        let wait =
            connector.settings().map(|settings| 2 * settings.response_timeout).unwrap_or_default();
        let origin = Origin {
            connector: connector.name().clone(),
            system_type: arrival.tried.into(),
            link: arrival.link,
            ..Origin::default()
        };
        let kind = if arrival.is_relayed { Kind::Relayed } else { Kind::Orphan };
        let envelope = Envelope {
            is_data_sm: receipt.sm().is_data_sm,
            expires: self.now + wait.min(self.router.config.general.receipt_lifetime),
            ..Envelope::new(kind, origin.into(), arrival.at)
        };
        // A copy, because an orphan stays in memory, and must not keep a whole read buffer there.
        let (body, nobody) = (Bytes::copy_from_slice(receipt.sm().body), self.router.users.id(""));
        let message =
            self.router.message(envelope, body, nobody).expect("this body has been parsed before");
        let message = self.backlog.add(message, Place::Parked, ClassId::default());
        self.commit.events.stored(&message);

        let account = account_of(self.router, self.nodes, arrival.connector);
        let is_from_recipient = self.smsc_ids.is_from_recipient(account, receipt, self.now);
        self.add_orphan(message, is_from_recipient, claim == Claim::Early);
    }
}

/// Orphans.
impl Receipts<'_> {
    /// Takes in an orphan that a start has found in the store.
    pub fn restore_orphan(&mut self, message: Arc<Message>) {
        self.add_orphan(message, false, true);
    }

    fn add_orphan(&mut self, message: Arc<Message>, is_from_recipient: bool, is_early: bool) {
        let hex_id = self.router.connectors[message.connector].hex_id();
        let receipt = Receipt::marked_or_presumed(message.sm());
        let smsc_id = receipt.and_then(|receipt| Some(loose(&receipt.exact_id(hex_id)?.0)));
        self.smsc_ids.orphans.add(Orphan { message, smsc_id, is_from_recipient }, is_early);
    }

    /// Sends on the orphans that the latest answers have explained.
    pub fn adopt_explained(&mut self) {
        for id in std::mem::take(&mut self.smsc_ids.explained) {
            self.process(Pending::Orphan(id, Revisit::Explained));
        }
    }

    /// Gives a last try to the orphans that no answer in flight can explain any more.
    pub fn settle_orphans(&mut self) {
        for connector in self.smsc_ids.orphans.connectors() {
            let oldest = self.oldest_request(connector);
            for _ in 0..8 * BATCH {
                let Some(id) = self.smsc_ids.orphans.poll_settled(connector, oldest) else { break };
                self.process(Pending::Orphan(id, Revisit::Settled));
            }
        }
    }

    /// Ends an orphan whose time is up.
    pub fn expire_orphan(&mut self, id: Id) {
        self.process(Pending::Orphan(id, Revisit::Expired));
    }

    fn match_orphan(&mut self, id: Id, revisit: Revisit) -> Result<(), Unread> {
        let Some(Orphan { message, is_from_recipient, .. }) =
            self.smsc_ids.orphans.get(id).cloned()
        else {
            return Ok(());
        };
        if !self.commit.is_well() {
            return Err(Unread);
        }
        let Envelope { kind, ref origin, accepted, .. } = message.envelope;
        let arrival = Arrival {
            is_relayed: kind == Kind::Relayed,
            tried: &origin.system_type,
            is_from_recipient,
            ..Arrival::new(origin.link, message.connector, accepted)
        };
        let mut is_kept = false;
        if let Some(receipt) = Receipt::marked_or_presumed(message.sm()) {
            match (revisit, self.claim(arrival, &receipt, revisit == Revisit::Explained)?) {
                (_, Claim::Delivered) => {}
                (Revisit::Explained, _) => {
                    // The answer may show that the receipt is about a message which wants no more
                    // receipts. If the id is given again, the receipt must not go to that next message.
                    let account = account_of(self.router, self.nodes, message.connector);
                    if self.smsc_ids.is_from_recipient(account, &receipt, self.now) {
                        self.smsc_ids.orphans.note_from_recipient(id);
                    }
                    is_kept = true;
                }
                (Revisit::Settled, claim) => is_kept = self.give_up(arrival, &receipt, claim),
                (Revisit::Expired, Claim::Unknown) if receipt.is_presumed() => {
                    self.pass_round(arrival, &receipt, false)
                }
                (Revisit::Expired, _) => {}
            }
        }
        if !is_kept {
            self.smsc_ids.orphans.remove(id);
            self.backlog.finish(&message);
            self.commit.events.removed(&message);
        }
        Ok(())
    }
}
