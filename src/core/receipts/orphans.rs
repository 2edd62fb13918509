//! Receipts that match no message yet. One can overtake the answer that has its id.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::ids::{ConnectorId, Id};
use crate::smpp::smsc_id;
use crate::time::Time;

#[derive(Default)]
pub struct Orphans {
    /// Under the loose spelling of the id that each names.
    by_id: HashMap<Vec<u8>, SmallVec<[Id; 1]>>,
    names: HashMap<Id, Vec<u8>>,
    /// Those whose source, when they came, was a phone that their id may have been used for.
    from_recipient: HashSet<Id>,
    /// By connector, with when each came: those that an answer in flight may still explain.
    early: BTreeMap<ConnectorId, VecDeque<(Time, Id)>>,
}

impl Orphans {
    pub fn add(&mut self, orphan: Id, smsc_id: &[u8]) {
        self.by_id.entry(smsc_id::loose(smsc_id)).or_default().push(orphan);
        self.names.insert(orphan, smsc_id::loose(smsc_id));
    }

    pub fn set_from_recipient(&mut self, orphan: Id) {
        self.from_recipient.insert(orphan);
    }

    pub fn is_from_recipient(&self, orphan: Id) -> bool {
        self.from_recipient.contains(&orphan)
    }

    /// Has an orphan polled once the requests that were out when it came have ended.
    pub fn await_answers(&mut self, orphan: Id, connector: ConnectorId, came: Time) {
        self.early.entry(connector).or_default().push_back((came, orphan));
    }

    pub fn remove(&mut self, orphan: Id) {
        self.from_recipient.remove(&orphan);
        let Some(name) = self.names.remove(&orphan) else { return };
        self.by_id.entry(name).and_replace_entry_with(|_, mut orphans| {
            orphans.retain(|other| *other != orphan);
            (!orphans.is_empty()).then_some(orphans)
        });
    }

    /// The orphans that may be about an id.
    pub fn naming(&self, smsc_id: &[u8]) -> SmallVec<[Id; 1]> {
        let found = (!self.by_id.is_empty()).then(|| self.by_id.get(&smsc_id::loose(smsc_id)));
        found.flatten().cloned().unwrap_or_default()
    }

    /// The connectors whose orphans await answers.
    pub fn connectors(&mut self) -> Vec<ConnectorId> {
        self.early.retain(|_, orphans| !orphans.is_empty());
        self.early.keys().copied().collect()
    }

    /// An orphan that came before the oldest request that is still out.
    pub fn poll_settled(&mut self, connector: ConnectorId, oldest_request: Time) -> Option<Id> {
        let early = self.early.get_mut(&connector)?;
        early.pop_front_if(|(came, _)| *came < oldest_request).map(|(_, orphan)| orphan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_orphan_is_found_by_any_spelling_and_settled_once_older_requests_have_ended() {
        let (mut orphans, connector) = (Orphans::default(), ConnectorId(0));
        orphans.add(7, b"00AB");
        orphans.await_answers(7, connector, Time(10));
        assert_eq!(orphans.naming(b"ab")[..], [7]);
        assert_eq!(
            [10, 11].map(|oldest| orphans.poll_settled(connector, Time(oldest))),
            [None, Some(7)]
        );
        orphans.remove(7);
        assert!(orphans.naming(b"ab").is_empty() && orphans.connectors().is_empty());
    }
}
