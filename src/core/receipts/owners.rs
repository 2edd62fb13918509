//! Finds the owner of a receipt, and queues the receipt for that user.

use std::sync::Arc;

use super::matching::{Account, Match};
use super::smsc_ids::SmscIds;
use crate::core::binds::{Bind, Links};
use crate::core::commit::Commit;
use crate::core::deliveries::Deliveries;
use crate::core::io::Unread;
use crate::core::messages::Backlog;
use crate::core::nodes::Nodes;
use crate::core::routing::Router;
use crate::ids::{ConnectorId, LinkId};
use crate::smpp::receipt::Receipt;
use crate::storage::{Envelope, Kind, Origin};
use crate::time::Time;

pub struct Receipts<'a> {
    pub now: Time,
    pub nodes: &'a Nodes,
    pub router: &'a mut Router,
    pub links: &'a mut Links,
    pub backlog: &'a mut Backlog,
    pub smsc_ids: &'a mut SmscIds,
    pub commit: &'a mut Commit,
}

/// Where and when a receipt came.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub link: LinkId,
    pub connector: ConnectorId,
    pub at: Time,
    /// Whether it comes from another node, which could not match it.
    pub is_relayed: bool,
    /// For a text that is only presumed to be a receipt, the nodes that could not match it, two bytes
    /// for each. A node is listed once if it wants the text back for an overdue answer, and twice if not.
    pub tried: &'a [u8],
    /// Whether its source is known to be a recipient. Then it is about no message to another phone.
    pub is_from_recipient: bool,
}

impl Arrival<'_> {
    pub fn new(link: LinkId, connector: ConnectorId, at: Time) -> Arrival<'static> {
        Arrival { link, connector, at, is_relayed: false, tried: &[], is_from_recipient: false }
    }
}

/// What the search for a receipt's owner comes to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Claim {
    /// It is on its way to its owner.
    Delivered,
    /// It may be about a message whose answer is still out.
    Early,
    Unknown,
    /// Its message asked for no such receipt, or has had its final receipt.
    Unwanted,
}

impl Receipts<'_> {
    pub(super) fn deliveries(&mut self) -> Deliveries<'_> {
        let Receipts { now, router, links, backlog, commit, .. } = self;
        Deliveries { now: *now, router, links, backlog, events: &mut commit.events }
    }

    /// The binds whose messages' receipts could come in at a connector.
    pub(super) fn binds_of_account(&self, connector: ConnectorId) -> impl Iterator<Item = &Bind> {
        let senders = self.router.connectors[connector].same_account().iter();
        senders.flat_map(|&id| self.links.of_connector(id)).map(|(_, bind)| bind)
    }

    /// When the oldest unanswered request of those binds was sent.
    pub(super) fn oldest_request(&self, connector: ConnectorId) -> Time {
        self.binds_of_account(connector)
            .filter_map(Bind::oldest_request)
            .min()
            .unwrap_or(Time::NEVER)
    }

    /// Queues a receipt for its user, if it is surely about a message that awaits it. Unless
    /// `may_wait`, the result is never `Claim::Early`.
    pub(super) fn claim(
        &mut self,
        arrival: Arrival,
        receipt: &Receipt,
        may_wait: bool,
    ) -> Result<Claim, Unread> {
        let account = account_of(self.router, self.nodes, arrival.connector);
        let source = receipt.sm().source.tail();
        let found = self.smsc_ids.find(account, receipt, self.now)?.filter(|found| {
            // It cannot be about a message that has left since it came. A message that seems to leave
            // in the future is from before a restart, when the clock was ahead.
            let sent = Time(found.id_use.sent);
            (sent <= arrival.at || sent > self.now)
                && (!arrival.is_from_recipient || found.was_sent_to(source))
        });
        let owner = found.as_ref().and_then(|found| found.id_use.owner.as_ref()).filter(|owner| {
            owner.wants_receipts && receipt.is_by_smsc()
                || owner.wants_acknowledgements && receipt.is_acknowledgement()
        });
        if may_wait && self.may_be_early(arrival, source, found.as_ref(), owner.is_some()) {
            return Ok(Claim::Early);
        }
        let origin = owner.map(|owner| Origin {
            user: owner.user.clone(),
            connector: self.router.connectors[arrival.connector].name().clone(),
            link: owner.link,
            ..Origin::default()
        });
        Ok(match (found, origin) {
            (None, _) => Claim::Unknown,
            (Some(_), None) => Claim::Unwanted,
            (Some(found), Some(origin)) => {
                self.deliver(arrival, receipt, found, origin.into());
                Claim::Delivered
            }
        })
    }

    /// Whether a receipt may be about a message whose answer is still out. That answer can bring an
    /// id which fits better, or the same id again. Where the receipt's source is a message's
    /// destination, that tells which message is likelier.
    fn may_be_early(
        &self,
        arrival: Arrival,
        source: u32,
        found: Option<&Match>,
        is_wanted: bool,
    ) -> bool {
        let names_found = found.is_some_and(|found| found.was_sent_to(source));
        let names_unanswered =
            || self.binds_of_account(arrival.connector).any(|bind| bind.is_sending_to(source));
        let is_doubtful = match found {
            Some(found) if found.is_exact && is_wanted => !names_found && names_unanswered(),
            _ => !names_found || names_unanswered(),
        };
        is_doubtful && self.oldest_request(arrival.connector) <= arrival.at
    }

    fn deliver(&mut self, arrival: Arrival, receipt: &Receipt, found: Match, origin: Arc<Origin>) {
        let (id, sm) = (found.id_use.message, receipt.sm());
        // A receipt that came from a known phone before the answer may repeat one for an earlier use.
        let closes = receipt.is_final() && !arrival.is_from_recipient;
        let (via, events) = (self.router.via(arrival.connector), &mut self.commit.events);
        events.receipt(via, (arrival.link, &origin), &found.id_use, receipt, closes);
        if closes {
            self.smsc_ids.close(found, receipt, events);
        }

        let user = self.router.users.owner(&origin.user);
        let envelope = Envelope {
            is_data_sm: sm.is_data_sm,
            alias: Some(id),
            ..Envelope::new(Kind::Receipt, origin, self.now)
        };
        let body = receipt.with_id(itoa::Buffer::new().format(id).as_bytes());
        self.deliveries().add(envelope, body.into(), user);
    }
}

pub(super) fn account_of<'a>(router: &'a Router, nodes: &Nodes, id: ConnectorId) -> Account<'a> {
    let connector = &router.connectors[id];
    Account {
        labels: connector.labels(),
        hex_id: connector.hex_id(),
        is_shared: nodes.others().next().is_some(),
    }
}
