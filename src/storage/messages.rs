//! The messages that we have taken on and not yet passed on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use hashbrown::{HashMap, HashSet};

use super::disk::{Batch, Disk, Stored, Table};
use super::notes::{self, Notes};
use super::page::{Cache, Draft, Page, Sheet};
use super::record::{Envelope, Record};
use crate::config::General;
use crate::ids::Id;
use crate::time::Time;

const FULL_PAGE_BYTES: usize = 16 << 10;
/// A page smaller than this is written again with the next messages, so that a backlog that
/// trickles in does not cost a page for each.
const SMALL_PAGE_BYTES: usize = 2 << 10;

const RECOVERY_PAGES: usize = 256;

/// No id comes near it, so a page above it is damaged.
const HIGHEST_ID: Id = Id::MAX / 2;

const VALUE: u8 = 0;
const MARKS: u8 = 1;
const LAST_ID: &str = "last id";

fn page_key(first: Id, which: u8) -> [u8; 9] {
    let mut key = [which; 9];
    key[..8].copy_from_slice(&first.to_be_bytes());
    key
}

/// The batch that leaves out the next `count` ids, because some may have been given unbeknown to
/// the disk.
pub fn skip_ids(disk: &dyn Disk, count: u64) -> Stored<Batch> {
    let (last_id, mut batch): (Id, _) = (notes::read(disk, LAST_ID)?, Batch::default());
    notes::put(&mut batch, LAST_ID, &(last_id + count));
    Ok(batch)
}

pub struct Spool {
    disk: Arc<dyn Disk>,
    notes: Notes,
    /// By their first id.
    pages: BTreeMap<Id, Page>,
    by_expiry: BTreeSet<(Time, Id)>,
    filling: Option<(Id, Draft)>,
    unwritten: HashMap<Id, Sheet>,
    changed: HashSet<Id>,
    /// How many messages have ended since the last write.
    ended: u64,
    cache: Cache,
    last_id: Id,
    node: Option<u16>,
}

impl Spool {
    pub fn open(disk: Arc<dyn Disk>, node: Option<u16>) -> Stored<Spool> {
        let notes = Notes::new(disk.clone());
        Ok(Spool {
            last_id: notes.read(LAST_ID)?,
            disk,
            notes,
            pages: BTreeMap::new(),
            by_expiry: BTreeSet::new(),
            filling: None,
            unwritten: HashMap::new(),
            changed: HashSet::new(),
            ended: 0,
            cache: Cache::default(),
            node,
        })
    }

    /// Reads the next stored pages, and returns their live messages, oldest first. It is called at
    /// start until it returns none.
    pub fn recover(&mut self) -> Stored<Vec<Record>> {
        let start = self.pages.last_key_value().map_or(0, |(first, _)| first + 1);
        let mut found: Vec<(Id, Sheet, Option<[u64; 2]>)> = Vec::new();
        self.disk.scan(Table::Pages, &page_key(start, VALUE), &mut |mut key, mut value| {
            let unreadable = || self.disk.damaged("a page cannot be read");
            let is_full = found.len() >= RECOVERY_PAGES;
            match (key.try_get_u64().map_err(|_| unreadable())?, key, found.last_mut()) {
                (_, [VALUE], _) if is_full => return Ok(false),
                (first @ ..=HIGHEST_ID, [VALUE], _) => found.push((
                    first,
                    Sheet::parse(Bytes::copy_from_slice(value)).ok_or_else(unreadable)?,
                    None,
                )),
                (first, [MARKS], Some((page, _, marks))) if first == *page && value.len() == 16 => {
                    *marks = Some([value.get_u64(), value.get_u64()]);
                }
                // A salvage can leave the marks of a page that is lost.
                (_, [MARKS], _) if value.len() == 16 => {}
                _ => return Err(unreadable()),
            }
            Ok(true)
        })?;
        let mut records = Vec::new();
        for (first, sheet, marks) in found {
            let [live, released] = marks.unwrap_or([u64::MAX, 0]);
            let mut page = Page { released, marked: marks.is_some(), ..Page::new(sheet.step) };
            for (slot, bytes) in sheet.records() {
                page.stored += 1;
                let id = page.id(first, slot);
                // A salvage may have lost the note of it.
                self.last_id = self.last_id.max(id);
                if live >> slot & 1 == 1 {
                    let record = self.parse(id, sheet.bytes.slice_ref(bytes))?;
                    page.live |= 1 << slot;
                    page.expires = page.expires.min(record.message().envelope.expires());
                    records.push(record);
                }
            }
            self.by_expiry.extend((page.expires < Time::NEVER).then_some((page.expires, first)));
            self.pages.insert(first, page);
        }
        Ok(records)
    }

    pub fn last_id(&self) -> Id {
        self.last_id
    }

    /// With a NODEID, ids end in it.
    pub fn next_id(&self) -> Id {
        let step = u64::from(self.step());
        (self.last_id / step + 1) * step + u64::from(self.node.unwrap_or(0))
    }

    /// The distance between two ids.
    pub fn step(&self) -> u16 {
        if self.node.is_some() { General::NODES } else { 1 }
    }

    pub fn append(&mut self, envelope: &Envelope, body: &[u8]) -> Id {
        let id = self.next_id();
        let (first, mut draft) = self.draft_for(id);
        let step = self.step();
        let page = self.pages.entry(first).or_insert(Page::new(step));
        let slot = page.slot(first, id).unwrap_or(0);
        draft.push(slot, |out| envelope.write(out, body));
        page.live |= 1 << slot;
        page.stored += 1;
        if envelope.expires() < page.expires {
            self.set_expiry(first, envelope.expires());
        }
        self.filling = Some((first, draft));
        self.last_id = id;
        id
    }

    fn draft_for(&mut self, id: Id) -> (Id, Draft) {
        let last = self
            .pages
            .last_key_value()
            .filter(|(first, page)| page.live != 0 && page.slot(**first, id).is_some());
        let last = last.map(|(&first, _)| first);
        if let Some(filling) =
            self.filling.take_if(|(_, draft)| last.is_some() && draft.len() < FULL_PAGE_BYTES)
        {
            return filling;
        }
        self.seal();
        let is_small = |first: &Id| {
            self.cached(*first).is_some_and(|sheet| sheet.bytes.len() < SMALL_PAGE_BYTES)
        };
        let reopened =
            last.filter(is_small).and_then(|first| Some((first, self.redraft(first, None).ok()?)));
        reopened.unwrap_or_else(|| (id, Draft::new(self.step(), FULL_PAGE_BYTES / 2)))
    }

    fn seal(&mut self) {
        if let Some((first, draft)) = self.filling.take() {
            self.keep(first, draft);
        }
    }

    fn keep(&mut self, first: Id, draft: Draft) {
        self.unwritten.insert(first, draft.finish());
        self.changed.insert(first);
    }

    /// A page's live records, with one of them replaced if `change` says so.
    fn redraft(&mut self, first: Id, change: Option<(u8, &[u8])>) -> Stored<Draft> {
        let page = self.pages[&first];
        let sheet = self.sheet(first)?;
        let mut draft = Draft::new(page.step, sheet.bytes.len());
        for (slot, old) in sheet.records().filter(|&(slot, _)| page.is_live(slot)) {
            let bytes = change.filter(|&(changed, _)| changed == slot).map_or(old, |(_, new)| new);
            draft.push(slot, |out| out.extend_from_slice(bytes));
        }
        self.pages.insert(first, Page { stored: page.live.count_ones() as u8, ..page });
        Ok(draft)
    }

    fn cached(&self, first: Id) -> Option<&Sheet> {
        self.unwritten.get(&first).or_else(|| self.cache.get(first))
    }

    fn sheet(&mut self, first: Id) -> Stored<&Sheet> {
        if self.filling.as_ref().is_some_and(|(filling, _)| *filling == first) {
            self.seal();
        }
        if self.cached(first).is_none() {
            let bytes = self.disk.get(Table::Pages, &page_key(first, VALUE))?;
            if let Some(sheet) = bytes.and_then(|bytes| Sheet::parse(bytes.into())) {
                self.cache.insert(first, sheet);
            }
        }
        self.cached(first)
            .ok_or_else(|| self.disk.damaged(&format!("the page of message {first} is missing")))
    }

    /// The page and slot of a live message.
    fn locate(&mut self, id: Id) -> Option<(Id, &mut Page, u8)> {
        let (&first, page) = self.pages.range_mut(..=id).next_back()?;
        let slot = page.slot(first, id).filter(|&slot| page.is_live(slot))?;
        Some((first, page, slot))
    }

    pub fn get(&mut self, id: Id) -> Stored<Option<Record>> {
        let Some((first, _, slot)) = self.locate(id) else { return Ok(None) };
        self.sheet(first)?.record(slot).map(|bytes| self.parse(id, bytes)).transpose()
    }

    fn parse(&self, id: Id, bytes: Bytes) -> Stored<Record> {
        let unreadable = || self.disk.damaged(&format!("message {id} cannot be read"));
        Record::parse(id, bytes).ok_or_else(unreadable)
    }

    pub fn remove(&mut self, id: Id) {
        if let Some((first, page, slot)) = self.locate(id) {
            page.live &= !(1 << slot);
            self.changed.insert(first);
            self.ended += 1;
        }
    }

    pub fn set_released(&mut self, id: Id) {
        if let Some((first, page, slot)) = self.locate(id) {
            page.released |= 1 << slot;
            self.changed.insert(first);
        }
    }

    pub fn is_released(&self, id: Id) -> bool {
        let Some((&first, page)) = self.pages.range(..=id).next_back() else { return false };
        page.slot(first, id).is_some_and(|slot| page.released >> slot & 1 == 1)
    }

    /// Gives a message a new record, which has not been released.
    pub fn replace(&mut self, id: Id, envelope: &Envelope, body: &[u8]) -> Stored<()> {
        let Some((first, page, slot)) = self.locate(id) else { return Ok(()) };
        page.released &= !(1 << slot);
        let expires = page.expires.min(envelope.expires());
        let mut record = Vec::new();
        envelope.write(&mut record, body);
        let draft = self.redraft(first, Some((slot, &record)))?;
        self.keep(first, draft);
        self.set_expiry(first, expires);
        Ok(())
    }

    fn set_expiry(&mut self, first: Id, expires: Time) {
        if let Some(page) = self.pages.get_mut(&first) {
            self.by_expiry.remove(&(std::mem::replace(&mut page.expires, expires), first));
            self.by_expiry.extend((expires < Time::NEVER).then_some((expires, first)));
        }
    }

    pub fn next_expiry(&self) -> Time {
        self.by_expiry.first().map_or(Time::NEVER, |&(expires, _)| expires)
    }

    /// The expired messages of one page. Those that are left in the spool come again in a second.
    pub fn poll_expired(&mut self, now: Time) -> Stored<Vec<Record>> {
        let Some(&(_, first)) = self.by_expiry.first().filter(|(expires, _)| *expires <= now)
        else {
            return Ok(Vec::new());
        };
        let (mut expired, mut next) = (Vec::new(), Time::NEVER);
        for id in self.pages[&first].ids(first) {
            let Some(record) = self.get(id)? else { continue };
            let expires = record.message().envelope.expires();
            next = next.min(if expires <= now { now + Duration::from_secs(1) } else { expires });
            expired.extend((expires <= now).then_some(record));
        }
        self.set_expiry(first, next);
        Ok(expired)
    }

    /// The ids of the live messages after `id`, oldest first.
    pub fn ids_after(&self, id: Id) -> impl Iterator<Item = Id> {
        let start = self.pages.range(..=id).next_back().map_or(0, |(&first, _)| first);
        self.pages
            .range(start..)
            .flat_map(|(&first, page)| page.ids(first))
            .filter(move |&live| live > id)
    }

    /// Adds all changes to a batch.
    pub fn write(&mut self, batch: &mut Batch) -> Stored<()> {
        self.seal();
        // A few held messages must not keep many finished ones on disk.
        let is_sparse = |first: &Id| {
            self.pages.get(first).is_some_and(|page| {
                (1..=u32::from(page.stored) / 8).contains(&page.live.count_ones())
            })
        };
        for first in self.changed.iter().copied().filter(is_sparse).collect::<Vec<_>>() {
            let draft = self.redraft(first, None)?;
            self.keep(first, draft);
        }
        if !self.unwritten.is_empty() {
            self.save_last_id();
        }
        for &first in &self.changed {
            self.write_page(first, batch);
            // A write that fails may have reached the disk all the same.
            self.pages.entry(first).and_modify(|page| page.marked |= page.needs_marks());
        }
        self.notes.write(batch);
        batch.ended = self.ended;
        Ok(())
    }

    /// Makes sure that the next batch is not empty.
    pub fn save_last_id(&mut self) {
        self.notes.set(LAST_ID, &self.last_id);
    }

    fn write_page(&self, first: Id, batch: &mut Batch) {
        let page = &self.pages[&first];
        if page.live == 0 {
            batch.delete(Table::Pages, page_key(first, VALUE));
        } else if let Some(sheet) = self.unwritten.get(&first) {
            batch.put(Table::Pages, page_key(first, VALUE), sheet.bytes.clone());
        }
        if page.needs_marks() {
            let marks = [page.live, page.released].map(u64::to_be_bytes).concat();
            batch.put(Table::Pages, page_key(first, MARKS), marks);
        } else if page.marked {
            batch.delete(Table::Pages, page_key(first, MARKS));
        }
    }

    /// Follows `write` at once, if the batch was written.
    pub fn forget_written(&mut self) {
        self.notes.forget_written();
        self.ended = 0;
        for first in std::mem::take(&mut self.changed) {
            let sheet = self.unwritten.remove(&first);
            let Some(page) = self.pages.get_mut(&first) else { continue };
            page.marked = page.needs_marks();
            if page.live == 0 {
                self.by_expiry.remove(&(page.expires, first));
                self.pages.remove(&first);
                self.cache.remove(first);
            } else if let Some(sheet) = sheet {
                self.cache.insert(first, sheet);
            }
        }
    }
}
