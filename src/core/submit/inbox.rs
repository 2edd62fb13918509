//! Peers' requests that have yet to be looked at.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use crate::core::binds::remote::Sender;
use crate::ids::{ConnectorId, LinkId};
use crate::queue::RoundRobin;
use crate::smpp::{Command, Header};

pub struct Request {
    pub from: Arc<Sender>,
    pub header: Header,
    pub body: Bytes,
}

impl Request {
    /// Whether it is about an earlier message, and not a new one.
    pub fn is_operation(&self) -> bool {
        matches!(self.header.command, Command::QuerySm | Command::CancelSm | Command::ReplaceSm)
    }
}

/// Each session stops reading at a number of unanswered requests, which bounds these.
#[derive(Default)]
pub struct Inbox {
    ready: VecDeque<Request>,
    /// An incoming THROUGHPUT slows clients by keeping their requests waiting, unanswered.
    paced: BTreeMap<ConnectorId, RoundRobin<VecDeque<Request>>>,
}

impl Inbox {
    pub fn push(&mut self, request: Request, is_paced: bool) {
        let connector = request.from.connector;
        match request.from.client {
            Some((_, user)) if is_paced || self.has_paced(connector) => {
                self.paced.entry(connector).or_default().push(user, request);
            }
            _ => self.ready.push_back(request),
        }
    }

    pub fn has_paced(&self, connector: ConnectorId) -> bool {
        self.paced.get(&connector).is_some_and(|round_robin| !round_robin.is_empty())
    }

    /// Makes the next user's request ready. Returns whether there was one.
    pub fn give_turn(&mut self, connector: ConnectorId) -> bool {
        let request = self.paced.get_mut(&connector).and_then(RoundRobin::pop);
        request.map(|request| self.ready.push_back(request)).is_some()
    }

    pub fn len(&self) -> usize {
        self.ready.len()
    }

    pub fn peek(&self) -> Option<&Request> {
        self.ready.front()
    }

    pub fn pop_if(&mut self, is_meant: impl FnOnce(&Request) -> bool) -> Option<Request> {
        self.ready.pop_front_if(|request| is_meant(request))
    }

    pub fn put_back(&mut self, request: Request) {
        self.ready.push_front(request);
    }

    /// Drops a lost link's requests. They were never acknowledged, so the peer still has them.
    pub fn forget(&mut self, link: LinkId, connector: ConnectorId) {
        let stays = |request: &Request| request.from.link != link;
        self.ready.retain(stays);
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
            let client = Some((client("users", "ann"), UserId(user)));
            let from =
                Sender { link: LinkId(user), connector, connector_name: "in".into(), client };
            let header = Header::request(Command::SubmitSm, sequence);
            inbox.push(Request { from: from.into(), header, body: Bytes::new() }, true);
        }
        inbox.forget(LinkId(2), connector);
        assert_eq!(inbox.len(), 0);
        while inbox.give_turn(connector) {}
        let order = std::iter::from_fn(|| inbox.pop_if(|_| true)).map(|r| r.header.sequence);
        assert_eq!(order.collect::<Vec<_>>(), [1, 4, 2, 3]);
    }
}
