//! Pages: up to 64 messages with consecutive ids in one stored value, which is several times
//! quicker to write and delete than a value for each.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use hashbrown::HashMap;

use crate::ids::Id;
use crate::time::Time;

pub const SLOTS: u64 = u64::BITS as u64;
/// Each of the cache's two generations holds this much.
const CACHE_BYTES: usize = 4 << 20;

/// What is always in memory of a page. The bitmaps go by slot.
#[derive(Clone, Copy)]
pub struct Page {
    pub live: u64,
    /// The messages that the incoming policies have let go after a delay.
    pub released: u64,
    /// No live message expires before this.
    pub expires: Time,
    /// The distance between its ids.
    pub step: u16,
    /// How many messages its value holds, live or not.
    pub stored: u8,
    /// Whether its bitmaps may be on disk too.
    pub marked: bool,
}

impl Page {
    pub fn new(step: u16) -> Page {
        Page { live: 0, released: 0, expires: Time::NEVER, step, stored: 0, marked: false }
    }

    /// The slot that an id has or would have in the page that starts at `first`.
    pub fn slot(&self, first: Id, id: Id) -> Option<u8> {
        let (distance, step) = (id.checked_sub(first)?, u64::from(self.step));
        (distance.is_multiple_of(step) && distance / step < SLOTS).then(|| (distance / step) as u8)
    }

    pub fn is_live(&self, slot: u8) -> bool {
        self.live >> slot & 1 == 1
    }

    /// Without marks, all messages in the value are live and none is released.
    pub fn needs_marks(&self) -> bool {
        self.live != 0 && (self.released != 0 || self.live.count_ones() != u32::from(self.stored))
    }

    pub fn id(&self, first: Id, slot: u8) -> Id {
        first + u64::from(slot) * u64::from(self.step)
    }

    pub fn ids(self, first: Id) -> impl Iterator<Item = Id> {
        (0..SLOTS as u8)
            .filter(move |&slot| self.is_live(slot))
            .map(move |slot| self.id(first, slot))
    }
}

/// A page's value while it is being written.
pub struct Draft(Vec<u8>);

impl Draft {
    pub fn new(step: u16, capacity: usize) -> Draft {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.put_u16(step);
        Draft(bytes)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, slot: u8, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.extend_from_slice(&[slot, 0, 0, 0, 0]);
        let start = self.0.len();
        write(&mut self.0);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }

    pub fn finish(mut self) -> Sheet {
        self.0.shrink_to_fit();
        Sheet::parse(self.0.into()).expect("a draft is well formed")
    }
}

/// A page's value, with where each record lies in it.
pub struct Sheet {
    pub bytes: Bytes,
    pub step: u16,
    spans: Vec<(u8, Range<u32>)>,
}

impl Sheet {
    pub fn parse(bytes: Bytes) -> Option<Sheet> {
        let mut rest = &bytes[..];
        let step = rest.try_get_u16().ok().filter(|&step| step > 0)?;
        let mut spans = Vec::with_capacity(16);
        while let Ok(slot) = rest.try_get_u8() {
            let length = rest.try_get_u32().ok().filter(|_| u64::from(slot) < SLOTS)?;
            let start = (bytes.len() - rest.len()) as u32;
            rest = rest.get(length as usize..)?;
            spans.push((slot, start..start + length));
        }
        Some(Sheet { bytes, step, spans })
    }

    pub fn record(&self, slot: u8) -> Option<Bytes> {
        let (_, span) =
            &self.spans[self.spans.binary_search_by_key(&slot, |(slot, _)| *slot).ok()?];
        Some(self.bytes.slice(span.start as usize..span.end as usize))
    }

    pub fn records(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.spans
            .iter()
            .map(|(slot, span)| (*slot, &self.bytes[span.start as usize..span.end as usize]))
    }
}

/// The pages that were used last. When the young generation is full, the old one goes.
#[derive(Default)]
pub struct Cache {
    young: HashMap<Id, Sheet>,
    old: HashMap<Id, Sheet>,
    young_bytes: usize,
}

impl Cache {
    pub fn get(&self, first: Id) -> Option<&Sheet> {
        self.young.get(&first).or_else(|| self.old.get(&first))
    }

    pub fn insert(&mut self, first: Id, sheet: Sheet) {
        self.remove(first);
        if self.young_bytes > CACHE_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += sheet.bytes.len();
        self.young.insert(first, sheet);
    }

    pub fn remove(&mut self, first: Id) {
        self.young_bytes -= self.young.remove(&first).map_or(0, |sheet| sheet.bytes.len());
        self.old.remove(&first);
    }
}
