//! What is around the core: its thread, the stores, the logs, Redis, and start, reload and stop.

mod archive;
mod driver;
mod export;
mod handle;
mod historian;
mod lifecycle;

pub use export::Export;
pub use handle::Handle;
pub use lifecycle::Daemon;
