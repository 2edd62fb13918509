//! A thread that keeps this node's claim on its NODEID, and learns about the other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use redis::{Connection, Script};

use super::server::{Redial, Server};
use crate::core::{Presence, View};
use crate::throttle::Secret;

const PAUSE: Duration = Duration::from_millis(200);
/// A node that has been silent this long is down, and its NODEID is free.
const LIFETIME: Duration = Duration::from_secs(3);
/// The Sentinels are asked at every so many beats.
const BEATS_PER_LOOKUP: u64 = 5;

/// What a heartbeat found. It brings a connection for verdicts when one is needed.
pub type Beat = Result<(View, Option<Connection>), String>;

#[derive(Debug, thiserror::Error)]
#[error("NODEID {0} is in use by another node on this Redis; give each node its own")]
pub struct Taken(u16);

/// What the core tells the cluster's threads.
pub struct Beacon {
    pub presence: ArcSwap<Presence>,
    needs_connection: AtomicBool,
    is_stopped: AtomicBool,
    /// Whether another node had our NODEID when Redis last answered.
    is_taken: AtomicBool,
}

impl Beacon {
    pub fn new() -> Beacon {
        Beacon {
            presence: ArcSwap::default(),
            needs_connection: true.into(),
            is_stopped: false.into(),
            is_taken: false.into(),
        }
    }

    pub fn ask_for_connection(&self) {
        self.needs_connection.store(true, Relaxed);
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    pub fn is_taken(&self) -> bool {
        self.is_taken.load(Relaxed)
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }
}

pub struct Heartbeat {
    server: Arc<Server>,
    beacon: Arc<Beacon>,
    redial: Redial,
    script: Script,
    node: u16,
    token: u64,
    /// The cluster's secret as last seen, which is offered again to a Redis that has lost it.
    secret: Secret,
    generation: u64,
    beats: u64,
}

impl Heartbeat {
    pub fn new(
        server: Arc<Server>,
        beacon: Arc<Beacon>,
        node: u16,
        token: u64,
    ) -> anyhow::Result<Heartbeat> {
        let (script, secret) = (Script::new(include_str!("heartbeat.lua")), Secret::random()?);
        Ok(Heartbeat {
            server,
            beacon,
            redial: Redial::default(),
            script,
            node,
            token,
            secret,
            generation: 0,
            beats: 0,
        })
    }

    pub fn run(mut self, on_beat: impl Fn(Beat)) {
        while !self.beacon.is_stopped() {
            on_beat(self.beat().map_err(|error| error.to_string()));
            std::thread::park_timeout(PAUSE);
        }
        let _ = self.call(Duration::ZERO);
    }

    pub fn beat(&mut self) -> anyhow::Result<(View, Option<Connection>)> {
        let beat = self.try_beat();
        self.beats = if beat.is_ok() { self.beats + 1 } else { 0 };
        beat.inspect_err(|_| self.beacon.ask_for_connection())
    }

    fn try_beat(&mut self) -> anyhow::Result<(View, Option<Connection>)> {
        if self.beats.is_multiple_of(BEATS_PER_LOOKUP) {
            // While the master answers, silent Sentinels are no reason to leave it.
            self.server
                .locate()
                .or_else(|error| if self.generation == 0 { Err(error) } else { Ok(()) })?;
        }
        let has_moved = std::mem::replace(&mut self.generation, self.server.generation())
            != self.server.generation();
        let reply = self.call(LIFETIME)?;
        self.beacon.is_taken.store(reply.is_none(), Relaxed);
        let (secret, nodes) = reply.ok_or(Taken(self.node))?;
        self.secret = secret
            .try_into()
            .map(Secret)
            .map_err(|_| anyhow::anyhow!("emgd:secret is not 16 bytes"))?;
        let mut view = View { secret: self.secret, alive: BTreeMap::new(), silences: Vec::new() };
        for (node, silence, presence) in nodes {
            view.silences.push((node, Duration::from_millis(silence)));
            view.alive.extend(serde_json::from_slice(&presence).map(|presence| (node, presence)));
        }
        let is_needed = self.beacon.needs_connection.swap(false, Relaxed) || has_moved;
        Ok((view, is_needed.then(|| self.server.connect()).transpose()?))
    }

    /// None if another node has the NODEID. A `lifetime` of zero gives it up.
    fn call(&mut self, lifetime: Duration) -> anyhow::Result<Option<Reply>> {
        let mut call = self.script.prepare_invoke();
        call.arg(self.node)
            .arg(self.token)
            .arg(lifetime.as_millis() as u64)
            .arg(&self.secret.0[..]);
        call.arg(serde_json::to_vec(&**self.beacon.presence.load())?);
        Ok(self.redial.with(&self.server, |connection| call.invoke(connection))?)
    }
}

/// The secret, and for each other node its id, its silence in milliseconds, and its presence, which
/// is empty if it is down.
type Reply = (Vec<u8>, Vec<(u16, u64, Vec<u8>)>);
