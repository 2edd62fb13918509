//! What passes between a bind's task and the core's thread.

use tokio::sync::mpsc;

use crate::core::{Input, Link, Outbound};

/// Where a link's PDUs go. Dropping it unbinds the peer. It is bounded by the windows: by ours for
/// requests, and by the session's for answers.
pub type Outlet = mpsc::UnboundedSender<Outbound>;

pub enum Event {
    Up(Link, Outlet),
    Input(Input),
    /// The core's thread has something to do that came another way.
    Wake,
}
