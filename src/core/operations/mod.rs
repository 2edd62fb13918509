//! Operations.

pub mod relaying;
pub mod relays;
pub mod replacing;
pub mod serving;
