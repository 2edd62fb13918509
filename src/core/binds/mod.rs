//! The binds: who is on each, what has come in on it, and what is in flight on it.

mod inbox;
mod lifecycle;
mod links;
mod remote;
mod request;

pub use inbox::Inbound;
pub use lifecycle::{Binds, DRAIN, limits_of};
pub use links::{Bind, CloseReason, Links};
pub use remote::Remote;
pub use request::{EndedTry, Relay, Request, TryEnd};
