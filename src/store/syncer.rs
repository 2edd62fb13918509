//! A thread that syncs the spool, so that the gateway works on while the disk does.

use std::time::Duration;

use super::{Spool, Stored};
use crate::time::Clock;

pub struct Synced {
    /// All that was written before this epoch was asked for is now on disk, unless `result` says no.
    pub epoch: u64,
    pub took: Duration,
    pub result: Stored<()>,
}

/// The thread ends when this is dropped.
pub struct Syncer(flume::Sender<u64>);

impl Syncer {
    pub fn start(
        spool: &Spool,
        report: impl Fn(Synced) + Send + 'static,
    ) -> std::io::Result<Syncer> {
        let (requests, epochs) = flume::unbounded();
        let db = spool.db.clone();
        std::thread::Builder::new().name("sync".into()).spawn(move || {
            while let Ok(first) = epochs.recv() {
                // One sync serves all that were asked for while the last one ran.
                let epoch = epochs.try_iter().last().unwrap_or(first);
                let clock = Clock::start();
                let result = db.sync();
                report(Synced { epoch, took: clock.elapsed(), result });
            }
        })?;
        Ok(Syncer(requests))
    }

    pub fn request(&self, epoch: u64) {
        let _ = self.0.send(epoch);
    }
}
