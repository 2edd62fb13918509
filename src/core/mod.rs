//! All that decides a message's fate. It does no I/O and reads no clock: it is handed inputs with
//! the time, and gives outputs and its next deadline. The daemon drives it, and so does the
//! simulation.
//!
//! `parts` have the state, `steps` have the rules that span several parts, and `wiring` hands each
//! step its parts. docs/architecture.md follows one message through them.

/// Makes a step from the time and the named parts of `$from`, which is the core or another step.
macro_rules! step {
    ($from:ident => $step:ident { $($part:ident),+ }) => {
        $step { now: $from.now, $($part: &mut $from.$part),+ }
    };
}

mod agenda;
mod binds;
mod commit;
mod connectors;
mod inspect;
mod io;
mod limits;
mod messages;
mod nodes;
mod operations;
mod receipts;
mod retry;
mod routing;
mod send;
mod submit;
mod upkeep;
mod users;
mod wiring;

pub use binds::lifecycle::DRAIN;
pub use connectors::hints::Hint;
pub use inspect::listing::{Listing, Selection};
pub use inspect::probe::{Explanation, Probe, Reset};
pub use inspect::{report, status, trace};
pub use io::{
    Client, Dropped, Input, Link, Missing, Notice, Outage, Outbound, Output, Peer, Presence, Redis,
    Unavailable, View,
};
pub use limits::overrides::{Action, Override, Scope};
pub use limits::overriding::OverrideRequest;
pub use limits::policies::Previews;
pub use wiring::Core;

#[cfg(test)]
mod tests;
