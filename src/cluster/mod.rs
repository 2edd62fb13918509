//! Several nodes on one Redis: shared counts, who is alive, and mail between nodes.

mod counts;
mod heartbeat;
mod mail;
mod server;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use heartbeat::{Beacon, Heartbeat};
use redis::{Connection, RedisResult};
use serde::{Deserialize, Serialize};
use server::Server;

use crate::config::{self, Name};
use crate::connector::{Event, Link};
use crate::throttle::{Engine, Key, Question, Secret};
use crate::time::Time;

/// What a node tells the others about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Presence {
    /// The users that have a receiving bind there.
    pub receivers: BTreeSet<Name>,
    /// The rule of each shared policy.
    pub rules: BTreeMap<Name, String>,
}

/// The cluster at one heartbeat.
pub struct View {
    /// What keys are hashed with.
    pub secret: Secret,
    pub alive: BTreeMap<u16, Presence>,
    /// The other nodes that Redis knows of, each with how long ago it was last heard.
    pub silences: Vec<(u16, Duration)>,
}

/// What a heartbeat found. It brings a connection for verdicts when one is needed.
pub struct Update(Result<(View, Option<Connection>), String>);

/// Work that walks through Redis's keys, for a thread that can wait.
pub type Chore = Box<dyn FnOnce() -> RedisResult<()> + Send>;

pub struct Cluster {
    node: u16,
    server: Arc<Server>,
    beacon: Arc<Beacon>,
    /// The heartbeat makes it, so that the message path never waits for a connection.
    connection: Option<Connection>,
    heartbeat: Option<std::thread::JoinHandle<()>>,
}

impl Cluster {
    /// Fails if the URL is bad or the NODEID is in use, but not if Redis is away.
    pub fn join(
        settings: &config::Cluster,
        node: u16,
        token: u64,
        events: flume::Sender<Event>,
        on_update: impl Fn(Update) + Send + 'static,
    ) -> anyhow::Result<(Cluster, Update)> {
        let (server, beacon) = (
            Arc::new(Server::new(settings).context("REDIS cannot be used")?),
            Arc::new(Beacon::new()),
        );
        let mut heartbeat = Heartbeat::new(server.clone(), beacon.clone(), node, token)?;
        let first = match heartbeat.beat() {
            Err(error) if error.is::<heartbeat::Taken>() => return Err(error),
            first => Update(first.map_err(|error| error.to_string())),
        };
        let thread = std::thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || heartbeat.run(on_update))?;
        mail::receive(server.clone(), beacon.clone(), node, events)?;
        Ok((Cluster { node, server, beacon, connection: None, heartbeat: Some(thread) }, first))
    }

    /// The view, or why there is none. None while verdicts still lack a connection.
    pub fn apply(&mut self, Update(update): Update) -> Option<Result<View, String>> {
        match update {
            Ok((view, fresh)) => {
                self.connection = fresh.or(self.connection.take());
                self.connection.is_some().then_some(Ok(view))
            }
            Err(cause) => {
                self.connection = None;
                Some(Err(cause))
            }
        }
    }

    pub fn is_taken(&self) -> bool {
        self.beacon.is_taken()
    }

    pub fn announce(&self, presence: Presence) {
        self.beacon.presence.store(Arc::new(presence));
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Connection) -> RedisResult<T>) -> RedisResult<T> {
        let lost = || Err(std::io::Error::from(std::io::ErrorKind::NotConnected).into());
        // After an error a late reply may still come, so the connection is of no more use.
        self.connection.as_mut().map_or_else(lost, work).inspect_err(|_| {
            self.connection = None;
            self.beacon.ask_for_connection();
        })
    }

    /// Fills in the readings of the first questions, and if `records`, has Redis record as their
    /// verdicts will say. Returns how many it has read.
    pub fn read(
        &mut self,
        engine: &mut Engine,
        questions: &mut [Question],
        now: Time,
        records: bool,
    ) -> RedisResult<usize> {
        self.with(|connection| {
            counts::read(&counts::JUDGE, connection, engine, questions, now, records)
        })
    }

    /// Books a connector for `span`, and returns how long it is until that starts.
    pub fn book(&mut self, connector: &str, span: Duration) -> RedisResult<Duration> {
        self.with(|connection| counts::book(connection, connector, span))
    }

    /// Clears some keys of a policy, or all.
    pub fn reset(&self, policy: &Name, keys: Option<Vec<Key>>) -> Chore {
        let (server, policy) = (self.server.clone(), policy.clone());
        Box::new(move || counts::reset(&mut server.connect()?, &policy, keys))
    }

    /// Keeps a policy's keys for `span` from now, because its TIMESPAN has grown.
    pub fn prolong(&self, policy: &Name, span: Duration) -> Chore {
        let (server, policy) = (self.server.clone(), policy.clone());
        Box::new(move || counts::prolong(&mut server.connect()?, &policy, span))
    }

    /// A link whose PDUs go to another node. Its id is that node's.
    pub fn link_to(&self, node: u16) -> std::io::Result<Link> {
        mail::link(self.server.clone(), self.node, node)
    }
}

/// Frees the NODEID.
impl Drop for Cluster {
    fn drop(&mut self) {
        self.beacon.stop();
        if let Some(thread) = self.heartbeat.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests;
