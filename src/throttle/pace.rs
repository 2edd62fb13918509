//! THROUGHPUT: hands out evenly spaced turns, each of which lets one message be sent.

use std::time::Duration;

use crate::time::Time;

/// How late a turn may be taken without losing it, since timers wake a little late.
const SLACK_MICROS: u64 = 2_000;

#[derive(Debug, Default)]
pub struct Pace {
    /// The time between turns, or zero for no limit. It is in nanoseconds, as `next` is, so that
    /// high rates are not rounded away.
    interval: u64,
    next: u64,
}

impl Pace {
    /// Sets the number of turns a second. The next turn is one new interval after the last turn.
    pub fn set_rate(&mut self, rate: Option<f64>) {
        let interval = rate.map_or(0, |rate| (1e9 / rate).ceil() as u64);
        self.next = self.next.saturating_sub(self.interval) + interval;
        self.interval = interval;
    }

    pub fn interval(&self) -> Duration {
        Duration::from_nanos(self.interval)
    }

    pub fn next_turn(&self) -> Time {
        Time(self.next.div_ceil(1000))
    }

    /// Gives no turn before `time`.
    pub fn postpone(&mut self, time: Time) {
        self.next = self.next.max(time.0 * 1000);
    }

    /// When the first available turn is, in nanoseconds. Turns that went unused are not saved up.
    fn first_turn(&self, now: Time) -> u64 {
        if self.next_turn().0 + SLACK_MICROS < now.0 { now.0 * 1000 } else { self.next }
    }

    pub fn available(&self, now: Time) -> usize {
        let since_first = (now.0 * 1000).checked_sub(self.first_turn(now));
        since_first.map_or(0, |since| {
            since.checked_div(self.interval).map_or(usize::MAX, |n| n as usize + 1)
        })
    }

    pub fn take(&mut self, now: Time) {
        self.next = self.first_turn(now) + self.interval;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(rate: f64, step_micros: u64, seconds: u64) -> Vec<Time> {
        let mut pace = Pace::default();
        pace.set_rate(Some(rate));
        let mut taken = Vec::new();
        for now in
            (0..seconds * 1_000_000).step_by(step_micros as usize).map(|t| Time(t + 9_000_000))
        {
            for _ in 0..pace.available(now) {
                pace.take(now);
                taken.push(now);
            }
        }
        taken
    }

    #[test]
    fn a_fraction_of_a_turn_a_second_is_evenly_spaced() {
        assert_eq!(turns(0.5, 1000, 5), [9_000_000, 11_000_000, 13_000_000].map(Time));
    }

    #[test]
    fn a_late_timer_loses_no_turns_and_gains_none() {
        assert_eq!(turns(30_000.0, 1000, 1).len(), 29_970);
    }
}
