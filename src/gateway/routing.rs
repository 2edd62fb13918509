//! Chooses the connector for a message, and moves queues when connectors die.

use super::core::Core;
use super::registry::Port;
use crate::config::{Direction, Name, Route};
use crate::logs::NO_LINK;
use crate::queue::{Fate, Id, Owner, Place};
use crate::smpp::OK;
use crate::store::{Kind, Message};

impl Core {
    /// Whether `extra` more messages would find the connector at its MAXQUEUESIZE.
    pub fn is_full(&self, port: u32, extra: usize) -> bool {
        let most = self.ports[port].outgoing().and_then(|outgoing| outgoing.max_queue);
        most.is_some_and(|most| {
            self.queue.depth(Place::Connector(port)) as usize + extra >= most as usize
        })
    }

    pub fn members<'a>(&'a self, route: &'a Route) -> impl Iterator<Item = u32> {
        route.connectors().filter_map(|name| self.ports.find(name))
    }

    /// A live connector with room from the first tier that has one. If all are dead, any with room.
    pub fn choose(&mut self, route: &Route) -> Option<u32> {
        for tier in &route.tiers {
            let usable = |(name, weight): &(Name, u32)| {
                let port = self
                    .ports
                    .find(name)
                    .filter(|&port| !self.ports[port].is_dead() && !self.is_full(port, 0))?;
                Some((port, i64::from(*weight)))
            };
            let usable: smallvec::SmallVec<[(u32, i64); 4]> =
                tier.iter().filter_map(usable).collect();
            // Smooth weighted round robin: each gains its weight, and the richest pays the total.
            usable.iter().for_each(|&(port, weight)| self.ports[port].credit += weight);
            if let Some(&(port, _)) =
                usable.iter().rev().max_by_key(|&&(port, _)| self.ports[port].credit)
            {
                self.ports[port].credit -= usable.iter().map(|&(_, weight)| weight).sum::<i64>();
                return Some(port);
            }
        }
        let all_dead = self.members(route).all(|port| self.ports[port].is_dead());
        self.members(route).find(|&port| all_dead && !self.is_full(port, 0))
    }

    /// The connector that a long message must keep to: the one whose SMSC has a part of it, or else
    /// the one that its parts have gone to, while that is alive.
    pub fn family_port(&self, leader: Id) -> Option<u32> {
        let family = self.families.get(leader)?;
        let port = self
            .ports
            .find(family.connector.as_deref()?)
            .filter(|&port| self.ports[port].can_send())?;
        (family.has_begun || !self.ports[port].is_dead()).then_some(port)
    }

    /// Sends a message on from the gate.
    pub fn route(&mut self, message: &Message) {
        let Some(owner) = self.queue.owner(message.id) else { return };
        let place = match message.envelope.kind {
            Kind::Submission => self.reroute(message, owner).map_or(Place::Aside, Place::Connector),
            _ => Place::User(owner.0),
        };
        self.queue.send_to(message.id, place);
    }

    fn reroute(&mut self, Message { envelope, sm, .. }: &Message, owner: Owner) -> Option<u32> {
        if let Some(port) = envelope.family.and_then(|leader| self.family_port(leader)) {
            return Some(port);
        }
        let (from, config) = (self.port(envelope.connector), self.config.clone());
        let profile = self.profile(from, owner);
        let first = self.ports.find(envelope.route).filter(|&port| self.ports[port].can_send());
        let port =
            match profile.route.as_ref().or_else(|| config.table_route(envelope.connector, sm)) {
                Some(route) => {
                    // The first choice stands while it is good: it has had its turn among the weights.
                    let stands = first.filter(|&port| {
                        !self.ports[port].is_dead() && self.members(route).any(|m| m == port)
                    });
                    stands.or_else(|| self.choose(route)).or_else(|| {
                        // It has been accepted, so a full queue must take it.
                        self.members(route).min_by_key(|&port| self.ports[port].is_dead())
                    })
                }
                None => first,
            };
        match (port, envelope.family) {
            (Some(port), Some(leader)) => {
                let family = self.families.edit(leader);
                let left = family.connector.replace(self.ports[port].name.clone());
                // The policies of the new connector have yet to count it.
                if family.fate[Direction::Out as usize] == Fate::Passed && !family.has_begun {
                    family.charged_at = left.and_then(|name| self.ports.find(&name));
                    self.families.reopen(leader);
                }
            }
            (None, _) => {
                let text = format_args!(
                    "Messages from {} on {} have no route, and wait for one",
                    envelope.user, envelope.connector
                );
                self.logs.report(NO_LINK, envelope.connector, text);
            }
            _ => {}
        }
        port
    }

    /// Whether the queue of a connector should be routed again.
    fn should_leave(&self, port: u32) -> bool {
        let is_alive = |other: u32| !self.ports[other].is_dead();
        !self.ports[port].can_send() || !is_alive(port) && self.ports.numbers().any(is_alive)
    }

    /// Makes a change by which a connector may die or come alive.
    pub fn change_health(&mut self, port: u32, change: impl FnOnce(&mut Port)) {
        let was_dead = self.ports[port].is_dead();
        change(&mut self.ports[port]);
        if was_dead != self.ports[port].is_dead() {
            self.fail_over();
        }
    }

    /// Has the queues of dead and removed connectors routed again.
    pub fn fail_over(&mut self) {
        for port in self.ports.numbers() {
            if self.should_leave(port) {
                self.queue.evacuate(Place::Connector(port), |_| Place::Gate);
            }
        }
    }

    /// Puts a message that has had a turn back at the front, or where it can go now instead.
    pub fn requeue(&mut self, id: Id) {
        self.answer_waiter(id, OK);
        match self.queue.place(id).zip(self.queue.owner(id)) {
            Some((Place::Connector(port), _)) if self.should_leave(port) => {
                self.queue.relocate(id, Place::Gate)
            }
            Some((Place::Link(link), owner)) => {
                let place = self.delivery_place(link, owner);
                self.queue.relocate(id, place);
            }
            _ => {}
        }
        self.queue.put_first(id);
    }

    /// The bind that submitted a message if it can take the receipt, else any of the user's.
    pub fn delivery_place(&self, link: u32, Owner(owner): Owner) -> Place {
        if self.accounts[owner].receivers.contains(&link) {
            Place::Link(link)
        } else {
            Place::User(owner)
        }
    }
}
