//! A table's keys, oldest first, so that expired keys are found without scanning the table.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::Key;
use crate::time::Time;

/// `arrivals` grows in chunks of this many keys, so that growing never copies the keys.
const CHUNK: usize = 4096;

/// Holds each key once, with a time that is no later than the key's newest message.
#[derive(Default)]
pub struct KeysByAge {
    /// New keys arrive in order of time, so most never need the heap. No chunk is empty.
    arrivals: VecDeque<VecDeque<(Time, Key)>>,
    renewed: BinaryHeap<Reverse<(Time, Key)>>,
}

impl KeysByAge {
    pub fn arrive(&mut self, at: Time, key: Key) {
        match self.arrivals.back_mut() {
            Some(chunk) if chunk.len() < CHUNK => chunk.push_back((at, key)),
            last => {
                let mut chunk = VecDeque::with_capacity(if last.is_some() { CHUNK } else { 4 });
                chunk.push_back((at, key));
                self.arrivals.push_back(chunk);
            }
        }
    }

    /// Puts back a popped key that has had a newer message, at that message's time.
    pub fn renew(&mut self, at: Time, key: Key) {
        self.renewed.push(Reverse((at, key)));
    }

    /// The keys that have never been renewed, oldest first.
    pub fn arrivals(&self) -> impl Iterator<Item = (Time, Key)> + Clone {
        self.arrivals.iter().flatten().copied()
    }

    pub fn peek(&self) -> Option<(Time, Key)> {
        let renewed = self.renewed.peek().map(|Reverse(entry)| entry);
        self.arrivals.front().and_then(VecDeque::front).into_iter().chain(renewed).min().copied()
    }

    pub fn pop(&mut self) -> Option<(Time, Key)> {
        let oldest = self.peek()?;
        let first = self.arrivals.front_mut();
        if first.and_then(|chunk| chunk.pop_front_if(|first| *first == oldest)).is_some() {
            self.arrivals.pop_front_if(|chunk| chunk.is_empty());
        } else {
            self.renewed.pop();
            if self.renewed.capacity() > 8 * self.renewed.len().max(CHUNK) {
                self.renewed.shrink_to_fit();
            }
        }
        Some(oldest)
    }
}
