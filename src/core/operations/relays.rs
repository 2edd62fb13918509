//! The query_sm, cancel_sm and replace_sm that wait to be sent to an SMSC.

use std::collections::{BTreeMap, VecDeque};

use crate::core::binds::Relay;
use crate::ids::ConnectorId;
use crate::queue::RoundRobin;
use crate::time::Time;

#[derive(Default)]
struct Waiting {
    round_robin: RoundRobin<VecDeque<Relay>>,
    has_had_turn: bool,
}

#[derive(Default)]
pub struct Relays(BTreeMap<ConnectorId, Waiting>);

impl Relays {
    pub fn push(&mut self, connector: ConnectorId, relay: Relay) {
        self.0.entry(connector).or_default().round_robin.push(relay.from.user, relay);
    }

    /// The connectors for which requests wait.
    pub fn connectors(&self) -> Vec<ConnectorId> {
        self.0.keys().copied().filter(|&id| self.has_any(id)).collect()
    }

    pub fn has_any(&self, connector: ConnectorId) -> bool {
        self.0.get(&connector).is_some_and(|waiting| !waiting.round_robin.is_empty())
    }

    /// The next request that `is_ready`, for a connector that has room for one. If the connector
    /// `has_messages` ready, every other turn is left to them.
    pub fn next(
        &mut self,
        connector: ConnectorId,
        has_messages: bool,
        mut is_ready: impl FnMut(&Relay) -> bool,
    ) -> Option<Relay> {
        let waiting = self.0.get_mut(&connector)?;
        if std::mem::take(&mut waiting.has_had_turn) && has_messages {
            return None;
        }
        let relay = waiting.round_robin.next(|_, relays| relays.pop_front_if(|it| is_ready(it)))?;
        waiting.has_had_turn = true;
        Some(relay)
    }

    /// Takes out the requests that were made at or before `time`.
    pub fn take_older(&mut self, connector: ConnectorId, time: Time) -> Vec<Relay> {
        let mut old = Vec::new();
        if let Some(waiting) = self.0.get_mut(&connector) {
            waiting.round_robin.visit_all(|_, relays| {
                old.extend(relays.drain(..relays.partition_point(|relay| relay.made <= time)));
            });
        }
        old
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::binds::Remote;
    use crate::history::SentTo;
    use crate::ids::{LinkId, UserId};
    use crate::smpp::{Command, Header};

    #[test]
    fn users_take_turns_and_every_other_turn_is_the_messages() {
        let (mut relays, connector) = (Relays::default(), ConnectorId(0));
        for (id, user) in [(1, 0), (2, 0), (3, 0), (4, 1)] {
            let (link, user, origin) = (LinkId(1), UserId(user), Default::default());
            let relay = Relay {
                from: Remote { link, connector, client: None, user, origin }.into(),
                request: Header::request(Command::QuerySm, 1),
                id,
                asked_id: vec![],
                phone: vec![],
                sent_to: SentTo::default(),
                body: vec![],
                made: Time(id),
                epoch: 0,
            };
            relays.push(connector, relay);
        }
        let turns = [true; 3]
            .map(|has_messages| relays.next(connector, has_messages, |_| true).map(|r| r.id));
        assert_eq!(turns, [Some(1), None, Some(4)]);
        assert_eq!(relays.take_older(connector, Time(2)).len(), 1);
        assert_eq!(relays.next(connector, false, |_| true).map(|relay| relay.id), Some(3));
    }
}
