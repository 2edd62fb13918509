//! Binds come, answer, fall silent and go. The tries that end by that are left in `Links::ended`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::links::{CloseReason, Limits, Links};
use super::remote::Remote;
use super::request::TryEnd;
use crate::core::commit::Diagnostics;
use crate::core::connectors::Connectors;
use crate::core::io::{Link, Peer};
use crate::core::messages::Backlog;
use crate::core::routing::{Router, Routing};
use crate::ids::{ConnectorId, LinkId};
use crate::queue::{Place, Wait};
use crate::smpp::{Command, Header, OK, Sequence, Status};
use crate::storage::Origin;
use crate::time::Time;

/// How long a bind that we end may take over its last answers.
pub const DRAIN: Duration = Duration::from_secs(5);
/// The limits of a link to another node.
const NODE_LIMITS: Limits = Limits { window: 1024, timeout: Duration::from_secs(5) };

pub struct Binds<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub links: &'a mut Links,
    pub backlog: &'a mut Backlog,
    pub diagnostics: &'a mut Diagnostics,
}

/// The limits of a connector's binds.
pub fn limits_of(connectors: &Connectors, id: ConnectorId) -> Limits {
    let settings = connectors[id].settings();
    settings.map_or(NODE_LIMITS, |it| Limits {
        window: it.window as usize,
        timeout: it.response_timeout,
    })
}

/// Binds that begin.
impl Binds<'_> {
    fn routing(&mut self) -> Routing<'_> {
        borrow!(self => Routing { router, backlog, diagnostics })
    }

    pub fn up(&mut self, link: Link) {
        let Router { users, connectors, .. } = &mut *self.router;
        let (id, connector) = (link.id, connectors.id(&link.connector));
        let client =
            if let Peer::Client(client) = &link.peer { Some(client.clone()) } else { None };
        let mut origin = Origin {
            connector: connectors[connector].name().clone(),
            link: id,
            ..Origin::default()
        };
        let (mut user, mut receives_for) = (users.id(""), Vec::new());
        if let Some(client) = &client {
            user = users.of_section(&client.database, &client.user);
            origin.user = users.stored(user).clone();
            origin.system_type = client.system_type.clone();
            (origin.remote, origin.old_peer) = (Some(client.address), client.is_old);
            if client.role.receives() {
                receives_for = vec![user, users.id(&client.user)];
            }
        }

        let is_smsc = client.is_none();
        let remote = Remote { link: id, connector, client, user, origin: origin.into() };
        self.links.open(link, Some(remote), &receives_for, limits_of(connectors, connector));
        if is_smsc {
            let is_bound = self.links.senders(connector).next().is_some();
            self.routing().change_health(connector, |health| {
                health.set_trouble(None);
                health.set_bound(is_bound);
            });
        }
        self.dismiss_if_barred(id);
        self.schedule(id);
    }

    /// Opens the link to another node, unless it is open.
    pub fn link_to_node(&mut self, node: u16) {
        let id = LinkId::of_node(node);
        if self.links.get(id).is_none() {
            // An answer to a request of an earlier run may still turn up, so the numbers go by the time.
            let sequence = Arc::new(Sequence::after(self.now.0 as u32));
            let link = Link { id, connector: "".into(), peer: Peer::Node, sequence };
            self.links.open(link, None, &[], NODE_LIMITS);
            self.schedule(id);
        }
    }

    /// Notes why an outgoing connector could not bind.
    pub fn trouble(&mut self, connector: &str, cause: String) {
        let id = self.router.connectors.id(connector);
        self.routing().change_health(id, |health| health.set_trouble(Some(cause)));
    }

    /// The places whose messages can leave on a link.
    fn places(&self, id: LinkId) -> Vec<Place> {
        let Some(bind) = self.links.get(id) else { return Vec::new() };
        match (bind.peer(), bind.connector()) {
            (Peer::Smsc(_), Some(connector)) => vec![Place::Connector(connector)],
            (Peer::Client(_), _) => bind
                .receives_for()
                .iter()
                .map(|&user| Place::User(user))
                .chain([Place::Link(id)])
                .collect(),
            _ => {
                let places = self.backlog.queue.depths().map(|(place, ..)| place);
                places.filter(|place| matches!(place, Place::User(_) | Place::Node(_))).collect()
            }
        }
    }

    /// Notes that a link may have room.
    pub fn schedule(&mut self, id: LinkId) {
        for place in self.places(id) {
            self.backlog.queue.schedule(place);
        }
    }
}

/// Answers, and the lack of them.
impl Binds<'_> {
    pub fn response(&mut self, id: LinkId, header: Header, body: Bytes) {
        let Some((request, is_overdue)) = self.links.answered(id, header) else { return };
        let status = match (header.command, header.status) {
            (Command::GenericNack, OK) => Status::EsmeRunknownerr,
            (_, status) => status,
        };
        let is_unknown = header.command == Command::GenericNack || status == Status::EsmeRinvcmdid;
        let is_resent =
            request.command == Command::DataSm && is_unknown && self.do_without_data_sm(id);
        let end = if is_resent { TryEnd::Abandoned } else { TryEnd::Answered(status, body) };
        // A late success still counts. It saves a repeat, and it has the id for the receipt.
        if !is_overdue || status == OK {
            self.links.end(id, request, end, self.now);
        }
    }

    /// Has a client get deliver_sm from now on. Returns whether the link is a client's.
    fn do_without_data_sm(&mut self, id: LinkId) -> bool {
        let Some(from) = self.links.remote(id).cloned() else { return false };
        let Some(client) = &from.client else { return false };
        if self.links.do_without_data_sm(from.user) {
            let text = format_args!(
                "User {} cannot read data_sm, and gets deliver_sm instead",
                client.user
            );
            self.diagnostics.report(id, &client.user, text);
        }
        true
    }

    /// Ends the tries that have gone unanswered for their link's RESPONSETIMEOUT.
    pub fn time_out(&mut self) {
        for id in self.links.find_all(|bind| bind.in_flight() > 0 || bind.close_reason().is_some())
        {
            while let Some(request) = self.links.poll_timed_out(id, self.now) {
                self.links.end(id, request, TryEnd::TimedOut, self.now);
            }
            self.rebind_if_unresponsive(id);
            self.links.touch(id);
            self.schedule(id);
        }
    }

    pub fn rebind_if_unresponsive(&mut self, id: LinkId) {
        if let Some(from) = self.links.remote(id).filter(|_| self.links.is_unresponsive(id)) {
            let name = &from.origin.connector;
            let text = format_args!(
                "Connector {name} binds again: this bind gets only 0x04, or no answers"
            );
            self.diagnostics.report(id, name, text);
            self.retire(id, CloseReason::Unresponsive);
        }
    }
}

/// Binds that end.
impl Binds<'_> {
    pub fn dismiss_if_barred(&mut self, id: LinkId) {
        let bind = self.links.get(id).filter(|bind| bind.close_reason().is_none());
        if let Some(from) = bind.and_then(|bind| bind.remote())
            && let Some(client) = &from.client
            && !self.router.users.may_stay_bound(from.user, client, &from.origin.connector)
        {
            let text =
                format_args!("Unbinding {}: the user is removed, disabled or barred", client.user);
            self.diagnostics.report(id, &client.user, text);
            self.retire(id, CloseReason::ByUs);
        }
    }

    /// Sends no more requests on a link.
    pub fn retire(&mut self, id: LinkId, reason: CloseReason) {
        let Some(bind) = self.links.get(id) else { return };
        let smsc = bind.connector().filter(|_| matches!(bind.peer(), Peer::Smsc(_)));
        let deadline =
            self.now + if reason == CloseReason::ByPeer { bind.timeout() } else { DRAIN };
        self.links.retire(id, reason, deadline);
        for place in self.places(id) {
            self.backlog.queue.wake(place, Wait::Bind(id));
        }
        self.backlog.queue.evacuate(Place::Link(id), |_| true, Place::User);
        self.schedule(id);
        if let Some(connector) = smsc {
            let is_bound = self.links.senders(connector).next().is_some();
            self.routing().change_health(connector, |health| health.set_bound(is_bound));
        }
        if reason == CloseReason::ByPeer {
            self.recall(id, false);
        }
    }

    /// Forgets a link that is lost or, with `by_us`, a link that we have stopped waiting for.
    pub fn down(&mut self, id: LinkId, by_us: bool) {
        if by_us {
            self.recall(id, true);
        }
        self.retire(id, CloseReason::ByPeer);
        self.links.close(id);
    }

    /// Ends the tries that will get no answer.
    fn recall(&mut self, id: LinkId, by_us: bool) {
        self.links.recall_unsent(id, self.now);
        let Some(bind) = self.links.get(id) else { return };
        let is_unresponsive = bind.close_reason() == Some(CloseReason::Unresponsive);
        let is_last_alone = bind.is_reserved(self.now);
        let requests = self.links.take_in_flight(id);
        let others = requests.len().saturating_sub(1);
        for (older, request) in requests.into_iter().enumerate() {
            let end = match (by_us, is_unresponsive) {
                (true, true) => TryEnd::TimedOut,
                (true, false) => TryEnd::Abandoned,
                (false, _) if is_last_alone && older == others => {
                    TryEnd::Lost { older: 0, others: 0 }
                }
                (false, _) => TryEnd::Lost { older, others },
            };
            self.links.end(id, request, end, self.now);
        }
    }
}
