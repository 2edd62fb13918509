//! What LEARN knows: each key's highest count on each of the last days.

use std::time::Duration;

use hashbrown::HashMap;

use super::charge::{Change, Charge};
use super::subject::Key;
use crate::time::{DAY, Time};

/// A day's peak is used only once it is this many days old. Otherwise a flood that stays under the
/// limit would raise the limit at once.
const LAG: u64 = 3;
/// A day's peak is used until it is this many days old.
const LAST_DAY: u64 = 14;
const FIRST_WEEK: Duration = Duration::from_secs(7 * 86_400);

fn day_of(time: Time) -> u64 {
    time.since(Time::ZERO).as_secs() / DAY.as_secs()
}

struct Day {
    /// When the key was first seen on this day.
    first: Time,
    peak: u32,
    /// Set if the key reached its limit on this day: the peak that had been learned by then. It is
    /// used instead of `peak`, so an attack neither raises a limit nor, by lasting, wipes it.
    frozen: Option<u32>,
}

#[derive(Default)]
pub struct Peaks {
    /// Each key's days, oldest first.
    days: HashMap<Key, Vec<Day>>,
    swept: u64,
}

impl Peaks {
    pub const MEMORY: Duration = Duration::from_secs((LAST_DAY + 2) * 86_400);
    /// Keys beyond this many learn nothing, and keep their LIMIT. No key is evicted for a new key.
    const MOST_KEYS: usize = 100_000;

    fn days(&self, key: Key) -> &[Day] {
        self.days.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The key's highest count in one TIMESPAN, on the days from `LAG` to `LAST_DAY` days ago.
    pub fn learned(&self, key: Key, now: Time) -> u32 {
        let (days, today) = (self.days(key), day_of(now));
        let usable_peak = |(index, day): (usize, &Day)| {
            let number = day_of(day.first);
            // A frozen day also caps the days on either side: the attack may have begun before that
            // day's midnight, and may still be in the count on the next day.
            let near = days[index.saturating_sub(1)..].iter().take(3);
            let caps =
                near.filter(|it| day_of(it.first).abs_diff(number) <= 1).filter_map(|it| it.frozen);
            let peak = day.frozen.unwrap_or_else(|| caps.fold(day.peak, u32::min));
            (LAG..=LAST_DAY).contains(&today.saturating_sub(number)).then_some(peak)
        };
        days.iter().enumerate().filter_map(usable_peak).max().unwrap_or(0)
    }

    /// How long ago the key was first seen, looking back at most `LAST_DAY` days.
    pub fn seen_for(&self, key: Key, now: Time) -> Duration {
        let first = self.days(key).iter().find(|day| day_of(day.first) + LAST_DAY >= day_of(now));
        first.map_or(Duration::ZERO, |day| now.since(day.first))
    }

    /// Whether a user's first week, in which LEARN only logs, is over. Each later day is recorded
    /// with a peak of 1 as a flag, so that a pause in the traffic does not restart the week.
    pub fn is_past_first_week(&self, user_key: Key, now: Time) -> bool {
        let is_later_day = |day: &Day| day.peak > 0 && day_of(day.first) + LAST_DAY >= day_of(now);
        self.days(user_key).iter().any(is_later_day) || self.seen_for(user_key, now) >= FIRST_WEEK
    }

    /// A user who does not fit in the table has no first week, since that week would never end.
    pub fn is_first_week(&self, user_key: Key, now: Time) -> bool {
        self.has_room_for(user_key) && !self.is_past_first_week(user_key, now)
    }

    fn has_room_for(&self, key: Key) -> bool {
        self.days.len() < Peaks::MOST_KEYS || self.days.contains_key(&key)
    }

    /// Whether `apply` would alter anything. A `Record` carries a count as its weight. A `Refund`
    /// freezes its day, and carries the peak that has been learned so far.
    pub fn is_changed_by(&self, change: Change) -> bool {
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
            if peaks.is_changed_by(change) {
                peaks.apply(change);
            }
        }
        assert_eq!((peaks.days.len(), learned(&peaks, 103)), (Peaks::MOST_KEYS, 40));
        assert!(peaks.is_changed_by(Change::Record(on(101, 1))));
        assert!(!peaks.is_first_week(Key(0), on(101, 0).at));
    }
}
