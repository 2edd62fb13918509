//! A thread that does the stores' slow chores, off the message path.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use flume::RecvTimeoutError;

use super::database::Database;
use crate::spool::Stored;
use crate::time::{Clock, Time};

const SHORTEST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(6 * 3600);

type Work = fn(&Database, Time) -> Stored<()>;

struct Chore {
    db: Weak<Database>,
    work: Work,
    /// How many times it is done in the time for which the store keeps things.
    per_retention: u32,
    /// Whether to sync the store's writes each second, which bounds what a power cut can take.
    syncs: bool,
    last: Time,
}

/// The thread ends when this is dropped.
pub struct Janitor {
    chores: flume::Sender<Chore>,
    clock: Clock,
}

impl Janitor {
    pub fn start(clock: Clock) -> std::io::Result<Janitor> {
        let (chores, new_chores) = flume::unbounded();
        std::thread::Builder::new()
            .name("janitor".into())
            .spawn(move || run(&new_chores, clock))?;
        Ok(Janitor { chores, clock })
    }

    pub(super) fn watch(&self, db: &Arc<Database>, per_retention: u32, work: Work, syncs: bool) {
        let chore =
            Chore { db: Arc::downgrade(db), work, per_retention, syncs, last: self.clock.now() };
        let _ = self.chores.send(chore);
    }
}

fn run(new_chores: &flume::Receiver<Chore>, clock: Clock) {
    let mut chores = Vec::new();
    loop {
        match new_chores.recv_timeout(Duration::from_secs(1)) {
            Ok(chore) => chores.push(chore),
            Err(RecvTimeoutError::Timeout) => chores.retain_mut(|chore| chore.attend(clock.now())),
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

impl Chore {
    /// Returns whether the store is still in use. Errors are left for the gateway's next write to
    /// meet and report.
    fn attend(&mut self, now: Time) -> bool {
        let Some(db) = self.db.upgrade() else { return false };
        if self.syncs && db.churn.swap(0, Relaxed) > 0 {
            let _ = db.sync();
        }
        let rest = Duration::from_micros(db.retention.load(Relaxed)) / self.per_retention;
        if now.since(self.last) >= rest.clamp(SHORTEST_REST, LONGEST_REST) {
            self.last = now;
            // The sync lets go of a log file that the work has made needless.
            let _ = (self.work)(&db, now).and_then(|()| db.sync());
        }
        true
    }
}
