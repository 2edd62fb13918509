//! What the core is told, and what it asks to have done.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::overrides::Override;
use crate::config::Name;
use crate::history::{Found, Lookup};
use crate::ids::LinkId;
use crate::smpp::{Role, Sequence};
use crate::storage::{Stored, Synced};
use crate::throttle::{Inquiry, Secret};
use crate::users::Directories;

pub enum Input {
    Up(Link),
    /// Whole PDUs. Each request among them gets an answer.
    Pdus(LinkId, Bytes),
    /// The link wants to end. The core sends no more requests on it, and closes it when its
    /// answers are out. If `by_peer`, no more responses will come.
    Leaving {
        link: LinkId,
        by_peer: bool,
    },
    Down(LinkId),
    /// An outgoing connector could not bind, and why.
    Trouble(Name, String),
    /// An SMSC has ended a bind of this connector.
    Dropped(Name, Dropped),
    /// The users have been edited.
    Users(Directories),
    Synced(Synced),
    Reopened(Stored<()>),
    /// The answer to [`Output::Lookup`].
    Found(Stored<Found>),
    /// What a heartbeat has found.
    Cluster(Result<View, Outage>),
    /// The answer to [`Redis::Judge`].
    Judged(Result<Inquiry, String>),
    /// The answer to [`Redis::Book`]: how long it is until the booking starts.
    Booked(Name, Result<Duration, String>),
    /// The answer to [`Redis::Prolong`]: whether it was done.
    Prolonged(bool),
}

/// A bind that the SMSC has ended.
#[derive(Clone, Copy)]
pub struct Dropped {
    pub age: Duration,
    /// For how long we had written nothing.
    pub silence: Duration,
}

pub enum Output {
    Send(LinkId, Outbound),
    /// Unbind the peer, after what has been sent.
    Close(LinkId),
    /// Sync what has been written, and answer with [`Input::Synced`]. `answers` wait for it.
    Sync {
        epoch: u64,
        answers: usize,
    },
    /// Open the stores again after a failure, and answer with [`Input::Reopened`].
    Reopen,
    /// Read from the store, and answer with [`Input::Found`]. Only one lookup is out at a time.
    Lookup(Lookup),
    Redis(Redis),
    /// Whole lines for a policy's log.
    PolicyLog {
        policy: Name,
        lines: Vec<u8>,
    },
    Notice(Notice),
}

pub enum Redis {
    Judge(Inquiry),
    /// Book a connector's THROUGHPUT for so long.
    Book(Name, Duration),
    /// Keep a policy's keys for so long from now, because its TIMESPAN has grown.
    Prolong(Name, Duration),
    Announce(Presence),
    /// Store these overrides in Redis. They are new, or have been lifted.
    Share(Vec<Override>),
}

/// A line for the general log.
pub struct Notice {
    pub link: LinkId,
    pub text: String,
    /// The line of code and the subject, by which repeats are suppressed. With None, it never is.
    pub origin: Option<(&'static Location<'static>, Name)>,
}

/// A bind, or the way to another node.
pub struct Link {
    pub id: LinkId,
    pub connector: Name,
    pub peer: Peer,
    /// The link's own task takes numbers too, for enquire_link.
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
    /// The DB section that has the user.
    pub database: Name,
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

/// What a node tells the others about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Presence {
    /// The users that have a receiving bind there.
    pub receivers: BTreeSet<Name>,
    /// The rule of each shared policy.
    pub rules: BTreeMap<Name, String>,
    /// Whether it knows overrides, and answers other nodes' requests. The first release does not.
    #[serde(rename = "takes_errands")]
    pub answers_requests: bool,
    /// Whether it can answer for `emgd export`.
    pub exports: bool,
}

/// The cluster at one heartbeat.
pub struct View {
    /// What keys are hashed with.
    pub secret: Secret,
    pub alive: BTreeMap<u16, Presence>,
    /// The other nodes that Redis knows of, each with how long ago it was last heard.
    pub silences: Vec<(u16, Duration)>,
    /// What is wrong with Redis, although it answers.
    pub alarms: Vec<String>,
    /// The overrides that Redis has, and that this node may lack.
    pub overrides: Vec<Override>,
}

/// Why an operator's request cannot be served just now.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub &'static str);

/// What an operator has asked for does not exist.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Missing(pub String);

pub struct Outage {
    pub cause: String,
    /// Whether another node has our NODEID.
    pub is_taken: bool,
}

/// The most messages that one step takes in a cycle, which keeps a cycle to a millisecond or two.
pub const BATCH: usize = 512;

/// What is needed is not in memory. It has been asked for, and the caller tries again when
/// [`Input::Found`] has come.
#[derive(Debug)]
pub struct Unread;
