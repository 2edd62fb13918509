//! What each cycle stores, tells and promises. Accepted means safe: an answer waits here until what it
//! promises is on disk.

mod diagnostics;
mod epochs;
mod events;

pub use diagnostics::{Diagnostics, TIMELINE, Totals};
pub use epochs::{Answer, Body, Commit};
pub use events::{Events, Sent, Traffic, Via};
