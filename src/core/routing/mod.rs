//! Which connector a message leaves by, and where it goes when that connector is of no use.

mod failover;
mod router;

pub use failover::{Routing, is_full};
pub use router::{Router, route_of};
