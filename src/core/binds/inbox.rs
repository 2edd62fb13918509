//! Peers' requests that have yet to be looked at.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::remote::Remote;
use crate::ids::{ConnectorId, LinkId};
use crate::queue::RoundRobin;
use crate::smpp::{Command, Header};

/// A request from a client or an SMSC.
pub struct Inbound {
    pub from: Arc<Remote>,
    pub header: Header,
    pub body: Bytes,
}

/// Each session stops reading at a number of unanswered requests, which bounds these queues.
#[derive(Default)]
pub struct Inbox {
    pub messages: VecDeque<Inbound>,
    /// query_sm, cancel_sm and replace_sm. They may wait for the store, and messages go past them.
    pub operations: VecDeque<Inbound>,
    /// An incoming THROUGHPUT slows clients by keeping their requests waiting here, unanswered.
    paced: BTreeMap<ConnectorId, RoundRobin<VecDeque<Inbound>>>,
}

impl Inbox {
    /// `is_paced` says whether the request's connector has a THROUGHPUT.
    pub fn push(&mut self, request: Inbound, is_paced: bool) {
        let Remote { connector, user, .. } = *request.from;
        if request.from.client.is_some() && (is_paced || self.has_paced(connector)) {
            self.paced.entry(connector).or_default().push(user, request);
        } else {
            self.make_ready(request);
        }
    }

    fn make_ready(&mut self, request: Inbound) {
        match request.header.command {
            Command::QuerySm | Command::CancelSm | Command::ReplaceSm => {
                self.operations.push_back(request)
            }
            _ => self.messages.push_back(request),
        }
    }

    pub fn has_paced(&self, connector: ConnectorId) -> bool {
        self.paced.get(&connector).is_some_and(|round_robin| !round_robin.is_empty())
    }

    /// Makes the next user's request ready. Returns whether there was one.
    pub fn give_turn(&mut self, connector: ConnectorId) -> bool {
        let request = self.paced.get_mut(&connector).and_then(RoundRobin::pop);
        request.map(|request| self.make_ready(request)).is_some()
    }

    /// Drops a lost link's requests. They were never acknowledged, so the peer still has them.
    pub fn forget(&mut self, link: LinkId, connector: ConnectorId) {
        let stays = |request: &Inbound| request.from.link != link;
        self.messages.retain(stays);
        self.operations.retain(stays);
        if let Some(round_robin) = self.paced.get_mut(&connector) {
            round_robin.visit_all(|_, requests| requests.retain(stays));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::UserId;
    use crate::testing::client;

    #[test]
    fn paced_users_take_turns_and_a_lost_links_requests_go() {
        let (mut inbox, connector) = (Inbox::default(), ConnectorId(0));
        for (sequence, user) in (1..).zip([0, 0, 0, 1, 2]) {
            let (client, origin) = (Some(client("users", "ann")), Arc::default());
            let from = Remote { link: LinkId(user), connector, client, user: UserId(user), origin };
            let header = Header::request(Command::SubmitSm, sequence);
            inbox.push(Inbound { from: from.into(), header, body: Bytes::new() }, true);
        }
        inbox.forget(LinkId(2), connector);
        assert!(inbox.messages.is_empty());

        while inbox.give_turn(connector) {}
        let order: Vec<_> = inbox.messages.iter().map(|request| request.header.sequence).collect();
        assert_eq!(order, [1, 4, 2, 3]);
    }
}
