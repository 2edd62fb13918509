//! What operators ask of a running core.

pub mod listing;
pub mod probe;
pub mod status;
