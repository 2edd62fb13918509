//! Send.

pub mod bind_choice;
pub mod dispatch;
pub mod pdu;
pub mod pending_sync;
pub mod sending;
