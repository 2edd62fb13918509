//! All that is read out of the stored events: the connectors' logs, `trace`, `export` and `report`,
//! and the answers to the core's own lookups. The core's thread does none of it for a message.

pub mod export;
mod log_lines;
mod lookup;
mod reader;
pub mod report;
pub mod trace;

pub use log_lines::LogLines;
pub use lookup::{Departure, Found, Lookup, SentTo};
pub use reader::Reader;
