//! The core's state, and its cycle.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use super::commit::{Ledger, Waiter};
use super::links::Bound;
use super::nodes::Nodes;
use super::operations::Relay;
use super::outcome::Attempt;
use super::receipts::Orphans;
use super::registry::{Account, Port, Registry};
use super::status::Statistics;
use super::upkeep::Timer;
use super::verdicts::Watch;
use crate::config::{Config, Name};
use crate::connector::{Event, UserDbs};
use crate::logs::Logs;
use crate::queue::{Families, Id, Queue};
use crate::store::{Home, Janitor, Record, Spool, Stored, Syncer};
use crate::throttle::{Engine, Overload, PolicyId};
use crate::time::{Clock, Time};
use crate::users::Directory;

/// The most messages that one step takes in a cycle, which keeps a cycle to a millisecond or two.
pub const BATCH: usize = 512;
/// How long a cycle goes on taking events before it sends and commits. If it took all that wait,
/// every client's window would be in the same sync, and the core would idle meanwhile.
const GATHERING: Duration = Duration::from_micros(250);
/// How long a log line may wait in memory.
const LOG_DELAY: Duration = Duration::from_millis(10);

/// Work that another thread has the core do.
pub type Call = Box<dyn FnOnce(&mut Core) + Send>;

pub struct Core {
    pub clock: Clock,
    /// The time of this step. `wall` is the same moment for labels and absolute times.
    pub now: Time,
    pub wall: Time,
    pub config: Arc<Config>,
    pub logs: Arc<Logs>,
    pub user_dbs: UserDbs,
    /// The users of each database as they were last seen.
    pub directories: HashMap<Name, Arc<Directory>>,

    pub engine: Engine,
    pub watches: BTreeMap<PolicyId, Watch>,
    pub overload: Overload,
    pub nodes: Option<Nodes>,

    pub queue: Queue,
    pub families: Families,
    pub timers: BinaryHeap<Reverse<(Time, Timer)>>,
    /// How far the held messages have been checked against changed policies.
    pub review: Option<Id>,

    pub ports: Registry<Port>,
    pub accounts: Registry<Account>,
    pub links: HashMap<u32, Bound>,
    /// The links that have something to send, or may be done.
    pub touched: Vec<u32>,

    // What only some messages have.
    pub in_flight: HashSet<Id>,
    pub attempts: HashMap<Id, Attempt>,
    pub waiters: HashMap<Id, Waiter>,
    /// When a policy with MAX_DELAY first held a message.
    pub held_since: HashMap<Id, Time>,
    pub orphans: Orphans,
    pub relays: VecDeque<Relay>,

    pub ledger: Ledger,
    pub statistics: Statistics,
    pub is_running: bool,
    pub is_sweeping: bool,
    pub spool: Spool,
    pub syncer: Syncer,
    pub janitor: Janitor,
    /// Last, so that its lock is held until the stores are closed.
    pub home: Home,
}

impl Core {
    pub fn run(
        mut self,
        events: &flume::Receiver<Event>,
        calls: &flume::Receiver<Call>,
    ) -> Stored<()> {
        let mut flush_logs = Time::NEVER;
        while self.is_running {
            let pause = self.next_work().min(flush_logs).since(self.clock.now());
            let first = events.recv_timeout(pause).ok();
            self.read_clock();
            let is_flush_alone = first.is_none() && self.next_work() > self.now;
            let enough = self.now + GATHERING;
            for event in first.into_iter().chain(events.try_iter()) {
                self.handle(event);
                if self.clock.now() >= enough {
                    break;
                }
            }
            calls.try_iter().for_each(|call| call(&mut self));
            self.cycle();
            if flush_logs <= self.now {
                self.logs.flush();
                flush_logs = Time::NEVER;
            } else if !is_flush_alone {
                flush_logs = flush_logs.min(self.now + LOG_DELAY);
            }
        }
        self.logs.flush();
        self.write_stores()?;
        self.spool.sync()
    }

    fn cycle(&mut self) {
        self.run_timers();
        if self.ledger.is_well() {
            // In this order, so that a receipt gets its last try however long we were stopped.
            self.settle_orphans();
            self.expire();
            self.review_held();
            self.forward_relays();
            self.stir_for_nodes();
            self.dispatch();
        }
        self.commit();
        self.flush_links();
    }

    /// When there is next something to do, if no event comes first.
    fn next_work(&self) -> Time {
        let timer = self.timers.peek().map_or(Time::NEVER, |Reverse((due, _))| *due);
        match self.ledger.is_well() {
            true if self.queue.is_stirred() || self.review.is_some() => Time::ZERO,
            true => timer.min(self.queue.next_due()).min(self.spool.next_expiry()),
            false => timer,
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Up(link) => self.link_up(*link),
            Event::Pdus(link, pdus) => self.handle_pdus(link, &pdus),
            Event::Leaving { link, by_peer } => self.link_leaving(link, by_peer),
            Event::Down(link) => self.link_down(link),
            Event::Trouble(connector, cause) => self.connector_trouble(&connector, cause),
            Event::Wake => {}
        }
    }

    pub fn read_clock(&mut self) {
        (self.now, self.wall) = (self.clock.now(), Time::wall());
    }

    pub fn set_timer(&mut self, due: Time, timer: Timer) {
        self.timers.push(Reverse((due, timer)));
    }

    /// None if the message has ended, or if the store has failed, which the cycle then deals with.
    pub fn load(&mut self, id: Id) -> Option<Record> {
        let record = self.spool.get(id);
        self.ledger.check(record).flatten()
    }
}
