//! One run of one seed. It goes through the phases, and hands each event to its node or peer.

mod weeks;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::aimed::Effect;
use super::client::Client;
use super::focus::Focus;
use super::node::Node;
use super::observations::{Bind, Observations, Party};
use super::promises::{self, Evidence, Violation};
use super::random::Random;
use super::redis::Redis;
use super::scenario::{BUSY_PHASE, BYSTANDER_STOPS, Fault, SECOND, START, Scenario, SmscFault};
use super::settings::{BYSTANDER, Settings, USERS};
use super::smsc::Smsc;
use super::world::{ClientEvent, Event, SmscEvent, World};
use crate::core::{self, Peer};
use crate::ids::LinkId;
use crate::smpp::Role;
use crate::time::Time;

/// While messages are unfinished, at least one must finish within this time. It is longer than any
/// back-off, and than any wait for a policy.
const LONGEST_STALL: Duration = Duration::from_secs(400);
/// More cycles than this in five seconds means that the core spins.
const MOST_CYCLES: u32 = 8000;

pub struct Run {
    pub scenario: Scenario,
    pub world: World,
    settings: Settings,
    nodes: Vec<Node>,
    redis: Redis,
    clients: Vec<Client>,
    smscs: Vec<Smsc>,
}

impl Run {
    pub fn new(seed: u64) -> Run {
        let mut random = Random::new(seed);
        let scenario = Scenario::draw(&mut random, Focus::of(seed));
        let mut clients = Vec::new();
        for user in &USERS {
            let roles: &[Role] = match random.number(0..=3) {
                0 => &[Role::Transmitter, Role::Receiver],
                1 if user != BYSTANDER => &[Role::Transceiver, Role::Receiver],
                _ => &[Role::Transceiver],
            };
            for &role in roles {
                clients.push(Client::new(
                    clients.len(),
                    user,
                    role,
                    random.index(scenario.settings.nodes),
                ));
            }
        }
        Run {
            world: World::new(random, Observations::default(), scenario.settings.quirks),
            settings: scenario.settings.clone(),
            nodes: (0..scenario.settings.nodes)
                .map(|index| Node::new(index, &scenario.settings))
                .collect(),
            redis: Redis::default(),
            clients,
            smscs: scenario
                .smscs
                .iter()
                .enumerate()
                .map(|(index, &it)| Smsc::new(index, it))
                .collect(),
            scenario,
        }
    }

    pub fn evidence(&self) -> Evidence<'_> {
        Evidence { observed: &self.world.observed, scenario: &self.scenario, now: self.world.now }
    }

    pub fn play(&mut self) -> Result<(), Violation> {
        self.begin();
        self.run_until(BYSTANDER_STOPS)?;
        self.run_until_finished(promises::stuck_despite_troubles)?;
        self.end_troubles();
        self.run_until_finished(promises::missing)?;
        if self.scenario.focus == Focus::Weeks {
            self.play_weeks()?;
            self.run_until_finished(promises::missing)?;
        }
        let counts = self.nodes.iter_mut().map(|node| node.stores.log.take_counts(self.world.now));
        self.world.observed.stored_counts = counts.collect();
        self.world.observed.reports =
            self.nodes.iter_mut().map(|node| node.report(&self.world)).collect();
        promises::check(self.evidence())
    }

    fn begin(&mut self) {
        let world = &mut self.world;
        world.observed.settings.push((START, self.settings.clone()));
        for node in &mut self.nodes {
            node.start(&self.settings, world);
        }
        for (index, client) in self.clients.iter().enumerate() {
            world.at(START, Event::Client(index, ClientEvent::Connect));
            if client.role.transmits() {
                let first = BUSY_PHASE.start + world.random.millis(0..=1000);
                world.at(first, Event::Client(index, ClientEvent::Act));
            }
        }
        for index in 0..self.smscs.len() {
            let first = BUSY_PHASE.start + world.random.millis(0..=10_000);
            world.at(first, Event::Smsc(index, SmscEvent::Reply));
        }

        for (number, planned) in self.scenario.overrides.iter().enumerate() {
            world.at(planned.when.start, Event::Override(number));
            if !planned.ends_by_itself {
                world.at(planned.when.end, Event::Lift(number));
            }
        }
        for &time in &self.scenario.reloads {
            world.at(time, Event::Reload);
        }
        for (when, fault) in std::mem::take(&mut self.scenario.faults) {
            self.add_fault(when, fault);
        }
    }

    fn end_troubles(&mut self) {
        self.world.is_troubled = false;
        self.world.observed.note(self.world.now, "THE TROUBLES END".into());
        for client in &mut self.clients {
            client.read(Vec::new(), &self.scenario, &mut self.world);
        }
        for policy in self.settings.policies.iter_mut().filter(|policy| policy.holds_for_long()) {
            policy.is_applied = false;
        }
        self.reload();
    }

    /// Runs until `missing` finds nothing. Fails if what it finds stays the same for
    /// `LONGEST_STALL`.
    fn run_until_finished(
        &mut self,
        missing: fn(Evidence) -> Vec<Violation>,
    ) -> Result<(), Violation> {
        let (mut unfinished, mut moved) = (Vec::new(), self.world.now);
        loop {
            self.run_until(self.world.now + 5 * SECOND)?;
            let before: Vec<Violation> =
                std::mem::replace(&mut unfinished, missing(self.evidence()));
            if unfinished.is_empty() {
                return Ok(());
            } else if unfinished != before {
                moved = self.world.now;
            } else if moved + LONGEST_STALL <= self.world.now {
                return Err(unfinished.remove(0));
            }
        }
    }

    fn run_until(&mut self, end: Time) -> Result<(), Violation> {
        let (mut cycles, mut counted_since) = (0, self.world.now);
        while self.world.now < end {
            let (node, due) =
                self.nodes.iter().map(Node::next_cycle).enumerate().min_by_key(|it| it.1).unwrap();
            if let Some(event) = self.world.advance(due.min(end)) {
                self.handle(event);
            } else if due <= end {
                self.nodes[node].cycle(&self.scenario, &mut self.redis, &mut self.world);
                cycles += 1;
            }
            if let Some(violation) = self.nodes.iter_mut().find_map(|node| node.violation.take()) {
                return Err(violation);
            }
            self.start_aimed_faults();
            if counted_since + 5 * SECOND <= self.world.now {
                (cycles, counted_since) = (0, self.world.now);
            } else if cycles > MOST_CYCLES {
                return Err(Violation::new(
                    "The core spins",
                    format!("node {} never rests", node + 1),
                    [],
                ));
            }
        }
        Ok(())
    }

    /// Starts the aimed faults that have been waiting for what the nodes have just done.
    fn start_aimed_faults(&mut self) {
        let now = self.world.now;
        while let Some((node, trigger)) = self.world.triggers.pop() {
            let waiting = &mut self.scenario.aimed_faults;
            let due = waiting.iter().position(|it| it.trigger == trigger && it.not_before <= now);
            let Some(index) = due.filter(|_| BUSY_PHASE.contains(&now)) else { continue };
            let aimed = waiting.remove(index);
            let start = now + aimed.delay;
            let fault = match aimed.effect {
                Effect::PowerCut => Fault::Crash { node, is_power_cut: true },
                Effect::Kill => Fault::Crash { node, is_power_cut: false },
                Effect::FailingStore => {
                    Fault::Store { node, fails_reads: self.world.random.percent(30) }
                }
                Effect::LostLinks => Fault::LostLinks,
                Effect::Reload => {
                    self.world.at(start, Event::Reload);
                    continue;
                }
            };
            self.add_fault(start..start + aimed.duration, fault);
        }
    }

    fn add_fault(&mut self, when: Range<Time>, fault: Fault) {
        let index = self.scenario.faults.len();
        self.world.at(when.start, Event::FaultBegins(index));
        self.world.at(when.end, Event::FaultEnds(index));
        self.scenario.faults.push((when, fault));
    }

    fn handle(&mut self, event: Event) {
        let (scenario, world) = (&self.scenario, &mut self.world);
        match event {
            Event::Readable(link) => {
                let (node, pdus) =
                    (&mut self.nodes[world.observed.bind(link).node], world.node_reads(link));
                if node.has_link(link) && !pdus.is_empty() {
                    node.read(link, &pdus, world);
                }
            }
            Event::ClosedByPeer { link, is_reset } => {
                let node = &mut self.nodes[world.observed.bind(link).node];
                if node.has_link(link) {
                    node.closed_by_peer(link, is_reset, world);
                }
            }
            Event::ToPeer(link, _) | Event::ClosedByNode(link) if !world.is_open_at_peer(link) => {}
            Event::ToPeer(link, pdus) => match world.observed.bind(link).party {
                Party::Client { client, .. } => self.clients[client].read(pdus, scenario, world),
                Party::Smsc { smsc, .. } => self.smscs[smsc].read(link, pdus, scenario, world),
            },
            Event::ClosedByNode(link) => self.close_at_peer(link, false),
            Event::Write(link, pdu) => world.peer_writes(link, pdu),
            Event::Client(index, ClientEvent::Connect) => self.connect(index),
            Event::Client(index, ClientEvent::Act) => self.clients[index].act(scenario, world),
            Event::Client(index, ClientEvent::Send(sm)) => self.clients[index].send(sm, world),
            Event::Smsc(index, SmscEvent::Outcome(serial)) => {
                self.smscs[index].report(serial, world)
            }
            Event::Smsc(index, SmscEvent::Deliver(sm)) => self.smscs[index].deliver(sm, world),
            Event::Smsc(index, SmscEvent::Reply) => self.smscs[index].reply(world),
            Event::Node { node, crashes, .. } | Event::Dial { node, crashes, .. }
                if !self.nodes[node].has_had(crashes) => {}
            Event::Node { node, event, .. } => {
                self.nodes[node].handle(event, scenario, &mut self.redis, world)
            }
            Event::Dial { node, dialer, .. } => self.dial(node, dialer),
            Event::Mail(node) => self.nodes[node].collect_mail(scenario, &mut self.redis, world),
            Event::FaultBegins(index) => self.begin_fault(scenario.faults[index].1),
            Event::FaultEnds(index) => self.end_fault(scenario.faults[index].1),
            Event::Override(number) => {
                let node = &mut self.nodes[scenario.overrides[number].node];
                if node.is_up() && node.add_override(number, scenario, &mut self.redis, world) {
                    world.observed.overrides.push(number);
                    world.observed.note(world.now, format!("OVERRIDE {number}"));
                }
            }
            // A fault can undo the lifting, so the operator repeats it until all faults are over.
            Event::Lift(number) => {
                let node = &mut self.nodes
                    [(scenario.overrides[number].node + 1) % scenario.settings.nodes];
                if node.is_up() {
                    node.lift(number, world);
                }
                if world.now < BYSTANDER_STOPS {
                    world.after(2 * SECOND, Event::Lift(number));
                } else {
                    self.nodes.iter_mut().for_each(|node| node.lift(number, world));
                }
            }
            Event::Reload => {
                let edit = self.settings.edit(&mut world.random);
                world.observed.note(world.now, format!("RELOAD: {edit}"));
                self.reload();
            }
        }
    }

    fn reload(&mut self) {
        for node in self.nodes.iter_mut().filter(|node| node.is_up()) {
            node.cycle(&self.scenario, &mut self.redis, &mut self.world);
            node.reload(&self.settings, &mut self.world);
        }
        self.world.observed.settings.push((self.world.now, self.settings.clone()));
    }

    fn connect(&mut self, index: usize) {
        let (client, world) = (&mut self.clients[index], &mut self.world);
        let (node, user) = (&mut self.nodes[client.node], client.user);
        if !node.is_up() {
            return client.lose_link(world);
        }
        let link = world.connect(Bind::new(
            client.node,
            user.connector,
            Party::Client { client: index, user },
        ));
        client.link = Some(link);
        let peer = Peer::Client(Arc::new(core::Client {
            database: user.database.into(),
            user: user.name.into(),
            role: client.role,
            system_type: user.database.into(),
            address: [10, 0, 0, index as u8].into(),
            is_old: false,
        }));
        node.open(link, user.connector, peer, world);
    }

    fn dial(&mut self, node: usize, dialer: usize) {
        let answers = |connector: usize, world: &World| {
            let smsc = self.settings.connectors[connector].smsc;
            (self.smscs[smsc].smsc_fault(&self.scenario, world) != Some(SmscFault::Down))
                .then_some(smsc)
        };
        if let Some((smsc, link)) = self.nodes[node].dial(dialer, answers, &mut self.world) {
            self.smscs[smsc].accept(link);
        }
    }

    fn close_at_peer(&mut self, link: LinkId, is_reset: bool) {
        self.world.peer_closes(link, is_reset);
        match self.world.observed.bind(link).party {
            Party::Client { client, .. } => self.clients[client].lose_link(&mut self.world),
            Party::Smsc { smsc, .. } => self.smscs[smsc].lose_link(link, &mut self.world),
        }
    }

    fn begin_fault(&mut self, fault: Fault) {
        self.world.observed.note(self.world.now, format!("FAULT: {fault:?}"));
        match fault {
            Fault::Smsc(smsc, SmscFault::Down) => self.smscs[smsc].close_all(&mut self.world),
            Fault::ForgottenBinds(smsc) => self.smscs[smsc].forget_binds(),
            Fault::LostLinks => {
                for link in self.world.observed.binds.keys().copied().collect::<Vec<_>>() {
                    if self.world.is_open_at_peer(link) && self.world.random.percent(60) {
                        let is_reset = self.world.random.percent(50);
                        self.close_at_peer(link, is_reset);
                    }
                }
            }
            Fault::Crash { node, is_power_cut } => {
                self.nodes[node].crash(is_power_cut, &mut self.world)
            }
            Fault::Store { node, fails_reads } => {
                self.nodes[node].stores.set_failing(true, fails_reads)
            }
            Fault::Smsc(..) | Fault::RedisAway { .. } => {}
        }
    }

    fn end_fault(&mut self, fault: Fault) {
        self.world.observed.note(self.world.now, format!("HEALED: {fault:?}"));
        match fault {
            Fault::Crash { node, .. } if !self.nodes[node].is_up() => {
                // A node does not start on a store that fails.
                self.nodes[node].stores.set_failing(false, false);
                self.nodes[node].start(&self.settings, &mut self.world);
            }
            Fault::Store { node, .. } => self.nodes[node].stores.set_failing(false, false),
            Fault::RedisAway { loses_data: true, .. } => self.redis = Redis::default(),
            _ => {}
        }
    }
}
