//! The core's side of several nodes: shared verdicts, shared pace, and handing deliveries over.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::thread::JoinHandle;
use std::time::Duration;

use super::commit::Body;
use super::core::Core;
use super::daemon::Handle;
use super::status::ClusterStatus;
use crate::cluster::{Cluster, Presence, Update};
use crate::config::{Name, RedisFailure};
use crate::logs::NO_LINK;
use crate::queue::{Families, Id, Kin, Place};
use crate::smpp::receipt::Receipt;
use crate::smpp::{Command, Part, Pdu, Sm, Status};
use crate::store::{Envelope, Kind, Message};
use crate::throttle::Question;
use crate::time::Time;

/// Nodes talk as SMPP peers do, with one request from the vendors' range. Its body is a record.
pub const HAND_OVER: Command = Command::Other(0x0001_0200);
/// The window and the response time-out of a link to another node.
pub const LINK_LIMITS: (usize, Duration) = (1024, Duration::from_secs(5));

const KNOWN_NODES: &str = "known nodes";
const SHARED_SPANS: &str = "shared spans";
/// A node that was alive this shortly before Redis went away has a share of each limit.
const SHARE_MEMORY: Duration = Duration::from_secs(60);
/// A node books THROUGHPUT for this long at a time, and may be this late in using it.
const BOOKING: Duration = Duration::from_millis(20);

pub struct Nodes {
    pub cluster: Cluster,
    id: u16,
    /// Why Redis is away.
    outage: Option<String>,
    alive: BTreeMap<u16, Presence>,
    /// When each node, this one too, was last seen alive. Stored, for a start without Redis.
    known: BTreeMap<u16, u64>,
    saved: Time,
    /// The TIMESPAN that each shared policy last had with Redis. Stored too.
    spans: BTreeMap<Name, Duration>,
    prolonging: Option<(Name, Duration, JoinHandle<bool>)>,
    disagreements: Vec<String>,
    /// Whether a link to a node has had an answer in this cycle.
    pub has_room: bool,
}

impl Core {
    pub fn join_nodes(&mut self, dir: &Path, handle: &Handle) -> anyhow::Result<()> {
        let Some((settings, id)) =
            self.config.general.cluster.as_ref().zip(self.config.general.node)
        else {
            return Ok(());
        };
        // The same for each run from this directory, so a node that was killed can come straight back.
        let place = format!("{:?} {:?}", rustix::system::uname().nodename(), dir.canonicalize()?);
        let token = self.home.secret.hash(place.as_bytes()).0;
        let poster = handle.clone();
        let on_update = move |update| poster.post(|core| core.node_update(update));
        let (cluster, first) = Cluster::join(settings, id, token, handle.events(), on_update)?;
        let known = self.spool.tables.note(KNOWN_NODES)?.unwrap_or_default();
        let (alive, disagreements) = Default::default();
        self.nodes = Some(Nodes {
            cluster,
            id,
            outage: None,
            alive,
            known,
            saved: Time::ZERO,
            prolonging: None,
            spans: self.spool.tables.note(SHARED_SPANS)?.unwrap_or_default(),
            disagreements,
            has_room: false,
        });
        self.announce_presence();
        self.node_update(first);
        Ok(())
    }

    /// Keys in Redis expire by the TIMESPAN that they were written under, so one that has grown, by
    /// a reload or over a restart, renews them.
    pub fn prolong_shared_keys(&mut self) {
        let Some(nodes) = self.nodes.as_mut().filter(|nodes| nodes.outage.is_none()) else {
            return;
        };
        let before = nodes.spans.clone();
        // One that has failed is found and tried again below.
        if let Some((name, span, thread)) =
            nodes.prolonging.take_if(|(.., thread)| thread.is_finished())
            && matches!(thread.join(), Ok(true))
        {
            nodes.spans.insert(name, span);
        }
        for policy in self.config.policies.iter().filter(|policy| policy.shared) {
            if nodes.spans.get(&policy.name).is_none_or(|&span| span >= policy.span) {
                nodes.spans.insert(policy.name.clone(), policy.span);
            } else if nodes.prolonging.is_none() {
                let chore =
                    nodes.cluster.prolong(&policy.name, policy.span + Duration::from_secs(1));
                let thread = std::thread::spawn(|| chore().is_ok());
                nodes.prolonging = Some((policy.name.clone(), policy.span, thread));
            }
        }
        if before != nodes.spans {
            self.spool.tables.set_note(SHARED_SPANS, &nodes.spans);
        }
    }

    /// Tells the other nodes which users can receive here, and what the shared policies are.
    pub fn announce_presence(&self) {
        let Some(nodes) = &self.nodes else { return };
        let receiving = self
            .accounts
            .numbers()
            .map(|number| &self.accounts[number])
            .filter(|account| !account.receivers.is_empty());
        let shared = self.config.policies.iter().filter(|policy| policy.shared);
        nodes.cluster.announce(Presence {
            receivers: receiving.map(|account| account.name.clone()).collect(),
            rules: shared.map(|policy| (policy.name.clone(), policy.rule())).collect(),
        });
    }

    fn node_update(&mut self, update: Update) {
        let Some(nodes) = &mut self.nodes else { return };
        let view = match nodes.cluster.apply(update) {
            Some(Ok(view)) => view,
            Some(Err(cause)) => {
                if nodes.cluster.is_taken() {
                    self.logs.report(NO_LINK, "", format_args!("ALARM: {cause}"));
                }
                return self.lose_redis(cause);
            }
            None => return,
        };
        self.engine.shared_secret = Some(view.secret);
        let before: BTreeSet<u16> = nodes.known.keys().copied().collect();
        nodes.known.insert(nodes.id, self.now.0);
        for &(node, silence) in &view.silences {
            let seen = nodes.known.entry(node).or_default();
            *seen = (self.now - silence).0.max(*seen);
        }
        nodes.known.retain(|_, seen| {
            Time(*seen) + self.config.general.receipt_lifetime.max(SHARE_MEMORY) > self.now
        });
        if !before.iter().eq(nodes.known.keys()) || nodes.saved + SHARE_MEMORY / 4 < self.now {
            nodes.saved = self.now;
            self.spool.tables.set_note(KNOWN_NODES, &nodes.known);
        }
        if nodes.outage.take().is_some() {
            self.logs.report(
                NO_LINK,
                "",
                "Alarm cleared: Redis is back, and counts are shared again",
            );
            self.engine.split_among = None;
            self.set_paces();
            self.queue.wake_all();
            self.queue.stir_all();
        }
        self.prolong_shared_keys();
        self.set_alive(view.alive);
    }

    fn set_alive(&mut self, alive: BTreeMap<u16, Presence>) {
        let Some(nodes) = &mut self.nodes else { return };
        let before = std::mem::replace(&mut nodes.alive, alive);
        let mut disagreements = Vec::new();
        for (node, presence) in &nodes.alive {
            for (name, theirs) in &presence.rules {
                let ours = self
                    .config
                    .policy(name)
                    .ok()
                    .filter(|policy| policy.shared)
                    .map(|policy| policy.rule());
                disagreements.extend(ours.filter(|ours| ours != theirs).map(|ours| {
                    format!("THROTTLE {name} is {ours} here, but {theirs} on node {node}")
                }));
            }
        }
        for text in disagreements.iter().filter(|text| !nodes.disagreements.contains(text)) {
            self.logs.report(NO_LINK, "", format_args!("Nodes disagree: {text}"));
        }
        nodes.disagreements = disagreements;
        nodes.has_room |= before != nodes.alive;
        let alive: BTreeSet<u32> = nodes.alive.keys().map(|&node| node.into()).collect();
        let gone = nodes.known.keys().map(|&node| node.into()).filter(|link| !alive.contains(link));
        gone.collect::<Vec<u32>>().into_iter().for_each(|link| self.link_down(link));
        alive.into_iter().for_each(|link| self.meet_node(link));
    }

    /// Opens the link with this id, if it is a node's and is not open.
    pub fn meet_node(&mut self, link: u32) {
        let node = u16::try_from(link).ok().filter(|_| !self.links.contains_key(&link));
        if let Some(link) =
            self.nodes.as_ref().zip(node).and_then(|(nodes, node)| nodes.cluster.link_to(node).ok())
        {
            self.link_up(link);
        }
    }

    fn lose_redis(&mut self, cause: String) {
        let Some(nodes) = &mut self.nodes else { return };
        if nodes.outage.replace(cause).is_some() {
            return;
        }
        let last_contact = nodes.known.get(&nodes.id).copied().unwrap_or(0);
        let sharing = nodes
            .known
            .values()
            .filter(|&&seen| Time(seen) + SHARE_MEMORY > Time(last_contact))
            .count();
        self.engine.split_among = Some(sharing.max(1) as u32);
        self.logs.report(
            NO_LINK,
            "",
            format_args!("ALARM: {}", self.redis_alarm().unwrap_or_default()),
        );
        self.set_paces();
        // The links close at the next heartbeat: a batch may be on its way to one of them now.
        self.nodes.iter_mut().for_each(|nodes| nodes.alive.clear());
    }

    pub fn redis_alarm(&self) -> Option<String> {
        let cause = self.nodes.as_ref()?.outage.as_ref()?;
        let effect = match self.refuses_without_redis() {
            true => "refusing messages and holding the queue".into(),
            false => format!(
                "keeping to 1/{} of each shared limit",
                self.engine.split_among.unwrap_or(1)
            ),
        };
        Some(format!("Redis is away ({cause}); {effect}"))
    }

    pub fn refuses_without_redis(&self) -> bool {
        let refuses = self
            .config
            .general
            .cluster
            .as_ref()
            .is_some_and(|cluster| cluster.failure == RedisFailure::Refuse);
        self.nodes
            .as_ref()
            .is_some_and(|nodes| nodes.outage.is_some() && (refuses || nodes.cluster.is_taken()))
    }

    /// Has Redis read and record the shared checks of the first questions. Returns how many are
    /// ready for their verdicts, or None if none can have one.
    pub fn read_shared(&mut self, questions: &mut [Question]) -> Option<usize> {
        let is_shared = |question: &Question| {
            question.checks.iter().any(|check| self.engine.policy(check.policy).shared)
        };
        if self.nodes.is_none() || !questions.iter().any(is_shared) {
            return Some(questions.len());
        }
        if let Some(nodes) = self.nodes.as_mut().filter(|nodes| nodes.outage.is_none()) {
            match nodes.cluster.read(&mut self.engine, questions, self.now, true) {
                Ok(count) => return Some(count),
                Err(error) => self.lose_redis(error.to_string()),
            }
            self.read_clock();
        }
        (!self.refuses_without_redis()).then_some(questions.len())
    }

    /// Reads the shared checks of a question without recording anything.
    pub fn preview_shared(&mut self, question: &mut Question) -> anyhow::Result<()> {
        let Some(nodes) = self.nodes.as_mut().filter(|nodes| nodes.outage.is_none()) else {
            return Ok(());
        };
        let read =
            nodes.cluster.read(&mut self.engine, std::slice::from_mut(question), self.now, false);
        Ok(read.map(drop).inspect_err(|error| self.lose_redis(error.to_string()))?)
    }

    /// How many turns of a connector's THROUGHPUT this node has booked. It books more if it has none.
    pub fn book_turns(&mut self, port: u32, wanted: usize) -> usize {
        let Some(nodes) = self.nodes.as_mut().filter(|nodes| nodes.outage.is_none()) else {
            return usize::MAX;
        };
        let port = &mut self.ports[port];
        let (interval, flow) = (port.flow.pace.interval(), &mut port.flow);
        if flow.booked.0 == 0 || flow.booked.1 < self.now {
            let count = wanted.min((BOOKING.div_duration_f64(interval) as usize).max(1));
            match nodes.cluster.book(&port.name, interval * count as u32) {
                Ok(wait) => {
                    flow.pace.postpone(self.now + wait);
                    flow.booked = (count, self.now + wait + interval * count as u32 + BOOKING);
                }
                Err(error) => {
                    self.lose_redis(error.to_string());
                    return 0;
                }
            }
        }
        flow.booked.0
    }

    /// All that are known, alive or not.
    pub fn other_nodes(&self) -> impl Iterator<Item = u16> {
        self.nodes
            .iter()
            .flat_map(|nodes| nodes.known.keys().copied().filter(|&node| node != nodes.id))
    }

    /// The link to a node where the user has a receiving bind.
    pub fn node_with(&self, user: &str) -> Option<u32> {
        let (&node, _) = self
            .nodes
            .as_ref()?
            .alive
            .iter()
            .find(|(_, presence)| presence.receivers.contains(user))?;
        Some(node.into())
    }

    /// Stirs all that may be waiting for a link to another node.
    pub fn stir_for_nodes(&mut self) {
        if self.nodes.as_mut().is_some_and(|nodes| std::mem::take(&mut nodes.has_room)) {
            let places = self
                .queue
                .depths()
                .map(|(place, ..)| place)
                .filter(|place| matches!(place, Place::User(_) | Place::Node(_)));
            places.collect::<Vec<_>>().into_iter().for_each(|place| self.queue.stir(place));
        }
    }

    /// Spools a receipt for every other node, since any may have sent its message. Mappings then
    /// stay in the spools, where a Redis that restarts empty cannot lose them.
    pub fn relay_to_nodes(&mut self, port: u32, sm: &Sm) -> bool {
        let others: Vec<u16> = self.other_nodes().collect();
        let connector = self.ports[port].name.clone();
        for &node in &others {
            self.spool_delivery(
                &Envelope {
                    kind: Kind::Relay(node),
                    ..self.envelope("", &connector, sm.is_data_sm)
                },
                sm.body,
            );
        }
        !others.is_empty()
    }

    /// Takes over a record from another node. Its answer, after the sync, lets that node forget it.
    pub fn handle_hand_over(&mut self, link: u32, pdu: &Pdu) {
        let Some(Message { envelope, sm, .. }) =
            Message::parse(0, pdu.body).filter(|_| self.ledger.is_well())
        else {
            return self.answer(link, pdu.header, Status::EsmeRxTAppn, Body::None);
        };
        match (envelope.kind, self.ports.find(envelope.connector), Receipt::of(&sm)) {
            (Kind::Relay(_), Some(port), Some(receipt)) => {
                self.take_receipt(link, port, Kind::Relayed, &sm, &receipt)
            }
            (Kind::Receipt | Kind::MobileOriginated, ..) => {
                let family = envelope
                    .family
                    .and(sm.part())
                    .map(|part| self.rejoin(envelope.connector, &sm, part));
                self.spool_delivery(&Envelope { family, owed: None, ..envelope }, sm.body)
            }
            _ => {}
        }
        self.promise(link, pdu.header, Body::None);
    }

    /// The family here of a part that another node has accepted, and that is spooled next.
    fn rejoin(&mut self, connector: &str, sm: &Sm, part: Part) -> Id {
        let key = Families::key(&self.home.secret, connector, sm, part);
        let leader = if let Kin::Of(leader) = self.families.kin(key, part) {
            leader
        } else {
            self.spool.next_id()
        };
        self.families.note(key, part, Ok(leader), self.now);
        leader
    }

    pub fn cluster_status(&self) -> Option<ClusterStatus> {
        let nodes = self.nodes.as_ref()?;
        Some(ClusterStatus {
            node: nodes.id,
            redis_up: nodes.outage.is_none(),
            peers: nodes.alive.keys().copied().collect(),
            disagreements: nodes.disagreements.clone(),
        })
    }
}
