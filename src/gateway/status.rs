//! A snapshot of the gateway. `emgd status --json` prints it, so its field names are a promise.

use std::collections::VecDeque;
use std::time::Duration;

use prometheus::{Histogram, HistogramOpts};
use serde::{Deserialize, Serialize};

use super::core::Core;
use crate::config::{Connector, Direction, Name};
use crate::queue::Place;
use crate::throttle::{Overload, PolicyId};
use crate::time::Time;

const SAMPLE_SECONDS: u64 = 10;
/// How far back the charts and the most throttled keys go.
pub(super) const TIMELINE: Duration = Duration::from_secs(3600);
const MOST_QUEUES: usize = 100;
const MOST_HOT_KEYS: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    /// Whether it can take messages.
    pub ready: bool,
    pub alarms: Vec<String>,
    pub store_failed: bool,
    pub totals: Totals,
    pub connectors: Vec<ConnectorStatus>,
    pub policies: Vec<PolicyStatus>,
    /// The deepest first.
    pub queues: Vec<QueueStatus>,
    pub hot_keys: Vec<HotKey>,
    pub overload: Overload,
    pub cluster: Option<ClusterStatus>,
    pub lost_log_lines: u64,
    /// The last hour, for the status page.
    #[serde(skip)]
    pub timeline: Vec<(u64, Totals)>,
    #[serde(skip)]
    pub histograms: Vec<Histogram>,
}

/// Messages that an SMSC has taken, and verdicts that have delayed or rejected one.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Totals {
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub received: u64,
    pub refused: u64,
    pub sent: u64,
    pub retried: u64,
    pub failed: u64,
    pub receipts: u64,
    pub unmatched: u64,
}

#[derive(Serialize, Deserialize)]
pub struct ConnectorStatus {
    pub name: Name,
    pub direction: Direction,
    pub address: String,
    /// `listening`, `connecting`, `bound`, `paused` or `down`.
    pub state: String,
    pub error: Option<String>,
    pub binds: usize,
    pub in_flight: usize,
    pub queued: u32,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdicts {
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
    pub logged: u64,
    pub keys: usize,
}

#[derive(Serialize, Deserialize)]
pub struct PolicyStatus {
    pub name: Name,
    pub settings: String,
    pub incoming: Verdicts,
    pub outgoing: Verdicts,
    pub held: u32,
    pub evicted: u64,
}

#[derive(Serialize, Deserialize)]
pub struct QueueStatus {
    /// `incoming`, `connector`, `user`, `bind`, `node` or `aside`.
    pub kind: String,
    pub name: String,
    pub depth: u32,
    pub held: u32,
    pub oldest_seconds: f64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HotKey {
    pub policy: Name,
    pub direction: Direction,
    pub key: String,
    pub count: u64,
}

#[derive(Serialize, Deserialize)]
pub struct ClusterStatus {
    pub node: u16,
    pub redis_up: bool,
    /// The other nodes that are alive.
    pub peers: Vec<u16>,
    pub disagreements: Vec<String>,
}

pub struct Statistics {
    pub(super) totals: Totals,
    pub(super) sync_seconds: Histogram,
    pub(super) delay_seconds: Histogram,
    /// The totals at the start of each interval, by Unix time.
    timeline: VecDeque<(u64, Totals)>,
}

impl Default for Statistics {
    fn default() -> Statistics {
        let histogram = |name: &str, help: &str, buckets: &[f64]| {
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into()))
                .expect("the name and the buckets are sound")
        };
        Statistics {
            totals: Totals::default(),
            sync_seconds: histogram(
                "sync_seconds",
                "Time for one sync of the spool.",
                &[0.0005, 0.001, 0.002, 0.005, 0.01, 0.05, 0.25, 1.0],
            ),
            delay_seconds: histogram(
                "delay_seconds",
                "Age of a held message when its policy let it go.",
                &[0.1, 1.0, 10.0, 60.0, 600.0, 3600.0, 86_400.0],
            ),
            timeline: VecDeque::new(),
        }
    }
}

impl Statistics {
    pub(super) fn sample(&mut self, wall: Time) {
        let start = wall.0 / 1_000_000 / SAMPLE_SECONDS * SAMPLE_SECONDS;
        if self.timeline.back().is_none_or(|&(last, _)| last != start) {
            self.timeline.retain(|&(at, _)| at < start && at + TIMELINE.as_secs() >= start);
            self.timeline.push_back((start, self.totals));
        }
    }
}

impl Core {
    pub(super) fn status(&mut self) -> Status {
        let mut hot_keys = Vec::new();
        for (&id, watch) in &self.watches {
            let policy = &self.engine.policy(id).name;
            hot_keys.extend(watch.hot.counts().map(|((direction, key), count)| HotKey {
                policy: policy.clone(),
                direction: *direction,
                key: key.clone(),
                count,
            }));
        }
        hot_keys.sort_by_key(|hot| std::cmp::Reverse(hot.count));
        hot_keys.truncate(MOST_HOT_KEYS);
        let overloaded =
            self.overload.alarm.then(|| "overload: submissions exceed MAX_INTENSITY".to_owned());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.clock.elapsed().as_secs(),
            ready: self.ledger.is_well() && !self.refuses_without_redis(),
            alarms: [self.ledger.failure.clone(), overloaded, self.redis_alarm()]
                .into_iter()
                .flatten()
                .collect(),
            store_failed: !self.ledger.is_well(),
            totals: self.statistics.totals,
            connectors: self
                .config
                .connectors
                .iter()
                .filter_map(|connector| self.connector_status(connector))
                .collect(),
            policies: self
                .engine
                .ids()
                .into_iter()
                .filter_map(|id| self.policy_status(id))
                .collect(),
            queues: self.queue_statuses(),
            hot_keys,
            overload: self.overload.clone(),
            cluster: self.cluster_status(),
            lost_log_lines: self.logs.lost_lines(),
            timeline: self.statistics.timeline.iter().copied().collect(),
            histograms: vec![
                self.statistics.sync_seconds.clone(),
                self.statistics.delay_seconds.clone(),
            ],
        }
    }

    fn connector_status(&self, connector: &Connector) -> Option<ConnectorStatus> {
        let number = self.ports.find(&connector.name)?;
        let port = &self.ports[number];
        let state = match (connector.direction(), port.binds.is_empty()) {
            (Direction::In, _) => "listening",
            (_, true) if port.trouble.is_some() => "down",
            (_, true) => "connecting",
            _ if port.flow.paused_until > self.now => "paused",
            _ => "bound",
        };
        Some(ConnectorStatus {
            name: port.name.clone(),
            direction: connector.direction(),
            address: connector.address.to_string(),
            state: state.into(),
            error: port.trouble.clone(),
            binds: port.binds.len(),
            in_flight: port
                .binds
                .iter()
                .filter_map(|link| self.links.get(link))
                .map(|bound| bound.flights.len())
                .sum(),
            queued: self.queue.depth(Place::Connector(number)),
            traffic: port.traffic,
        })
    }

    fn policy_status(&self, id: PolicyId) -> Option<PolicyStatus> {
        let (policy, watch) = (self.engine.policy(id), self.watches.get(&id)?);
        let [incoming, outgoing] = Direction::BOTH.map(|direction| Verdicts {
            keys: self.engine.keys(id, direction),
            ..watch.verdicts[direction]
        });
        Some(PolicyStatus {
            name: policy.name.clone(),
            settings: policy.to_string(),
            incoming,
            outgoing,
            held: self.queue.held_by(id),
            evicted: self.engine.evicted(id),
        })
    }

    fn queue_statuses(&mut self) -> Vec<QueueStatus> {
        let mut places: Vec<_> = self.queue.depths().collect();
        places.sort_by_key(|&(place, depth, _)| (std::cmp::Reverse(depth), place));
        places.truncate(MOST_QUEUES);
        let status = |(place, depth, held)| {
            let oldest = self
                .queue
                .oldest(place, |id| self.spool.ids_after(id))
                .and_then(|id| self.spool.get(id).ok()?);
            let age = oldest.map_or(Duration::ZERO, |record| {
                self.now.since(Time(record.message().envelope.accepted))
            });
            let (kind, name) = self.describe(place);
            QueueStatus { kind: kind.into(), name, depth, held, oldest_seconds: age.as_secs_f64() }
        };
        places.into_iter().map(status).collect()
    }

    /// The kind and the name of a place.
    pub(super) fn describe(&self, place: Place) -> (&'static str, String) {
        match place {
            Place::Gate => ("incoming", String::new()),
            Place::Connector(port) => ("connector", self.ports[port].name.to_string()),
            Place::User(user) => ("user", self.accounts[user].name.to_string()),
            Place::Link(link) => ("bind", format!("{link:08X}")),
            Place::Node(node) => ("node", node.to_string()),
            Place::Aside => ("aside", String::new()),
        }
    }
}
