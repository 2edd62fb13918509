//! What survives a restart: the spool's log, its tables in RocksDB, and a RocksDB for each policy.
//! docs/storage.md gives the formats.

mod backup;
mod database;
mod files;
mod histories;
mod history;
mod home;
mod janitor;
mod keeper;
mod log_files;
mod messages;
mod recent;
mod recovery;
mod salvage;
mod shelf;
mod syncer;
mod tables;

pub use backup::back_up;
pub use files::write_durably;
pub use home::{Home, SPOOL};
pub use janitor::Janitor;
pub use keeper::Keeper;
pub use messages::MessageStore;
pub use salvage::salvage;
pub use shelf::Shelf;
pub use syncer::Syncer;
