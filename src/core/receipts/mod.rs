//! Receipts.

pub mod deliveries;
pub mod hand_overs;
pub mod hints;
pub mod matching;
pub mod orphans;
pub mod owners;
pub mod smsc_ids;
pub mod unanswered;
