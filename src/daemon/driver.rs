//! The core's thread: it hands the core its inputs and the time, and carries out what it asks.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::historian::Historian;
use crate::background;
use crate::cluster::{Cluster, News};
use crate::config::{Config, Name};
use crate::connector::{Event, Outlet, UserDbs};
use crate::core::{Core, Input, Notice, Outbound, Output, Redis, Unavailable};
use crate::ids::LinkId;
use crate::logs::Logs;
use crate::storage::files::{Checkpointer, Home, Stores, Syncer};
use crate::storage::{Restored, Store, Synced};
use crate::throttle::{Engine, Secret};
use crate::time::{Clock, Moment, Time};
use crate::users::{Directories, UserDb};

/// How long a cycle goes on taking events before it sends and commits. If it took all that wait,
/// every client's window would be in the same sync, and the core would idle meanwhile.
const GATHERING: Duration = Duration::from_micros(250);
/// How long an event or a line may wait before it is written to the logs.
const LOG_DELAY: Duration = Duration::from_millis(10);
/// How late an edit of the users may be noticed.
const CHORE_PAUSE: Duration = Duration::from_millis(200);

/// Work that another thread has the driver do.
pub type Call = Box<dyn FnOnce(&mut Driver) + Send>;

/// Reaches the driver from other threads.
#[derive(Clone)]
pub struct Mailbox {
    pub calls: flume::Sender<Call>,
    pub events: flume::Sender<Event>,
}

impl Mailbox {
    pub fn post(&self, call: impl FnOnce(&mut Driver) + Send + 'static) {
        let _ = self.calls.send(Box::new(call));
        // If the channel is full, the driver is awake.
        let _ = self.events.try_send(Event::Wake);
    }
}

pub struct Driver {
    core: Core,
    clock: Clock,
    secret: Secret,
    outlets: HashMap<LinkId, Outlet>,
    cluster: Option<Cluster>,
    user_dbs: UserDbs,
    /// The users as the core last got them.
    directories: Directories,
    logs: Arc<Logs>,
    /// For the general log, at the end of the cycle.
    announcements: Vec<String>,
    flush_logs: Time,
    next_chores: Time,
    is_running: bool,
    mailbox: Mailbox,
    /// The commands that wait for a sync, each with its epoch.
    saves: Vec<(u64, oneshot::Sender<anyhow::Result<()>>)>,
    /// The commands that wait for the core's next read.
    awaiting_read: Vec<oneshot::Sender<()>>,
    store: Arc<Store>,
    syncer: Syncer,
    historian: Historian,
    checkpointer: Checkpointer,
}

impl Driver {
    /// Returns the driver, and how many messages the spool holds.
    pub fn open(
        home: Home,
        config: &Arc<Config>,
        user_dbs: UserDbs,
        logs: Arc<Logs>,
        clock: Clock,
        mailbox: Mailbox,
    ) -> anyhow::Result<(Driver, usize)> {
        let (mut stores, secret, notice) =
            background::start(|| Stores::open(home, config, clock))??;
        notice.iter().for_each(|notice| logs.announce(notice));
        let (store, syncs, reads) = (stores.store().clone(), mailbox.clone(), mailbox.clone());
        let core = Core::open(store.tables(), secret, config)?;
        let restored = stores.load(core.engine().for_new(&config.policies))?;
        let on_sync = move |synced| syncs.post(|driver| driver.synced(synced));
        let on_read = move |found| reads.post(|driver| driver.found(Input::Found(found)));
        let historian = Historian::start(store.clone(), logs.clone(), clock, on_read)?;
        let mut driver = Driver {
            core,
            clock,
            secret,
            outlets: HashMap::new(),
            cluster: None,
            user_dbs: UserDbs::new(),
            directories: Directories::new(),
            logs,
            announcements: Vec::new(),
            flush_logs: Time::NEVER,
            next_chores: Time::ZERO,
            is_running: true,
            mailbox,
            saves: Vec::new(),
            awaiting_read: Vec::new(),
            syncer: Syncer::start(store.clone(), on_sync)?,
            historian,
            checkpointer: background::start(|| Checkpointer::start(stores))??,
            store,
        };
        driver.configure(config, user_dbs, restored);
        let recovered = driver.core.recover(driver.store.tables())?;
        Ok((driver, recovered))
    }

    pub fn join_nodes(&mut self, config: &Config, dir: &Path) -> anyhow::Result<()> {
        let mailbox = self.mailbox.clone();
        let Some((settings, node)) = config.general.cluster.as_ref().zip(config.general.node)
        else {
            return Ok(());
        };
        // The same for each run from this directory, so a node that was killed can come straight back.
        let place = format!("{:?} {:?}", rustix::system::uname().nodename(), dir.canonicalize()?);
        let (token, events) = (self.secret.hash(place.as_bytes()).0, mailbox.events.clone());
        let on_news = Arc::new(move |news| mailbox.post(|driver| driver.hear(news)));
        let (cluster, first) = Cluster::join(settings, node, token, events, on_news)?;
        self.cluster = Some(cluster);
        self.hear(first);
        Ok(())
    }

    fn hear(&mut self, news: News) {
        if let Some(input) = self.cluster.as_mut().and_then(|cluster| cluster.hear(news)) {
            self.input(input);
        }
    }

    pub fn store(&self) -> Arc<Store> {
        self.store.clone()
    }

    pub fn checkpointer(&self) -> Checkpointer {
        self.checkpointer.clone()
    }

    /// An engine for the stored counts of the policies that a configuration adds.
    pub fn engine_for(&self, config: &Config) -> Engine {
        self.core.engine().for_new(&config.policies)
    }

    pub fn reconfigure(&mut self, config: &Arc<Config>, user_dbs: UserDbs, restored: Restored) {
        self.cycle();
        // The events so far are logged by the old settings.
        self.store.catch_up();
        self.configure(config, user_dbs, restored);
        self.cycle();
        self.logs.flush();
    }

    fn configure(&mut self, config: &Arc<Config>, user_dbs: UserDbs, restored: Restored) {
        self.logs.configure(&config.general);
        self.historian.set_shows_text(config.general.log_text);
        self.directories = user_dbs.iter().map(|(name, db)| (name.clone(), db.users())).collect();
        self.user_dbs = user_dbs;
        self.core.configure(self.clock.read(), config.clone(), self.directories.clone(), restored);
        let engine = self.core.engine();
        let span_of = |id| (engine.policy(id).name.clone(), engine.longest_span(id));
        let spans = engine.stored_ids().into_iter().map(span_of).collect();
        let lifetime = config.general.receipt_lifetime;
        self.checkpointer.post(move |stores| stores.set_spans(spans, lifetime));
    }

    pub fn run(
        mut self,
        events: &flume::Receiver<Event>,
        calls: &flume::Receiver<Call>,
    ) -> anyhow::Result<()> {
        while self.is_running {
            let pause = self.core.poll_timeout().min(self.flush_logs).since(self.clock.now());
            let first = events.recv_timeout(pause).ok();
            let now = self.clock.read();
            for event in first.into_iter().chain(events.try_iter()) {
                self.handle(event);
                calls.try_iter().for_each(|call| call(&mut self));
                if self.clock.now() >= now.steady + GATHERING {
                    break;
                }
            }
            calls.try_iter().for_each(|call| call(&mut self));
            self.cycle();
            self.do_chores();
        }
        self.cycle();
        self.store.catch_up();
        self.logs.flush();
        self.ensure_well()?;
        Ok(self.store.sync(self.store.last())?)
    }

    pub fn stop(&mut self) {
        self.is_running = false;
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Up(link, outlet) => {
                // The bind may have read a newer table than the core has seen.
                self.refresh_users();
                self.outlets.insert(link.id, outlet);
                self.core.handle_input(self.clock.read(), Input::Up(link));
            }
            Event::Input(input) => self.input(input),
            Event::Wake => {}
        }
    }

    fn input(&mut self, input: Input) {
        self.core.handle_input(self.clock.read(), input);
    }

    /// Clients fill their windows again while the cycle goes on.
    fn synced(&mut self, synced: Synced) {
        self.input(Input::Synced(synced));
        self.core.flush_answers();
        self.carry_out_all(self.clock.now());
    }

    fn found(&mut self, input: Input) {
        self.input(input);
        self.awaiting_read.clear();
    }

    /// Resolves when the core has got the answer to its next read.
    pub fn next_read(&mut self) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.awaiting_read.retain(|earlier| !earlier.is_closed());
        self.awaiting_read.push(sender);
        receiver
    }

    pub fn cycle(&mut self) {
        self.core.handle_timeout(self.clock.read());
        let now = self.clock.read();
        let batch = self.core.poll_write(now);
        if batch.as_ref().is_some_and(|batch| !batch.is_empty()) {
            self.flush_logs = self.flush_logs.min(now.steady + LOG_DELAY);
        }
        self.core.handle_written(batch.map_or(Ok(()), |batch| self.store.write(batch)));
        self.carry_out_all(now.steady);
    }

    fn carry_out_all(&mut self, now: Time) {
        while let Some(output) = self.core.poll_output() {
            self.carry_out(output, now);
        }
        if !self.announcements.is_empty() {
            self.logs.announce_all(self.announcements.drain(..));
        }
        for (epoch, command) in std::mem::take(&mut self.saves) {
            match self.ensure_well() {
                Ok(()) if !self.core.is_saved(epoch) => self.saves.push((epoch, command)),
                result => drop(command.send(result)),
            }
        }
    }

    /// Resolves when all that has been done is on disk. It takes the same group commit as the messages.
    pub fn save(&mut self) -> oneshot::Receiver<anyhow::Result<()>> {
        let (sender, receiver) = oneshot::channel();
        self.saves.push((self.core.save(), sender));
        receiver
    }

    fn ensure_well(&self) -> anyhow::Result<()> {
        match self.core.store_failure() {
            Some(cause) => {
                Err(anyhow::Error::new(Unavailable("the store has failed"))
                    .context(cause.to_owned()))
            }
            None => Ok(()),
        }
    }

    fn carry_out(&mut self, output: Output, now: Time) {
        match output {
            Output::Send(link, outbound) => self.send(link, outbound),
            Output::Close(link) => drop(self.outlets.remove(&link)),
            Output::Sync { epoch, answers } => self.syncer.request(epoch, answers),
            Output::Reopen => {
                let mailbox = self.mailbox.clone();
                self.checkpointer.post(move |stores| {
                    let reopened = stores.reopen();
                    mailbox.post(|driver| driver.input(Input::Reopened(reopened)));
                });
            }
            Output::Redis(request) => self.ask_redis(request),
            Output::Lookup(lookup) => self.historian.look_up(lookup),
            Output::PolicyLog { policy, lines } => {
                self.logs.append("throttle", &policy, &lines);
                self.flush_logs = self.flush_logs.min(now + LOG_DELAY);
            }
            Output::Notice(Notice { link, text, origin: Some((place, subject)) }) => {
                self.logs.report_from(place, link, &subject, text);
            }
            Output::Notice(Notice { text, .. }) => self.announcements.push(text),
        }
    }

    fn send(&mut self, link: LinkId, outbound: Outbound) {
        if let Some((node, cluster)) = link.node().zip(self.cluster.as_ref())
            && !self.outlets.contains_key(&link)
            && let Ok(outlet) = cluster.outlet_to(node)
        {
            self.outlets.insert(link, outlet);
        }
        if let Some(outlet) = self.outlets.get(&link) {
            // If its task has ended, the core is about to hear of that.
            let _ = outlet.send(outbound);
        }
    }

    fn ask_redis(&self, request: Redis) {
        if let Some(cluster) = &self.cluster {
            cluster.ask(request);
        }
    }

    fn do_chores(&mut self) {
        let now = self.clock.now();
        if self.flush_logs <= now {
            self.flush_logs = Time::NEVER;
            self.historian.catch_up();
        }
        if self.next_chores <= now {
            self.next_chores = now + CHORE_PAUSE;
            self.refresh_users();
            self.logs.report_suppressed(Time::wall());
            nudge_allocator();
        }
    }

    /// Tells the core of edits of the user databases, if there have been any.
    fn refresh_users(&mut self) {
        let is_seen = |(name, db): (&Name, &Arc<UserDb>)| {
            self.directories.get(name).is_some_and(|seen| Arc::ptr_eq(seen, &db.users()))
        };
        if !self.user_dbs.iter().all(is_seen) {
            self.directories =
                self.user_dbs.iter().map(|(name, db)| (name.clone(), db.users())).collect();
            self.input(Input::Users(self.directories.clone()));
        }
    }

    /// The core, and the time to hand it.
    pub fn core(&mut self) -> (&mut Core, Moment) {
        (&mut self.core, self.clock.read())
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        self.cluster.as_ref()
    }

    pub fn uptime(&self) -> Duration {
        self.clock.elapsed()
    }

    pub fn logs(&self) -> &Logs {
        &self.logs
    }
}

/// mimalloc gives unused memory back to the system only as it frees a page of its own, which an idle
/// daemon would never make it do. A block of this size has one.
fn nudge_allocator() {
    std::hint::black_box(Vec::<u8>::with_capacity(1 << 20));
}
