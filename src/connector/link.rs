//! What passes between a bind's task and the gateway.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use crate::config::Name;
use crate::smpp::{Role, Sequence};

pub enum Event {
    Up(Box<Link>),
    /// Whole PDUs. Each request among them must be answered.
    Pdus(u32, Vec<u8>),
    /// The link wants to end. The gateway sends no more requests on it, and drops it when its
    /// answers are out. If `by_peer`, no more responses will come.
    Leaving {
        link: u32,
        by_peer: bool,
    },
    Down(u32),
    /// An outgoing connector could not bind, and why.
    Trouble(Name, String),
    /// The gateway has something to do that came another way.
    Wake,
}

/// A bind as the gateway holds it. Dropping it unbinds the peer.
pub struct Link {
    pub id: u32,
    pub connector: Name,
    pub peer: Peer,
    /// Bounded by the windows: by ours for requests, and by the session's for answers.
    pub out: mpsc::UnboundedSender<Outbound>,
    pub sequence: Arc<Sequence>,
}

#[derive(Clone)]
pub enum Peer {
    Client(Arc<Client>),
    /// With the role in which we are bound.
    Smsc(Role),
    Node,
}

pub struct Client {
    pub user: Name,
    pub role: Role,
    pub system_type: Vec<u8>,
    pub address: IpAddr,
    /// Whether it speaks SMPP 3.3, and so takes no TLVs.
    pub is_old: bool,
}

#[derive(Default)]
pub struct Outbound {
    pub pdus: Vec<u8>,
    /// How many of them are responses.
    pub answers: u32,
}
