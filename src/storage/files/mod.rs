//! What survives a restart: the spool's log, its tables in RocksDB, and a RocksDB for each policy.
//! docs/storage.md gives the formats.

mod backup;
mod checkpointer;
mod compactor;
mod database;
mod fs;
mod home;
mod log_files;
mod messages;
mod policy_counts;
mod policy_dir;
mod recent;
mod recovery;
mod salvage;
mod stores;
mod syncer;
mod tables;

pub use backup::back_up;
pub use checkpointer::Checkpointer;
pub use compactor::Compactor;
pub use fs::write_durably;
pub use home::{Home, SPOOL};
pub use messages::MessageStore;
pub use salvage::salvage;
pub use stores::Stores;
pub use syncer::Syncer;
