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
mod answers;
mod api;
mod binds;
mod calendar;
mod classes;
mod cluster;
mod commands;
mod export;
mod faults;
mod formats;
mod hints;
mod lists;
mod logs;
mod long_messages;
mod manual;
mod network;
mod operations;
mod operators;
mod overrides;
mod own_limits;
mod policies;
mod probe;
mod pumping;
mod receipt_owners;
mod receipts;
mod recipes;
mod redis_servers;
mod reload;
mod routing;
mod simulate;
mod slips;
mod traffic_files;
mod troubles;
mod upstream;
mod users;
