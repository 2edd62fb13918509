//! The configuration, with the users and the connectors that it names.

use std::sync::Arc;

use bytes::Bytes;

use crate::config::{Config, Route};
use crate::core::commit::Via;
use crate::core::connectors::{Connectors, Destination};
use crate::core::messages::{Content, Message};
use crate::core::users::{Profile, Users};
use crate::ids::{ConnectorId, UserId};
use crate::smpp::Status;
use crate::storage::{Disk, Envelope, Kind, Stored};
use crate::throttle::Secret;

pub struct Router {
    pub config: Arc<Config>,
    pub users: Users,
    pub connectors: Connectors,
    /// What destinations and the keys of long messages are hashed with.
    pub secret: Secret,
}

impl Router {
    pub fn open(disk: &dyn Disk, secret: Secret) -> Stored<Router> {
        let (users, connectors) = (Users::open(disk)?, Connectors::open(disk)?);
        Ok(Router { config: Arc::default(), users, connectors, secret })
    }

    /// Parses a message, and finds the connector that its envelope says it came in at.
    pub fn message(
        &mut self,
        envelope: Envelope,
        body: Bytes,
        user: UserId,
    ) -> Result<Message, Status> {
        let connector = self.connectors.id(&envelope.origin.connector);
        let content = match envelope.kind {
            Kind::Submission | Kind::MobileOriginated => {
                Content::parse(envelope.command(), body, self.connectors[connector].country())?
            }
            _ => Content::without_phone(envelope.command(), body)?,
        };
        Ok(Message::new(envelope, content, user, connector))
    }

    /// What applies to a client's message.
    pub fn profile(&mut self, message: &Message) -> Arc<Profile> {
        self.users.profile(message.user, &message.envelope.origin.connector)
    }

    /// A connector, as events name it.
    pub fn via(&self, id: ConnectorId) -> Via<'_> {
        (id, self.connectors[id].name())
    }

    pub fn destination(&self, message: &Message) -> Destination {
        Destination::new(message.user, message.sm().destination, &self.secret)
    }
}

/// The route of a client's message: its user's or its connector's, or else the routing table's.
pub fn route_of<'a>(
    message: &Message,
    profile: &'a Profile,
    config: &'a Config,
) -> Option<&'a Route> {
    let connector = &message.envelope.origin.connector;
    profile
        .route
        .as_ref()
        .or_else(|| config.table_route(connector, message.sm().source, message.phone()))
}
