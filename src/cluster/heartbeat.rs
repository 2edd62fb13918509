//! A thread that keeps this node's claim on its NODEID, and learns about the other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use redis::{RedisResult, Script};

use super::clock_watch::ClockWatch;
use super::counts::{CLOCK, script};
use super::overrides::OverrideSync;
use super::server::{Redial, Server};
use super::state::ClusterState;
use crate::core::{Presence, View};
use crate::throttle::Secret;
use crate::time::{Clock, Time};

pub const PAUSE: Duration = Duration::from_millis(200);
/// A node that has been silent this long is down, and its NODEID is free.
const LIFETIME: Duration = Duration::from_secs(3);
/// After an outage, the other threads' failures raise no alarm for this many beats, which gives
/// those threads time to reconnect.
const BEATS_TO_RECOVER: u64 = 5;

/// What a heartbeat found, with a new connection if the thread that asks for verdicts needs one.
pub type Beat = Result<(View, Option<Redial>), String>;

#[derive(Debug, thiserror::Error)]
#[error("NODEID {0} is in use by another node on this Redis; give each node its own")]
pub struct Taken(u16);

/// The secret, Redis's time, and each other node with its silence in milliseconds.
type Reply = (Vec<u8>, u64, Vec<(u16, u64)>);

pub struct Heartbeat {
    server: Arc<Server>,
    state: Arc<ClusterState>,
    redial: Redial,
    script: Script,
    node: u16,
    token: u64,
    /// The cluster's secret as last seen, which is offered again to a Redis that has lost it.
    secret: Secret,
    clock: Clock,
    clock_watch: ClockWatch,
    override_sync: OverrideSync,
    /// How many heartbeats in a row have succeeded.
    beats: u64,
}

fn claim(node: u16) -> String {
    format!("emgd:node:{node}")
}

impl Heartbeat {
    pub fn new(
        server: Arc<Server>,
        state: Arc<ClusterState>,
        node: u16,
        token: u64,
    ) -> anyhow::Result<Heartbeat> {
        Ok(Heartbeat {
            server,
            state,
            redial: Redial::default(),
            script: script(include_str!("heartbeat.lua")),
            node,
            token,
            secret: Secret::random()?,
            clock: Clock::start(),
            clock_watch: ClockWatch::default(),
            override_sync: OverrideSync::default(),
            beats: 0,
        })
    }

    pub fn run(mut self, on_beat: impl Fn(Beat)) {
        while !self.state.is_stopped() {
            on_beat(self.beat().map_err(|error| error.to_string()));
            std::thread::park_timeout(PAUSE);
        }
        let _ = self.call(true);
    }

    pub fn beat(&mut self) -> anyhow::Result<(View, Option<Redial>)> {
        let beat = self.try_beat();
        self.beats = if beat.is_ok() { self.beats + 1 } else { 0 };
        if self.beats < BEATS_TO_RECOVER {
            self.state.forget_failures();
        }
        beat.inspect_err(|_| self.state.ask_for_connection())
    }

    fn try_beat(&mut self) -> anyhow::Result<(View, Option<Redial>)> {
        let reply = self.call(false)?;
        self.state.set_taken(reply.is_none());
        let (secret, time, nodes) = reply.ok_or(Taken(self.node))?;
        self.secret = secret
            .try_into()
            .map(Secret)
            .map_err(|_| anyhow::anyhow!("emgd:secret is not 16 bytes"))?;
        let mut alarms = Vec::from_iter(self.clock_watch.read(Time(time), self.clock.now()));
        if self.beats >= BEATS_TO_RECOVER {
            alarms.extend(self.state.alarms());
        }
        let silences =
            Vec::from_iter(nodes.into_iter().map(|(node, ms)| (node, Duration::from_millis(ms))));
        self.override_sync.note(std::mem::take(&mut self.state.overrides.lock()));
        let overrides =
            self.redial.with(&self.server, |it| self.override_sync.compare(it, Time::wall()));
        let overrides = self.state.note("share overrides", overrides).unwrap_or_default();
        let alive = self.presences(&silences)?;
        let view = View { secret: self.secret, alive, silences, alarms, overrides };
        Ok((
            view,
            self.state.poll_connection().then(|| Redial::connected(&self.server)).transpose()?,
        ))
    }

    /// Runs heartbeat.lua. Returns None if another node has the NODEID.
    fn call(&mut self, is_leaving: bool) -> anyhow::Result<Option<Reply>> {
        let mut call = self.script.prepare_invoke();
        call.key((claim(self.node), "emgd:nodes", "emgd:secret", CLOCK));
        call.arg((
            self.node,
            self.token,
            LIFETIME.as_millis() as u64,
            is_leaving,
            &self.secret.0[..],
        ));
        call.arg(serde_json::to_vec(&**self.state.presence.load())?);
        Ok(self.redial.with(&self.server, |connection| call.invoke(connection))?)
    }

    /// Reads the presence of each live node. heartbeat.lua cannot do that, because a script's keys
    /// must be named before it runs, and only its reply tells which nodes there are.
    fn presences(&mut self, silences: &[(u16, Duration)]) -> RedisResult<BTreeMap<u16, Presence>> {
        let heard = silences.iter().filter(|&&(_, silence)| silence < LIFETIME);
        let (nodes, mut pipe) = (Vec::from_iter(heard.map(|&(node, _)| node)), redis::pipe());
        if nodes.is_empty() {
            return Ok(BTreeMap::new());
        }
        for &node in &nodes {
            pipe.cmd("HGET").arg((claim(node), "presence"));
        }
        let texts: Vec<Option<String>> =
            self.redial.with(&self.server, |connection| pipe.query(connection))?;
        let presence =
            |(node, text): (u16, Option<String>)| Some((node, serde_json::from_str(&text?).ok()?));
        Ok(nodes.into_iter().zip(texts).filter_map(presence).collect())
    }
}
