//! A thread that gives the tables' disk space back. That can take minutes, so checkpoints do not
//! wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flume::RecvTimeoutError;

use super::messages::MessageStore;
use crate::storage::{Stored, Table};
use crate::time::Clock;

const SHORTEST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(6 * 3600);
/// A low guess at the size of a message's record.
const RECORD_BYTES: u64 = 100;

/// The thread ends when this is dropped.
pub struct Compactor(flume::Sender<Duration>);

impl Compactor {
    pub fn start(store: Arc<MessageStore>) -> std::io::Result<Compactor> {
        let (sender, lifetimes) = flume::unbounded();
        std::thread::Builder::new()
            .name("janitor".into())
            .spawn(move || run(&store, &lifetimes))?;
        Ok(Compactor(sender))
    }

    /// Says how long traces and SMSCs' ids last.
    pub fn set_lifetime(&self, lifetime: Duration) {
        let _ = self.0.send(lifetime);
    }
}

/// Errors are left for the next checkpoint to meet and report.
fn run(store: &MessageStore, lifetimes: &flume::Receiver<Duration>) {
    let (mut rest, mut since_expiry) = (LONGEST_REST, Clock::start());
    loop {
        match lifetimes.recv_timeout(SHORTEST_REST) {
            Ok(lifetime) => rest = (lifetime / 8).clamp(SHORTEST_REST, LONGEST_REST),
            Err(RecvTimeoutError::Timeout) => drop(reclaim(store)),
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if since_expiry.elapsed() >= rest {
            let expiring = [Table::SmscIds, Table::Traces, Table::Stories, Table::Ledger];
            let _ = expiring.map(|table| store.tables.compact(table));
            since_expiry = Clock::start();
        }
    }
}

/// Compacts once the messages that have ended could be a good part of what is stored.
fn reclaim(store: &MessageStore) -> Stored<()> {
    let stored = store.tables.size(Table::Pages)?;
    if store.ended.load(Relaxed) * RECORD_BYTES > (stored / 4).max(100_000) {
        store.ended.store(0, Relaxed);
        store.tables.compact(Table::Pages)?;
        store.tables.compact(Table::Counts)?;
    }
    Ok(())
}
