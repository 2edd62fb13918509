//! A snapshot of the gateway. `emgd status --json` prints it, so its field names must not change.

use std::time::Duration;

use prometheus::Histogram;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Inspector;
use crate::config::{self, Direction, Name};
use crate::core::commit::{Totals, Traffic};
use crate::core::limits::{Hot, Verdicts};
use crate::core::nodes::Counting;
use crate::queue::Place;
use crate::throttle::{Overload, PolicyId};

const MOST_QUEUES: usize = 100;
const MOST_HOT_KEYS: usize = 20;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    /// Whether the gateway can accept messages.
    pub ready: bool,
    pub alarms: Vec<String>,
    pub store_failed: bool,
    pub totals: Totals,
    pub connectors: Vec<ConnectorStatus>,
    pub policies: Vec<PolicyStatus>,
    /// The queues with the most messages, the longest first.
    pub queues: Vec<QueueStatus>,
    pub hot_keys: Vec<HotKey>,
    /// How many overrides are in force.
    #[serde(default)]
    pub overrides: usize,
    pub overload: Overload,
    pub cluster: Option<ClusterStatus>,
    pub lost_log_lines: u64,
    /// The last hour, for the status page.
    #[serde(skip)]
    pub timeline: Vec<(u64, Totals)>,
    #[serde(skip)]
    pub histograms: Vec<Histogram>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ConnectorStatus {
    pub name: Name,
    pub direction: Direction,
    pub address: String,
    /// `listening`, `connecting`, `bound`, `paused` or `down`.
    pub state: String,
    /// Whether the connector's tries get only temporary errors or time-outs.
    #[serde(default)]
    pub failing: bool,
    /// Whether `emgd pause` holds all of the connector's messages.
    #[serde(default)]
    pub on_hold: bool,
    pub error: Option<String>,
    /// Advice on options that the connector seems to need.
    #[serde(default)]
    pub hints: Vec<String>,
    pub binds: usize,
    pub in_flight: usize,
    pub queued: u32,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PolicyStatus {
    pub name: Name,
    pub settings: String,
    /// The policy's settings, with the mode that is in force where MODE is left out.
    #[serde(default)]
    pub in_force: String,
    pub incoming: Verdicts,
    pub outgoing: Verdicts,
    pub held: u32,
    pub evicted: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct QueueStatus {
    /// `incoming`, `connector`, `user`, `bind`, `node` or `aside`.
    pub kind: String,
    pub name: String,
    pub depth: u32,
    pub held: u32,
    pub oldest_seconds: f64,
    /// What the queue's oldest message waits for.
    #[serde(default)]
    pub reason: String,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct HotKey {
    pub policy: Name,
    pub direction: Direction,
    pub key: String,
    /// The user of the first message that was throttled under this key.
    #[serde(default)]
    pub user: String,
    pub count: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ClusterStatus {
    pub node: u16,
    pub redis_up: bool,
    /// The other nodes that are alive.
    pub peers: Vec<u16>,
    pub disagreements: Vec<String>,
}

impl Inspector<'_> {
    /// The daemon fills in the fields about the process: `pid`, the uptime and the lost log lines.
    pub fn status(&mut self) -> Status {
        let queues = self.queues();
        let connectors = self.router.config.connectors.iter();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: 0,
            uptime_seconds: 0,
            ready: self.commit.is_well() && self.policies.counting() != Counting::Suspended,
            alarms: self.alarms(),
            store_failed: !self.commit.is_well(),
            totals: self.commit.diagnostics.totals(),
            connectors: connectors
                .filter_map(|connector| self.connector_status(connector))
                .collect(),
            policies: self.policies.engine().ids().into_iter().map(|id| self.policy(id)).collect(),
            queues,
            hot_keys: self.hot_keys(),
            overrides: self.policies.overrides.len(),
            overload: self.policies.overload.clone(),
            cluster: self.nodes.id().map(|node| ClusterStatus {
                node,
                redis_up: self.nodes.alarm().is_none(),
                peers: self.nodes.alive().collect(),
                disagreements: self.nodes.disagreements().into(),
            }),
            lost_log_lines: 0,
            timeline: self.commit.diagnostics.timeline(),
            histograms: self.commit.diagnostics.histograms(),
        }
    }

    fn alarms(&self) -> Vec<String> {
        let overloaded = self
            .policies
            .overload
            .alarm
            .then(|| "overload: submissions exceed MAX_INTENSITY".into());
        let general = [self.commit.failure().map(String::from), overloaded, self.nodes.alarm()];
        let connectors = self.router.connectors.ids().map(|id| &self.router.connectors[id]);
        let failing =
            connectors.flat_map(|connector| [connector.alarm(), connector.status_alarm()]);
        let of_redis = self.nodes.lesser_alarms().iter().cloned();
        general
            .into_iter()
            .chain(failing)
            .flatten()
            .chain(of_redis)
            .chain(self.policies.alarms())
            .collect()
    }

    fn connector_status(&self, settings: &config::Connector) -> Option<ConnectorStatus> {
        let id = self.router.connectors.find(&settings.name)?;
        let (connector, binds) = (&self.router.connectors[id], self.links.of_connector(id).count());
        let error = connector.health.trouble().map(String::from);
        let state = match (settings.direction(), binds) {
            (Direction::In, _) => "listening",
            (_, 0) if error.is_some() => "down",
            (_, 0) => "connecting",
            _ if connector.health.is_paused() || connector.refusals.is_paused(self.now) => "paused",
            _ => "bound",
        };
        Some(ConnectorStatus {
            name: settings.name.clone(),
            direction: settings.direction(),
            address: settings.address.to_string(),
            state: state.into(),
            failing: connector.health.failure().is_some(),
            on_hold: connector.health.is_paused(),
            error,
            hints: connector.hints().iter().map(ToString::to_string).collect(),
            binds,
            in_flight: self.links.of_connector(id).map(|(_, bind)| bind.in_flight()).sum(),
            queued: self.backlog.queue.depth(Place::Connector(id)),
            traffic: self.commit.events.traffic(id),
        })
    }

    fn policy(&self, id: PolicyId) -> PolicyStatus {
        let policy = self.policies.engine().policy(id);
        PolicyStatus {
            name: policy.name.clone(),
            settings: policy.to_string(),
            in_force: policy.in_words(),
            incoming: self.policies.verdicts(id, Direction::In),
            outgoing: self.policies.verdicts(id, Direction::Out),
            held: self.backlog.queue.held_by(id),
            evicted: self.policies.engine().evicted(id),
        }
    }

    fn hot_keys(&self) -> Vec<HotKey> {
        let hot_key = |(id, Hot { direction, key, user }, count): (PolicyId, &Hot, u64)| {
            let policy = self.policies.engine().policy(id).name.clone();
            HotKey { policy, direction: *direction, key: key.clone(), user: user.clone(), count }
        };
        let mut hot_keys: Vec<HotKey> = self.policies.hot_keys().map(hot_key).collect();
        hot_keys.sort_by_key(|hot| std::cmp::Reverse(hot.count));
        hot_keys.truncate(MOST_HOT_KEYS);
        hot_keys
    }

    fn queues(&mut self) -> Vec<QueueStatus> {
        let mut places: Vec<_> = self.backlog.queue.depths().collect();
        places.sort_by_key(|&(place, depth, _)| (std::cmp::Reverse(depth), place));
        places.truncate(MOST_QUEUES);
        let status = |(place, depth, held)| {
            let oldest = self.backlog.queue.oldest(place).expect("the place has messages");
            let message = self.backlog.load(oldest);
            let age = message.map_or(Duration::ZERO, |it| self.now.since(it.envelope.accepted));
            let ((kind, name), reason) = (self.describe(place), self.reason_at(place, oldest));
            QueueStatus {
                kind: kind.into(),
                name,
                depth,
                held,
                oldest_seconds: age.as_secs_f64(),
                reason,
            }
        };
        places.into_iter().map(status).collect()
    }
}
