//! What the core does when it hears from Redis, or loses it.

use super::Core;
use crate::core::io::{Outage, Output, Redis, View};
use crate::core::limits::policies::Counting;
use crate::ids::LinkId;

impl Core {
    pub(super) fn heard(&mut self, mut view: View) {
        self.overruling().merge(std::mem::take(&mut view.overrides));
        let has_changed = self.nodes.heard(view, self.now, &mut self.notes, &mut self.journal);
        self.follow_redis();
        self.prolong();
        let alive: Vec<u16> = self.nodes.alive().collect();
        for node in self.nodes.others().filter(|node| !alive.contains(node)).collect::<Vec<_>>() {
            self.binds().down(LinkId::of_node(node), false);
        }
        for node in alive {
            self.binds().meet(node);
            if has_changed {
                self.binds().schedule(LinkId::of_node(node));
            }
        }
    }

    pub(super) fn unless_outage<T>(&mut self, answer: Result<T, String>) -> Option<T> {
        answer.map_err(|cause| self.lose_redis(Outage { cause, is_taken: false })).ok()
    }

    pub(super) fn lose_redis(&mut self, outage: Outage) {
        self.nodes.lose_redis(outage, &mut self.journal);
        self.follow_redis();
    }

    fn follow_redis(&mut self) {
        if self.policies.counting() != self.nodes.counting() {
            self.set_counting();
            self.backlog.queue_mut().wake_policies();
            self.backlog.queue_mut().schedule_all();
        }
    }

    pub(super) fn set_counting(&mut self) {
        let counting = self.nodes.counting();
        self.policies.set_counting(counting);
        match counting {
            Counting::Together(_) => self.connectors.set_rates(1, true),
            Counting::Alone => self.connectors.set_rates(1, false),
            Counting::Split(_) | Counting::Suspended => {
                self.connectors.set_rates(self.nodes.sharing(), false)
            }
        }
    }

    pub(super) fn prolong(&mut self) {
        if let Some((policy, span)) = self.nodes.poll_prolong(&mut self.notes) {
            self.outputs.push_back(Output::Redis(Redis::Prolong(policy, span)));
        }
    }

    pub(super) fn announce_presence(&mut self) {
        if self.nodes.id().is_some() {
            let receivers = self.links.receiving_users().map(|user| self.users.shortest_name(user));
            self.outputs.push_back(Output::Redis(Redis::Announce(self.nodes.presence(receivers))));
        }
    }
}
