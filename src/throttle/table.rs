//! The keys of one policy in one direction, kept small and forgotten as they age.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use slab::Slab;

use super::tally::{Mark, Rule, Tally};
use super::{Key, Reading};
use crate::time::Time;

/// Most keys see one message, and are just its time. The others are an index into the tallies,
/// told apart by the top bit, which no time reaches.
#[derive(Clone, Copy)]
struct Cell(u64);

impl Cell {
    const TALLY: u64 = 1 << 63;
    /// Aged out long ago.
    const EMPTY: Cell = Cell(0);

    fn tally(self) -> Option<usize> {
        (self.0 & Cell::TALLY != 0).then_some((self.0 & !Cell::TALLY) as usize)
    }

    fn is_live_single(self, span: Duration, now: Time) -> bool {
        self.0 != 0 && self.tally().is_none() && Time(self.0) + span > now
    }
}

#[derive(Default)]
pub struct Table {
    cells: HashMap<Key, Cell>,
    tallies: Slab<Tally>,
    oldest: Ages,
}

/// Each key once, with a time that is at most that of its newest message.
#[derive(Default)]
struct Ages {
    /// New keys come in the order of time, so most never need the heap.
    arrivals: VecDeque<(Time, Key)>,
    renewed: BinaryHeap<Reverse<(Time, Key)>>,
}

impl Ages {
    fn peek(&self) -> Option<(Time, Key)> {
        let renewed = self.renewed.peek().map(|Reverse(entry)| entry);
        self.arrivals.front().into_iter().chain(renewed).min().copied()
    }

    fn pop(&mut self) -> Option<(Time, Key)> {
        let oldest = self.peek()?;
        self.arrivals.pop_front_if(|first| *first == oldest).or_else(|| Some(self.renewed.pop()?.0))
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Brings what is kept of the key into the processor's cache. Among millions of keys, each is a
    /// wait for memory, and in a tight loop those waits overlap.
    pub fn warm(&self, key: Key) {
        let tally = self.cells.get(&key).and_then(|cell| cell.tally());
        std::hint::black_box(tally.and_then(|index| Some(self.tallies[index].0.back()?.at)));
    }

    /// The key's count, and whether more messages fit.
    pub fn read(
        &mut self,
        rule: &Rule,
        key: Key,
        weight: u32,
        ahead: u32,
        now: Time,
    ) -> (u32, Reading) {
        let cell = self.cells.get(&key).copied().unwrap_or(Cell::EMPTY);
        let Some(index) = cell.tally() else {
            let count = u32::from(cell.is_live_single(rule.span, now));
            return (count, rule.read(count, |_| Time(cell.0), weight, ahead, now));
        };
        let tally = &mut self.tallies[index];
        tally.forget_aged(rule.span, now);
        (tally.count(), rule.read(tally.count(), |older| tally.time_of(older), weight, ahead, now))
    }

    /// Returns the time from which the messages count.
    pub fn record(&mut self, rule: &Rule, key: Key, weight: u32, now: Time) -> Time {
        let cell = match self.cells.entry(key) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                self.oldest.arrivals.push_back((now, key));
                entry.insert(Cell::EMPTY)
            }
        };
        let index = match cell.tally() {
            Some(index) => index,
            None if weight == 1 && !cell.is_live_single(rule.span, now) => {
                *cell = Cell(now.0);
                return now;
            }
            None => {
                let earlier =
                    cell.is_live_single(rule.span, now).then(|| Mark::single(Time(cell.0)));
                let index = self.tallies.insert(Tally(earlier.into_iter().collect()));
                *cell = Cell(index as u64 | Cell::TALLY);
                index
            }
        };
        let tally = &mut self.tallies[index];
        tally.forget_aged(rule.span, now);
        tally.record(rule.window, weight, now)
    }

    pub fn refund(&mut self, key: Key, weight: u32, at: Time) {
        let Some(cell) = self.cells.get_mut(&key) else { return };
        match cell.tally() {
            Some(index) => self.tallies[index].refund(weight, at),
            None if Time(cell.0) == at => *cell = Cell::EMPTY,
            None => {}
        }
    }

    pub fn reset(&mut self, key: Key) {
        let cell = self.cells.get_mut(&key).map(|cell| std::mem::replace(cell, Cell::EMPTY));
        if let Some(index) = cell.and_then(Cell::tally) {
            self.tallies.remove(index);
        }
    }

    /// Removes keys whose messages have all aged out, looking at no more than `budget` of them.
    /// Returns whether it got to the end.
    pub fn forget_aged(&mut self, span: Duration, now: Time, budget: usize) -> bool {
        let aged =
            self.oldest.arrivals.iter().take(budget).take_while(|&&(at, _)| at + span <= now);
        aged.for_each(|&(_, key)| self.warm(key));
        for _ in 0..budget {
            if self.oldest.peek().is_none_or(|(at, _)| at + span > now) {
                self.shrink();
                return true;
            }
            self.remove_oldest();
        }
        false
    }

    /// Removes the keys nearest expiry until `most` are left, and returns how many that were.
    pub fn evict(&mut self, most: usize) -> usize {
        let excess = self.len().saturating_sub(most);
        while self.len() > most {
            self.remove_oldest();
        }
        excess
    }

    /// Removes the oldest key, or if it has had a message since, notes that.
    fn remove_oldest(&mut self) {
        let Some((at, key)) = self.oldest.pop() else { return };
        let Entry::Occupied(entry) = self.cells.entry(key) else { return };
        let newest = match entry.get().tally() {
            Some(index) => self.tallies[index].0.back().map_or(Time::ZERO, |mark| mark.at),
            None => Time(entry.get().0),
        };
        if newest > at {
            self.oldest.renewed.push(Reverse((newest, key)));
        } else if let Some(index) = entry.remove().tally() {
            self.tallies.remove(index);
        }
    }

    fn shrink(&mut self) {
        if self.oldest.arrivals.capacity() > 8 * self.len().max(1024) {
            self.cells.shrink_to_fit();
            self.oldest.arrivals.shrink_to_fit();
            self.oldest.renewed.shrink_to_fit();
            self.tallies.shrink_to_fit();
        }
    }
}
