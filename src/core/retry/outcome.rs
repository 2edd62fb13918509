//! What all ends of a try have in common.

use std::sync::Arc;

use crate::core::binds::Links;
use crate::core::commit::Commit;
use crate::core::limits::Policies;
use crate::core::messages::{Backlog, Message};
use crate::core::receipts::SmscIds;
use crate::core::routing::{Router, Routing};
use crate::queue::{Place, State};
use crate::time::Time;

pub struct Outcome<'a> {
    pub now: Time,
    pub links: &'a Links,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub smsc_ids: &'a mut SmscIds,
    pub commit: &'a mut Commit,
}

impl Outcome<'_> {
    pub(super) fn routing(&mut self) -> Routing<'_> {
        let Outcome { now, router, backlog, commit, .. } = self;
        Routing { now: *now, router, backlog, diagnostics: &mut commit.diagnostics }
    }

    /// A try can also end for a message that has ended itself, such as one that a late answer to an
    /// earlier try has got through.
    pub(super) fn is_in_flight(&self, message: &Message) -> bool {
        self.backlog.queue.state(message.id) == Some(State::InFlight)
    }

    /// Dequeues a message that is in flight, in a place that it can leave from again.
    pub(super) fn dequeue(&mut self, message: &Arc<Message>) {
        self.backlog.keep(message);
        let queue = &mut self.backlog.queue;
        queue.dequeue(message.id);
        if let Some(Place::Link(link)) = queue.place(message.id)
            && !self.links.receivers(message.user).contains(&link)
        {
            queue.relocate(message.id, Place::User(message.user));
        }
    }
}
