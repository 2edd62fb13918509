//! Clients' query_sm, cancel_sm and replace_sm on their way to an SMSC.

use std::collections::{BTreeMap, VecDeque};

use crate::ids::{ConnectorId, Id, LinkId, UserId};
use crate::queue::RoundRobin;
use crate::smpp::Header;
use crate::storage::Trace;
use crate::time::Time;

#[derive(Clone)]
pub struct Relay {
    /// Where it came from.
    pub link: LinkId,
    pub request: Header,
    pub id: Id,
    /// That id as the client has written it.
    pub asked_id: Vec<u8>,
    pub smsc_id: Vec<u8>,
    /// With the SMSC's id in it.
    pub body: Vec<u8>,
    pub made: Time,
    /// It leaves once this epoch is safe, which has the counts of a new text.
    pub epoch: u64,
    /// For a replace_sm, the message's trace once the SMSC has agreed.
    pub replaced: Option<Trace>,
}

#[derive(Default)]
struct Waiting {
    round_robin: RoundRobin<VecDeque<Relay>>,
    has_had_turn: bool,
}

#[derive(Default)]
pub struct Relays(BTreeMap<ConnectorId, Waiting>);

impl Relays {
    pub fn push(&mut self, connector: ConnectorId, user: UserId, relay: Relay) {
        self.0.entry(connector).or_default().round_robin.push(user, relay);
    }

    /// The connectors that some wait for.
    pub fn connectors(&self) -> Vec<ConnectorId> {
        self.0.keys().copied().filter(|&id| self.has_any(id)).collect()
    }

    pub fn has_any(&self, connector: ConnectorId) -> bool {
        self.0.get(&connector).is_some_and(|waiting| !waiting.round_robin.is_empty())
    }

    /// The next for a connector that has room for one. Every other turn is left to its messages,
    /// if some are ready.
    pub fn next(&mut self, connector: ConnectorId, has_messages: bool, safe: u64) -> Option<Relay> {
        let waiting = self.0.get_mut(&connector)?;
        if std::mem::take(&mut waiting.has_had_turn) && has_messages {
            return None;
        }
        let relay =
            waiting.round_robin.next(|_, relays| relays.pop_front_if(|it| it.epoch <= safe))?;
        waiting.has_had_turn = true;
        Some(relay)
    }

    /// Takes out those that were made at or before `time`.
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
    use crate::smpp::Command;

    #[test]
    fn users_take_turns_and_every_other_turn_is_the_messages() {
        let (mut relays, connector) = (Relays::default(), ConnectorId(0));
        for (id, user) in [(1, 0), (2, 0), (3, 0), (4, 1)] {
            let request = Header::request(Command::QuerySm, 1);
            let relay = Relay {
                link: LinkId(1),
                request,
                id,
                asked_id: vec![],
                smsc_id: vec![],
                body: vec![],
                made: Time(id),
                epoch: 0,
                replaced: None,
            };
            relays.push(connector, UserId(user), relay);
        }
        let turns =
            [true; 3].map(|has_messages| relays.next(connector, has_messages, 0).map(|r| r.id));
        assert_eq!(turns, [Some(1), None, Some(4)]);
        assert_eq!(relays.take_older(connector, Time(2)).len(), 1);
        assert_eq!(relays.next(connector, false, 0).map(|relay| relay.id), Some(3));
    }
}
