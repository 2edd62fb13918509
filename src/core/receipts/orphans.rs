//! Orphans are receipts that match no message yet. A receipt can overtake the answer that has its id.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::id_cache::{LooseId, loose};
use crate::core::messages::Message;
use crate::ids::{ConnectorId, Id};
use crate::time::Time;

#[derive(Clone)]
pub struct Orphan {
    pub message: Arc<Message>,
    /// The id that it names, if any.
    pub smsc_id: Option<LooseId>,
    /// Whether its source was a phone that an earlier use of its id may have been for.
    pub is_from_recipient: bool,
}

#[derive(Default)]
pub struct Orphans {
    all: HashMap<Id, Orphan>,
    by_smsc_id: HashMap<LooseId, SmallVec<[Id; 1]>>,
    /// By connector, the orphans that an answer in flight may still explain, with when each came.
    early: BTreeMap<ConnectorId, VecDeque<(Time, Id)>>,
}

impl Orphans {
    /// If it `is_early`, `poll_settled` gives it when the requests that are out now have ended.
    pub fn add(&mut self, orphan: Orphan, is_early: bool) {
        let Message { id, connector, ref envelope, .. } = *orphan.message;
        if is_early {
            self.early.entry(connector).or_default().push_back((envelope.accepted, id));
        }
        if let Some(smsc_id) = &orphan.smsc_id {
            self.by_smsc_id.entry(smsc_id.clone()).or_default().push(id);
        }
        self.all.insert(id, orphan);
    }

    pub fn get(&self, id: Id) -> Option<&Orphan> {
        self.all.get(&id)
    }

    pub fn note_from_recipient(&mut self, id: Id) {
        self.all.entry(id).and_modify(|orphan| orphan.is_from_recipient = true);
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.all.keys().copied()
    }

    pub fn remove(&mut self, id: Id) {
        let Some(smsc_id) = self.all.remove(&id).and_then(|orphan| orphan.smsc_id) else { return };
        self.by_smsc_id.entry(smsc_id).and_replace_entry_with(|_, mut orphans| {
            orphans.retain(|other| *other != id);
            (!orphans.is_empty()).then_some(orphans)
        });
    }

    /// The orphans that may be about an id.
    pub fn naming(&self, smsc_id: &[u8]) -> &[Id] {
        let found = (!self.all.is_empty()).then(|| self.by_smsc_id.get(&loose(smsc_id)));
        found.flatten().map_or(&[], |ids| ids)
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
    use crate::smpp::Sm;

    #[test]
    fn an_orphan_is_found_by_any_spelling_and_settled_once_older_requests_have_ended() {
        let mut message = Message { id: 7, ..Message::for_test(Sm::default().to_vec()) };
        message.envelope.accepted = Time(10);
        let (mut orphans, connector) = (Orphans::default(), message.connector);
        let smsc_id = Some(loose(b"00AB"));
        orphans.add(Orphan { message: message.into(), smsc_id, is_from_recipient: false }, true);

        assert_eq!(orphans.naming(b"ab"), [7]);
        assert_eq!(
            [10, 11].map(|oldest| orphans.poll_settled(connector, Time(oldest))),
            [None, Some(7)]
        );
        orphans.remove(7);
        assert!(orphans.naming(b"ab").is_empty() && orphans.connectors().is_empty());
    }
}
