//! The other nodes, and whether Redis is there to share counts with them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::commit::Diagnostics;
use super::io::{Outage, Presence, View};

use crate::config::{Config, Name, RedisFailure};
use crate::ids::{LinkId, UserName};
use crate::storage::{Disk, Notes, Stored};
use crate::throttle::Secret;
use crate::time::Time;

const KNOWN_NODES: &str = "known nodes";
const SHARED_SPANS: &str = "shared spans";
/// While Redis is away, each limit is split among the nodes that were alive this shortly before.
const SHARE_MEMORY: Duration = Duration::from_secs(60);

/// Where the shared policies count.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Counting {
    /// On this node, since no Redis is configured.
    #[default]
    Alone,
    /// In Redis, where keys are hashed with this secret.
    Together(Secret),
    /// Redis is away, and each of this many nodes keeps to its share of each limit.
    Split(u32),
    /// Redis is away, and the shared policies give no verdicts.
    Suspended,
}

#[derive(Default)]
enum Redis {
    /// No Redis is configured.
    #[default]
    None,
    /// No heartbeat has ended yet.
    Unknown,
    Up(Secret),
    Away(Outage),
}

#[derive(Default)]
pub struct Nodes {
    id: u16,
    redis: Redis,
    /// Whether REDIS_FAILURE says to refuse messages while Redis is away.
    refuses: bool,
    /// For how long a node that is silent still counts as one of the cluster.
    memory: Duration,
    alive: BTreeMap<u16, Presence>,
    /// When each node, this one too, was last seen alive. It is stored, for a start while Redis is
    /// away.
    known: BTreeMap<u16, u64>,
    saved: Time,
    /// The rule and the TIMESPAN of each shared policy.
    shared: BTreeMap<Name, (String, Duration)>,
    /// The TIMESPAN by which each shared policy's keys expire in Redis. It is stored too.
    spans: BTreeMap<Name, Duration>,
    prolonging: Option<(Name, Duration)>,
    disagreements: Vec<String>,
    /// What is wrong with Redis, although it answers.
    lesser_alarms: Vec<String>,
}

impl Nodes {
    pub fn open(config: &Config, disk: &dyn Disk) -> Stored<Nodes> {
        let (Some(_), Some(id)) = (&config.general.cluster, config.general.node) else {
            return Ok(Nodes::default());
        };
        let (known, spans) = (Notes::read(disk, KNOWN_NODES)?, Notes::read(disk, SHARED_SPANS)?);
        Ok(Nodes { id, redis: Redis::Unknown, known, spans, ..Nodes::default() })
    }

    pub fn configure(&mut self, config: &Config) {
        let cluster = config.general.cluster.as_ref();
        self.refuses = cluster.is_some_and(|cluster| cluster.failure == RedisFailure::Refuse);
        self.memory = config.general.receipt_lifetime.max(SHARE_MEMORY);
        let shared = config.policies.iter().filter(|policy| policy.shared);
        self.shared =
            shared.map(|policy| (policy.name.clone(), (policy.rule(), policy.span))).collect();
    }

    /// This node's NODEID, if it has Redis.
    pub fn id(&self) -> Option<u16> {
        if let Redis::None = self.redis { None } else { Some(self.id) }
    }

    pub fn counting(&self) -> Counting {
        match &self.redis {
            Redis::None => Counting::Alone,
            Redis::Up(secret) => Counting::Together(*secret),
            Redis::Away(outage) if !self.refuses && !outage.is_taken => {
                Counting::Split(self.sharing())
            }
            Redis::Away(_) | Redis::Unknown => Counting::Suspended,
        }
    }

    /// How many nodes were alive in the last minute before this node's last contact with Redis.
    pub fn sharing(&self) -> u32 {
        let last_contact = Time(self.known.get(&self.id).copied().unwrap_or(0));
        let seen = self.known.values().filter(|&&seen| Time(seen) + SHARE_MEMORY > last_contact);
        seen.count().max(1) as u32
    }

    pub fn alarm(&self) -> Option<String> {
        let Redis::Away(Outage { cause, .. }) = &self.redis else { return None };
        let effect = match self.counting() {
            Counting::Split(nodes) => format!("keeping to 1/{nodes} of each shared limit"),
            _ => "refusing messages and holding the queue".into(),
        };
        Some(format!("Redis is away ({cause}); {effect}"))
    }

    pub fn lesser_alarms(&self) -> &[String] {
        &self.lesser_alarms
    }

    fn set_lesser_alarms(&mut self, alarms: Vec<String>, diagnostics: &mut Diagnostics) {
        for raised in alarms.iter().filter(|alarm| !self.lesser_alarms.contains(alarm)) {
            diagnostics.report(LinkId::NONE, raised, format_args!("ALARM: {raised}"));
        }
        for ended in self.lesser_alarms.iter().filter(|alarm| !alarms.contains(alarm)) {
            diagnostics.report(LinkId::NONE, ended, format_args!("Alarm cleared: {ended}"));
        }
        self.lesser_alarms = alarms;
    }

    /// Takes what a heartbeat has found. Returns whether the nodes or their users have changed.
    pub fn heard(
        &mut self,
        view: View,
        now: Time,
        notes: &mut Notes,
        diagnostics: &mut Diagnostics,
    ) -> bool {
        if let Redis::Away(_) = std::mem::replace(&mut self.redis, Redis::Up(view.secret)) {
            diagnostics.report(
                LinkId::NONE,
                "",
                "Alarm cleared: Redis is back, and counts are shared again",
            );
        }
        self.set_lesser_alarms(view.alarms, diagnostics);
        let before: Vec<u16> = self.known.keys().copied().collect();
        self.known.insert(self.id, now.0);
        for &(node, silence) in &view.silences {
            let seen = self.known.entry(node).or_default();
            *seen = (now - silence).0.max(*seen);
        }
        self.known.retain(|_, seen| Time(*seen) + self.memory > now);
        if !before.iter().eq(self.known.keys()) || self.saved + SHARE_MEMORY / 4 < now {
            self.saved = now;
            notes.set(KNOWN_NODES, &self.known);
        }
        let has_changed = self.alive != view.alive;
        self.alive = view.alive;
        self.compare_rules(diagnostics);
        has_changed
    }

    fn compare_rules(&mut self, diagnostics: &mut Diagnostics) {
        let before = std::mem::take(&mut self.disagreements);
        for (node, presence) in &self.alive {
            for (name, theirs) in &presence.rules {
                if let Some((ours, _)) = self.shared.get(name).filter(|(ours, _)| ours != theirs) {
                    let text =
                        format!("THROTTLE {name} is {ours} here, but {theirs} on node {node}");
                    if !before.contains(&text) {
                        diagnostics.report(
                            LinkId::NONE,
                            "",
                            format_args!("Nodes disagree: {text}"),
                        );
                    }
                    self.disagreements.push(text);
                }
            }
        }
    }

    pub fn lose_redis(&mut self, outage: Outage, diagnostics: &mut Diagnostics) {
        if outage.is_taken {
            diagnostics.report(LinkId::NONE, "", format_args!("ALARM: {}", outage.cause));
        }
        self.alive.clear();
        let before = std::mem::replace(&mut self.redis, Redis::Away(outage));
        if let Some(alarm) = self.alarm().filter(|_| !matches!(before, Redis::Away(_))) {
            diagnostics.report(LinkId::NONE, "", format_args!("ALARM: {alarm}"));
        }
    }

    /// Keys in Redis expire by the TIMESPAN that they were written under, so they must be renewed
    /// when a reload or a restart makes it longer. Returns a policy that needs this, with its new
    /// TIMESPAN.
    pub fn poll_prolong(&mut self, notes: &mut Notes) -> Option<(Name, Duration)> {
        if !matches!(self.redis, Redis::Up(_)) || self.prolonging.is_some() {
            return None;
        }
        let before = self.spans.clone();
        for (name, &(_, span)) in &self.shared {
            if self.spans.get(name).is_none_or(|&old| old >= span) {
                self.spans.insert(name.clone(), span);
            } else {
                self.prolonging = Some((name.clone(), span));
            }
        }
        if before != self.spans {
            notes.set(SHARED_SPANS, &self.spans);
        }
        self.prolonging.clone()
    }

    /// Takes the result of that renewal. If it has failed, it is tried again at the next heartbeat.
    pub fn prolonged(&mut self, is_done: bool, notes: &mut Notes) {
        if let Some((name, span)) = self.prolonging.take().filter(|_| is_done) {
            self.spans.insert(name, span);
            notes.set(SHARED_SPANS, &self.spans);
        }
    }

    /// What this node tells the other nodes. `receivers` are the users with a receiving bind here.
    pub fn presence<'a>(&self, receivers: impl Iterator<Item = UserName<'a>>) -> Presence {
        Presence {
            receivers: receivers.map(|user| user.stored().into()).collect(),
            rules: self
                .shared
                .iter()
                .map(|(name, (rule, _))| (name.clone(), rule.clone()))
                .collect(),
            answers_requests: true,
            exports: true,
        }
    }

    /// All other nodes that are known, alive or not.
    pub fn others(&self) -> impl Iterator<Item = u16> {
        self.known.keys().copied().filter(|&node| node != self.id)
    }

    pub fn alive(&self) -> impl Iterator<Item = u16> {
        self.alive.keys().copied()
    }

    /// The other nodes that cannot be asked or told anything, each with the reason.
    pub fn out_of_reach(&self) -> impl Iterator<Item = (u16, &'static str)> {
        self.others().filter_map(|node| match (&self.redis, self.alive.get(&node)) {
            (Redis::Away(_), _) => Some((node, "Redis is away")),
            (_, None) => Some((node, "it is down")),
            (_, Some(presence)) if !presence.answers_requests => {
                Some((node, "it runs an older emgd"))
            }
            _ => None,
        })
    }

    /// Whether a node is alive, and runs an emgd that is too old to export.
    pub fn cannot_export(&self, node: u16) -> bool {
        self.alive.get(&node).is_some_and(|presence| !presence.exports)
    }

    /// A node where the user, named by `Users::shortest_name`, has a receiving bind.
    pub fn with_receiver<'a>(&self, user: impl FnOnce() -> UserName<'a>) -> Option<u16> {
        let stored = (!self.alive.is_empty()).then(user)?.stored();
        let mut nodes = self.alive.iter();
        nodes.find(|(_, presence)| presence.receivers.contains(&*stored)).map(|(&node, _)| node)
    }

    pub fn disagreements(&self) -> &[String] {
        &self.disagreements
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::MemoryDisk;
    use crate::testing::config;

    const NOW: Time = Time(1_000_000_000);

    /// Node 1, which has heard from node 2 just now and from node 3 two minutes ago.
    fn node(span: &str) -> (Nodes, Notes) {
        let text =
            format!("REDIS=redis://h\nNODEID=1\nTHROTTLE p <\nLIMIT=1\nTIMESPAN={span}\n>\n");
        let mut notes = Notes::default();
        let mut nodes = Nodes::open(&config(&text), &MemoryDisk::default()).unwrap();
        nodes.configure(&config(&text));
        let silences = vec![(2, Duration::ZERO), (3, 2 * SHARE_MEMORY)];
        let view = View {
            secret: Secret::default(),
            alive: BTreeMap::new(),
            silences,
            alarms: Vec::new(),
            overrides: Vec::new(),
        };
        nodes.heard(view, NOW, &mut notes, &mut Diagnostics::default());
        (nodes, notes)
    }

    #[test]
    fn without_redis_a_limit_is_split_among_those_seen_in_the_last_minute() {
        let (mut nodes, _) = node("1H");
        nodes.lose_redis(
            Outage { cause: "gone".into(), is_taken: false },
            &mut Diagnostics::default(),
        );
        assert!(nodes.counting() == Counting::Split(2));
        assert_eq!(nodes.others().collect::<Vec<_>>(), [2, 3]);
        nodes.lose_redis(
            Outage { cause: "ours".into(), is_taken: true },
            &mut Diagnostics::default(),
        );
        assert!(nodes.counting() == Counting::Suspended);
    }

    #[test]
    fn a_timespan_that_grows_is_prolonged_until_that_has_worked() {
        let (mut nodes, mut notes) = node("1M");
        assert_eq!(nodes.poll_prolong(&mut notes), None);
        nodes.configure(&config("THROTTLE p <\nLIMIT=1\nTIMESPAN=1H\n>\n"));
        for is_done in [false, true] {
            assert_eq!(
                nodes.poll_prolong(&mut notes),
                Some(("p".into(), Duration::from_secs(3600)))
            );
            nodes.prolonged(is_done, &mut notes);
        }
        assert_eq!(nodes.poll_prolong(&mut notes), None);
    }
}
