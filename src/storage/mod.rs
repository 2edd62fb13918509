//! What survives a restart. docs/storage.md gives the formats.
//!
//! Each cycle of the core ends in one [`Batch`], which is mostly [`Event`]s. The [`Store`] appends
//! the batch to a log, and that is all that the core waits for. Other threads derive everything else
//! from the events, and a checkpoint saves it in the tables: the messages that still wait, the
//! SMSCs' ids, each message's history, and the report.
//!
//! Only `files` touches the file system, so the simulation runs all the rest.

mod codec;
mod counts;
mod disk;
mod envelope;
mod event;
mod event_codec;
#[allow(clippy::disallowed_methods)]
pub mod files;
pub mod history;
pub mod log;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
#[allow(clippy::unwrap_used)]
mod memory;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
#[allow(clippy::unwrap_used)]
mod memory_store;
mod notes;
pub mod report;
mod smsc_ids;
mod store;
mod turn;
mod upgrade;

pub use counts::{Counts, Entry, Loaded, Restored, read_changes, write_change};
pub use disk::{Batch, Change, Disk, StoreError, Stored, Synced, Table, Visit, unexpired};
pub use envelope::{Envelope, Kind, Origin, for_each_message};
pub use event::{
    AtSmsc, Bill, Contents, Event, EventKind, Refusal, ReportKey, SpoolChange, TextCounts,
};
pub use event_codec::{EventWriter, read_events};
#[cfg(any(test, fuzzing))]
pub use memory::{DiskFaults, FileFault, MemoryDisk, MemoryFile};
#[cfg(any(test, fuzzing))]
pub use memory_store::MemoryStore;
pub use notes::{LAST_ID, Notes};
pub use smsc_ids::{IdUse, Owner};
pub use store::{Listener, Store, TORN_IDS, replay_into};
pub use turn::{Settings, Turn};
pub use upgrade::upgrade;

#[cfg(test)]
mod tests;
