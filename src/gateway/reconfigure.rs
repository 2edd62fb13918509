//! Gives the core a configuration: at start with what the stores hold, and again at each reload.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::core::Core;
use super::registry::Setup;
use super::upkeep::Timer;
use super::verdicts::Watch;
use crate::config::{Config, Direction, Name, PerDirection};
use crate::connector::{Peer, UserDbs};
use crate::logs::{Logs, NO_LINK};
use crate::queue::Place;
use crate::store::{History, Home, Janitor, Kind, Message, Spool, Stored, Synced, Syncer};
use crate::throttle::Engine;
use crate::time::{Clock, Time};
use crate::users::{User, UserDb};

/// How much longer than its TIMESPAN an outgoing policy counts a message. The time from the verdict
/// to the peer varies, and without a margin a slow first message and a quick later one could fall
/// into one span there. A verdict from Redis has further to go.
const WIRE_MARGIN: Duration = Duration::from_millis(10);
const SHARED_WIRE_MARGIN: Duration = Duration::from_millis(25);

impl Core {
    pub fn open(
        home: Home,
        config: &Config,
        logs: Arc<Logs>,
        clock: Clock,
        on_sync: impl Fn(Synced) + Send + 'static,
    ) -> anyhow::Result<Core> {
        let janitor = Janitor::start(clock)?;
        let spool = Spool::open(&home, config.general.node, &janitor)?;
        let margin =
            if config.general.cluster.is_some() { SHARED_WIRE_MARGIN } else { WIRE_MARGIN };
        let (config, user_dbs, directories, watches, overload, nodes, ledger, statistics) =
            Default::default();
        let (queue, families, timers, review, ports, accounts, links, touched) = Default::default();
        let (in_flight, attempts, waiters, held_since, orphans, relays) = Default::default();
        Ok(Core {
            now: clock.now(),
            wall: Time::wall(),
            engine: Engine::new(home.secret, margin),
            syncer: Syncer::start(&spool, on_sync)?,
            is_running: true,
            is_sweeping: false,
            clock,
            config,
            logs,
            user_dbs,
            directories,
            watches,
            overload,
            nodes,
            ledger,
            statistics,
            queue,
            families,
            timers,
            review,
            ports,
            accounts,
            links,
            touched,
            in_flight,
            attempts,
            waiters,
            held_since,
            orphans,
            relays,
            spool,
            janitor,
            home,
        })
    }

    /// Queues what the spool holds. Returns how many messages that is.
    pub fn recover(&mut self) -> Stored<usize> {
        self.spool.tables.families(|leader, bytes| self.families.restore(leader, bytes))?;
        let mut count = 0;
        while let records @ [_, ..] = &self.spool.recover()?[..] {
            records.iter().for_each(|record| self.restore(&record.message()));
            count += records.len();
        }
        self.queue.set_durable(self.spool.last_id());
        self.set_timer(self.now, Timer::Tick);
        Ok(count)
    }

    fn restore(&mut self, message: &Message) {
        let envelope = &message.envelope;
        envelope.family.iter().for_each(|&leader| self.families.adopt(leader));
        let owner = self.account(envelope.user);
        let place = match envelope.kind {
            Kind::Orphan | Kind::Relayed => return self.shelter(message, true),
            Kind::Relay(node) => Place::Node(node),
            _ if envelope.owed.is_some() && !self.spool.is_released(message.id) => Place::Gate,
            Kind::Receipt | Kind::MobileOriginated => Place::User(owner.0),
            Kind::Submission => match self.ports.find(envelope.route) {
                Some(port)
                    if self.ports[port].can_send()
                        && envelope.family.is_none()
                        && !self.queue.has_fresh(Place::Gate, owner) =>
                {
                    Place::Connector(port)
                }
                _ => Place::Gate,
            },
        };
        self.queue.admit(message.id, place, owner);
        self.queue.release(message.id);
    }

    /// Changes nothing if a new policy's history cannot be read.
    pub fn reconfigure(&mut self, config: Arc<Config>, user_dbs: UserDbs) -> Stored<()> {
        let mut opened = BTreeMap::new();
        for policy in config.policies.iter().filter(|policy| self.engine.id(&policy.name).is_none())
        {
            let mut history = History::open(&self.home, &policy.name, &self.janitor)?;
            // At start an error ends the process anyway, and a trial read would double the time.
            if !self.ports.numbers().is_empty() {
                history.replay(self.now - policy.span, self.now, drop)?;
            }
            opened.insert(policy.name.clone(), history);
        }
        let old = std::mem::replace(&mut self.config, config.clone());
        self.logs.configure(&config.general);
        self.configure_policies(opened)?;
        self.configure_ports();
        self.spool.tables.set_lifetime(config.general.receipt_lifetime);
        (self.overload.max_intensity, self.overload.weight) =
            (config.general.max_intensity, config.general.overload_weight);
        self.user_dbs = user_dbs;
        self.users_changed();
        self.prolong_shared_keys();
        self.announce_presence();
        let throttles = |config: &Config| {
            config
                .connectors
                .iter()
                .map(|c| (c.name.clone(), c.throttle.clone()))
                .collect::<Vec<_>>()
        };
        if (&old.policies, &old.general.throttle, throttles(&old))
            != (&config.policies, &config.general.throttle, throttles(&config))
        {
            self.start_review();
        }
        if (&old.connectors, &old.table) != (&config.connectors, &config.table) {
            self.fail_over();
        }
        self.queue.stir_all();
        Ok(())
    }

    fn configure_policies(&mut self, mut opened: BTreeMap<Name, History>) -> Stored<()> {
        // What a removed policy has counted is saved, in case it comes back.
        if self.ledger.is_well() {
            let written = self.write_stores();
            self.ledger.check(written);
        }
        self.engine.configure(&self.config.policies);
        let ids = self.engine.ids();
        self.watches.retain(|id, _| ids.contains(id));
        for id in ids {
            let policy = self.engine.policy(id).clone();
            let history = opened.remove(&policy.name);
            let is_new = history.is_some();
            self.watches.extend(history.map(|history| {
                (id, Watch::new(history, self.logs.file("throttle", &policy.name)))
            }));
            let Some(watch) = self.watches.get_mut(&id) else { continue };
            let span = self.engine.rule(id, Direction::Out).span;
            if watch.history.configure(self.engine.signature(&policy), span) {
                self.logs.announce(format_args!(
                    "THROTTLE {} starts afresh: its KEYS or the spool's secret have changed",
                    policy.name
                ));
            }
            if is_new {
                watch.history.replay(self.now - span, self.now, |change| {
                    self.engine.replay(id, change);
                })?;
            }
            watch.log.line(self.wall, NO_LINK, |line| {
                line.text(&format!("Policy {}: {policy}", policy.name)).end()
            });
            watch.log.flush();
        }
        Ok(())
    }

    fn configure_ports(&mut self) {
        let config = self.config.clone();
        self.ports.numbers().for_each(|port| self.ports[port].setup = Setup::default());
        for connector in &config.connectors {
            let port = self.port(&connector.name);
            let siblings = config
                .connectors
                .iter()
                .filter(|other| other.name != connector.name && connector.hears_for(other));
            self.ports[port].setup = Setup {
                connector: Some(connector.clone()),
                own: PerDirection::from_fn(|direction| {
                    self.engine.resolve(&connector.throttle[direction])
                }),
                outgoing: self.engine.resolve(&config.policies_at(
                    Some(connector),
                    Direction::Out,
                    &[],
                )),
                hears_for: [port]
                    .into_iter()
                    .chain(siblings.map(|other| self.port(&other.name)))
                    .collect(),
            };
        }
        self.set_paces();
        for link in self.links.keys().copied().collect::<Vec<_>>() {
            let limits = self.link_limits(self.links[&link].port);
            self.links.entry(link).and_modify(|bound| (bound.window, bound.timeout) = limits);
        }
    }

    /// While nodes cannot share a THROUGHPUT, each keeps to its part.
    pub fn set_paces(&mut self) {
        let nodes = f64::from(self.engine.split_among.unwrap_or(1));
        for port in self.ports.numbers() {
            let rate = self.ports[port]
                .setup
                .connector
                .as_ref()
                .and_then(|connector| connector.throughput);
            self.ports[port].flow.pace.set_rate(rate.map(|rate| rate / nodes));
            self.set_timer(self.now, Timer::Port(port));
        }
    }

    /// Applies edits of the user databases, if there have been any.
    pub fn refresh_users(&mut self) {
        let is_seen = |(name, db): (&Name, &Arc<UserDb>)| {
            self.directories.get(name).is_some_and(|seen| Arc::ptr_eq(seen, &db.users()))
        };
        if !self.user_dbs.iter().all(is_seen) {
            self.users_changed();
        }
    }

    fn users_changed(&mut self) {
        let new = self.user_dbs.iter().map(|(name, db)| (name.clone(), db.users())).collect();
        let old = std::mem::replace(&mut self.directories, new);
        self.accounts.numbers().for_each(|account| self.accounts[account].profiles.clear());
        let any_user = |differs: fn(&User, &User) -> bool| {
            old.iter().any(|(db, users)| {
                let now = |name: &Name| self.directories.get(db)?.get(name);
                users.values().any(|user| now(&user.name).is_none_or(|now| differs(user, now)))
            })
        };
        let has_other_routes = any_user(|old, new| old.route != new.route);
        if any_user(|old, new| old.throttle != new.throttle) {
            self.start_review();
        }
        if has_other_routes {
            self.fail_over();
        }
        self.queue.evacuate(Place::Aside, |_| Place::Gate);
        for link in self.links.keys().copied().collect::<Vec<_>>() {
            let bound = &self.links[&link];
            let (Peer::Client(client), Some(port), None) =
                (&bound.link.peer, bound.port, bound.leaving)
            else {
                continue;
            };
            let user = self.user(port, &client.user);
            if !user.is_some_and(|user| {
                user.enabled && user.may_bind_from(client.address, &bound.link.connector)
            }) {
                self.logs.report(
                    link,
                    &client.user,
                    format_args!(
                        "Unbinding {}: the user is removed, disabled or barred",
                        client.user
                    ),
                );
                self.link_leaving(link, false);
            }
        }
    }
}
