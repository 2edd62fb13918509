//! The real core, with a stand-in for the daemon around it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::disk::Stores;
use super::observations::{Bind, Party};
use super::pdu::{Body, OK, Pdu};
use super::redis::Redis;
use super::scenario::{FULL_HOUR, Fault, SECOND, START, Scenario};
use super::settings::{Settings, USERS};
use super::world::{Event, NodeEvent, World};
use crate::core::{self, Core, Input, Link, Outage, Output, Override, Peer, Presence};
use crate::history::{Reader, report};
use crate::ids::LinkId;
use crate::smpp::Role;
use crate::storage::Synced;
use crate::storage::report::Sums;
use crate::testing::config;
use crate::throttle::Secret;
use crate::time::{Moment, Time};
use crate::users::{Directories, Directory, OwnPolicy, User};

const HEARTBEAT: Duration = Duration::from_millis(400);
const SLOWEST_ANSWER: Duration = Duration::from_millis(4);
const REDIS_TIMEOUT: Duration = Duration::from_millis(500);

/// Keeps one bind to an SMSC up, with the pauses of `connector/outgoing.rs`.
struct Dialer {
    connector: usize,
    name: String,
    is_cancelled: bool,
    link: Option<(LinkId, Time)>,
    has_served: bool,
    is_dropped: bool,
    pause: Duration,
}

/// What a crash loses.
struct Process {
    core: Core,
    links: BTreeSet<LinkId>,
    dialers: Vec<Dialer>,
    presence: Presence,
    overrides: Vec<Override>,
    next_cycle: Time,
    /// Syncs, and Redis's answers, each come in the order in which they were asked for.
    last_sync: Time,
    last_asked: Time,
    last_answer: Time,
}

pub struct Node {
    index: usize,
    crashes: u32,
    pub stores: Stores,
    process: Option<Process>,
}

fn moment(world: &World) -> Moment {
    Moment { steady: world.now, wall: world.now + (3600 * SECOND - FULL_HOUR.since(START)) }
}

fn secret(node: usize) -> Secret {
    Secret([node as u8; 16])
}

fn directories(settings: &Settings) -> Directories {
    let directory = |database| -> Directory {
        let users = USERS.iter().filter(|user| user.database == database).map(|user| {
            let mut row = User::named(user.name);
            if user.name == "bob" {
                row.throttle = OwnPolicy::parse_all(&settings.bobs_policies());
            }
            (user.name.into(), Arc::new(row))
        });
        users.collect()
    };
    ["north", "south"].map(|database| (database.into(), directory(database).into())).into()
}

impl Node {
    pub fn new(index: usize, settings: &Settings) -> Node {
        let stores = Stores::new(&config(&settings.text(index)), secret(index));
        Node { index, crashes: 0, stores, process: None }
    }

    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    pub fn next_cycle(&self) -> Time {
        self.process.as_ref().map_or(Time::NEVER, |process| process.next_cycle)
    }

    fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    fn schedule(&self, time: Time, event: NodeEvent, world: &mut World) {
        world.at(time, Event::Node { node: self.index, crashes: self.crashes, event });
    }

    pub fn has_had(&self, crashes: u32) -> bool {
        self.crashes == crashes
    }

    pub fn start(&mut self, settings: &Settings, world: &mut World) {
        let config = Arc::new(config(&settings.text(self.index)));
        let tables = self.stores.tables_at_start();
        let mut core = Core::open(&tables, secret(self.index), &config).unwrap();
        let restored = self.stores.load(core.engine().for_new(&config.policies), world.now);
        core.configure(moment(world), config, directories(settings), restored);
        core.recover(&tables).unwrap();
        self.process = Some(Process {
            core,
            links: BTreeSet::new(),
            dialers: Vec::new(),
            presence: Presence::default(),
            overrides: Vec::new(),
            next_cycle: world.now,
            last_sync: world.now,
            last_asked: world.now,
            last_answer: world.now,
        });
        self.follow_connectors(settings, world);
        if settings.nodes > 1 {
            self.schedule(world.now, NodeEvent::Heartbeat, world);
        }
    }

    /// It comes between two cycles.
    pub fn reload(&mut self, settings: &Settings, world: &mut World) {
        let config = Arc::new(config(&settings.text(self.index)));
        let engine = self.process().core.engine().for_new(&config.policies);
        let restored = self.stores.load(engine, world.now);
        self.process().core.configure(moment(world), config, directories(settings), restored);
        self.process().next_cycle = world.now;
        self.follow_connectors(settings, world);
    }

    /// It may strike in the middle of a write. The log's lines get out, but no PDU does.
    pub fn crash(&mut self, is_power_cut: bool, world: &mut World) {
        let Some(Process { mut core, links, .. }) = self.process.take() else { return };
        self.crashes += 1;
        core.handle_timeout(moment(world));
        let _ = self.stores.write(core.poll_write(moment(world)), true, &mut world.random);
        world.observed.logged(world.now, self.index, &self.stores.log_lines());
        self.stores.crash(is_power_cut, &mut world.random);
        for link in links {
            world.node_closes(link);
        }
    }

    fn input(&mut self, input: Input, world: &mut World) {
        let process = self.process();
        process.core.handle_input(moment(world), input);
        // More inputs may come before the cycle ends.
        process.next_cycle = process.next_cycle.min(world.now + world.random.micros(0..=250));
    }

    pub fn cycle(&mut self, scenario: &Scenario, redis: &mut Redis, world: &mut World) {
        let Some(Process { core, next_cycle, .. }) = &mut self.process else { return };
        core.handle_timeout(moment(world));
        let write = core.poll_write(moment(world));
        core.handle_written(self.stores.write(write, false, &mut world.random));
        core.check();
        world.observed.logged(world.now, self.index, &self.stores.log_lines());
        *next_cycle = core.poll_timeout().max(world.now) + world.random.micros(20..=1000);
        self.carry_out_all(scenario, redis, world);
    }

    fn carry_out_all(&mut self, scenario: &Scenario, redis: &mut Redis, world: &mut World) {
        while let Some(output) = self.process().core.poll_output() {
            self.carry_out(output, scenario, redis, world);
        }
    }

    fn carry_out(
        &mut self,
        output: Output,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) {
        match output {
            Output::Send(link, outbound) => match link.node() {
                Some(to) => self.post(to, outbound.pdus, scenario, redis, world),
                None if self.process().links.contains(&link) => {
                    world.node_writes(link, &outbound.pdus)
                }
                None => {}
            },
            Output::Close(link) => self.close(link, world),
            Output::Sync { epoch, .. } => {
                let longest = world.random.pick(&[1, 1, 5, 60]);
                let done =
                    self.process().last_sync.max(world.now + world.random.millis(0..=longest));
                self.process().last_sync = done;
                self.schedule(
                    done,
                    NodeEvent::Synced { epoch, point: self.stores.start_sync() },
                    world,
                );
            }
            Output::Reopen => {
                let done = world.now + world.random.millis(0..=30);
                self.schedule(done, NodeEvent::Reopen, world);
            }
            Output::Lookup(lookup) => {
                let longest = world.random.pick(&[1, 1, 1, 10]);
                let read = world.now + world.random.millis(0..=longest);
                self.schedule(read, NodeEvent::Lookup(lookup), world);
            }
            Output::Redis(core::Redis::Announce(presence)) => self.process().presence = presence,
            Output::Redis(core::Redis::Share(news)) => self.process().overrides.extend(news),
            Output::Redis(request) => {
                // It answers in order.
                let done = self.process().last_asked.max(world.now + world.random.millis(0..=4));
                self.process().last_asked = done;
                self.schedule(done, NodeEvent::Asked(request), world);
            }
            Output::PolicyLog { lines, .. } => world.observed.logged(world.now, self.index, &lines),
            Output::Notice(notice) => {
                assert!(!notice.text.contains("is damaged"), "{}", notice.text);
                world.observed.noticed(world.now, self.index, notice.link, &notice.text)
            }
        }
    }

    pub fn handle(
        &mut self,
        event: NodeEvent,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) {
        match event {
            NodeEvent::Input(input) => self.input(input, world),
            NodeEvent::Synced { epoch, point } => {
                let (took, result) = (Duration::ZERO, self.stores.end_sync(point));
                self.input(Input::Synced(Synced { epoch, took, result }), world);
                self.process().core.flush_answers();
                self.carry_out_all(scenario, redis, world);
            }
            NodeEvent::Reopen => {
                let reopened = self.stores.reopen();
                self.input(Input::Reopened(reopened), world);
            }
            NodeEvent::Lookup(lookup) => {
                let found = lookup.run(self.stores.store(), moment(world));
                let arrival = world.now + world.random.micros(0..=1000);
                self.schedule(arrival, NodeEvent::Input(Input::Found(found)), world);
            }
            NodeEvent::Heartbeat => self.heartbeat(scenario, redis, world),
            NodeEvent::Asked(request) => self.ask(request, scenario, redis, world),
        }
    }
}

/// What the operator does.
impl Node {
    /// Returns whether the order is in force and durable.
    pub fn add_override(
        &mut self,
        number: usize,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) -> bool {
        let planned = scenario.overrides[number].for_core(number);
        let is_added = self.process().core.overrider(moment(world)).add(planned).is_ok();
        self.cycle(scenario, redis, world);
        let point = self.stores.start_sync();
        is_added
            && self.stores.end_sync(point).is_ok()
            && self.process().core.store_failure().is_none()
    }

    /// Does nothing if the node does not have it, or cannot store that now.
    pub fn lift(&mut self, number: usize, world: &mut World) {
        let Process { core, next_cycle, .. } = self.process();
        let id = core.overrides(0).find(|it| it.reason == Some(number.to_string())).map(|it| it.id);
        if id.is_some_and(|id| core.overrider(moment(world)).lift(id).is_ok()) {
            *next_cycle = world.now;
        }
    }

    /// All that its report counts.
    pub fn report(&mut self, world: &World) -> Sums {
        let query = report::Query { since: 0, until: u16::MAX, by: Vec::new() };
        let groups = query.run(&Reader::new(self.stores.store(), moment(world).wall));
        groups.unwrap().pop().map(|(_, sums)| sums).unwrap_or_default()
    }
}

/// Connections.
impl Node {
    /// Starts the dialers of new connectors, and ends the binds of those that are gone.
    fn follow_connectors(&mut self, settings: &Settings, world: &mut World) {
        let mut ended = Vec::new();
        for dialer in self.process().dialers.iter_mut().filter(|dialer| !dialer.is_cancelled) {
            dialer.is_cancelled = settings.connectors[dialer.connector].name != dialer.name;
            ended.extend(dialer.link.filter(|_| dialer.is_cancelled));
        }
        for (link, _) in ended {
            world.observed.leaving(world.now, link);
            self.input(Input::Leaving { link, by_peer: false }, world);
        }
        for (index, connector) in settings.connectors.iter().enumerate() {
            let running = self.process().dialers.iter().filter(|it| it.name == connector.name);
            for _ in running.count()..connector.instances as usize {
                let (dialer, pause) = (self.process().dialers.len(), world.random.millis(0..=50));
                world.after(pause, Event::Dial { node: self.index, crashes: self.crashes, dialer });
                self.process().dialers.push(Dialer {
                    connector: index,
                    name: connector.name.clone(),
                    is_cancelled: false,
                    link: None,
                    has_served: false,
                    is_dropped: false,
                    pause: SECOND,
                });
            }
        }
    }

    /// `answers` says which SMSC a connector reaches, if it is up. Returns that and the new link.
    pub fn dial(
        &mut self,
        index: usize,
        answers: impl FnOnce(usize, &World) -> Option<usize>,
        world: &mut World,
    ) -> Option<(usize, LinkId)> {
        let node = self.index;
        let dialer = Some(&mut self.process().dialers[index]).filter(|it| !it.is_cancelled)?;
        let Some(smsc) = answers(dialer.connector, world) else {
            self.redial(index, 5 * SECOND, world);
            return None;
        };
        let (name, party) =
            (dialer.name.clone(), Party::Smsc { smsc, connector: dialer.connector });
        let link = world.connect(Bind::new(node, &name, party));
        dialer.link = Some((link, world.now));
        self.open(link, &name, Peer::Smsc(Role::Transceiver), world);
        Some((smsc, link))
    }

    fn redial(&mut self, index: usize, longest: Duration, world: &mut World) {
        let dialer = &mut self.process().dialers[index];
        let (pause, name) = (dialer.pause.min(longest), dialer.name.as_str().into());
        dialer.pause = pause * 2;
        if !dialer.is_cancelled {
            let pause = pause * world.random.number(75..=100) / 100;
            world.after(
                pause,
                Event::Dial { node: self.index, crashes: self.crashes, dialer: index },
            );
            self.input(Input::Trouble(name, "simulated".into()), world);
        }
    }

    pub fn open(&mut self, id: LinkId, connector: &str, peer: Peer, world: &mut World) {
        self.process().links.insert(id);
        let link = Link { id, connector: connector.into(), peer, sequence: Arc::default() };
        self.input(Input::Up(link), world);
    }

    pub fn has_link(&self, link: LinkId) -> bool {
        self.process.as_ref().is_some_and(|process| process.links.contains(&link))
    }

    pub fn read(&mut self, link: LinkId, pdus: &[Pdu], world: &mut World) {
        let mut bytes = Vec::new();
        for pdu in pdus {
            world.observed.node_read(world.now, link, pdu);
            world.encode(link, pdu, &mut bytes);
        }
        if let Some(dialer) = self.dialer_of(link) {
            let is_taken = |pdu: &Pdu| pdu.status == OK && matches!(pdu.body, Body::Answer(_));
            self.process().dialers[dialer].has_served |= pdus.iter().any(is_taken);
        }
        self.input(Input::Pdus(link, bytes.into()), world);
    }

    fn dialer_of(&mut self, link: LinkId) -> Option<usize> {
        self.process().dialers.iter().position(|it| it.link.is_some_and(|(own, _)| own == link))
    }

    pub fn closed_by_peer(&mut self, link: LinkId, is_reset: bool, world: &mut World) {
        if let Some(dialer) = self.dialer_of(link) {
            self.process().dialers[dialer].is_dropped = true;
        }
        if is_reset {
            self.close(link, world);
        } else {
            world.observed.leaving(world.now, link);
            self.input(Input::Leaving { link, by_peer: true }, world);
        }
    }

    fn close(&mut self, link: LinkId, world: &mut World) {
        if !self.process().links.remove(&link) {
            return;
        }
        world.node_closes(link);
        self.input(Input::Down(link), world);
        let Some(index) = self.dialer_of(link) else { return };
        let dialer = &mut self.process().dialers[index];
        let was_stable =
            dialer.link.take().is_some_and(|(_, since)| since + 10 * SECOND <= world.now);
        if std::mem::take(&mut dialer.has_served) || was_stable {
            dialer.pause = SECOND;
        }
        let is_unexplained =
            std::mem::take(&mut dialer.is_dropped) && !world.observed.has_sent_on(link);
        let longest = if is_unexplained { 60 * SECOND } else { 5 * SECOND };
        self.redial(index, longest, world);
    }
}

/// Redis.
impl Node {
    fn id(&self) -> u16 {
        self.index as u16 + 1
    }

    fn reaches_redis(&self, scenario: &Scenario, now: Time) -> bool {
        !scenario.faults_in(now..now).any(|fault| {
            matches!(fault, Fault::RedisAway { node, .. } if node.is_none_or(|it| it == self.index))
        })
    }

    fn heartbeat(&mut self, scenario: &Scenario, redis: &mut Redis, world: &mut World) {
        let view = if self.reaches_redis(scenario, world.now) {
            self.process().overrides.iter().for_each(|it| redis.share(it.clone()));
            Ok(redis.heartbeat(self.id(), &self.process().presence, world.now))
        } else {
            Err(Outage { cause: "simulated".into(), is_taken: false })
        };
        self.input(Input::Cluster(view), world);
        self.collect_mail(scenario, redis, world);
        self.schedule(world.now + HEARTBEAT, NodeEvent::Heartbeat, world);
    }

    /// A request that gets no answer may have been carried out all the same.
    fn ask(
        &mut self,
        request: core::Redis,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) {
        let is_answered = self.reaches_redis(scenario, world.now);
        let answered = if is_answered { Ok(()) } else { Err(String::from("simulated")) };
        // Questions go one after the other, so those behind one that times out are never put.
        let is_stuck = self.process().last_answer > world.now + SLOWEST_ANSWER;
        let answer = match request {
            core::Redis::Judge(_) if is_stuck => Input::Judged(Err("not connected".into())),
            core::Redis::Judge(mut inquiry) => {
                if is_answered || world.random.percent(30) {
                    redis.judge(&mut inquiry, world.now);
                }
                Input::Judged(answered.map(|()| inquiry))
            }
            core::Redis::Book(connector, span) => {
                let wait = answered.map(|()| redis.book(&connector, span, world.now));
                Input::Booked(connector, wait)
            }
            core::Redis::Prolong(..) | core::Redis::Announce(_) | core::Redis::Share(_) => {
                Input::Prolonged(is_answered)
            }
        };
        let pause = if is_answered { world.random.millis(0..=4) } else { REDIS_TIMEOUT };
        let arrival = self.process().last_answer.max(world.now + pause);
        self.process().last_answer = arrival;
        self.schedule(arrival, NodeEvent::Input(answer), world);
    }

    fn post(
        &mut self,
        to: u16,
        pdus: Vec<u8>,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) {
        if self.reaches_redis(scenario, world.now) {
            redis.post(self.id(), to, pdus);
            let pause = world.random.millis(0..=8);
            world.after(pause, Event::Mail(usize::from(to) - 1));
        }
    }

    pub fn collect_mail(&mut self, scenario: &Scenario, redis: &mut Redis, world: &mut World) {
        if self.is_up() && self.reaches_redis(scenario, world.now) {
            for (from, pdus) in redis.collect(self.id()) {
                self.input(Input::Pdus(LinkId::of_node(from), pdus.into()), world);
            }
        }
    }
}
