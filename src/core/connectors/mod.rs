//! The connectors: their options, their SMSC accounts, and how each is doing.

mod accounts;
mod health;
mod hints;
mod refusals;
mod table;
mod throughput;

pub use health::{Health, Standing};
pub use hints::Hint;
pub use refusals::{ANSWER_WAIT, BackOff, Destination, Turn};
pub use table::{Connector, Connectors};
