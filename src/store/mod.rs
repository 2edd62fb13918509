//! What survives a restart, in RocksDB: the spool, and each policy's history.
//! docs/storage.md gives the formats.

mod database;
mod history;
mod home;
mod janitor;
mod page;
mod record;
mod spool;
mod syncer;
mod tables;
mod wal;

pub use database::StoreError;
pub use history::History;
pub use home::Home;
pub use janitor::Janitor;
pub use record::{Envelope, Kind, Message, Record};
pub use spool::Spool;
pub use syncer::{Synced, Syncer};
pub use tables::{Mapping, Trace};

pub type Stored<T> = Result<T, StoreError>;

#[cfg(test)]
mod tests;
