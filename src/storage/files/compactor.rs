//! The thread that compacts the tables, to free disk space. That can take minutes, so checkpoints
//! do not wait for it.

use std::sync::Arc;
use std::time::Duration;

use flume::RecvTimeoutError;

use super::tables::Tables;
use crate::storage::{Stored, Table};
use crate::time::Clock;

const SHORTEST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(6 * 3600);
/// A low guess at the size of a stored message.
const MESSAGE_BYTES: u64 = 100;

/// The thread ends when this is dropped.
pub struct Compactor(flume::Sender<Update>);

enum Update {
    Lifetime(Duration),
    Deletions(u64),
}

impl Compactor {
    pub fn start(tables: Arc<Tables>) -> std::io::Result<Compactor> {
        let (sender, updates) = flume::unbounded();
        std::thread::Builder::new()
            .name("compactor".into())
            .spawn(move || run(&tables, &updates))?;
        Ok(Compactor(sender))
    }

    /// Sets how long histories and SMSCs' ids are kept.
    pub fn set_lifetime(&self, lifetime: Duration) {
        let _ = self.0.send(Update::Lifetime(lifetime));
    }

    /// Notes how many stored messages a checkpoint deletes.
    pub fn note_deletions(&self, count: u64) {
        let _ = self.0.send(Update::Deletions(count));
    }
}

/// Errors are ignored here. The next checkpoint runs into them too, and reports them.
fn run(tables: &Tables, updates: &flume::Receiver<Update>) {
    let (mut rest, mut deletions) = (LONGEST_REST, 0);
    let (mut since_look, mut since_expiry) = (Clock::start(), Clock::start());
    loop {
        match updates.recv_timeout(SHORTEST_REST) {
            Ok(Update::Lifetime(span)) => rest = (span / 8).clamp(SHORTEST_REST, LONGEST_REST),
            Ok(Update::Deletions(count)) => deletions += count,
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if since_look.elapsed() >= SHORTEST_REST {
            let _ = compact_if_worth_it(tables, &mut deletions);
            since_look = Clock::start();
        }
        if since_expiry.elapsed() >= rest {
            let expiring = [Table::SmscIds, Table::OldTraces, Table::History, Table::Index];
            let _ = expiring.map(|table| tables.compact(table));
            since_expiry = Clock::start();
        }
    }
}

/// Compacts once the deleted messages could be a good part of what is stored.
fn compact_if_worth_it(tables: &Tables, deletions: &mut u64) -> Stored<()> {
    if *deletions * MESSAGE_BYTES > (tables.size(Table::Messages)? / 4).max(100_000) {
        *deletions = 0;
        tables.compact(Table::Messages)?;
        tables.compact(Table::Counts)?;
    }
    Ok(())
}
