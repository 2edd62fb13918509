//! An SMPP throttle proxy. The library's whole surface is [`main`], which is the `emgd` command.
//!
//! Each module imports only those that are declared after it. docs/architecture.md follows one
//! message through them.

#[cfg(test)]
mod simulation;

mod cli;

mod admin;

mod daemon;

mod cluster;

mod connector;

mod logs;
mod store;

mod core;

mod users;

mod spool;

mod queue;

mod throttle;

mod config;

mod logfmt;

mod smpp;

mod ids;
mod time;

#[cfg(test)]
mod testing;

pub use cli::main;
