//! The thread that syncs the spool's log, so that the core need not wait for the disk.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::storage::{Store, Synced};
use crate::time::Clock;

/// If the number of answers that waited for a sync is in this range, the next sync starts at least
/// `SPACING` after it. Thousands of small syncs a second cost more in stalls of the disk than they
/// save in waiting. A single message has no others to wait for, and under a flood the batches are
/// large anyway.
const FEW: Range<usize> = 2..32;
const SPACING: Duration = Duration::from_millis(1);

/// The thread ends when this is dropped.
pub struct Syncer(flume::Sender<(u64, usize)>);

impl Syncer {
    pub fn start(
        store: Arc<Store>,
        report: impl Fn(Synced) + Send + 'static,
    ) -> std::io::Result<Syncer> {
        let (requests, epochs) = flume::unbounded();
        std::thread::Builder::new().name("sync".into()).spawn(move || {
            while let Ok(first) = epochs.recv() {
                // One sync serves all requests that came while the last sync ran.
                let (epoch, answers) = epochs
                    .try_iter()
                    .fold(first, |(_, sum), (epoch, answers)| (epoch, sum + answers));
                let clock = Clock::start();
                let result = store.sync(store.last());
                report(Synced { epoch, took: clock.elapsed(), result });
                if FEW.contains(&answers) {
                    std::thread::sleep(SPACING.saturating_sub(clock.elapsed()));
                }
            }
        })?;
        Ok(Syncer(requests))
    }

    /// Asks for a sync that covers this epoch. `answers` is the number of answers that wait for it.
    pub fn request(&self, epoch: u64, answers: usize) {
        let _ = self.0.send((epoch, answers));
    }
}
