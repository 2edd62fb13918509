//! What passes between a bind's task and the gateway.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;

use crate::config::Name;
use crate::smpp::Role;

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

/// Sequence numbers run from 1 to 0x7FFFFFFF, and then from 1 again (§5.1.4).
#[derive(Default)]
pub struct Sequence(AtomicU32);

impl Sequence {
    /// For a link on which an answer to an earlier run's request may still turn up.
    pub fn random() -> Sequence {
        Sequence(fastrand::u32(..).into())
    }

    pub fn next(&self) -> u32 {
        match self.0.fetch_add(1, Relaxed).wrapping_add(1) & 0x7FFF_FFFF {
            0 => self.next(),
            number => number,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_wrap_to_one() {
        let sequence = Sequence(0x7FFF_FFFE.into());
        assert_eq!([sequence.next(), sequence.next(), sequence.next()], [0x7FFF_FFFF, 1, 2]);
    }
}
