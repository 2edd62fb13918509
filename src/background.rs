//! Starts low-priority threads, for work that no message waits for. When the CPUs are busy, these
//! threads yield to the threads that carry messages, so the core's thread is not left idle.

use std::io;

/// This nice value gives a thread about a third of the usual CPU share, so it cannot starve.
const NICENESS: i32 = 5;

/// Runs `start` so that every thread that it spawns, RocksDB's included, has the low priority.
pub fn start<T: Send>(start: impl FnOnce() -> T + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let starter = std::thread::Builder::new().spawn_scoped(scope, || {
            // On Linux the nice value is per thread, and new threads inherit it. It cannot be
            // lowered again without privileges, so it is raised on this short-lived thread only.
            let _ = rustix::process::nice(NICENESS);
            start()
        })?;
        Ok(starter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Does blocking work at the low priority, without keeping one of tokio's workers.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(|| start(work)).await?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_it_starts_gives_way_and_the_caller_does_not() {
        let niceness = || rustix::process::getpriority_process(None).unwrap();
        let before = niceness();
        let started = start(|| std::thread::spawn(niceness)).unwrap().join().unwrap();
        assert_eq!((started, niceness()), ((before + NICENESS).min(19), before));
    }
}
