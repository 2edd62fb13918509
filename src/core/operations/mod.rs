//! query_sm, cancel_sm and replace_sm. They are served here while the message waits, and are passed
//! to the SMSC once it has the message.

mod relaying;
mod serving;

mod replacing;

mod departures;
mod relays;

pub use departures::Departures;
pub use relaying::{Relaying, relay_ended};
pub use relays::Relays;
pub use replacing::{Replacement, Replacing};
pub use serving::Operations;
