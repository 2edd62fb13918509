//! What survives a restart, in RocksDB: the spool, and each policy's history.
//! docs/storage.md gives the formats.

mod database;
mod history;
mod home;
mod janitor;
mod messages;
mod syncer;
mod wal;

pub use history::History;
pub use home::Home;
pub use janitor::Janitor;
pub use messages::MessageStore;
pub use syncer::Syncer;
