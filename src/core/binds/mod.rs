//! Binds.

pub mod lifecycle;
pub mod links;
pub mod remote;
