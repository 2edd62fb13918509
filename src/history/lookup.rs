//! What the core asks to have read from the store, so that it never waits for a disk itself.

use bytes::Bytes;

use super::reader::Reader;
use crate::config::Name;
use crate::ids::Id;
use crate::storage::history::Block;
use crate::storage::{AtSmsc, Envelope, Event, EventKind, IdUse, Store, Stored, TextCounts};
use crate::time::{Moment, Time};

#[derive(Default)]
pub struct Lookup {
    /// Messages whose bodies are no longer in memory.
    pub messages: Vec<Id>,
    /// The ids that receipts have named, each with the label of an SMSC account.
    pub smsc_ids: Vec<(Name, Vec<u8>)>,
    /// The id that a query_sm, cancel_sm or replace_sm has named.
    pub departures: Option<Id>,
}

/// The answers, in the order of the lookup's lists.
pub struct Found {
    pub lookup: Lookup,
    pub messages: Vec<Option<(Envelope, Bytes)>>,
    pub id_uses: Vec<Vec<IdUse>>,
    /// Oldest first. There are several for a submit_multi, and after a replace_sm.
    pub departures: Vec<Departure>,
}

/// How a client's message has left the spool.
#[derive(Clone)]
pub struct Departure {
    pub user: Name,
    /// The destination, as policies compare it.
    pub phone: Vec<u8>,
    /// By the wall clock.
    pub time: Time,
    /// Where it went, or else the message_state in which it ended here.
    pub outcome: Result<SentTo, u8>,
}

/// The owned form of [`AtSmsc`].
#[derive(Clone, Default)]
pub struct SentTo {
    pub label: Name,
    pub smsc_id: Vec<u8>,
    pub esm_class: u8,
    pub data_coding: u8,
    pub counted: TextCounts,
}

impl Lookup {
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty() && self.smsc_ids.is_empty() && self.departures.is_none()
    }

    pub fn run(self, store: &Store, now: Moment) -> Stored<Found> {
        let messages = store.messages(&self.messages)?;
        let ids = self.smsc_ids.iter().map(|(label, id)| (&**label, &id[..]));
        let id_uses = store.id_uses(ids, now.steady)?;
        let mut departures = Vec::new();
        for (id, step) in self.departures.into_iter().flat_map(|id| Block::STEPS.map(|it| (id, it)))
        {
            Reader::new(store, now.wall).block(Block::of(id, step), |(public_id, _), event| {
                departures.extend((public_id == id).then(|| departure(event)).flatten());
            })?;
        }
        departures.sort_by_key(|departure| departure.time);
        Ok(Found { lookup: self, messages, id_uses, departures })
    }
}

fn departure(event: &Event) -> Option<Departure> {
    let (phone, outcome) = match &event.kind {
        EventKind::Sent { at_smsc, .. } | EventKind::ReplacedAtSmsc(at_smsc) => {
            let AtSmsc { label, smsc_id, phone, esm_class, data_coding, ref counted } = *at_smsc;
            let (label, smsc_id) = (label.unwrap_or(event.via).into(), smsc_id.into());
            (phone, Ok(SentTo { label, smsc_id, esm_class, data_coding, counted: counted.clone() }))
        }
        &EventKind::Failed { state, phone, is_refused: false, .. } => (phone, Err(state)),
        _ => return None,
    };
    Some(Departure {
        user: event.origin.user.clone(),
        phone: phone.into(),
        time: event.time,
        outcome,
    })
}
