//! What is stored, and how: messages in pages, their traces and stories, the SMSCs' ids, counts
//! and notes. docs/storage.md gives the formats.
//!
//! Each kind reads through a [`Disk`] and gathers its changes in memory. The daemon writes them all
//! as one [`Batch`]. If that fails they stay, and the next batch has them again, so a message that
//! was sent is never brought back by a failure.

mod counts;
mod disk;
#[allow(clippy::disallowed_methods)]
pub mod files;
pub mod log;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
#[allow(clippy::unwrap_used)]
mod memory;
mod messages;
mod notes;
mod page;
mod record;
mod refused;
mod smsc_ids;
mod stories;
mod totals;
mod traces;

pub use counts::{Counts, Entry, Loaded, Restored, read_changes, write_change};
pub use disk::{Batch, Disk, StoreError, Stored, Synced, Table, Visit, unexpired};
#[cfg(any(test, fuzzing))]
pub use memory::{MemoryDisk, MemoryFile};
pub use messages::{Spool, skip_ids};
pub use notes::Notes;
pub use record::{Envelope, Kind, Message, Record};
pub use refused::{Refusal, Refused};
pub use smsc_ids::{Booking, IdUse, Owner, SmscIds};
pub use stories::{Chapter, Event, Happening, Stories, StoryKey};
pub use totals::{Day, Excerpt, Row, Sums, Totals};
pub use traces::{End, Trace, Traces};

#[cfg(test)]
mod tests;
