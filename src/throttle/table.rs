//! The keys of one policy in one direction, kept small and forgotten as they age.

use std::hint::black_box;
use std::time::Duration;

use slab::Slab;

use super::ages::KeysByAge;
use super::cells::Cells;
use super::key_counts::{Demand, KeyCounts, Rule};
use super::{EarlierCount, Key, Reading};
use crate::time::Time;

/// A table is resized one shard at a time, so that even a large table causes no long pause.
const SHARD_BITS: u32 = 8;
/// This many aged keys are prefetched together before they are removed.
const SWEEP: usize = 128;

/// A key's value in the table. Most keys see one message, and their cell is just its time. Any
/// other cell is an index into `Shard::key_counts`, marked by the top bit, which no time reaches.
#[derive(Clone, Copy, PartialEq)]
struct Cell(u64);

impl Cell {
    const MANY: u64 = 1 << 63;
    const ABSENT: Cell = Cell(0);
    /// A key that has no messages, but is still listed in `Table::ages`.
    const EMPTY: Cell = Cell(1);

    fn single(at: Time) -> Cell {
        Cell(at.0 + 2)
    }

    fn counts_index(self) -> Option<usize> {
        (self.0 & Cell::MANY != 0).then_some((self.0 & !Cell::MANY) as usize)
    }

    fn time(self) -> Option<Time> {
        self.0.checked_sub(2).filter(|_| self.counts_index().is_none()).map(Time)
    }

    fn live_time(self, span: Duration, now: Time) -> Option<Time> {
        self.time().filter(|&at| at + span > now)
    }
}

#[derive(Default)]
struct Shard {
    cells: Cells,
    key_counts: Slab<KeyCounts>,
}

impl Shard {
    fn get(&self, key: Key) -> Cell {
        Cell(self.cells.get(key))
    }

    fn drop_counts(&mut self, cell: Cell) {
        if let Some(index) = cell.counts_index() {
            self.key_counts.remove(index);
            if self.key_counts.is_empty() {
                self.key_counts = Slab::new();
            }
        }
    }
}

#[derive(Default)]
pub struct Table {
    /// Empty until the first key is recorded.
    shards: Vec<Shard>,
    len: usize,
    ages: KeysByAge,
}

fn shard_of(key: Key) -> usize {
    (key.0 >> (u64::BITS - SHARD_BITS)) as usize
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Prefetches a key's cell into the CPU cache. Among millions of keys each lookup is a cache
    /// miss, and in a tight loop of prefetches those misses overlap.
    pub fn warm_cell(&self, key: Key) {
        black_box(self.shards.get(shard_of(key)).map_or(0, |shard| shard.cells.touch(key)));
    }

    /// Prefetches a key's `KeyCounts`. This reads the key's cell, so call `warm_cell` first.
    pub fn warm_counts(&self, key: Key) {
        if let Some(shard) = self.shards.get(shard_of(key)).filter(|it| !it.key_counts.is_empty())
            && let Some(index) = shard.get(key).counts_index()
        {
            black_box(shard.key_counts[index].newest());
        }
    }

    /// The time of a key that has just one message.
    pub fn time(&self, key: Key) -> Option<Time> {
        self.shards.get(shard_of(key))?.get(key).time()
    }

    /// The time of the mark that holds an earlier try's count. None if that count has aged out, or
    /// its key has been reset.
    pub fn find(&self, rule: &Rule, count: &EarlierCount, now: Time) -> Option<Time> {
        let shard = self.shards.get(shard_of(count.key)).filter(|_| count.at + rule.span > now)?;
        let cell = shard.get(count.key);
        match cell.counts_index() {
            Some(index) => shard.key_counts[index].mark_of(rule.window, count.weight, count.at),
            None => cell.time().filter(|&at| at == count.at && count.weight == 1),
        }
    }

    /// The key's count, and whether more messages fit.
    #[inline(always)]
    pub fn read(&mut self, rule: &Rule, key: Key, demand: Demand, now: Time) -> (u32, Reading) {
        let cell = self.shards.get(shard_of(key)).map_or(Cell::ABSENT, |shard| shard.get(key));
        let Some(index) = cell.counts_index() else {
            let time = cell.live_time(rule.span, now);
            let count = u32::from(time.is_some());
            return (count, rule.read(count, |_| time.unwrap_or(now), demand, now));
        };
        let counts = &mut self.shards[shard_of(key)].key_counts[index];
        counts.forget_aged(rule.span, now);
        (counts.count(), rule.read(counts.count(), |older| counts.time_of(older), demand, now))
    }

    /// Returns the time from which the messages count.
    pub fn record(&mut self, rule: &Rule, key: Key, weight: u32, now: Time) -> Time {
        if self.shards.is_empty() {
            self.shards.resize_with(1 << SHARD_BITS, Shard::default);
        }
        let shard = &mut self.shards[shard_of(key)];
        let cell = shard.get(key);
        if cell == Cell::ABSENT {
            self.ages.arrive(now, key);
            self.len += 1;
        }
        let index = match (cell.counts_index(), cell.live_time(rule.span, now)) {
            (Some(index), _) => index,
            (None, None) if weight == 1 => {
                shard.cells.set(key, Cell::single(now).0);
                return now;
            }
            (None, earlier) => {
                let index =
                    shard.key_counts.insert(earlier.map(KeyCounts::single).unwrap_or_default());
                shard.cells.set(key, index as u64 | Cell::MANY);
                index
            }
        };
        let counts = &mut shard.key_counts[index];
        counts.forget_aged(rule.span, now);
        counts.record(rule.window, weight, now)
    }

    pub fn refund(&mut self, key: Key, weight: u32, at: Time) {
        let Some(shard) = self.shards.get_mut(shard_of(key)) else { return };
        let cell = shard.get(key);
        match cell.counts_index() {
            Some(index) => shard.key_counts[index].refund(weight, at),
            None if cell.time() == Some(at) => shard.cells.set(key, Cell::EMPTY.0),
            None => {}
        }
    }

    pub fn reset(&mut self, key: Key) {
        let Some(shard) = self.shards.get_mut(shard_of(key)) else { return };
        let cell = shard.get(key);
        if cell != Cell::ABSENT {
            shard.drop_counts(cell);
            shard.cells.set(key, Cell::EMPTY.0);
        }
    }

    /// Removes keys whose messages have all aged out, looking at no more than `budget` keys.
    /// Returns whether all such keys are gone.
    pub fn forget_aged(&mut self, span: Duration, now: Time, budget: usize) -> bool {
        for done in 0..budget {
            if self.ages.peek().is_none_or(|(at, _)| at + span > now) {
                return true;
            }
            if done % SWEEP == 0 {
                let next = self.ages.arrivals().take(SWEEP.min(budget));
                let aged = next.take_while(|&(at, _)| at + span <= now);
                aged.clone().for_each(|(_, key)| self.warm_cell(key));
                aged.for_each(|(_, key)| self.warm_counts(key));
            }
            self.remove_oldest();
        }
        false
    }

    /// Removes the keys nearest expiry until `most` are left, and returns how many it removed.
    pub fn evict(&mut self, most: usize) -> usize {
        let excess = self.len.saturating_sub(most);
        while self.len > most {
            self.remove_oldest();
        }
        excess
    }

    /// Removes the key that `ages` lists first. If that key has had a newer message, it is instead
    /// listed again at that message's time.
    fn remove_oldest(&mut self) {
        let Some((at, key)) = self.ages.pop() else { return };
        let shard = &mut self.shards[shard_of(key)];
        let cell = shard.get(key);
        let newest =
            cell.counts_index().map_or(cell.time(), |index| shard.key_counts[index].newest());
        if let Some(newest) = newest.filter(|&newest| newest > at) {
            return self.ages.renew(newest, key);
        }
        shard.drop_counts(cell);
        shard.cells.remove(key);
        self.len -= 1;
    }
}
