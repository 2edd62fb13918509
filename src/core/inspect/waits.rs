//! Where a message waits, and why, in words.

use super::Inspector;
use crate::ids::{ConnectorId, Id};
use crate::queue::{Place, State, Wait};

impl Inspector<'_> {
    /// The kind and the name of a place.
    pub(super) fn describe(&self, place: Place) -> (&'static str, String) {
        match place {
            Place::Incoming => ("incoming", String::new()),
            Place::Connector(id) => ("connector", self.router.connectors[id].name().to_string()),
            Place::User(user) => {
                ("user", self.router.users.shortest_name(user).stored().replace('\0', "/"))
            }
            Place::Link(link) => ("bind", link.to_string()),
            Place::Node(node) => ("node", node.to_string()),
            Place::Parked => ("aside", String::new()),
        }
    }

    /// Why messages wait in a place. That is the oldest message's reason. But if a connector has
    /// ready messages and its oldest is not held, it is whatever keeps the connector from sending.
    pub(super) fn reason_at(&self, place: Place, oldest: Id) -> String {
        let queue = &self.backlog.queue;
        match place {
            Place::Connector(id) if queue.wait_of(oldest).is_none() && queue.has_ready(place) => {
                self.of_connector(id)
            }
            _ => self.reason(oldest),
        }
    }

    pub(super) fn reason(&self, id: Id) -> String {
        let queue = &self.backlog.queue;
        let Some((place, state)) = queue.locate(id) else { return String::new() };
        let words = match (queue.wait_of(id), place) {
            (Some(Wait::Policy(policy, key)), _) => {
                return format!("held by {}", self.policies.name(policy, key));
            }
            _ if state == State::InFlight => "sent, and not yet answered",
            (Some(Wait::Destination(_)), _) => "the SMSC refuses this destination for now",
            (Some(Wait::Retry), _) => "waits for its next try",
            (Some(Wait::EarlierPart), _) => "waits for the part before it",
            (_, Place::Connector(id)) => return self.of_connector(id),
            (_, Place::Incoming) => "waits for the incoming policies' verdict",
            (_, Place::User(user)) if self.links.receivers(user).is_empty() => {
                "the user has no receiving bind"
            }
            (_, Place::User(_) | Place::Link(_)) => "the client's window is full",
            (_, Place::Node(_)) => "waits for that node",
            (_, Place::Parked) => "waits for a route, or for the answer that explains a receipt",
        };
        words.into()
    }

    fn of_connector(&self, id: ConnectorId) -> String {
        let (connector, health) = (&self.router.connectors[id], &self.router.connectors[id].health);
        if health.is_paused() {
            "the connector is paused".into()
        } else if self.links.senders(id).next().is_none() {
            format!("no bind: {}", health.trouble().unwrap_or("connecting"))
        } else if let Some(cause) = health.failure() {
            format!("the connector is failing: its tries get {cause}")
        } else if connector.refusals.is_paused(self.now) {
            "the SMSC has asked for a pause".into()
        } else if self.links.senders(id).all(|(_, bind)| bind.room(self.now) == 0) {
            "WINDOWSIZE is used up".into()
        } else if connector.is_paced() {
            "THROUGHPUT is used up".into()
        } else {
            "waits for its turn".into()
        }
    }
}
