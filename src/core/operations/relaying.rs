//! Passes clients' query_sm, cancel_sm and replace_sm to the SMSC, and its answers back.

use super::relays::Relays;
use crate::core::binds::{Links, Relay, Request, TryEnd};
use crate::core::commit::{Body, Commit};
use crate::core::receipts::SmscIds;
use crate::core::routing::Router;
use crate::history::SentTo;
use crate::ids::ConnectorId;
use crate::smpp::{Command, OK, Operation};
use crate::storage::AtSmsc;
use crate::time::Time;

pub struct Relaying<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub links: &'a mut Links,
    pub relays: &'a mut Relays,
    pub smsc_ids: &'a mut SmscIds,
    pub commit: &'a mut Commit,
}

/// Tells the client that its request could not be carried out.
fn refuse(relay: &Relay, commit: &mut Commit) {
    commit.refuse(relay.from.link, relay.request, Operation::failure(relay.request.command));
}

/// Gives the client the SMSC's answer, with our id in it.
pub fn relay_ended(relay: &Relay, end: &TryEnd, commit: &mut Commit) {
    let TryEnd::Answered(status, body) = end else { return refuse(relay, commit) };
    if relay.request.command == Command::ReplaceSm && *status == OK {
        let SentTo { ref label, ref smsc_id, esm_class, data_coding, ref counted } = relay.sent_to;
        let (label, phone, counted) = (Some(&**label), &relay.phone[..], counted.clone());
        let at_smsc = AtSmsc { label, smsc_id, phone, esm_class, data_coding, counted };
        commit.events.replaced_at_smsc(relay.id, &relay.from.origin, at_smsc);
    }
    let body = match relay.request.command {
        Command::QuerySm => Operation::relayed_query_response(&relay.asked_id, body),
        _ => None,
    };
    commit.answer(relay.from.link, relay.request, *status, body.map_or(Body::None, Body::Raw));
}

impl Relaying<'_> {
    /// Sends the waiting requests, as far as windows and THROUGHPUT allow. `has_messages` says
    /// whether a connector has messages ready too, with which the requests take turns.
    pub fn run(&mut self, has_messages: impl Fn(ConnectorId) -> bool) {
        for connector in self.relays.connectors() {
            // A request fails if it has waited for RESPONSETIMEOUT, or has no bind to wait for.
            let timeout = self.links.senders(connector).next().map(|(_, bind)| bind.timeout());
            for relay in
                self.relays.take_older(connector, timeout.map_or(Time::NEVER, |it| self.now - it))
            {
                refuse(&relay, self.commit);
            }
            while self.send_next(connector, has_messages(connector)).is_some() {}
        }
    }

    fn send_next(&mut self, connector: ConnectorId, has_messages: bool) -> Option<()> {
        let (link, _) = self.links.senders(connector).find(|(_, bind)| bind.room(self.now) > 0)?;
        if !self.relays.has_any(connector)
            || self.router.connectors.turns(connector, 1, self.now) == 0
        {
            return None;
        }
        // While the request waited, the SMSC may have given the id to another message.
        let (labels, safe) = (self.router.connectors[connector].labels(), self.commit.safe());
        let mut is_reused = false;
        let relay = self.relays.next(connector, has_messages, |relay| {
            let reused =
                self.smsc_ids.is_reused(labels, &relay.sent_to.smsc_id, relay.id, self.now);
            relay.epoch <= safe && reused.map(|reused| is_reused = reused).is_ok()
        })?;
        if is_reused {
            refuse(&relay, self.commit);
        } else {
            self.router.connectors[connector].take_turn(self.now);
            let (command, body) = (relay.request.command, relay.body.clone());
            self.links.send(
                link,
                (command, &body),
                u32::MAX,
                Request::Relay(relay.into()),
                self.now,
            );
        }
        Some(())
    }
}
