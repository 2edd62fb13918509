//! The spool on a real disk: the log's files, the tables in RocksDB, and a RocksDB for each policy.

mod backup;
mod checkpointer;
mod compactor;
mod database;
mod fs;
mod home;
mod log_files;
mod policy_counts;
mod policy_dir;
mod recovery;
mod salvage;
mod stores;
mod syncer;
mod tables;

pub use backup::back_up;
pub use checkpointer::Checkpointer;

pub use fs::write_durably;
pub use home::{Home, SPOOL};
pub use salvage::salvage;
pub use stores::Stores;
pub use syncer::Syncer;
