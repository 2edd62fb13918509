//! The thread that reads the core's events. It writes the connectors' logs, derives what a checkpoint
//! will save, and answers the core's lookups.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::history::{Found, LogLines, Lookup};
use crate::logs::Logs;
use crate::storage::{Event, Listener, Store, Stored};
use crate::time::Clock;

/// The thread ends when this is dropped.
pub struct Historian {
    /// None asks it only to catch up with what has been written.
    lookups: flume::Sender<Option<Lookup>>,
    shows_text: Arc<AtomicBool>,
}

impl Historian {
    pub fn start(
        store: Arc<Store>,
        logs: Arc<Logs>,
        clock: Clock,
        report: impl Fn(Stored<Found>) + Send + 'static,
    ) -> std::io::Result<Historian> {
        let ((lookups, jobs), shows_text) =
            (flume::unbounded::<Option<Lookup>>(), Arc::<AtomicBool>::default());
        let lines = LogLines::default();
        store.set_listener(Box::new(ConnectorLogs {
            lines,
            shows_text: shows_text.clone(),
            logs: logs.clone(),
        }));
        std::thread::Builder::new().name("history".into()).spawn(move || {
            for job in jobs {
                match job {
                    Some(lookup) => report(lookup.run(&store, clock.read())),
                    None => {
                        store.catch_up();
                        logs.flush();
                    }
                }
            }
        })?;
        Ok(Historian { lookups, shows_text })
    }

    /// Sets LOGTEXT for the events that have not been read yet.
    pub fn set_shows_text(&self, shows_text: bool) {
        self.shows_text.store(shows_text, Relaxed);
    }

    /// Has it read the latest events, and write out all logs.
    pub fn catch_up(&self) {
        let _ = self.lookups.send(None);
    }

    pub fn look_up(&self, lookup: Lookup) {
        let _ = self.lookups.send(Some(lookup));
    }
}

struct ConnectorLogs {
    lines: LogLines,
    shows_text: Arc<AtomicBool>,
    logs: Arc<Logs>,
}

impl Listener for ConnectorLogs {
    fn event(&mut self, event: &Event) {
        self.lines.shows_text = self.shows_text.load(Relaxed);
        self.lines.add(event);
    }

    fn flush(&mut self) {
        self.lines.drain(|connector, lines| self.logs.append("connector", connector, lines));
    }
}
