//! Users.

pub mod databases;
pub mod table;
