//! The commands that an operator or an application gives a node.

use super::{Node, Process, moment};
use crate::core::Confirmation;
use crate::history::{Reader, report};
use crate::ids::UserName;
use crate::simulation::redis::Redis;
use crate::simulation::scenario::Scenario;
use crate::simulation::world::World;
use crate::storage::report::Sums;

impl Node {
    /// Adds one of the scenario's overrides. Returns whether it is in force and synced.
    pub fn add_override(
        &mut self,
        number: usize,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) -> bool {
        let planned = scenario.overrides[number].for_core(number);
        let is_added = self.process().core.overrider(moment(world)).add(planned).is_ok();
        self.cycle(scenario, redis, world);
        let point = self.stores.start_sync();
        is_added
            && self.stores.end_sync(point, world.now).is_ok()
            && self.process().core.store_failure().is_none()
    }

    /// Lifts an override, unless the node does not have it or cannot store the change now.
    pub fn lift(&mut self, number: usize, world: &mut World) {
        let Process { core, next_cycle, .. } = self.process();
        let id = core.overrides(0).find(|it| it.reason == Some(number.to_string())).map(|it| it.id);
        if id.is_some_and(|id| core.overrider(moment(world)).lift(id).is_ok()) {
            *next_cycle = world.now;
        }
    }

    /// Confirms the code in the message with this index. Returns the epoch for `is_saved`.
    pub fn confirm(&mut self, index: usize, world: &mut World) -> u64 {
        let message = &world.observed.messages[index];
        let (id, user) = (message.id().unwrap().parse().unwrap(), world.observed.user(message));
        let confirmation = Confirmation {
            id,
            own_id: id,
            user: UserName { database: Some(user.database), name: user.name }.stored(),
            connector: user.connector.into(),
            source: message.sm.source.clone(),
            destination: message.sm.destination.clone(),
        };
        world.observed.confirmations.push((world.now, index));
        world.observed.note(world.now, format!("CONFIRMED: {id}"));
        let Process { core, next_cycle, .. } = self.process();
        core.confirm(moment(world), &confirmation).unwrap();
        *next_cycle = world.now;
        core.save()
    }

    pub fn is_saved(&self, epoch: u64) -> bool {
        self.process.as_ref().is_some_and(|process| process.core.is_saved(epoch))
    }

    /// The totals of the node's report.
    pub fn report(&mut self, world: &World) -> Sums {
        let query = report::Query { since: 0, until: u16::MAX, by: Vec::new() };
        let groups = query.run(&Reader::new(self.stores.store(), moment(world).wall));
        groups.unwrap().pop().map(|(_, sums)| sums).unwrap_or_default()
    }
}
