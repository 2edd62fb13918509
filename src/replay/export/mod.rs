//! Reads past traffic as providers and gateways export it.
//!
//! `formats` splits a file into records, `layout` works out from the first records which column is
//! which, and `row` turns each record into a message.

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
pub use record::NonSubmission;
pub use row::{AmbiguousDate, Reader, Row, Skipped};
