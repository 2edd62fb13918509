//! Who the users are, and what applies to each one's messages.

mod databases;
mod table;

pub use databases::new_label;
pub use table::{Profile, Users};
