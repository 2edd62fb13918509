//! Where each message is, what it waits for, and in what order the messages go. There are only ids
//! here: the bodies stay in the spool.
//!
//! A *place* is a stage such as a connector, and its *lane* holds the messages that are ready
//! there. A message that must wait stands in a *line*. A *flow* is one user's messages of one
//! class.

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
