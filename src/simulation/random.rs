//! The seeded random numbers from which everything in a run is drawn.

use std::ops::RangeInclusive;
use std::time::Duration;

pub struct Random(fastrand::Rng);

impl Random {
    pub fn new(seed: u64) -> Random {
        Random(fastrand::Rng::with_seed(seed))
    }

    pub fn percent(&mut self, chance: u32) -> bool {
        self.0.u32(..100) < chance
    }

    pub fn number(&mut self, range: RangeInclusive<u32>) -> u32 {
        self.0.u32(range)
    }

    pub fn index(&mut self, length: usize) -> usize {
        self.0.u32(..length as u32) as usize
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())].clone()
    }

    /// Returns one of the choices with a `chance` in percent, and otherwise None.
    pub fn maybe<T: Clone>(&mut self, chance: u32, choices: &[T]) -> Option<T> {
        (self.percent(chance) && !choices.is_empty()).then(|| self.pick(choices))
    }

    pub fn micros(&mut self, range: RangeInclusive<u32>) -> Duration {
        Duration::from_micros(self.number(range).into())
    }

    pub fn millis(&mut self, range: RangeInclusive<u32>) -> Duration {
        self.micros(range.start() * 1000..=range.end() * 1000)
    }
}
