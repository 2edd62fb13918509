//! Binds in both directions: sockets, TLS, logins and keep-alive.
//!
//! Each connection is a task that keeps its session in order and passes what is about messages to
//! the gateway, all PDUs of one read at a time.

mod advice;
pub mod dial;
mod incoming;
mod link;
mod outgoing;
mod pinning;
mod post;
mod proxy;
mod seats;
mod session;
mod tls;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Context;
pub use advice::advice;
pub use incoming::listen;
pub use link::{Event, Outlet};
use post::{Post, Settings, Shared};
pub use tls::{Tls, provider as tls_provider};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
pub use wire::Wire;

use crate::config::{Config, Connector, Name};
use crate::logs::Logs;
use crate::time::Clock;
use crate::users::UserDb;

pub type UserDbs = HashMap<Name, Arc<UserDb>>;

struct Running {
    settings: watch::Sender<Arc<Settings>>,
    listener: Option<Arc<TcpListener>>,
    cancel: CancellationToken,
    dialers: Vec<CancellationToken>,
}

/// A configuration whose ports are open and whose certificates are read, so it cannot fail.
pub struct Prepared(Vec<(Settings, Option<Arc<TcpListener>>)>);

pub struct Connectors {
    shared: Arc<Shared>,
    running: HashMap<Name, Running>,
}

impl Connectors {
    pub fn new(events: flume::Sender<Event>, logs: Arc<Logs>, clock: Clock) -> Connectors {
        let (tasks, gate, connections, sessions) = Default::default();
        let shared = Shared { events, logs, clock, tasks, gate, connections, sessions };
        Connectors { shared: Arc::new(shared), running: HashMap::new() }
    }

    pub async fn prepare(&self, config: &Arc<Config>, users: &UserDbs) -> anyhow::Result<Prepared> {
        let mut prepared = Vec::new();
        for connector in &config.connectors {
            let name = &connector.name;
            let settings = Settings {
                connector: connector.clone(),
                config: config.clone(),
                users: connector
                    .incoming()
                    .and_then(|incoming| users.get(&incoming.database))
                    .cloned(),
                tls: Tls::of(connector)?,
                pdu_log: connector.log_pdus.then(|| self.shared.logs.pdu_log(name)),
            };
            let listener = match (connector.incoming(), self.listener_for(connector)) {
                (None, _) => None,
                (_, Some(open)) => Some(open),
                _ => Some(Arc::new(
                    listen(&connector.address)
                        .await
                        .with_context(|| format!("CONNECTOR {name}"))?,
                )),
            };
            prepared.push((settings, listener));
        }
        Ok(Prepared(prepared))
    }

    /// A port that is open already is handed on, also to a connector with another name.
    fn listener_for(&self, new: &Connector) -> Option<Arc<TcpListener>> {
        let fits = |running: &&Running| {
            let old = &running.settings.borrow().connector;
            old.address == new.address && (old.address.port != 0 || old.name == new.name)
        };
        self.running.values().filter(fits).find_map(|running| running.listener.clone())
    }

    pub fn apply(&mut self, prepared: Prepared) {
        let mut before = std::mem::take(&mut self.running);
        for (settings, listener) in prepared.0 {
            let (connector, settings) = (settings.connector.clone(), Arc::new(settings));
            let mut running = match before.remove(&connector.name) {
                Some(kept) if kept.settings.borrow().connector.keeps_binds(&connector) => {
                    kept.settings.send_replace(settings);
                    kept
                }
                changed => {
                    changed.inspect(|old| old.cancel.cancel());
                    self.start(settings, listener)
                }
            };
            if connector.outgoing().is_some() {
                self.set_dialers(&mut running, connector.instances as usize);
            }
            self.running.insert(connector.name.clone(), running);
        }
        before.values().for_each(|removed| removed.cancel.cancel());
    }

    fn start(&self, settings: Arc<Settings>, listener: Option<Arc<TcpListener>>) -> Running {
        let name = settings.connector.name.clone();
        let running = Running {
            settings: watch::Sender::new(settings),
            listener,
            cancel: CancellationToken::new(),
            dialers: Vec::new(),
        };
        if let Some(listener) = &running.listener {
            listener.local_addr().iter().for_each(|at| {
                self.shared.logs.announce(format_args!("Connector {name} listens on {at}"))
            });
            self.shared.tasks.spawn(incoming::accept(listener.clone(), self.post(&running)));
        }
        running
    }

    fn set_dialers(&self, running: &mut Running, wanted: usize) {
        while running.dialers.len() < wanted {
            let post = self.post(running);
            running.dialers.push(post.cancel.clone());
            self.shared.tasks.spawn(outgoing::keep_bound(post));
        }
        running.dialers.drain(wanted..).for_each(|surplus| surplus.cancel());
    }

    fn post(&self, running: &Running) -> Post {
        Post {
            shared: self.shared.clone(),
            settings: running.settings.subscribe(),
            cancel: running.cancel.child_token(),
        }
    }

    /// Unbinds everyone once their messages are answered.
    pub async fn stop(&mut self) {
        self.apply(Prepared(Vec::new()));
        self.shared.tasks.close();
        self.shared.tasks.wait().await;
    }
}
