//! A map for message ids, which mostly come in runs.
//!
//! The values of consecutive ids lie side by side, and the ids are not stored. So a backlog takes a
//! third of the memory of a hash table, and going through it in order has few cache misses.

use std::collections::{BTreeSet, VecDeque};

use hashbrown::HashMap;

use crate::ids::Id;

/// The values of up to 64 ids that follow each other.
struct Run<T> {
    /// A bit for each id that has a value.
    present: u64,
    /// Most messages leave in the order in which they came.
    values: VecDeque<T>,
}

impl<T> Run<T> {
    /// The index in `values` for an id's bit: `Ok` if it has a value, or `Err` with where to
    /// insert.
    fn search(&self, bit: u64) -> Result<usize, usize> {
        let index = (self.present & (bit - 1)).count_ones() as usize;
        if self.present & bit != 0 { Ok(index) } else { Err(index) }
    }
}

pub struct IdMap<T> {
    /// The usual distance between two ids. Ids at other distances work too, but take more memory.
    step: u64,
    runs: HashMap<Id, Run<T>>,
    /// The keys of `runs`, in order.
    firsts: BTreeSet<Id>,
}

impl<T> IdMap<T> {
    pub fn new(step: u64) -> IdMap<T> {
        IdMap { step, runs: HashMap::new(), firsts: BTreeSet::new() }
    }

    /// The first id of the run that `id` belongs to, and the bit for `id` in that run.
    fn locate(&self, id: Id) -> (Id, u64) {
        let slot = if self.step == 1 { id } else { id / self.step } % u64::from(u64::BITS);
        (id - slot * self.step, 1 << slot)
    }

    pub fn get(&self, id: Id) -> Option<&T> {
        let (first, bit) = self.locate(id);
        let run = self.runs.get(&first)?;
        run.values.get(run.search(bit).ok()?)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        let (first, bit) = self.locate(id);
        let run = self.runs.get_mut(&first)?;
        let index = run.search(bit).ok()?;
        run.values.get_mut(index)
    }

    pub fn insert(&mut self, id: Id, value: T) {
        let (first, bit) = self.locate(id);
        let run = self.runs.entry(first).or_insert_with(|| {
            self.firsts.insert(first);
            Run { present: 0, values: VecDeque::new() }
        });
        match run.search(bit) {
            Ok(index) => run.values[index] = value,
            Err(index) if index == run.values.len() => run.values.push_back(value),
            Err(index) => run.values.insert(index, value),
        }
        run.present |= bit;
    }

    pub fn remove(&mut self, id: Id) -> Option<T> {
        let (first, bit) = self.locate(id);
        let run = self.runs.get_mut(&first)?;
        let value = match run.search(bit).ok()? {
            0 => run.values.pop_front(),
            index => run.values.remove(index),
        };
        run.present &= !bit;
        if run.present == 0 {
            self.runs.remove(&first);
            self.firsts.remove(&first);
        } else if run.values.capacity() > 4 * run.values.len() {
            run.values.shrink_to_fit();
        }
        value
    }

    /// The ids above `after`, in order.
    pub fn ids_after(&self, after: Id) -> impl Iterator<Item = Id> {
        // Runs overlap only if they start in the same span, so one span is sorted at a time.
        let span = self.step * u64::from(u64::BITS);
        let mut firsts = self.firsts.range(after - after % span..).copied().peekable();
        let spans = std::iter::from_fn(move || {
            let (current, mut ids) = (firsts.peek()? / span, Vec::new());
            while let Some(first) = firsts.next_if(|first| first / span == current) {
                let present = self.runs[&first].present;
                let slots = (0..u64::BITS).filter(|slot| present >> slot & 1 == 1);
                ids.extend(slots.map(|slot| first + u64::from(slot) * self.step));
            }
            ids.sort_unstable();
            Some(ids)
        });
        spans.flatten().filter(move |&id| id > after)
    }

    /// Frees memory if the map once held far more ids than it does now. Returns whether it did.
    pub fn shrink(&mut self) -> bool {
        let is_sparse = self.runs.capacity() > 8 * self.runs.len().max(128);
        if is_sparse {
            self.runs.shrink_to_fit();
        }
        is_sparse
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map_whatever_the_step() {
        let mut random = fastrand::Rng::with_seed(64);
        for step in [1, 1000] {
            let (mut map, mut plain) = (IdMap::new(step), BTreeMap::new());
            for value in 0..20_000 {
                let id = random.u64(..200) * random.choice([1, 1000]).unwrap() + random.u64(..2);
                match random.u8(..3) {
                    0 => assert_eq!(map.remove(id), plain.remove(&id)),
                    1 => assert_eq!(map.get_mut(id), plain.get_mut(&id)),
                    _ => drop((map.insert(id, value), plain.insert(id, value))),
                }
                assert_eq!(map.get(id), plain.get(&id));
            }
            for after in [0, 63, 1000, 64_001] {
                assert!(map.ids_after(after).eq(plain.range(after + 1..).map(|(&id, _)| id)));
            }
            plain.into_keys().for_each(|id| _ = map.remove(id));
            assert!(map.runs.is_empty());
        }
    }
}
