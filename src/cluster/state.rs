//! The state that the cluster's threads share with each other and with the core's thread.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use redis::RedisResult;

use crate::core::{Override, Presence};

#[derive(Default)]
pub struct ClusterState {
    pub presence: ArcSwap<Presence>,
    /// The overrides that the core has added or lifted since the last heartbeat.
    pub overrides: Mutex<Vec<Override>>,
    /// Whether the thread that asks for verdicts has a connection, or is about to be given one.
    has_connection: AtomicBool,
    is_stopped: AtomicBool,
    /// Whether another node had our NODEID when Redis last answered.
    is_taken: AtomicBool,
    /// Each kind of background work whose last try failed, with the error.
    failures: Mutex<BTreeMap<&'static str, String>>,
}

impl ClusterState {
    pub fn ask_for_connection(&self) {
        self.has_connection.store(false, Relaxed);
    }

    /// Whether a new connection has been asked for since the last call.
    pub fn poll_connection(&self) -> bool {
        !self.has_connection.swap(true, Relaxed)
    }

    pub fn needs_connection(&self) -> bool {
        !self.has_connection.load(Relaxed)
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    pub fn set_taken(&self, is_taken: bool) {
        self.is_taken.store(is_taken, Relaxed);
    }

    pub fn is_taken(&self) -> bool {
        self.is_taken.load(Relaxed)
    }

    /// Notes the result of background work, so that a failure raises an alarm and a success ends
    /// it. `what` completes the sentence "this node cannot ...".
    pub fn note<T>(&self, what: &'static str, result: RedisResult<T>) -> Option<T> {
        match &result {
            Ok(_) => self.failures.lock().remove(what),
            Err(error) => self.failures.lock().insert(what, error.to_string()),
        };
        result.ok()
    }

    pub fn alarms(&self) -> Vec<String> {
        let alarm = |(what, error)| format!("this node cannot {what} through Redis: {error}");
        self.failures.lock().iter().map(alarm).collect()
    }

    /// Called around an outage of Redis, which has its own alarm and explains all these failures.
    pub fn forget_failures(&self) {
        self.failures.lock().clear();
    }
}
