//! An SMPP throttle proxy. The library's whole surface is [`main`], which is the `emgd` command.
//!
//! Each module imports only those that are declared after it. docs/architecture.md follows one
//! message through them. Those that allow what .clippy.toml disallows are the ones that do I/O.

#[cfg(test)]
mod simulation;

#[cfg(any(test, fuzzing))]
#[allow(clippy::disallowed_methods, clippy::unwrap_used)]
mod fuzzing;

#[allow(clippy::disallowed_methods, clippy::disallowed_macros)]
mod cli;

#[allow(clippy::disallowed_methods, clippy::disallowed_macros)]
mod admin;

#[allow(clippy::disallowed_methods, clippy::disallowed_macros)]
mod daemon;
#[allow(clippy::disallowed_methods)]
mod replay;

#[allow(clippy::disallowed_methods)]
mod cluster;

#[allow(clippy::disallowed_methods)]
mod connector;

#[allow(clippy::disallowed_methods)]
mod logs;

#[allow(clippy::disallowed_methods)]
mod background;

mod core;

mod history;

mod users;

mod storage;

mod queue;

mod throttle;

mod config;

mod calendar;
mod logfmt;
mod prefixes;
mod sheet;

mod smpp;

mod ids;
mod time;

#[cfg(test)]
mod testing;

pub use cli::main;
#[cfg(fuzzing)]
pub use fuzzing::{fuzz, write_seeds};
