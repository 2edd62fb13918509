//! What is around the core: its thread, the stores, the logs, Redis, and start, reload and stop.

mod archive;
mod driver;
mod handle;
mod historian;
mod lifecycle;

pub use handle::Handle;
pub use lifecycle::Daemon;
