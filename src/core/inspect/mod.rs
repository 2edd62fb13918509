//! What operators ask of a running core. Each file has one family of commands.

mod histories;
pub mod listing;
pub mod probe;
pub mod status;
mod waits;

use crate::core::binds::Links;
use crate::core::commit::Commit;
use crate::core::limits::Policies;
use crate::core::messages::Backlog;
use crate::core::nodes::Nodes;
use crate::core::routing::Router;
use crate::time::{Moment, Time};

pub struct Inspector<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub links: &'a Links,
    pub nodes: &'a Nodes,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
}
