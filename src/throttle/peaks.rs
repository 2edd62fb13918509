//! What LEARN knows: each key's highest count on each of the last days.

use std::time::Duration;

use hashbrown::HashMap;

use super::charge::{Change, Charge};
use super::subject::Key;
use crate::time::{DAY, Time};

/// A day teaches from when it is so many days old, which keeps a flood that stays under its limit
/// from raising that at once.
const LAG: u64 = 3;
const LAST_DAY: u64 = 14;
const FIRST_WEEK: Duration = Duration::from_secs(7 * 86_400);

fn day_of(time: Time) -> u64 {
    time.since(Time::ZERO).as_secs() / DAY.as_secs()
}

struct Day {
    /// When the key was first seen on it.
    first: Time,
    peak: u32,
    /// If the key has triggered on it: what had been learned by then. The day teaches that again, so
    /// an attack neither raises a limit nor, by lasting, wipes it.
    frozen: Option<u32>,
}

#[derive(Default)]
pub struct Peaks {
    /// Oldest first.
    days: HashMap<Key, Vec<Day>>,
    swept: u64,
}

impl Peaks {
    pub const MEMORY: Duration = Duration::from_secs((LAST_DAY + 2) * 86_400);
    /// Further keys learn nothing, and have their LIMIT. None is forgotten for another.
    const MOST_KEYS: usize = 100_000;

    fn days(&self, key: Key) -> &[Day] {
        self.days.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The key's busiest TIMESPAN, as far as that is believed.
    pub fn learned(&self, key: Key, now: Time) -> u32 {
        let (days, today) = (self.days(key), day_of(now));
        let lesson = |(index, day): (usize, &Day)| {
            let number = day_of(day.first);
            // An attack may have begun before midnight, and is still in the count after it.
            let near = days[index.saturating_sub(1)..].iter().take(3);
            let caps =
                near.filter(|it| day_of(it.first).abs_diff(number) <= 1).filter_map(|it| it.frozen);
            let peak = day.frozen.unwrap_or_else(|| caps.fold(day.peak, u32::min));
            (LAG..=LAST_DAY).contains(&today.saturating_sub(number)).then_some(peak)
        };
        days.iter().enumerate().filter_map(lesson).max().unwrap_or(0)
    }

    /// For how long the key has been seen, in the days that count.
    pub fn experience(&self, key: Key, now: Time) -> Duration {
        let first = self.days(key).iter().find(|day| day_of(day.first) + LAST_DAY >= day_of(now));
        first.map_or(Duration::ZERO, |day| now.since(day.first))
    }

    /// Whether a peak_key's first week is behind it. Each of its later days has a peak of 1 to say so,
    /// which outlasts a break.
    pub fn has_graduated(&self, peak_key: Key, now: Time) -> bool {
        let is_later_day = |day: &Day| day.peak > 0 && day_of(day.first) + LAST_DAY >= day_of(now);
        self.days(peak_key).iter().any(is_later_day) || self.experience(peak_key, now) >= FIRST_WEEK
    }

    /// One for whom there is no room has no first week, since that would never end.
    pub fn is_first_week(&self, peak_key: Key, now: Time) -> bool {
        self.has_room_for(peak_key) && !self.has_graduated(peak_key, now)
    }

    fn has_room_for(&self, key: Key) -> bool {
        self.days.len() < Peaks::MOST_KEYS || self.days.contains_key(&key)
    }

    /// Whether a change would make a difference. `Record` has a count, and `Refund` freezes its day.
    pub fn is_news(&self, change: Change) -> bool {
        let Charge { key, weight, at, .. } = change.charge();
        let day = self.days(key).iter().rfind(|day| day_of(day.first) == day_of(at));
        match (change, day) {
            (Change::Reset(_), _) => true,
            (Change::Record(_), Some(day)) => day.frozen.is_none() && weight > day.peak,
            (Change::Refund(_), Some(day)) => day.frozen.is_none(),
            (_, None) => self.has_room_for(key),
        }
    }

    pub fn apply(&mut self, change: Change) {
        let Charge { key, weight, at, .. } = change.charge();
        if let Change::Reset(_) = change {
            return drop(self.days.remove(&key));
        }
        let days = self.days.entry(key).or_default();
        let index = days.binary_search_by_key(&day_of(at), |day| day_of(day.first)).unwrap_or_else(
            |index| {
                days.insert(index, Day { first: at, peak: 0, frozen: None });
                index
            },
        );
        let day = &mut days[index];
        match change {
            Change::Record(_) => day.peak = weight.max(day.peak),
            _ => day.frozen = Some(weight),
        }
    }

    pub fn forget_aged(&mut self, now: Time) {
        if std::mem::replace(&mut self.swept, day_of(now)) != day_of(now) {
            self.days.retain(|_, days| {
                days.retain(|day| day_of(day.first) + LAST_DAY + 1 >= day_of(now));
                !days.is_empty()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Direction;

    fn on(day: u32, weight: u32) -> Charge {
        Charge { direction: Direction::In, key: Key(1), weight, at: Time::ZERO + DAY * day }
    }

    fn learned(peaks: &Peaks, day: u32) -> u32 {
        peaks.learned(Key(1), on(day, 0).at)
    }

    #[test]
    fn a_day_teaches_from_the_third_day_after_it_to_the_fourteenth() {
        let mut peaks = Peaks::default();
        peaks.apply(Change::Record(on(100, 40)));
        assert_eq!([102, 103, 114, 115].map(|day| learned(&peaks, day)), [0, 40, 40, 0]);
    }

    #[test]
    fn an_attack_of_a_month_neither_raises_nor_wipes_what_was_learned() {
        let mut peaks = Peaks::default();
        peaks.apply(Change::Record(on(100, 40)));
        peaks.apply(Change::Record(on(109, 119)));
        for day in 110..140 {
            peaks.apply(Change::Record(on(day, 120)));
            peaks.apply(Change::Refund(on(day, learned(&peaks, day))));
            peaks.forget_aged(on(day, 0).at);
        }
        peaks.apply(Change::Record(on(140, 120)));
        assert!((140..150).all(|day| learned(&peaks, day) == 40));
    }

    #[test]
    fn a_flood_of_keys_pushes_none_out() {
        let mut peaks = Peaks::default();
        for key in (1..=Peaks::MOST_KEYS as u64 + 10).map(Key) {
            let change = Change::Record(Charge { key, ..on(100, 40) });
            if peaks.is_news(change) {
                peaks.apply(change);
            }
        }
        assert_eq!((peaks.days.len(), learned(&peaks, 103)), (Peaks::MOST_KEYS, 40));
        assert!(peaks.is_news(Change::Record(on(101, 1))));
        assert!(!peaks.is_first_week(Key(0), on(101, 0).at));
    }
}
