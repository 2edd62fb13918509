//! All that decides a message's fate. It does no I/O and reads no clock: it is handed inputs with
//! the time, and gives outputs and its next deadline. The daemon drives it, and so does the
//! simulation. docs/architecture.md follows one message through it.
//!
//! Each subject has its state and its rules together, and imports only the subjects that are declared
//! after it. A rule that needs other subjects is a method of a small struct that borrows them.

/// Makes such a struct from the time and the named fields of `$from`.
macro_rules! borrow {
    ($from:ident => $rules:ident { $($field:ident),+ }) => {
        $rules { now: $from.now, $($field: &mut $from.$field),+ }
    };
}

// The whole, and what it has yet to do.
mod wiring;

mod agenda;
mod inspect;
mod saving;
mod upkeep;

// The way of a message.
mod submit;

mod send;

mod retry;

mod operations;

mod receipts;

mod deliveries;

// What those go by.
mod limits;

mod binds;

mod nodes;

mod routing;

mod connectors;

mod users;

mod commit;

mod messages;

mod generations;
mod io;
mod overrides;

pub use binds::DRAIN;
pub use connectors::Hint;
pub use inspect::listing::{Listing, Selection};
pub use inspect::probe::resetting::Reset;
pub use inspect::probe::{Explanation, Probe};
pub use inspect::status;
pub use io::{
    Client, Dropped, Input, Link, Missing, Notice, Outage, Outbound, Output, Peer, Presence, Redis,
    Unavailable, View,
};
pub use limits::{Confirmation, OverrideRequest, Previews};
pub use overrides::{Action, Override, Scope};
pub use wiring::Core;

#[cfg(test)]
mod tests;
