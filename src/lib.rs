#![allow(dead_code, unused_imports)]
mod config;
mod logs;
mod queue;
mod smpp;
mod store;
#[cfg(test)]
mod testing;
mod throttle;
mod time;
mod users;
