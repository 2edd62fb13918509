//! The state and settings that a connection's task works with.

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
use crate::logs::{Logs, PduLog};
use crate::time::Clock;
use crate::users::{Gate, UserDb};

/// The state that the connections of all connectors share.
pub struct Shared {
    pub events: flume::Sender<Event>,
    pub logs: Arc<Logs>,
    pub clock: Clock,
    pub tasks: TaskTracker,
    pub gate: Gate,
    pub connections: SessionCounts,
    pub sessions: SessionCounts,
}

/// A new connection's id. Ids start at random, so that the logs of two runs do not reuse them.
pub fn next_link_id() -> LinkId {
    static NEXT: std::sync::LazyLock<AtomicU32> =
        std::sync::LazyLock::new(|| fastrand::u32(..).into());
    LinkId::of_connection(NEXT.fetch_add(1, Relaxed))
}

/// One connector's current settings. A reload replaces them while the connector's tasks run.
pub struct Settings {
    pub connector: Arc<Connector>,
    pub config: Arc<Config>,
    pub users: Option<Arc<UserDb>>,
    pub tls: Option<Tls>,
    pub pdu_log: Option<Arc<PduLog>>,
}

/// One task's handles: the shared state, its connector's settings, and the signal to stop.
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

    pub async fn send_input(&self, input: Input) {
        self.send(Event::Input(input)).await;
    }

    pub async fn send(&self, event: Event) {
        // Sending fails only once the core's thread has stopped, when no event matters.
        let _ = self.shared.events.send_async(event).await;
    }
}
