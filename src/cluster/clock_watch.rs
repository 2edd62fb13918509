//! Notices when Redis's clock is stepped, by comparing it with this node's steady clock.

use std::time::Duration;

use crate::time::{Span, Time};

/// A smaller difference could come from the varying time of a round trip to Redis.
const SMALLEST_STEP: Duration = Duration::from_secs(2);
const ALARM_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct ClockWatch {
    /// Redis's time and ours, at the last reading.
    last: Option<(Time, Time)>,
    /// The alarm's text, and when the alarm ends.
    alarm: Option<(String, Time)>,
}

impl ClockWatch {
    /// Compares the two clocks, and returns the alarm's text while the alarm lasts.
    pub fn read(&mut self, redis: Time, now: Time) -> Option<String> {
        if let Some((then_there, then)) = self.last.replace((redis, now)) {
            let expected = then_there + now.since(then);
            let (forward, back) = (redis.since(expected), expected.since(redis));
            let size = Span(Duration::from_secs(forward.max(back).as_secs_f64().round() as u64));
            let effect = match () {
                () if forward >= SMALLEST_STEP => Some((
                    "forward",
                    "shared counts have aged by that much, so limits may be passed",
                )),
                () if back >= SMALLEST_STEP => {
                    Some(("back", "emgd counts on from the time that it had reached"))
                }
                () => None,
            };
            if let Some((way, effect)) = effect {
                self.alarm = Some((
                    format!("Redis's clock has stepped {way} by {size}; {effect}"),
                    now + ALARM_FOR,
                ));
            }
        }
        self.alarm.take_if(|(_, until)| *until <= now);
        self.alarm.as_ref().map(|(text, _)| text.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_either_way_raises_an_alarm_for_a_while() {
        let mut watch = ClockWatch::default();
        let mut read =
            |redis: u64, now: u64| watch.read(Time(redis * 1_000_000), Time(now * 1_000_000));
        assert_eq!((read(5000, 1), read(5101, 101)), (None, None));
        assert!(read(4502, 102).is_some_and(|alarm| alarm.contains("back by 10M")));
        assert!(read(4623, 103).is_some_and(|alarm| alarm.contains("forward by 2M")));
        assert_eq!(read(5223, 703), None);
    }
}
