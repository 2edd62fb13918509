//! All that is read out of the stored events: the connectors' logs, `trace`, `export` and `report`,
//! and the answers to the core's own lookups. None of it runs on the core's thread.

pub mod export;
mod log_lines;
mod lookup;
mod reader;
pub mod report;
pub mod trace;

pub use log_lines::LogLines;
pub use lookup::{Departure, Found, Lookup, SentTo};
pub use reader::Reader;
