//! Routing.

pub mod failover;
