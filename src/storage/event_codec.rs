//! Writes events as bytes, and reads them back.
//!
//! Neighbouring events mostly have the same time, origin and connector, so each of those is written
//! only when it differs from the event before. The first event has all three, which means that two
//! lists of events can be joined end to end.

use std::sync::Arc;

use hashbrown::HashMap;

use super::codec::{Codec, by_fields, by_variants};
use super::envelope::{Kind, Origin};
use super::event::{AtSmsc, Bill, Contents, Event, EventKind, Refusal, ReportKey, SpoolChange};
use super::smsc_ids::{Booking, IdUse, Owner};
use crate::config::Name;
use crate::time::Time;

/// An event starts with these flags, which say what follows.
const TIME: u8 = 1;
const ORIGIN: u8 = 2;
const VIA: u8 = 4;
const PUT: u8 = 8;
const REMOVE: u8 = 16;

by_variants!(EventKind<'a> {
    0 => Silent,
    1 => Accepted { source, phone, row },
    2 => Refused(refusal),
    3 => Held { policy },
    4 => Released,
    5 => Replaced { old_row, row },
    6 => Tried { cause, is_retried },
    7 => Sent { link, at_smsc, sent, recipient, wants_receipts, bill },
    8 => PieceSent { link, smsc_id },
    9 => ReplacedAtSmsc(at_smsc),
    10 => Delivered { link, state, error },
    11 => Failed { state, cause, status, policy, is_refused, is_logged, phone, row, route },
    12 => Receipt { link, smsc_id, recipient, is_delivered, state, error, booking },
    13 => Unmatched { link, smsc_id, is_relayed },
    14 => Confirmed,
    15 => IdChanged { label, id_use, booking, is_spent },
});
by_variants!(Kind {
    0 => Submission, 1 => Receipt, 2 => MobileOriginated, 3 => Orphan, 4 => Relay(node), 5 => Relayed,
});
by_fields!(Origin { user, connector, system_type, remote, link, old_peer });
by_fields!(Contents<'a> { is_data_sm, accepted, expires, first_part, held_by, body });
by_fields!(ReportKey { day, country });
by_fields!(Refusal<'a> { status, policy, is_readable, source, destination, phone, part, text, row });
by_fields!(AtSmsc<'a> { label, smsc_id, phone, esm_class, data_coding, counted });
by_fields!(Bill<'a> { row, route, parts, cost, is_pending });
by_fields!(IdUse { spelling, message, sent, recipient, owner });
by_fields!(Owner { user, link, wants_receipts, wants_acknowledgements; booking });
by_fields!(Booking { day, country, connector, is_pending });

#[derive(Default)]
pub struct EventWriter {
    bytes: Vec<u8>,
    /// The time, the origin and the connector of the last event.
    last: Option<(Time, Arc<Origin>, Name)>,
}

impl EventWriter {
    pub fn with_capacity(bytes: usize) -> EventWriter {
        EventWriter { bytes: Vec::with_capacity(bytes), last: None }
    }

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
        // The bytes may stay in memory until the next checkpoint, so they must not waste much room.
        if self.bytes.len() < self.bytes.capacity() / 4 {
            let copy = self.bytes.clone();
            self.bytes.clear();
            self.bytes.shrink_to(256 << 10);
            return copy;
        }
        let next = Vec::with_capacity(2 * self.bytes.len());
        std::mem::replace(&mut self.bytes, next)
    }

    pub fn push(&mut self, event: &Event) {
        let flags = match event.change {
            SpoolChange::None => 0,
            SpoolChange::Put(_) => PUT,
            SpoolChange::Remove => REMOVE,
        };
        self.begin(event, flags);
        let out = &mut self.bytes;
        event.id.put(out);
        event.alias.put(out);
        event.message_kind.put(out);
        event.kind.put(out);
        if let SpoolChange::Put(contents) = &event.change {
            contents.put(out);
        }
    }

    /// Adds an event that `read_events` has given, without its change to the spool. That leaves out
    /// the message's text.
    pub fn push_copy(&mut self, event: &Event, encoded: &[u8]) {
        self.begin(event, 0);
        self.bytes.extend_from_slice(encoded);
    }

    #[inline(always)]
    fn begin(&mut self, event: &Event, flags: u8) {
        match &self.last {
            Some((time, origin, via))
                if *time == event.time
                    && Arc::ptr_eq(origin, event.origin)
                    && Arc::ptr_eq(via, event.via) =>
            {
                self.bytes.push(flags)
            }
            _ => self.begin_with_context(event, flags),
        }
    }

    fn begin_with_context(&mut self, event: &Event, mut flags: u8) {
        flags |= match &self.last {
            None => TIME | ORIGIN | VIA,
            Some((time, origin, via)) => {
                (if *time == event.time { 0 } else { TIME })
                    | if origin == event.origin { 0 } else { ORIGIN }
                    | if via == event.via { 0 } else { VIA }
            }
        };
        let out = &mut self.bytes;
        out.push(flags);
        if flags & TIME != 0 {
            event.time.0.to_le_bytes().put(out);
        }
        if flags & ORIGIN != 0 {
            // With its length first, so that a reader can skip an origin that it knows.
            let start = out.len();
            0_u16.put(out);
            event.origin.put(out);
            let length = u16::try_from(out.len() - start - 2).unwrap_or(0);
            out[start..start + 2].copy_from_slice(&length.to_le_bytes());
        }
        if flags & VIA != 0 {
            event.via.put(out);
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
    let mut names: HashMap<&[u8], Name> = HashMap::new();
    let bytes = &mut bytes;
    while let Some(flags) = u8::take(bytes) {
        if flags & TIME != 0 {
            time = Time(u64::from_le_bytes(Codec::take(bytes)?));
        }
        if flags & ORIGIN != 0 {
            origin = match u16::take(bytes)? {
                // It is too long for its length to be given.
                0 => Origin::take(bytes)?.into(),
                length => {
                    let encoded = bytes.split_off(..length.into())?;
                    match origins.get(encoded) {
                        Some(known) => known.clone(),
                        None => origins
                            .entry(encoded)
                            .or_insert(Origin::take(&mut &*encoded)?.into())
                            .clone(),
                    }
                }
            };
        }
        if flags & VIA != 0 {
            let name: &[u8] = Codec::take(bytes)?;
            via = match names.get(name) {
                Some(known) => known.clone(),
                None => names.entry(name).or_insert(str::from_utf8(name).ok()?.into()).clone(),
            };
        }
        let start = *bytes;
        let mut event = Event {
            time,
            id: Codec::take(bytes)?,
            alias: Codec::take(bytes)?,
            message_kind: Codec::take(bytes)?,
            origin: &origin,
            via: &via,
            kind: Codec::take(bytes)?,
            change: SpoolChange::None,
        };
        let encoded = &start[..start.len() - bytes.len()];
        match flags & (PUT | REMOVE) {
            PUT => event.change = SpoolChange::Put(Codec::take(bytes)?),
            REMOVE => event.change = SpoolChange::Remove,
            _ => {}
        }
        visit(&event, encoded);
    }
    Some(())
}
