//! What operators ask of a running core.

pub mod archive;
pub mod listing;
pub mod probe;
pub mod report;
pub mod status;
pub mod trace;
mod waits;
