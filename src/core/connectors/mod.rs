//! Connectors.

pub mod accounts;
pub mod health;
pub mod hints;
pub mod refusals;
pub mod table;
pub mod throughput;
