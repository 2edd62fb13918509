//! Binds in both directions: sockets, TLS, logins and keep-alive.
//!
//! Each connection is a task. The task handles the session's own PDUs, such as enquire_link and
//! unbind, and passes PDUs about messages to the core, in one batch for each read.

mod advice;
mod context;
pub mod dial;
mod incoming;
mod link;
mod outgoing;
mod pinning;
mod ports;
pub mod proxy;
mod session;
mod session_counts;
mod tls;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;

pub use advice::advice;
use anyhow::Context;
use context::{ConnectionContext, Settings, Shared};
pub use link::{Event, Outlet};
pub use ports::Ports;
pub use tls::{Tls, provider as tls_provider};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
pub use wire::Wire;

use crate::config::{Config, Name};
use crate::logs::Logs;
use crate::time::Clock;
use crate::users::UserDb;

pub type UserDbs = HashMap<Name, Arc<UserDb>>;

struct Running {
    settings: watch::Sender<Arc<Settings>>,
    /// The listening socket, and a guard that stops its accept loop when dropped.
    listener: Option<(Arc<TcpListener>, DropGuard)>,
    cancel: CancellationToken,
    dialers: Vec<CancellationToken>,
}

/// A configuration whose ports are open and whose certificates are read, so `apply` cannot fail.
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

    pub async fn prepare(
        &self,
        config: &Arc<Config>,
        users: &UserDbs,
        ports: &mut Ports,
    ) -> anyhow::Result<Prepared> {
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
            let listener = match connector.incoming() {
                Some(_) => {
                    let listener = ports.listen(name, &connector.address).await;
                    Some(listener.with_context(|| format!("CONNECTOR {name}"))?)
                }
                None => None,
            };
            prepared.push((settings, listener));
        }
        Ok(Prepared(prepared))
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
                    let (settings, cancel) =
                        (watch::Sender::new(settings), CancellationToken::new());
                    Running { settings, listener: None, cancel, dialers: Vec::new() }
                }
            };
            match listener {
                Some(listener) => self.set_listener(&mut running, listener),
                None => self.set_dialers(&mut running, connector.instances as usize),
            }
            self.running.insert(connector.name.clone(), running);
        }
        before.values().for_each(|removed| removed.cancel.cancel());
    }

    fn set_listener(&self, running: &mut Running, listener: Arc<TcpListener>) {
        if running.listener.as_ref().is_some_and(|(old, _)| Arc::ptr_eq(old, &listener)) {
            return;
        }
        let (context, stop) = (self.context_for(running), running.cancel.child_token());
        if let Ok(at) = listener.local_addr() {
            let name = &context.settings().connector.name;
            self.shared.logs.announce(format_args!("Connector {name} listens on {at}"));
        }
        self.shared.tasks.spawn(incoming::accept(listener.clone(), context, stop.clone()));
        running.listener = Some((listener, stop.drop_guard()));
    }

    fn set_dialers(&self, running: &mut Running, wanted: usize) {
        while running.dialers.len() < wanted {
            let context = self.context_for(running);
            running.dialers.push(context.cancel.clone());
            self.shared.tasks.spawn(outgoing::keep_bound(context));
        }
        running.dialers.drain(wanted..).for_each(|surplus| surplus.cancel());
    }

    fn context_for(&self, running: &Running) -> ConnectionContext {
        ConnectionContext {
            shared: self.shared.clone(),
            settings: running.settings.subscribe(),
            cancel: running.cancel.child_token(),
        }
    }

    /// Unbinds every peer once its outstanding messages are answered, and waits for the tasks.
    pub async fn stop(&mut self) {
        self.apply(Prepared(Vec::new()));
        self.shared.tasks.close();
        self.shared.tasks.wait().await;
    }
}
