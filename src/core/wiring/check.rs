//! What must always be true between two cycles. The simulation checks it after each.

use std::collections::BTreeSet;

use super::Core;
use crate::ids::Id;
use crate::queue::{Place, State};

impl Core {
    /// Panics if the subjects disagree about a message.
    #[cfg_attr(not(test), allow(dead_code))]
    pub fn check(&self) {
        self.backlog.check();
        assert!(self.links.ended.is_empty(), "a try has ended, and nothing has been done about it");

        let queue = &self.backlog.queue;
        let in_flight: BTreeSet<Id> = self.links.messages_in_flight().collect();
        let orphans: BTreeSet<Id> = self.smsc_ids.orphan_ids().collect();
        let in_rounds: BTreeSet<Id> =
            self.agenda.dequeued().chain(self.pending_sync.ids()).collect();
        for id in queue.ids_after(0) {
            match queue.locate(id).expect("it is in the queue") {
                (_, State::InFlight) => {
                    assert!(in_flight.contains(&id), "message {id} is in flight on no link")
                }
                (Place::Parked, State::Dequeued) => {
                    assert!(orphans.contains(&id), "message {id} is no orphan")
                }
                (_, State::Dequeued) => {
                    assert!(in_rounds.contains(&id), "nothing will move message {id} on")
                }
                (_, State::Ready | State::Waiting(_)) => {}
            }
        }
        assert!(
            orphans.iter().all(|&id| self.backlog.contains(id)),
            "an orphan has ended, and is still kept"
        );
        assert!(
            queue.durable() <= self.backlog.last_id(),
            "an id counts as synced that has not been given"
        );
    }
}
