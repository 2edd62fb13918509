//! What the nodes and the peers share: the clock, the scheduled events, and the connections.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::aimed::Trigger;
use super::disk::SyncPoint;
use super::observations::{Awaited, Bind, Observations, Party};
use super::pdu::{Pdu, Serial, Sm};
use super::quirks::Quirks;
use super::random::Random;
use super::scenario::{LONGEST_LATENCY, START};
use crate::core::{Input, Redis};
use crate::history::Lookup;
use crate::ids::LinkId;
use crate::time::Time;

pub enum Event {
    /// A PDU has reached the node's end of a connection.
    Readable(LinkId),
    /// The peer has closed the connection, or has reset it.
    ClosedByPeer {
        link: LinkId,
        is_reset: bool,
    },
    ToPeer(LinkId, Vec<Pdu>),
    ClosedByNode(LinkId),
    /// A peer writes an answer that it has delayed.
    Write(LinkId, Pdu),
    Client(usize, ClientEvent),
    Smsc(usize, SmscEvent),
    /// The event is ignored if the node has had another crash since it was scheduled.
    Node {
        node: usize,
        crashes: u32,
        event: NodeEvent,
    },
    Dial {
        node: usize,
        crashes: u32,
        dialer: usize,
    },
    /// A node has mail from another.
    Mail(usize),
    FaultBegins(usize),
    FaultEnds(usize),
    Reload,
    Override(usize),
    Lift(usize),
}

pub enum ClientEvent {
    Connect,
    Act,
    Send(Sm),
}

pub enum SmscEvent {
    /// The message that the SMSC took with this serial has been delivered, or has failed.
    Outcome(Serial),
    Deliver(Sm),
    Reply,
}

pub enum NodeEvent {
    Reopen,
    Lookup(Lookup),
    Input(Input),
    Synced {
        epoch: u64,
        point: SyncPoint,
    },
    Heartbeat,
    /// A request reaches Redis.
    Asked(Redis),
}

struct Connection {
    latency: Duration,
    to_node: VecDeque<(Time, Pdu)>,
    is_open_at_peer: bool,
}

pub struct World {
    pub now: Time,
    pub random: Random,
    pub observed: Observations,
    /// Whether the scenario's `Troubles` are still in force.
    pub is_troubled: bool,
    /// What the nodes have just done that an aimed fault may be waiting for, each with its node.
    pub triggers: Vec<(usize, Trigger)>,
    quirks: Quirks,
    events: BTreeMap<(Time, Serial), Event>,
    connections: BTreeMap<LinkId, Connection>,
    scheduled: u32,
    serials: Serial,
}

impl World {
    pub fn new(random: Random, observed: Observations, quirks: Quirks) -> World {
        World {
            now: START,
            random,
            observed,
            is_troubled: true,
            triggers: Vec::new(),
            quirks,
            events: BTreeMap::new(),
            connections: BTreeMap::new(),
            scheduled: 0,
            serials: 0,
        }
    }

    pub fn next_serial(&mut self) -> Serial {
        self.serials += 1;
        self.serials
    }

    /// Events that are due at one time come in the order in which they were scheduled.
    pub fn at(&mut self, time: Time, event: Event) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), event);
    }

    pub fn after(&mut self, pause: Duration, event: Event) {
        self.at(self.now + pause, event);
    }

    /// Moves the clock to the next event and returns it, unless `limit` comes first.
    pub fn advance(&mut self, limit: Time) -> Option<Event> {
        let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= limit) else {
            self.now = self.now.max(limit);
            return None;
        };
        self.now = next.key().0;
        Some(next.remove())
    }

    /// Whether no event is scheduled.
    pub fn is_idle(&self) -> bool {
        self.events.is_empty()
    }

    pub fn connect(&mut self, bind: Bind) -> LinkId {
        let link = LinkId::of_connection(self.connections.len() as u32);
        let longest = self.random.pick(&[500, 5000, LONGEST_LATENCY.as_micros() as u32]);
        let latency = self.random.micros(50..=longest);
        self.connections
            .insert(link, Connection { latency, to_node: VecDeque::new(), is_open_at_peer: true });
        self.observed.opened(self.now, link, bind);
        link
    }

    pub fn is_open_at_peer(&self, link: LinkId) -> bool {
        self.connections[&link].is_open_at_peer
    }

    pub fn peer_writes(&mut self, link: LinkId, pdu: Pdu) {
        let connection = self.connections.get_mut(&link).unwrap();
        if connection.is_open_at_peer {
            let arrival = self.now + connection.latency;
            self.observed.peer_wrote(self.now, link, &pdu);
            connection.to_node.push_back((arrival, pdu));
            self.at(arrival, Event::Readable(link));
        }
    }

    /// Takes all PDUs that have arrived by now, as one read of the socket would.
    pub fn node_reads(&mut self, link: LinkId) -> Vec<Pdu> {
        let arrived = &mut self.connections.get_mut(&link).unwrap().to_node;
        let count = arrived.partition_point(|(arrival, _)| *arrival <= self.now);
        arrived.drain(..count).map(|(_, pdu)| pdu).collect()
    }

    /// Appends the bytes of a PDU that a peer has written, with that peer's quirks.
    pub fn encode(&self, link: LinkId, pdu: &Pdu, out: &mut Vec<u8>) {
        match self.observed.bind(link).party {
            Party::Smsc { .. } => self.quirks.written_by_smsc(pdu.clone()).write(out),
            Party::Client { .. } => self.quirks.written_by_client(pdu.clone()).write(out),
        }
    }

    /// Returns the PDUs, each with what it is about.
    pub fn node_writes(&mut self, link: LinkId, bytes: &[u8]) -> Vec<(Pdu, Awaited)> {
        let read = |pdu| match self.observed.bind(link).party {
            Party::Smsc { .. } => self.quirks.read_by_smsc(pdu),
            Party::Client { .. } => self.quirks.read_by_client(pdu),
        };
        let pdus: Vec<Pdu> = Pdu::read_all(bytes).into_iter().map(read).collect();
        self.after(self.connections[&link].latency, Event::ToPeer(link, pdus.clone()));
        let mut written = Vec::new();
        for pdu in pdus {
            let about = self.observed.node_wrote(self.now, link, &pdu);
            written.push((pdu, about));
        }
        written
    }

    /// A reset loses the PDUs that were still on their way to the node.
    pub fn peer_closes(&mut self, link: LinkId, is_reset: bool) {
        let connection = self.connections.get_mut(&link).unwrap();
        connection.is_open_at_peer = false;
        if is_reset {
            connection.to_node.clear();
        }
        let latency = connection.latency;
        self.after(latency, Event::ClosedByPeer { link, is_reset });
    }

    pub fn node_closes(&mut self, link: LinkId) {
        self.observed.closed(self.now, link);
        self.after(self.connections[&link].latency, Event::ClosedByNode(link));
    }
}
