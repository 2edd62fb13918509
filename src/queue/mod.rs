//! Where each message is, what it waits for, and in what order they go. There are only ids here:
//! the bodies stay in the spool.

mod assembly;
mod id_map;
mod lane;
mod lines;
mod long_messages;
mod mix;
mod places;
mod rota;
mod slab_map;
mod state;
mod weights;

pub use assembly::{Assemblies, Belonging};
pub use lane::Order;
pub use long_messages::{Decision, LongMessage, LongMessages};
pub use places::{Queue, Taken};
pub use rota::Rota;
pub use state::{LineId, Place, State, Wait};

#[cfg(test)]
mod tests;
