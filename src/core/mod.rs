//! All that decides a message's fate. It does no I/O and reads no clock: it is handed inputs with
//! the time, and gives outputs and its next deadline. The daemon drives it, and so does the
//! simulation.
//!
//! `parts` have the state, `steps` have the rules that span several parts, and `wiring` hands each
//! step its parts. docs/architecture.md follows one message through them.

mod agenda;
mod inspect;
mod io;
mod overrides;
mod parts;
mod steps;
mod wiring;

pub use inspect::listing::{Listing, Selection};
pub use inspect::probe::{Explanation, Probe, Reset};
pub use inspect::{report, status, trace};
pub use io::{
    Client, Dropped, Input, Link, Missing, Notice, Outage, Outbound, Output, Peer, Presence, Redis,
    Unavailable, View,
};
pub use overrides::{Action, Override, Scope};
pub use parts::policies::Previews;
pub use parts::signs::Hint;
pub use steps::binds::DRAIN;
pub use steps::overruling::OverrideRequest;
pub use wiring::Core;

#[cfg(test)]
mod tests;
