//! What the core does when it hears from Redis, or loses it.

use super::Core;
use crate::core::io::{Outage, Output, Redis, View};
use crate::core::nodes::Counting;
use crate::ids::LinkId;

impl Core {
    pub(super) fn heard(&mut self, mut view: View) {
        self.overriding().merge(std::mem::take(&mut view.overrides));
        let has_changed =
            self.nodes.heard(view, self.now, &mut self.commit.notes, &mut self.commit.diagnostics);
        self.follow_redis();
        self.prolong();
        let alive: Vec<u16> = self.nodes.alive().collect();
        for node in self.nodes.others().filter(|node| !alive.contains(node)).collect::<Vec<_>>() {
            self.binds().down(LinkId::of_node(node), false);
        }
        for node in alive {
            self.binds().link_to_node(node);
            if has_changed {
                self.binds().schedule(LinkId::of_node(node));
            }
        }
    }

    pub(super) fn unless_outage<T>(&mut self, answer: Result<T, String>) -> Option<T> {
        answer.map_err(|cause| self.lose_redis(Outage { cause, is_taken: false })).ok()
    }

    pub(super) fn lose_redis(&mut self, outage: Outage) {
        self.nodes.lose_redis(outage, &mut self.commit.diagnostics);
        self.follow_redis();
    }

    fn follow_redis(&mut self) {
        if self.policies.counting() != self.nodes.counting() {
            self.set_counting();
            self.backlog.queue.wake_policies();
            self.backlog.queue.schedule_all();
        }
    }

    pub(super) fn set_counting(&mut self) {
        let counting = self.nodes.counting();
        self.policies.set_counting(counting);
        match counting {
            Counting::Together(_) => self.router.connectors.set_rates(1, true),
            Counting::Alone => self.router.connectors.set_rates(1, false),
            Counting::Split(_) | Counting::Suspended => {
                self.router.connectors.set_rates(self.nodes.sharing(), false)
            }
        }
    }

    pub(super) fn prolong(&mut self) {
        if let Some((policy, span)) = self.nodes.poll_prolong(&mut self.commit.notes) {
            self.outputs.push_back(Output::Redis(Redis::Prolong(policy, span)));
        }
    }

    pub(super) fn announce_presence(&mut self) {
        if self.nodes.id().is_some() {
            let receivers =
                self.links.receiving_users().map(|user| self.router.users.shortest_name(user));
            self.outputs.push_back(Output::Redis(Redis::Announce(self.nodes.presence(receivers))));
        }
    }
}
