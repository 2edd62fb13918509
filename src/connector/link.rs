//! The types that pass between a bind's task and the core's thread.

use tokio::sync::mpsc;

use crate::core::{Input, Link, Outbound};

/// The channel on which the core sends PDUs to a link. Dropping it unbinds the peer. It needs no
/// bound of its own: our window limits the requests, and `MAX_UNANSWERED` limits the responses.
pub type Outlet = mpsc::UnboundedSender<Outbound>;

pub enum Event {
    Up(Link, Outlet),
    Input(Input),
    /// Only wakes the core's thread, so that the thread sees work that came on another channel.
    Wake,
}
