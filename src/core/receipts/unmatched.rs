//! What is done with a receipt that has no owner here: other nodes try it, or it is reported, with a
//! hint if an option would have made it match.

use bytes::Bytes;

use super::matching::{self, Account};
use super::owners::{Arrival, Claim, Receipts};
use crate::config::Direction;
use crate::core::connectors::Hint;
use crate::ids::{ConnectorId, LinkId};
use crate::logfmt::Escaped;
use crate::smpp::Sm;
use crate::smpp::receipt::Receipt;
use crate::smpp::smsc_id::HexId;
use crate::storage::{Envelope, Kind, Origin};

impl Arrival<'_> {
    /// How often a node is listed among those that have tried.
    fn tries_by(&self, node: u16) -> usize {
        self.tried.as_chunks().0.iter().filter(|&&tried| tried == node.to_be_bytes()).count()
    }
}

impl Receipts<'_> {
    /// Whether to wait for an overdue answer. A text that only reads like a receipt may be a reply
    /// that somebody waits for, so it is kept only for an answer that is likely to explain it.
    pub(super) fn awaits_overdue(&self, connector: ConnectorId, receipt: &Receipt) -> bool {
        let phone = receipt.sm().source.tail();
        self.binds_of_account(connector).any(|bind| match receipt.is_presumed() {
            true => bind.has_likely_overdue(phone, self.now),
            false => bind.has_overdue(),
        })
    }

    /// Passes a receipt to the other nodes, or else reports it. Returns whether it is worth keeping
    /// for an overdue answer.
    pub(super) fn give_up(&mut self, arrival: Arrival, receipt: &Receipt, claim: Claim) -> bool {
        let Arrival { connector, link, is_relayed, .. } = arrival;
        let id = receipt.tlv_id().or(receipt.text_id());
        let is_worth_keeping = id.is_some() && self.awaits_overdue(connector, receipt);
        let has_hint = claim == Claim::Unknown && self.give_hints(connector, receipt);
        if receipt.is_presumed() && claim == Claim::Unknown {
            // It waits for an overdue answer only when the other nodes have tried it.
            if is_worth_keeping && self.nodes.alive().all(|node| arrival.tries_by(node) > 0) {
                return true;
            }
            self.pass_round(arrival, receipt, is_worth_keeping);
            return false;
        }

        let is_for_others = id.is_some() && !receipt.is_presumed() && !is_relayed;
        let others: Vec<u16> = self.nodes.others().filter(|_| is_for_others).collect();
        others.iter().for_each(|&node| self.relay(node, arrival, receipt.sm()));
        let (via @ (_, name), id) = (self.router.via(connector), id.unwrap_or_default());
        if has_hint || others.is_empty() && !is_relayed {
            self.commit.events.unmatched(via, link, id, false);
            let shown = Escaped(&id[..id.len().min(64)]);
            let text = format_args!("Connector {name}: no message matches the receipt for {shown}");
            self.commit.diagnostics.report(LinkId::NONE, name, text);
        } else if !is_relayed {
            self.commit.events.unmatched(via, link, id, true);
        }
        is_worth_keeping
    }

    /// Queues a receipt for another node, which may have sent its message. So the ids can stay in the
    /// spools, where a Redis that restarts empty cannot lose them.
    fn relay(&mut self, node: u16, arrival: Arrival, sm: &Sm) {
        let connector = &self.router.connectors[arrival.connector];
        let origin = Origin {
            connector: connector.name().clone(),
            system_type: arrival.tried.into(),
            ..Origin::default()
        };
        let envelope = Envelope {
            route: connector.labels().join(",").into(),
            is_data_sm: sm.is_data_sm,
            ..Envelope::new(Kind::Relay(node), origin.into(), self.now)
        };
        let nobody = self.router.users.id("");
        self.deliveries().add(envelope, Bytes::copy_from_slice(sm.body), nobody);
    }

    /// A text that only reads like a receipt goes to one node after the other, because the last node
    /// that cannot match it must take it for a reply.
    pub(super) fn pass_round(&mut self, arrival: Arrival, receipt: &Receipt, wants_it_back: bool) {
        let own = self.nodes.id().unwrap_or(0).to_be_bytes();
        let tried = [arrival.tried, &own.repeat(if wants_it_back { 1 } else { 2 })].concat();
        let arrival = Arrival { tried: &tried, ..arrival };
        let unasked = self.nodes.alive().find(|&node| arrival.tries_by(node) == 0);
        let mut all = self.nodes.alive().chain(self.nodes.others());
        match unasked.or_else(|| all.find(|&node| arrival.tries_by(node) < 2)) {
            Some(node) => self.relay(node, arrival, receipt.sm()),
            None => self.take_as_reply(arrival, receipt),
        }
    }

    /// The SMSC has had its answer, so the incoming policies can only delay the reply.
    fn take_as_reply(&mut self, Arrival { connector: at, link, .. }: Arrival, receipt: &Receipt) {
        let (connector, sm) = (&self.router.connectors[at], receipt.sm());
        let user =
            connector.mo_user(sm.destination).and_then(|user| self.router.users.find_written(user));
        let Some((user, settings)) = user.zip(connector.settings()) else {
            let id = receipt.text_id().unwrap_or_default();
            return self.commit.events.unmatched(self.router.via(at), link, id, false);
        };
        let (stored, connector) = (self.router.users.stored(user).clone(), settings.name.clone());
        let origin = Origin { user: stored, connector, link, ..Origin::default() };
        let envelope = Envelope {
            is_data_sm: sm.is_data_sm,
            held_by: Some(settings.throttle[Direction::In].join(",").into()),
            ..Envelope::new(Kind::MobileOriginated, origin.into(), self.now)
        };
        self.deliveries().add(envelope, Bytes::copy_from_slice(sm.body), user);
    }
}

/// Hints. They go by the ids in memory alone, so that they cost no read of the store.
impl Receipts<'_> {
    /// Tells the operator of the options with which a receipt would have matched. Returns whether
    /// there are any.
    pub(super) fn give_hints(&mut self, at: ConnectorId, receipt: &Receipt) -> bool {
        let mut hints = self.options_of_own_account(at, receipt);
        if hints.is_empty() {
            hints.extend(self.sender_of_other_account(at, receipt));
        }
        let has_hints = !hints.is_empty();
        for hint in hints {
            self.router.connectors[at].give_hint(hint, &mut self.commit.diagnostics);
        }
        has_hints
    }

    fn options_of_own_account(&self, at: ConnectorId, receipt: &Receipt) -> Vec<Hint> {
        let connector = &self.router.connectors[at];
        let own = connector.hex_id();
        let lacks_text_receipts = receipt.is_presumed() && !connector.has_text_receipts();
        let would_match = |&hex_id: &Option<HexId>| {
            let account = Account { labels: connector.labels(), hex_id, is_shared: true };
            let found = matching::by_id(&self.smsc_ids.cache, account, receipt, self.now);
            found.is_some_and(|found| found.id_use.owner.is_some())
        };
        let mut readings =
            [own].into_iter().chain(HexId::ALL).filter(|&hex| hex != own || lacks_text_receipts);
        let Some(hex) = readings.find(would_match) else { return Vec::new() };
        let hints = [
            lacks_text_receipts.then_some(Hint::TextReceipts),
            (hex != own).then_some(Hint::HexId(hex)),
        ];
        hints.into_iter().flatten().collect()
    }

    fn sender_of_other_account(&self, at: ConnectorId, receipt: &Receipt) -> Option<Hint> {
        let (connectors, phone) = (&self.router.connectors, receipt.sm().source.tail());
        HexId::ALL.into_iter().find_map(|hex_id| {
            let (id, _) = receipt.exact_id(hex_id)?;
            // Two operators may well give the same id, so the phone must fit too.
            let uses = self.smsc_ids.cache.all_alike(&id, self.now);
            let fitting = uses
                .filter(|known| known.id_use.owner.is_some() && known.id_use.recipient == phone);
            let mut senders = fitting.flat_map(|known| connectors.senders_for(&known.label));
            let sender = senders.find(|&other| {
                connectors[other].hex_id() == hex_id
                    && !connectors[at].same_account().contains(&other)
            })?;
            Some(Hint::Account(connectors[sender].name().clone()))
        })
    }
}
