//! Messages.

pub mod attempt;
pub mod backlog;
pub mod text_counts;
pub mod tries;
