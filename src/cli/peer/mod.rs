//! The SMPP client and the SMSC that `send`, `sink`, `load` and `demo` play.

mod client;
pub mod smsc;

pub use client::{Client, Login};
