//! Spools what is on its way to a client or to another node.

use crate::config::Config;
use crate::core::binds::links::Links;
use crate::core::messages::backlog::Backlog;
use crate::core::users::table::Users;
use crate::ids::{Id, UserId};
use crate::queue::Place;
use crate::storage::{Envelope, Kind};
use crate::time::Time;

pub struct Deliveries<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub users: &'a Users,
    pub links: &'a Links,
    pub backlog: &'a mut Backlog,
}

impl Deliveries<'_> {
    /// Spools something that has come just now, and waits for DLR_EXPIRE.
    pub fn add(&mut self, envelope: Envelope, body: &[u8], user: UserId) -> Id {
        let expires = Some((self.now + self.config.general.receipt_lifetime).0);
        self.take_over(Envelope { accepted: self.now.0, expires, ..envelope }, body, user)
    }

    /// Spools something that has its times already.
    pub fn take_over(&mut self, envelope: Envelope, body: &[u8], user: UserId) -> Id {
        let place = match envelope.kind {
            Kind::Relay(node) => Place::Node(node),
            _ if envelope.owed.is_some() => Place::Incoming,
            // The bind that submitted the message, if it can take the receipt.
            Kind::Receipt if self.links.receivers(user).contains(&envelope.link) => {
                Place::Link(envelope.link)
            }
            _ => Place::User(user),
        };
        let id = self.backlog.add(
            &Envelope { user: self.users.stored(user), ..envelope },
            body,
            place,
            user.into(),
        );
        self.backlog.queue_mut().release(id);
        id
    }
}
