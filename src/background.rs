//! Threads whose work no message waits for. On busy cores they give way to those that carry
//! messages, which keeps the core's thread from idling.

use std::io;

/// That leaves them a third of the usual share, so they cannot starve.
const NICENESS: i32 = 5;

/// Calls `start` so that all threads which it starts, also in RocksDB, are of this kind.
pub fn start<T: Send>(start: impl FnOnce() -> T + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let starter = std::thread::Builder::new().spawn_scoped(scope, || {
            // On Linux each thread has its own, which new threads inherit and none can lower again.
            let _ = rustix::process::nice(NICENESS);
            start()
        })?;
        Ok(starter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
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
