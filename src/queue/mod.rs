//! Where each message is, what it waits for, and in what order they go. There are only ids here:
//! the bodies stay in the spool.

mod assembly;
mod fair_queue;
mod id_map;
mod lane;
mod lines;
mod long_messages;
mod places;
mod round_robin;
mod slab_map;
mod state;
mod weights;

pub use assembly::{Assemblies, Belonging};
pub use lane::Preference;
pub use long_messages::{Decision, LongMessage, LongMessages};
pub use places::{Dequeued, Queue};
pub use round_robin::RoundRobin;
pub use state::{LineId, Place, State, Wait};

#[cfg(test)]
mod tests;
