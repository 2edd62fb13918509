//! The way of a message from accept to receipt, and starting, reloading and stopping all that.
//!
//! One thread, the core, owns the policies, the queue and the spool, so nothing about a message
//! needs a lock. It works in cycles: take what has come, send what can go, write both to the
//! stores, and only then let anything out. `core.rs` has that loop; each other file is one step.

mod backlog;
mod commit;
mod core;
mod daemon;
mod dispatch;
mod intake;
mod links;
mod nodes;
mod operations;
mod outcome;
mod probe;
mod receipts;
mod reconfigure;
mod registry;
mod requests;
mod routing;
mod screening;
pub mod status;
mod upkeep;
mod verdicts;

pub use backlog::{Listing, Selection};
pub use daemon::{Daemon, Handle};
pub use probe::{Explanation, Probe};
