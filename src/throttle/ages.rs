//! The keys of a table by their age.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::Key;
use crate::time::Time;

/// The list grows in pieces of so many, so that it never has to be copied.
const PIECE: usize = 4096;

/// Each key once, with a time that is at most that of its newest message.
#[derive(Default)]
pub struct Ages {
    /// New keys come in the order of time, so most never need the heap. No piece is empty.
    arrivals: VecDeque<VecDeque<(Time, Key)>>,
    renewed: BinaryHeap<Reverse<(Time, Key)>>,
}

impl Ages {
    pub fn arrive(&mut self, at: Time, key: Key) {
        match self.arrivals.back_mut() {
            Some(piece) if piece.len() < PIECE => piece.push_back((at, key)),
            last => {
                let mut piece = VecDeque::with_capacity(if last.is_some() { PIECE } else { 4 });
                piece.push_back((at, key));
                self.arrivals.push_back(piece);
            }
        }
    }

    /// Puts back a key that has had a message since.
    pub fn renew(&mut self, at: Time, key: Key) {
        self.renewed.push(Reverse((at, key)));
    }

    /// Those that have never been put back, oldest first.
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
        if first.and_then(|piece| piece.pop_front_if(|first| *first == oldest)).is_some() {
            self.arrivals.pop_front_if(|piece| piece.is_empty());
        } else {
            self.renewed.pop();
            if self.renewed.capacity() > 8 * self.renewed.len().max(PIECE) {
                self.renewed.shrink_to_fit();
            }
        }
        Some(oldest)
    }
}
