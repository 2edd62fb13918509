//! The messages that emgd has taken on and not yet passed on.

mod attempt;
mod backlog;
mod bodies;
mod message;
mod pasts;
mod tries;

pub use attempt::{Pieces, SendRecord};
pub use backlog::{Backlog, Ending};
pub use message::{Content, Message};
pub use pasts::Waiter;
pub use tries::{Failure, Tries, Try};
