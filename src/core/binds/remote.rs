//! Who is at the other end of a bind. A request keeps this after its bind has gone.

use std::sync::Arc;

use crate::core::connectors::Connectors;
use crate::core::io::Client;
use crate::ids::{ConnectorId, LinkId, UserId};
use crate::smpp::Status;
use crate::storage::Origin;

pub struct Remote {
    pub link: LinkId,
    pub connector: ConnectorId,
    /// None for an SMSC.
    pub client: Option<Arc<Client>>,
    /// For an SMSC, this is the user with the empty name.
    pub user: UserId,
    /// What the messages that come in on the bind are stored with.
    pub origin: Arc<Origin>,
}

impl Remote {
    /// The status that asks this peer to try again later.
    pub fn try_later(&self, connectors: &Connectors) -> Status {
        match connectors[self.connector].outgoing() {
            Some(outgoing) if self.client.is_none() => outgoing.later_status,
            _ => Status::EsmeRmsgqful,
        }
    }
}
