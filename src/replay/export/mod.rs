//! Reads past traffic as providers and gateways export it.
//!
//! `formats` cuts a file into records, `layout` finds out from the first of them which column is
//! which, and `row` makes a message of each.

mod columns;
mod dates;
mod formats;
mod json;
mod layout;
mod logs;
mod record;
mod row;
mod table;

pub use columns::{Choice, Column};
pub use dates::DateOrder;
pub use formats::Source;
pub use layout::Layout;
pub use record::Other;
pub use row::{EitherOrder, Reader, Row, Unfit};
