//! Takes on what is on its way to a client or to another node, when no policy has to be asked first.

use std::sync::Arc;

use bytes::Bytes;

use super::binds::Links;
use super::commit::Events;
use super::messages::{Backlog, Message};
use super::routing::Router;
use crate::ids::{ClassId, UserId};
use crate::queue::Place;
use crate::storage::{Envelope, Kind};
use crate::time::Time;

pub struct Deliveries<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub links: &'a Links,
    pub backlog: &'a mut Backlog,
    pub events: &'a mut Events,
}

impl Deliveries<'_> {
    /// Takes on something new, which may wait for DLR_EXPIRE. The body must be one that parses.
    pub fn add(&mut self, envelope: Envelope, body: Bytes, user: UserId) {
        let expires = self.now + self.router.config.general.receipt_lifetime;
        let message = self.router.message(Envelope { expires, ..envelope }, body, user);
        let message = self.queue(message.expect("the body is made from one that has been parsed"));
        match message.envelope.kind {
            Kind::MobileOriginated => self.events.accepted(&message),
            _ => self.events.stored(&message),
        }
    }

    /// Takes on what another node has handed over.
    pub fn take_over(&mut self, message: Message) {
        let message = self.queue(message);
        self.events.stored(&message);
    }

    fn queue(&mut self, message: Message) -> Arc<Message> {
        let link = message.envelope.origin.link;
        let place = match message.envelope.kind {
            Kind::Relay(node) => Place::Node(node),
            _ if message.is_held_incoming() => Place::Incoming,
            // A receipt goes to the bind that submitted its message, if that bind can take it.
            Kind::Receipt if self.links.receivers(message.user).contains(&link) => {
                Place::Link(link)
            }
            _ => Place::User(message.user),
        };
        let message = self.backlog.add(message, place, ClassId::default());
        self.backlog.queue.release(message.id);
        message
    }
}
