//! A hash table for keys that are hashes already.
//!
//! A key and its value share a cache line, so a lookup waits for memory once, and that wait can be
//! started ahead. A general table waits twice, and offers no such start.

use super::Key;

const FEWEST_SLOTS: usize = 4;

/// A slot with the value 0 is free.
#[derive(Clone, Copy, Default)]
struct Slot {
    key: Key,
    value: u64,
}

/// Each key is in the first slot from its home on that was free. At most three quarters are taken.
#[derive(Default)]
pub struct Cells {
    slots: Box<[Slot]>,
    len: usize,
}

impl Cells {
    fn wrap(&self, index: usize) -> usize {
        index & self.slots.len().wrapping_sub(1)
    }

    fn home(&self, key: Key) -> usize {
        self.wrap(key.0 as usize)
    }

    /// The key's slot, or the free one that it would take.
    fn find(&self, key: Key) -> usize {
        let mut index = self.home(key);
        while self.slots.get(index).is_some_and(|slot| slot.value != 0 && slot.key != key) {
            index = self.wrap(index + 1);
        }
        index
    }

    /// Reads where the key would be. Nothing depends on the result, so the processor goes on.
    pub fn touch(&self, key: Key) -> u64 {
        let value_at = |index| self.slots.get(self.wrap(index)).map_or(0, |slot| slot.value);
        value_at(key.0 as usize) ^ value_at((key.0 as usize).wrapping_add(2))
    }

    /// 0 for a key that is not there.
    pub fn get(&self, key: Key) -> u64 {
        self.slots.get(self.find(key)).map_or(0, |slot| slot.value)
    }

    /// `value` must not be 0.
    pub fn set(&mut self, key: Key, value: u64) {
        if 4 * (self.len + 1) > 3 * self.slots.len() {
            self.resize(FEWEST_SLOTS.max(2 * self.slots.len()));
        }
        let index = self.find(key);
        self.len += usize::from(self.slots[index].value == 0);
        self.slots[index] = Slot { key, value };
    }

    /// The key must be there.
    pub fn remove(&mut self, key: Key) {
        let mut gap = self.find(key);
        let mut next = self.wrap(gap + 1);
        // Those that had to pass its slot move up, so that no search ends before them.
        while self.slots[next].value != 0 {
            let from_home = self.wrap(next.wrapping_sub(self.home(self.slots[next].key)));
            if from_home >= self.wrap(next.wrapping_sub(gap)) {
                self.slots[gap] = self.slots[next];
                gap = next;
            }
            next = self.wrap(next + 1);
        }
        self.slots[gap] = Slot::default();
        self.len -= 1;
        if self.slots.len() > 16 * self.len.max(FEWEST_SLOTS) {
            self.resize(self.slots.len() / 4);
        }
    }

    fn resize(&mut self, slots: usize) {
        let old = std::mem::replace(&mut self.slots, vec![Slot::default(); slots].into());
        for slot in old.iter().filter(|slot| slot.value != 0) {
            self.slots[self.find(slot.key)] = *slot;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(100))]

        #[test]
        fn it_holds_what_a_map_holds(steps in prop::collection::vec((0..200_u64, 0..4_u64), 0..400)) {
            let (mut cells, mut map) = (Cells::default(), BTreeMap::new());
            // They crowd together, and over the end of the table.
            let key = |number: u64| Key((number << 32) + (number % 9).wrapping_sub(5) % (1 << 32));
            let removals = (0..200).map(|number| (number, 0));
            for (number, value) in steps.into_iter().chain(removals) {
                if value > 0 {
                    map.insert(number, value);
                    cells.set(key(number), value);
                } else if map.remove(&number).is_some() {
                    cells.remove(key(number));
                }
                prop_assert_eq!(cells.get(key(number)), value);
                prop_assert!(map.iter().all(|(&number, &value)| cells.get(key(number)) == value));
            }
            prop_assert!(cells.len == 0 && cells.slots.len() <= 64);
        }
    }
}
