//! Submit.

pub mod accepting;
pub mod inbox;
pub mod planning;
