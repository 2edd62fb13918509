//! The binds as the core sees them: coming, going, what is in flight on them, and what they send.

use std::collections::VecDeque;
use std::time::Duration;

use super::core::Core;
use super::operations::Relay;
use crate::connector::{Link, Outbound, Peer};
use crate::queue::{Owner, Place};
use crate::smpp::{Command, Frames, Header, Pdu, Status};
use crate::store::Record;
use crate::throttle::PolicyId;
use crate::time::Time;

/// How long a bind that we end may take over its last answers.
pub const DRAIN: Duration = Duration::from_secs(5);

pub struct Bound {
    pub link: Link,
    /// None for a link to another node.
    pub port: Option<u32>,
    pub owner: Option<Owner>,
    pub window: usize,
    pub timeout: Duration,
    /// Our requests that have no answer yet, oldest first.
    pub flights: VecDeque<Flight>,
    /// Requests that timed out, in case they are answered after all.
    pub overdue: VecDeque<Flight>,
    /// The peer's requests that we have yet to answer.
    pub owed: u32,
    pub answers: Outbound,
    /// The PDUs of the last `unsent` flights, which leave once the stores have recorded them.
    pub requests: Vec<u8>,
    pub unsent: usize,
    /// Set once it is leaving: when to stop waiting for it.
    pub leaving: Option<Time>,
    /// Whether it is we who end it, so that it gets nothing more accepted.
    pub is_dismissed: bool,
    is_touched: bool,
}

pub struct Flight {
    pub sequence: u32,
    pub sent: Time,
    pub cargo: Cargo,
}

pub enum Cargo {
    /// With the policies whose TAG it carries.
    Message(Record, Vec<PolicyId>),
    Relay(Box<Relay>),
}

impl Bound {
    pub fn room(&self) -> usize {
        self.window.saturating_sub(self.flights.len())
    }
}

impl Core {
    pub fn link_up(&mut self, link: Link) {
        let (id, peer) = (link.id, link.peer.clone());
        let port = (!matches!(peer, Peer::Node)).then(|| self.port(&link.connector));
        let owner =
            if let Peer::Client(client) = &peer { Some(self.account(&client.user)) } else { None };
        let (flights, overdue, answers, requests) = Default::default();
        let (window, timeout) = self.link_limits(port);
        let bound = Bound {
            link,
            port,
            owner,
            window,
            timeout,
            flights,
            overdue,
            answers,
            requests,
            owed: 0,
            unsent: 0,
            leaving: None,
            is_dismissed: false,
            is_touched: false,
        };
        self.links.insert(id, bound);
        port.iter().for_each(|&port| self.ports[port].binds.push(id));
        match (peer, port, owner) {
            (Peer::Client(client), _, Some(Owner(owner))) => {
                // The bind may have read a newer table than the core has seen.
                self.refresh_users();
                if client.role.receives() && self.links[&id].leaving.is_none() {
                    self.accounts[owner].receivers.push(id);
                    self.queue.stir(Place::User(owner));
                    self.announce_presence();
                }
            }
            (Peer::Smsc(role), Some(port), _) => {
                self.change_health(port, |port| {
                    port.trouble = None;
                    port.senders.extend(role.transmits().then_some(id));
                });
                self.queue.stir(Place::Connector(port));
            }
            _ => self.queue.stir_all(),
        }
    }

    /// The window and the response time-out of a link.
    pub fn link_limits(&self, port: Option<u32>) -> (usize, Duration) {
        let connector = port.and_then(|port| self.ports[port].setup.connector.as_ref());
        connector.map_or(super::nodes::LINK_LIMITS, |connector| {
            (connector.window as usize, connector.response_timeout)
        })
    }

    pub fn link_leaving(&mut self, id: u32, by_peer: bool) {
        let Some(bound) = self.links.get_mut(&id) else { return };
        let deadline = self.now + if by_peer { bound.timeout } else { DRAIN };
        bound.leaving = Some(bound.leaving.map_or(deadline, |earlier| earlier.min(deadline)));
        bound.is_dismissed |= !by_peer;
        let (port, owner) = (bound.port, bound.owner);
        if let Some(port) = port {
            self.change_health(port, |port| port.senders.retain(|&sender| sender != id));
        }
        if let Some(Owner(owner)) = owner {
            self.accounts[owner].receivers.retain(|&receiver| receiver != id);
            self.queue.evacuate(Place::Link(id), |Owner(owner)| Place::User(owner));
            self.queue.stir(Place::User(owner));
            self.announce_presence();
        }
        if by_peer {
            self.recall_flights(id, usize::MAX);
        }
        self.touch(id);
    }

    pub fn link_down(&mut self, id: u32) {
        self.link_leaving(id, true);
        if let Some(port) = self.links.remove(&id).and_then(|bound| bound.port) {
            self.ports[port].binds.retain(|&bind| bind != id);
            // They were never acknowledged, so the client still has them.
            self.ports[port].paced.retain(|&(link, _)| link != id);
        }
    }

    /// Takes back a link's newest `count` requests. A link that is down uses up no tries.
    pub fn recall_flights(&mut self, id: u32, count: usize) {
        let Some(bound) = self.links.get_mut(&id) else { return };
        let first_unsent = bound.flights.len() - std::mem::take(&mut bound.unsent);
        let first = bound.flights.len().saturating_sub(count);
        let (flights, port) = (bound.flights.split_off(first), bound.port);
        bound.requests.clear();
        for (index, flight) in (first..).zip(flights) {
            match flight.cargo {
                Cargo::Relay(relay) => self.refuse_relay(&relay),
                Cargo::Message(record, tags) if self.in_flight.remove(&record.id) => {
                    // One that never left is asked again, so that its count is of when it does leave.
                    if index < first_unsent {
                        self.note_attempt(record.id, port, tags);
                    }
                    self.requeue(record.id);
                }
                Cargo::Message(..) => {}
            }
        }
    }

    pub fn connector_trouble(&mut self, name: &str, cause: String) {
        let port = self.port(name);
        self.change_health(port, |port| port.trouble = Some(cause));
    }

    pub fn handle_pdus(&mut self, id: u32, pdus: &[u8]) {
        self.meet_node(id);
        let Some(bound) = self.links.get(&id) else { return };
        let (peer, port) = (bound.link.peer.clone(), bound.port);
        // Responses go first: a receipt then finds the answer that came in the same read.
        let mut requests: Vec<Pdu> = Vec::new();
        for pdu in Frames(pdus) {
            match pdu.header.command.is_response() {
                true => self.handle_response(id, pdu),
                false => requests.push(pdu),
            }
        }
        self.links.entry(id).and_modify(|bound| bound.owed += requests.len() as u32);
        match (peer, port) {
            _ if requests.is_empty() => {}
            (Peer::Client(_), Some(port)) => self.pace_requests(id, port, &requests),
            (Peer::Smsc(_), Some(port)) => self.handle_deliveries(id, port, &requests),
            _ => requests.iter().for_each(|pdu| self.handle_hand_over(id, pdu)),
        }
    }

    /// Adds a request to what the link sends at the end of the cycle.
    pub fn send_request(&mut self, id: u32, command: Command, body: &[u8], cargo: Cargo) {
        let Some(bound) = self.links.get_mut(&id) else { return };
        let sequence = bound.link.sequence.next();
        Header::request(command, sequence).write(&mut bound.requests, body);
        bound.flights.push_back(Flight { sequence, sent: self.now, cargo });
        bound.unsent += 1;
        self.touch(id);
    }

    pub fn touch(&mut self, id: u32) {
        if let Some(bound) = self.links.get_mut(&id).filter(|bound| !bound.is_touched) {
            bound.is_touched = true;
            self.touched.push(id);
        }
    }

    /// Hands each link's PDUs to its task in one piece, and lets go of those that are done.
    pub fn flush_links(&mut self) {
        while let Some(id) = self.touched.pop() {
            let Some(bound) = self.links.get_mut(&id) else { continue };
            let mut outbound = std::mem::take(&mut bound.answers);
            let requests = std::mem::take(&mut bound.requests);
            match outbound.pdus.is_empty() {
                true => outbound.pdus = requests,
                false => outbound.pdus.extend(requests),
            }
            (bound.is_touched, bound.unsent) = (false, 0);
            if !outbound.pdus.is_empty() {
                // If the task has ended, its Down event is on the way.
                let _ = bound.link.out.send(outbound);
            }
            let is_idle = bound.owed == 0 && bound.flights.is_empty();
            if bound.leaving.is_some_and(|deadline| is_idle || deadline <= self.now) {
                self.link_down(id);
            }
        }
    }

    /// The status that asks a peer to try again later.
    pub fn try_later(&self, link: u32) -> Status {
        match self.links.get(&link).map(|bound| &bound.link.peer) {
            Some(Peer::Client(_)) => Status::EsmeRmsgqful,
            _ => Status::EsmeRxTAppn,
        }
    }
}
