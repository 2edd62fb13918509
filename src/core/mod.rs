//! All that decides a message's fate. It does no I/O and reads no clock: it is handed inputs with
//! the time, and gives outputs and its next deadline. The daemon drives it, and so does the
//! simulation.
//!
//! `parts` have the state, `steps` have the rules that span several parts, and `wiring` hands each
//! step its parts. docs/architecture.md follows one message through them.

mod agenda;
mod inspect;
mod io;
mod parts;
mod steps;
mod wiring;

pub use inspect::listing::{Listing, Selection};
pub use inspect::probe::{Explanation, Probe, Reset};
pub use inspect::status;
pub use io::{
    Client, Dropped, Input, Link, Notice, Outage, Outbound, Output, Peer, Presence, Redis, Synced,
    View,
};
pub use parts::policies::Previews;
pub use parts::signs::Hint;
pub use steps::binds::DRAIN;
pub use wiring::Core;

#[cfg(test)]
mod tests;
