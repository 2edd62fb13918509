//! The real binary, over sockets. One test program, because each takes long to link.

#![expect(
    clippy::unwrap_used,
    clippy::disallowed_methods,
    clippy::disallowed_types,
    clippy::disallowed_macros
)]

mod stores;
mod support;

mod admin;
mod binds;
mod cluster;
mod commands;
mod faults;
mod formats;
mod hints;
mod logs;
mod long_messages;
mod manual;
mod network;
mod operations;
mod operators;
mod policies;
mod probe;
mod receipt_owners;
mod receipts;
mod redis_servers;
mod reload;
mod routing;
mod simulate;
mod troubles;
mod upstream;
mod users;
