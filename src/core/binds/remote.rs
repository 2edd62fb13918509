//! Who is at the other end of a bind. A request keeps this after its bind has gone.

use std::sync::Arc;

use crate::config::Name;
use crate::core::connectors::table::Connectors;
use crate::core::io::Client;
use crate::ids::{ConnectorId, LinkId, UserId};
use crate::smpp::{Sm, Status};
use crate::throttle::Subject;

pub struct Sender {
    pub link: LinkId,
    pub connector: ConnectorId,
    pub connector_name: Name,
    /// None for an SMSC.
    pub client: Option<(Arc<Client>, UserId)>,
}

impl Sender {
    /// The status that asks this peer to try again later.
    pub fn try_later(&self, connectors: &Connectors) -> Status {
        match connectors[self.connector].outgoing() {
            Some(outgoing) if self.client.is_none() => outgoing.later_status,
            _ => Status::EsmeRmsgqful,
        }
    }

    /// One of this peer's messages as policies see it.
    pub fn subject<'a>(
        &'a self,
        sm: &'a Sm<'a>,
        user: &'a str,
        route: Option<ConnectorId>,
        connectors: &'a Connectors,
    ) -> Subject<'a> {
        let client = self.client.as_ref().map(|(client, _)| client);
        Subject {
            system_type: client.map_or(&[], |client| &client.system_type),
            remote: client.map(|client| client.address),
            connector: &self.connector_name,
            out_connector: route.map_or("", |id| connectors[id].name()),
            country: connectors.country(&self.connector_name),
            ..Subject::new(sm, user)
        }
    }
}
