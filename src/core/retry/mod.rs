//! Retry.

pub mod failures;
pub mod outcome;
