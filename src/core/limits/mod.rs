//! Limits.

pub mod attacks;
pub mod confirming;
pub mod override_index;
pub mod overrides;
pub mod overriding;
pub mod policies;
pub mod questions;
pub mod review;
pub mod statistics;
