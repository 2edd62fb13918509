//! What the core keeps for each connector and each user. Entries outlast reloads, because messages
//! that name them may.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;

use super::core::Core;
use super::status::Traffic;
use crate::config::{Connector, Direction, Name, Outgoing, PerDirection, Route};
use crate::logs::Log;
use crate::queue::Owner;
use crate::throttle::{Pace, PolicyId};
use crate::time::Time;
use crate::users::User;

pub type Policies = Arc<[PolicyId]>;

/// Entries by name, each with a number that never changes.
pub struct Registry<T> {
    numbers: HashMap<Name, u32>,
    entries: Vec<T>,
}

impl<T> Default for Registry<T> {
    fn default() -> Self {
        Registry { numbers: HashMap::new(), entries: Vec::new() }
    }
}

impl<T> Registry<T> {
    pub fn find(&self, name: &str) -> Option<u32> {
        self.numbers.get(name).copied()
    }

    fn find_or_add(&mut self, name: &str, make: impl FnOnce(Name) -> T) -> u32 {
        self.find(name).unwrap_or_else(|| {
            let (name, number) = (Name::from(name), self.entries.len() as u32);
            self.entries.push(make(name.clone()));
            self.numbers.insert(name, number);
            number
        })
    }

    pub fn numbers(&self) -> std::ops::Range<u32> {
        0..self.entries.len() as u32
    }
}

impl<T> Index<u32> for Registry<T> {
    type Output = T;
    fn index(&self, number: u32) -> &T {
        &self.entries[number as usize]
    }
}

impl<T> IndexMut<u32> for Registry<T> {
    fn index_mut(&mut self, number: u32) -> &mut T {
        &mut self.entries[number as usize]
    }
}

/// A connector at work.
pub struct Port {
    pub name: Name,
    pub log: Arc<Log>,
    pub traffic: Traffic,
    pub setup: Setup,
    pub binds: Vec<u32>,
    /// Those of the binds that can take a submit_sm.
    pub senders: Vec<u32>,
    /// Why it has no bind. None also while its first is being made.
    pub trouble: Option<String>,
    /// Its standing in the weighted round robin of a group.
    pub credit: i64,
    pub flow: Flow,
    /// Clients' requests that wait for an incoming THROUGHPUT, each with its link.
    pub paced: VecDeque<(u32, Bytes)>,
}

/// What follows from the configuration.
#[derive(Default)]
pub struct Setup {
    /// None once it is removed.
    pub connector: Option<Arc<Connector>>,
    /// Its own policies, which cover mobile-originated messages too.
    pub own: PerDirection<Policies>,
    /// The global outgoing policies, and then its own.
    pub outgoing: Policies,
    /// The connectors whose receipts may come in here, itself first.
    pub hears_for: Vec<u32>,
}

/// How fast a connector may go just now.
#[derive(Default)]
pub struct Flow {
    pub pace: Pace,
    /// Turns that this node has booked with the others, and when they lapse.
    pub booked: (usize, Time),
    pub paused_until: Time,
    pub pause: Duration,
    /// After a pause, the most that may be in flight. It starts at one, so that resends arrive in
    /// order, and grows with each success.
    pub ramp: Option<usize>,
    /// Whether the last turn went to a query_sm or the like, which alternate with messages.
    pub has_relayed: bool,
    /// The time of the timer that is set for it, if that is still to come.
    pub wakes: Time,
}

impl Port {
    /// Whether routes should pass it over.
    pub fn is_dead(&self) -> bool {
        self.senders.is_empty() && (self.trouble.is_some() || !self.can_send())
    }

    pub fn can_send(&self) -> bool {
        self.outgoing().is_some_and(|outgoing| outgoing.role.transmits())
    }

    pub fn outgoing(&self) -> Option<&Outgoing> {
        self.setup.connector.as_ref()?.outgoing()
    }
}

/// A user at work.
pub struct Account {
    pub name: Name,
    /// The binds that can take a deliver_sm.
    pub receivers: Vec<u32>,
    /// By incoming connector. Emptied when the configuration or the users change.
    pub profiles: HashMap<u32, Arc<Profile>>,
}

/// What applies to a user's messages at one incoming connector.
#[derive(Default)]
pub struct Profile {
    pub policies: Policies,
    /// The user's, else the connector's.
    pub route: Option<Route>,
    pub max_queue: Option<u32>,
    /// Why the user may not submit.
    pub fault: Option<String>,
}

impl Core {
    pub fn port(&mut self, name: &str) -> u32 {
        self.ports.find_or_add(name, |name| {
            let (traffic, setup, binds, senders, trouble, credit, flow, paced) = Default::default();
            Port {
                log: self.logs.file("connector", &name),
                name,
                traffic,
                setup,
                binds,
                senders,
                trouble,
                credit,
                flow,
                paced,
            }
        })
    }

    pub fn account(&mut self, user: &str) -> Owner {
        Owner(self.accounts.find_or_add(user, |name| Account {
            name,
            receivers: Vec::new(),
            profiles: HashMap::new(),
        }))
    }

    /// The user's row in the connector's database, or in any if the connector is gone.
    pub fn user(&self, port: u32, name: &str) -> Option<&Arc<User>> {
        match self.ports[port].setup.connector.as_ref().and_then(|connector| connector.incoming()) {
            Some(incoming) => self.directories.get(&incoming.database)?.get(name),
            None => self.directories.values().find_map(|users| users.get(name)),
        }
    }

    pub fn profile(&mut self, port: u32, Owner(owner): Owner) -> Arc<Profile> {
        if let Some(profile) = self.accounts[owner].profiles.get(&port) {
            return profile.clone();
        }
        let (user, connector) = (
            self.user(port, &self.accounts[owner].name),
            self.ports[port].setup.connector.as_deref(),
        );
        let own_route = user
            .map_or(Err("the user is not in emguser".into()), |user| user.resolve(&self.config));
        let names = self.config.policies_at(
            connector,
            Direction::In,
            user.map_or(&[], |user| &user.throttle),
        );
        let profile = Arc::new(Profile {
            policies: self.engine.resolve(&names),
            max_queue: user.and_then(|user| user.max_queue),
            fault: own_route.as_ref().err().cloned(),
            route: own_route.ok().flatten().or_else(|| connector?.incoming()?.route.clone()),
        });
        self.accounts[owner].profiles.insert(port, profile.clone());
        profile
    }
}
