//! Reads the stored events back.

use std::collections::BTreeMap;

use crate::ids::Id;
use crate::smpp::Address;
use crate::storage::history::{Block, EVENTS, INDEX, IndexEntry, REFUSALS};
use crate::storage::{Event, EventKind, Refusal, Store, Stored, Table, read_events, unexpired};
use crate::throttle::Secret;
use crate::time::Time;

pub struct Reader<'a> {
    pub(super) store: &'a Store,
    pub(super) secret: Secret,
    /// By the wall clock.
    pub(super) now: Time,
    /// Older events are not shown, although they may have been stored under a longer DLR_EXPIRE.
    since: Time,
}

/// The id that the client knows, and the message's own. They differ for the copies of a submit_multi.
pub type MessageKey = (Id, Id);

impl Reader<'_> {
    pub fn new(store: &Store, now: Time) -> Reader<'_> {
        let (secret, lifetime) = store.history_terms();
        Reader { store, secret, now, since: now - lifetime }
    }

    fn events(&self, table: Table, prefix: &[u8], mut visit: impl FnMut(&Event)) -> Stored<()> {
        self.store.browse(table, prefix, prefix, &mut |_, value| {
            let events = unexpired(value, self.now).unwrap_or_default();
            let read = read_events(events, |event, _| {
                if event.time > self.since {
                    visit(event);
                }
            });
            read.map(|()| true)
                .ok_or_else(|| self.store.tables().damaged("an event cannot be read"))
        })
    }

    /// Shows `visit` all that has happened to the messages of a block, in order.
    pub(super) fn block(
        &self,
        block: Block,
        mut visit: impl FnMut(MessageKey, &Event),
    ) -> Stored<()> {
        // A receipt has only the id that all copies share, so its recipient tells them apart.
        let mut copies: BTreeMap<(Id, u32), Id> = BTreeMap::new();
        self.events(Table::History, &block.prefix(EVENTS), |event| {
            let (id, mut own_id) = (event.public_id(), event.id);
            match event.kind {
                EventKind::Accepted { phone, .. } if event.alias.is_some() => {
                    copies.entry((id, Address::guess(phone).tail())).or_insert(own_id);
                }
                EventKind::Receipt { recipient, .. } => {
                    own_id = copies.get(&(id, recipient)).copied().unwrap_or(id);
                }
                _ => {}
            }
            visit((id, own_id), event);
        })
    }

    /// Shows `visit` the latest refusals.
    pub(super) fn refusals(&self, mut visit: impl FnMut(&Event, &Refusal)) -> Stored<()> {
        self.events(Table::Index, &[REFUSALS], |event| {
            if let EventKind::Refused(refusal) = &event.kind {
                visit(event, refusal);
            }
        })
    }

    /// Shows `visit` the index of the blocks with the same step as `first`, from that one on, for as
    /// long as it returns true. A block can come several times.
    pub(super) fn index(
        &self,
        first: Block,
        mut visit: impl FnMut(Block, IndexEntry) -> bool,
    ) -> Stored<()> {
        let from = first.prefix(INDEX);
        let kind_and_step = &from[..3];
        self.store.browse(Table::Index, kind_and_step, &from, &mut |key, value| {
            let entry = unexpired(value, self.now).and_then(IndexEntry::parse);
            Ok(Block::of_key(key).zip(entry).is_none_or(|(block, entry)| visit(block, entry)))
        })
    }
}

/// Bytes from a peer as text, with one letter for each byte.
pub fn text(bytes: &[u8]) -> String {
    encoding_rs::mem::decode_latin1(bytes).into()
}
