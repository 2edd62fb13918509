//! What a connection's task is given.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::session_counts::SessionCounts;
use super::{Event, Tls};
use crate::config::{Config, Connector};
use crate::core::Input;
use crate::ids::LinkId;
use crate::logs::{Log, Logs};
use crate::time::Clock;
use crate::users::{Gate, UserDb};

/// What all connections share.
pub struct Shared {
    pub events: flume::Sender<Event>,
    pub logs: Arc<Logs>,
    pub clock: Clock,
    pub tasks: TaskTracker,
    pub gate: Gate,
    pub connections: SessionCounts,
    pub sessions: SessionCounts,
}

/// Starts at random, so that ids in the logs of two runs do not look alike.
pub fn next_link_id() -> LinkId {
    static NEXT: std::sync::LazyLock<AtomicU32> =
        std::sync::LazyLock::new(|| fastrand::u32(..).into());
    LinkId::of_connection(NEXT.fetch_add(1, Relaxed))
}

/// What a connector's tasks go by. A reload replaces it under them.
pub struct Settings {
    pub connector: Arc<Connector>,
    pub config: Arc<Config>,
    pub users: Option<Arc<UserDb>>,
    pub tls: Option<Tls>,
    pub pdu_log: Option<Arc<Log>>,
}

/// What one task needs.
#[derive(Clone)]
pub struct ConnectionContext {
    pub shared: Arc<Shared>,
    pub settings: watch::Receiver<Arc<Settings>>,
    pub cancel: CancellationToken,
}

impl ConnectionContext {
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    pub async fn tell(&self, input: Input) {
        self.send(Event::Input(input)).await;
    }

    pub async fn send(&self, event: Event) {
        // It fails only once the gateway has stopped, and then nobody is left to tell.
        let _ = self.shared.events.send_async(event).await;
    }
}
