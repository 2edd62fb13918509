//! Writes events as bytes, and reads them back.
//!
//! Neighbouring events mostly have the same time, origin and connector, so each of those is written
//! only when it differs from the event before. The first event has all three, which means that two
//! lists of events can be joined end to end.

use std::sync::Arc;

use hashbrown::HashMap;

use super::disk::append;
use super::envelope::Origin;
use super::event::{Event, SpoolChange};
use crate::config::Name;
use crate::time::Time;

/// An event starts with these flags, which say what follows.
const TIME: u8 = 1;
const ORIGIN: u8 = 2;
const VIA: u8 = 4;
const PUT: u8 = 8;
const REMOVE: u8 = 16;

#[derive(Default)]
pub struct EventWriter {
    bytes: Vec<u8>,
    /// Those of the last event.
    last: Option<(Time, Arc<Origin>, Name)>,
}

impl EventWriter {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The origin and the connector of the last event.
    pub fn last_context(&self) -> Option<(Arc<Origin>, Name)> {
        self.last.as_ref().map(|(_, origin, via)| (origin.clone(), via.clone()))
    }

    /// Returns what has been written, and starts a new list.
    pub fn take(&mut self) -> Vec<u8> {
        self.last = None;
        // An exact copy, because the bytes may stay in memory until the next checkpoint.
        let bytes = self.bytes.clone();
        self.bytes.clear();
        self.bytes.shrink_to(256 << 10);
        bytes
    }

    pub fn push(&mut self, event: &Event) {
        let flags = match event.change {
            SpoolChange::None => 0,
            SpoolChange::Put(_) => PUT,
            SpoolChange::Remove => REMOVE,
        };
        self.begin(event, flags);
        append(&mut self.bytes, &(event.id, event.alias, event.message_kind, &event.kind));
        if let SpoolChange::Put(contents) = &event.change {
            append(&mut self.bytes, contents);
        }
    }

    /// Adds an event that `read_events` has given, without its change to the spool. That leaves out
    /// the message's text.
    pub fn push_copy(&mut self, event: &Event, encoded: &[u8]) {
        self.begin(event, 0);
        self.bytes.extend_from_slice(encoded);
    }

    fn begin(&mut self, event: &Event, mut flags: u8) {
        flags |= match &self.last {
            None => TIME | ORIGIN | VIA,
            Some((time, origin, via)) => {
                (if *time == event.time { 0 } else { TIME })
                    | if origin == event.origin { 0 } else { ORIGIN }
                    | if Arc::ptr_eq(via, event.via) || via == event.via { 0 } else { VIA }
            }
        };
        self.bytes.push(flags);
        if flags & (TIME | ORIGIN | VIA) == 0 {
            return;
        }
        if flags & TIME != 0 {
            self.bytes.extend_from_slice(&event.time.0.to_be_bytes());
        }
        if flags & ORIGIN != 0 {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(&[0; 4]);
            append(&mut self.bytes, event.origin);
            let length = (self.bytes.len() - start - 4) as u32;
            self.bytes[start..start + 4].copy_from_slice(&length.to_be_bytes());
        }
        if flags & VIA != 0 {
            append(&mut self.bytes, event.via);
        }
        self.last = Some((event.time, event.origin.clone(), event.via.clone()));
    }
}

/// Shows `visit` each event, with the bytes that `EventWriter::push_copy` needs. Returns None if the
/// events make no sense.
pub fn read_events(mut bytes: &[u8], mut visit: impl FnMut(&Event, &[u8])) -> Option<()> {
    let (mut time, mut origin, mut via) = (Time::ZERO, Arc::default(), Name::default());
    // A few binds and connectors take turns, and each is decoded once.
    let mut origins: HashMap<&[u8], Arc<Origin>> = HashMap::new();
    let mut names: HashMap<&str, Name> = HashMap::new();
    while let Some(&flags) = bytes.split_off_first() {
        if flags & TIME != 0 {
            time = Time(u64::from_be_bytes(*take_array(&mut bytes)?));
        }
        if flags & ORIGIN != 0 {
            let length = u32::from_be_bytes(*take_array(&mut bytes)?);
            let encoded = bytes.split_off(..length as usize)?;
            origin = match origins.get(encoded) {
                Some(known) => known.clone(),
                None => {
                    origins.entry(encoded).or_insert(postcard::from_bytes(encoded).ok()?).clone()
                }
            };
        }
        if flags & VIA != 0 {
            let name: &str = take(&mut bytes)?;
            via = names.entry(name).or_insert_with(|| name.into()).clone();
        }
        let start = bytes;
        let (id, alias, message_kind, kind) = take(&mut bytes)?;
        let encoded = &start[..start.len() - bytes.len()];
        let change = match flags & (PUT | REMOVE) {
            PUT => SpoolChange::Put(take(&mut bytes)?),
            REMOVE => SpoolChange::Remove,
            _ => SpoolChange::None,
        };
        let (origin, via) = (&origin, &via);
        visit(&Event { time, id, alias, message_kind, origin, via, kind, change }, encoded);
    }
    Some(())
}

fn take_array<'a, const N: usize>(bytes: &mut &'a [u8]) -> Option<&'a [u8; N]> {
    bytes.split_off(..N)?.first_chunk()
}

fn take<'a, T: serde::Deserialize<'a>>(bytes: &mut &'a [u8]) -> Option<T> {
    let value;
    (value, *bytes) = postcard::take_from_bytes(bytes).ok()?;
    Some(value)
}
