//! The real core, with a stand-in for the daemon around it.

mod cluster;
mod connections;
mod operator;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::aimed::Trigger;
use super::disk::Stores;
use super::observations::Awaited;
use super::pdu::OK;
use super::promises::{SyncChecks, Violation};
use super::redis::Redis;
use super::scenario::{FULL_HOUR, SECOND, START, Scenario};
use super::settings::{Settings, USERS};
use super::world::{Event, NodeEvent, World};
use crate::core::{self, Core, Input, Output, Override, Presence};
use crate::ids::LinkId;
use crate::storage::{Batch, EventKind, Synced, read_events};
use crate::testing::config;
use crate::throttle::Secret;
use crate::time::{Moment, Time};
use crate::users::{Directories, Directory, OwnPolicy, User};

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

/// All that the node has in memory, and so loses in a crash.
struct Process {
    core: Core,
    checks: SyncChecks,
    links: BTreeSet<LinkId>,
    dialers: Vec<Dialer>,
    presence: Presence,
    overrides: Vec<Override>,
    next_cycle: Time,
    /// Syncs end in the order in which they began, and Redis gets and answers requests in order
    /// too. These are the times of the last of each.
    last_sync: Time,
    last_asked: Time,
    last_answer: Time,
}

pub struct Node {
    index: usize,
    crashes: u32,
    pub stores: Stores,
    /// The first promise that the node was seen to break as a PDU left.
    pub violation: Option<Violation>,
    process: Option<Process>,
}

fn moment(world: &World) -> Moment {
    Moment { steady: world.now, wall: world.now + (3600 * SECOND - FULL_HOUR.since(START)) }
}

fn secret(node: usize) -> Secret {
    Secret([node as u8; 16])
}

fn triggers_in(batch: &Batch, begins_checkpoint: bool) -> Vec<Trigger> {
    let mut triggers = Vec::from_iter(begins_checkpoint.then_some(Trigger::BeganCheckpoint));
    read_events(&batch.events, |event, _| match event.kind {
        EventKind::Released => triggers.push(Trigger::Released),
        EventKind::Failed { .. } => triggers.push(Trigger::LoggedFailure),
        _ => {}
    });
    triggers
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
        Node { index, crashes: 0, stores, violation: None, process: None }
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

    fn trigger(&self, trigger: Trigger, world: &mut World) {
        world.triggers.push((self.index, trigger));
    }

    fn note_check(&mut self, result: Result<(), Violation>) {
        self.violation = self.violation.take().or(result.err());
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
            checks: SyncChecks::default(),
            links: BTreeSet::new(),
            dialers: Vec::new(),
            presence: Presence::default(),
            overrides: Vec::new(),
            next_cycle: world.now,
            last_sync: world.now,
            last_asked: world.now,
            last_answer: world.now,
        });
        world.observed.starts.push((self.index, world.now));
        self.trigger(Trigger::Started, world);
        self.follow_connectors(settings, world);
        if settings.nodes > 1 {
            self.schedule(world.now, NodeEvent::Heartbeat, world);
        }
    }

    /// Reloads the configuration, between two cycles.
    pub fn reload(&mut self, settings: &Settings, world: &mut World) {
        let config = Arc::new(config(&settings.text(self.index)));
        let engine = self.process().core.engine().for_new(&config.policies);
        let restored = self.stores.load(engine, world.now);
        self.process().core.configure(moment(world), config, directories(settings), restored);
        self.process().next_cycle = world.now;
        self.follow_connectors(settings, world);
    }

    /// Ends the process in the middle of a cycle's write. That cycle's log lines get out, but no
    /// PDU does.
    pub fn crash(&mut self, is_power_cut: bool, world: &mut World) {
        let Some(Process { mut core, links, .. }) = self.process.take() else { return };
        self.crashes += 1;
        core.handle_timeout(moment(world));
        let _ =
            self.stores.write(core.poll_write(moment(world)), true, world.now, &mut world.random);
        world.observed.logged(world.now, self.index, &self.stores.log_lines());
        self.stores.crash(is_power_cut, world.now, &mut world.random);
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
        let Some(Process { core, checks, next_cycle, .. }) = &mut self.process else { return };
        core.handle_timeout(moment(world));
        let write = core.poll_write(moment(world));
        if let Some(batch) = &write {
            let triggers = triggers_in(batch, self.stores.is_checkpoint_due());
            world.triggers.extend(triggers.into_iter().map(|trigger| (self.index, trigger)));
        }
        core.handle_written(self.stores.write(write, false, world.now, &mut world.random));
        core.check();
        *next_cycle = core.poll_timeout().max(world.now) + world.random.micros(20..=1000);
        let result = checks.check_log(&self.stores.log, core.store_failure().is_none(), world.now);
        self.note_check(result);

        world.observed.logged(world.now, self.index, &self.stores.log_lines());
        self.carry_out_all(scenario, redis, world);
    }

    /// Writes PDUs to a client or an SMSC, and checks that the log allows each of them.
    fn send(&mut self, link: LinkId, pdus: &[u8], world: &mut World) {
        for (pdu, about) in world.node_writes(link, pdus) {
            let checks = &mut self.process.as_mut().unwrap().checks;
            let result = checks.check_pdu((link, &pdu, &about), &self.stores.log, &world.observed);
            self.note_check(result);
            let trigger = match about {
                _ if pdu.status != OK => continue,
                Awaited::Messages(_) if world.observed.bind(link).smsc().is_some() => {
                    Trigger::AcknowledgedSmsc
                }
                Awaited::Messages(_) => Trigger::AcknowledgedClient,
                Awaited::Request(_) => Trigger::GrantedOperation,
                Awaited::Try { message, index } => {
                    let is_to_smsc = world.observed.bind(link).smsc().is_some();
                    match world.observed.messages[message].sm.part {
                        Some(part) if part.number == 1 && index == 0 && is_to_smsc => {
                            Trigger::BeganLongMessage
                        }
                        Some(_) => Trigger::SentPart,
                        None => Trigger::SentMessage,
                    }
                }
                _ => Trigger::SentMessage,
            };
            self.trigger(trigger, world);
        }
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
                    self.send(link, &outbound.pdus, world)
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
                self.trigger(Trigger::AskedForLookup, world);
                let longest = world.random.pick(&[1, 1, 1, 10]);
                let read = world.now + world.random.millis(0..=longest);
                self.schedule(read, NodeEvent::Lookup(lookup), world);
            }
            Output::Redis(core::Redis::Announce(presence)) => self.process().presence = presence,
            Output::Redis(core::Redis::Share(news)) => self.process().overrides.extend(news),
            Output::Redis(request) => {
                self.trigger(Trigger::AskedRedis, world);
                // Requests reach Redis in the order in which they were made.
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
                let (took, result) = (Duration::ZERO, self.stores.end_sync(point, world.now));
                self.input(Input::Synced(Synced { epoch, took, result }), world);
                self.process().core.flush_answers();
                self.carry_out_all(scenario, redis, world);
            }
            NodeEvent::Reopen => {
                let reopened = self.stores.reopen(world.now);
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
