//! Limits the rate of submissions to the whole process, as Erlang/OTP's `overload` does.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::Time;

/// The alarm clears only well under the maximum, so that it does not flap.
const CLEAR_BELOW: f64 = 0.75;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alarm {
    Raised,
    Cleared,
}

/// An intensity is a moving average of messages a second.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Overload {
    pub max_intensity: Option<f64>,
    pub weight: f64,
    pub total_intensity: f64,
    pub accept_intensity: f64,
    pub total: u64,
    pub accepted: u64,
    pub alarm: bool,
    #[serde(skip)]
    updated: Time,
}

impl Overload {
    /// Whether a submission may go on.
    pub fn admit(&mut self, now: Time) -> bool {
        self.decay(now);
        let admitted = self.max_intensity.is_none_or(|max| self.accept_intensity < max);
        self.count(admitted, now);
        admitted
    }

    /// Counts a submission. Call this directly for a submission that must not be refused, such as a
    /// later part of an accepted long message.
    pub fn count(&mut self, admitted: bool, now: Time) {
        self.decay(now);
        self.total += 1;
        self.total_intensity += self.weight;
        if admitted {
            self.accepted += 1;
            self.accept_intensity += self.weight;
        }
    }

    fn decay(&mut self, now: Time) {
        if now > self.updated {
            let factor = (-self.weight * now.since(self.updated).as_secs_f64()).exp();
            self.total_intensity *= factor;
            self.accept_intensity *= factor;
            self.updated = now;
        }
    }

    /// Returns whether the alarm was raised or cleared since the last call.
    pub fn poll_alarm(&mut self, now: Time) -> Option<Alarm> {
        self.decay(now);
        let max = self.max_intensity.unwrap_or(f64::INFINITY);
        // `total_intensity` stays high for a while after a flood. If the alarm cleared on
        // `accept_intensity` alone, the next call would raise it again.
        let overloaded =
            self.total_intensity > max || self.alarm && self.accept_intensity >= CLEAR_BELOW * max;
        let changed = std::mem::replace(&mut self.alarm, overloaded) != overloaded;
        changed.then_some(if overloaded { Alarm::Raised } else { Alarm::Cleared })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_the_maximum_under_one_alarm() {
        let mut guard = Overload { max_intensity: Some(50.0), weight: 0.1, ..Overload::default() };
        let mut alarms = Vec::new();
        let mut in_second_minute = 0;
        for millisecond in 0..240_000 {
            let now = Time(millisecond * 1000);
            if millisecond < 120_000 && guard.admit(now) && millisecond >= 60_000 {
                in_second_minute += 1;
            }
            alarms.extend(guard.poll_alarm(now));
        }
        assert!((2990..=3010).contains(&in_second_minute), "{in_second_minute}");
        assert_eq!(alarms, [Alarm::Raised, Alarm::Cleared]);
        assert_eq!(guard.total, 120_000);
    }

    #[test]
    fn a_burst_from_rest_passes_the_maximum_over_the_weight() {
        let mut guard = Overload { max_intensity: Some(5.0), weight: 0.5, ..Overload::default() };
        assert_eq!((0..100).filter(|_| guard.admit(Time(1))).count(), 10);
    }
}
