//! Commit.

pub mod epochs;
pub mod journal;
pub mod ledger;
pub mod saving;
