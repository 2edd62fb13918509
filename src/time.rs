//! Points in time, and the one place that reads the system's clocks.

#![expect(clippy::disallowed_types, clippy::disallowed_methods)]

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, Instant, SystemTime};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const DAY: Duration = Duration::from_secs(86_400);

/// Microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    pub const ZERO: Time = Time(0);
    pub const NEVER: Time = Time(u64::MAX);

    /// The wall clock, which may jump. It is for displayed times; limits and timers use [`Clock`].
    pub fn wall() -> Time {
        Time::ZERO + SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }

    /// The time from `earlier` to `self`, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub fn timestamp(self) -> jiff::Timestamp {
        let micros = i64::try_from(self.0).unwrap_or(i64::MAX);
        jiff::Timestamp::from_microsecond(micros).unwrap_or(jiff::Timestamp::MAX)
    }
}

impl From<jiff::Timestamp> for Time {
    fn from(stamp: jiff::Timestamp) -> Time {
        Time(u64::try_from(stamp.as_microsecond()).unwrap_or(0))
    }
}

impl Add<Duration> for Time {
    type Output = Time;
    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;
    fn sub(self, span: Duration) -> Time {
        Time(self.0.saturating_sub(micros(span)))
    }
}

/// In UTC, as `2026-01-31 13:27:36.360464`.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.timestamp().strftime("%Y-%m-%d %H:%M:%S%.6f"))
    }
}

pub fn micros(span: Duration) -> u64 {
    span.as_secs().saturating_mul(1_000_000).saturating_add(span.subsec_micros().into())
}

/// One reading of both the steady [`Clock`] and the wall clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    /// For limits and timers.
    pub steady: Time,
    /// For displayed times, and for absolute times in PDUs.
    pub wall: Time,
}

impl Moment {
    /// The time that the wall clock will show when the steady clock reaches `steady`.
    pub fn wall_at(self, steady: Time) -> Time {
        self.wall + steady.since(self.steady)
    }
}

/// How many microseconds the wall clock is ahead of the steady clock.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lead(i64);

impl Lead {
    pub fn of(now: Moment) -> Lead {
        Lead(now.wall.0.wrapping_sub(now.steady.0) as i64)
    }

    /// Whether the wall clock has jumped between the two readings. Up to 100 ms is tolerated,
    /// because the two clocks are never read at exactly the same instant.
    pub fn differs_from(self, other: Lead) -> bool {
        self.0.abs_diff(other.0) > 100_000
    }

    pub fn to_wall(self, steady: Time) -> Time {
        Time(steady.0.saturating_add_signed(self.0))
    }

    pub fn to_steady(self, wall: Time) -> Time {
        if wall == Time::NEVER { wall } else { Time(wall.0.saturating_sub_signed(self.0)) }
    }
}

/// A time of the wall clock, which JSON has as in RFC 3339.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(from = "jiff::Timestamp", into = "jiff::Timestamp")]
#[schemars(with = "String", inline, extend("format" = "date-time"))]
pub struct Stamp(pub Time);

impl From<jiff::Timestamp> for Stamp {
    fn from(stamp: jiff::Timestamp) -> Stamp {
        Stamp(stamp.into())
    }
}

impl From<Stamp> for jiff::Timestamp {
    fn from(Stamp(time): Stamp) -> jiff::Timestamp {
        time.timestamp()
    }
}

/// In UTC, to the second.
impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.timestamp().strftime("%Y-%m-%d %H:%M:%S"))
    }
}

/// The steady clock. It starts at the wall time and then only moves forward, so that a jump of the
/// wall clock neither ends a throttle's window early nor prolongs it.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    wall: Time,
    started: Instant,
}

impl Clock {
    pub fn start() -> Clock {
        Clock { wall: Time::wall(), started: Instant::now() }
    }

    pub fn now(&self) -> Time {
        self.wall + self.elapsed()
    }

    pub fn read(&self) -> Moment {
        Moment { steady: self.now(), wall: Time::wall() }
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }
}

const UNITS: [(char, u64); 5] = [('W', 604_800), ('D', 86_400), ('H', 3_600), ('M', 60), ('S', 1)];

/// Reads whole seconds, or a whole number with S, M, H, D or W.
pub fn parse_span(text: &str) -> Result<Duration, String> {
    let upper = text.trim().to_ascii_uppercase();
    let (number, unit) = UNITS
        .iter()
        .find_map(|&(letter, seconds)| Some((upper.strip_suffix(letter)?, seconds)))
        .unwrap_or((&upper, 1));
    let seconds = number.trim().parse::<u64>().ok().and_then(|n| n.checked_mul(unit));
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| "expected seconds, or a whole number with S, M, H, D or W".into())
}

/// Shows a duration as server.cfg spells it, or in seconds and milliseconds if it is not whole.
pub struct Span(pub Duration);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs();
        let whole = seconds > 0 && self.0.subsec_nanos() == 0;
        match UNITS.iter().find(|(_, unit)| whole && seconds.is_multiple_of(*unit)) {
            Some((letter, unit)) => write!(f, "{}{letter}", seconds / unit),
            None => write!(f, "{:.3}s", self.0.as_secs_f64()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_read_back_as_they_are_shown() {
        for (text, seconds) in [("90S", 90), ("15M", 900), ("2H", 7200), ("31D", 2_678_400)] {
            assert_eq!(parse_span(text), Ok(Duration::from_secs(seconds)));
            assert_eq!(Span(Duration::from_secs(seconds)).to_string(), text);
        }
        assert_eq!(parse_span("1 w"), parse_span("604800"));
    }

    #[test]
    fn a_span_that_is_not_whole_or_overflows_is_refused() {
        for text in ["", "M", "1.5H", "-1", "10MS", "18446744073709551615W"] {
            assert!(parse_span(text).is_err(), "{text}");
        }
    }
}
