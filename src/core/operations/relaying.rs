//! Passes clients' query_sm, cancel_sm and replace_sm to the SMSC, and its answers back.

use super::relays::{Relay, Relays};
use crate::core::binds::links::{Links, Request};
use crate::core::commit::epochs::{Body, Commit};
use crate::core::connectors::table::Connectors;
use crate::core::messages::backlog::Backlog;
use crate::core::receipts::smsc_ids::ReceiptIds;
use crate::core::send::pending_sync::Runways;
use crate::ids::ConnectorId;
use crate::queue::Place;
use crate::smpp::{Command, OK, Operation, Status};
use crate::storage::Traces;
use crate::time::Time;

pub struct Relaying<'a> {
    pub now: Time,
    pub backlog: &'a Backlog,
    pub connectors: &'a mut Connectors,
    pub links: &'a mut Links,
    pub relays: &'a mut Relays,
    pub runways: &'a Runways,
    pub receipt_ids: &'a mut ReceiptIds,
    pub commit: &'a mut Commit,
}

/// Tells the client that its request could not be carried out.
pub fn refuse(relay: &Relay, commit: &mut Commit) {
    commit.refuse(relay.link, relay.request, Operation::failure(relay.request.command));
}

/// Gives the client the SMSC's answer, with our id in it.
pub fn answer(
    relay: &Relay,
    status: Status,
    body: &[u8],
    now: Time,
    traces: &mut Traces,
    commit: &mut Commit,
) {
    if let Some(trace) = relay.replaced.as_ref().filter(|_| status == OK) {
        traces.add(&trace.borrowed(), trace.id, now);
    }
    let body = match relay.request.command {
        Command::QuerySm => Operation::relayed_query_response(&relay.asked_id, body),
        _ => None,
    };
    let body = body.map_or(Body::None, Body::Raw);
    commit.answer(relay.link, relay.request, status, body);
}

impl Relaying<'_> {
    /// Sends the waiting requests as windows and THROUGHPUT allow.
    pub fn run(&mut self) {
        for connector in self.relays.connectors() {
            // Those fail that have waited for RESPONSETIMEOUT, or that have no bind to wait for.
            let timeout = self.links.senders(connector).next().map(|(_, bind)| bind.timeout());
            for relay in
                self.relays.take_older(connector, timeout.map_or(Time::NEVER, |it| self.now - it))
            {
                refuse(&relay, self.commit);
            }
            while self.send_next(connector).is_some() {}
        }
    }

    fn send_next(&mut self, connector: ConnectorId) -> Option<()> {
        let (link, _) = self.links.senders(connector).find(|(_, bind)| bind.room(self.now) > 0)?;
        if !self.relays.has_any(connector) || self.connectors.turns(connector, 1, self.now) == 0 {
            return None;
        }
        let place = Place::Connector(connector);
        let has_messages = self.backlog.queue().has_ready(place)
            || self.runways.ready(place, self.commit.safe(), 1) > 0;
        let relay = self.relays.next(connector, has_messages, self.commit.safe())?;
        // While it waited, the SMSC may have given the id to another message.
        let labels = self.connectors[connector].labels();
        if self.commit.check(self.receipt_ids.is_reused(labels, &relay.smsc_id, relay.id, self.now))
            != Some(false)
        {
            refuse(&relay, self.commit);
            return Some(());
        }
        self.connectors[connector].take_turn(self.now);
        let (command, body) = (relay.request.command, relay.body.clone());
        self.links.send(link, (command, &body), u32::MAX, Request::Relay(relay.into()), self.now);
        Some(())
    }
}
