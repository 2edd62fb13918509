//! Local time: the periods of WINDOW=CALENDAR, and the HOURS and DAYS when a policy is in force.
//! Times here are the wall clock's.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use jiff::ToSpan;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;

use crate::time::Time;

const HOUR: Duration = Duration::from_secs(3600);
const MINUTES_IN_DAY: u16 = 24 * 60;
const DAYS: [&str; 7] =
    ["MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY", "SUNDAY"];

#[derive(Clone, Debug, PartialEq)]
pub struct Zone(TimeZone);

impl Default for Zone {
    fn default() -> Zone {
        Zone(TimeZone::UTC)
    }
}

impl Zone {
    pub fn parse(name: &str) -> Result<Zone, String> {
        let zone = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
        zone.map(Zone).ok_or("expected an IANA name, such as Europe/Stockholm or UTC".into())
    }

    fn local(&self, time: Time) -> DateTime {
        self.0.to_datetime(time.timestamp())
    }

    pub fn date(&self, time: Time) -> Date {
        self.local(time).date()
    }

    fn start_of(&self, date: Date) -> Time {
        let start = date.to_zoned_datetime(self.0.clone()).and_then(|day| day.start_of_day());
        start.map_or(Time::NEVER, |start| start.timestamp().into())
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.iana_name().unwrap_or("UTC"))
    }
}

const EPOCH: Date = jiff::civil::date(1970, 1, 1);

/// The number of days from 1970-01-01 to `date`, clamped to the range of a u16.
pub fn number_of(date: Date) -> u16 {
    (date.duration_since(EPOCH).as_hours() / 24).clamp(0, u16::MAX.into()) as u16
}

pub fn date_of(number: u16) -> Date {
    EPOCH.saturating_add(i32::from(number).days())
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    Hour,
    Day,
    /// A week starts on Monday.
    Week,
    Month,
}

impl Period {
    pub const ALL: [Period; 4] = [Period::Hour, Period::Day, Period::Week, Period::Month];

    pub fn word(self) -> &'static str {
        ["1H", "1D", "1W", "1MO"][self as usize]
    }

    /// The period's length without a change of the clocks. For a month, the shortest: 28 days.
    pub fn usual(self) -> Duration {
        HOUR * [1, 24, 7 * 24, 28 * 24][self as usize]
    }

    /// The longest that the period can last. The end of summer time can add up to two hours.
    pub fn longest(self) -> Duration {
        HOUR * [1, 26, 7 * 24 + 2, 31 * 24 + 2][self as usize]
    }

    /// The start and the end of the period that contains `time`.
    pub fn around(self, time: Time, zone: &Zone) -> Range<Time> {
        let local = zone.local(time);
        let date = local.date();
        let (first, length) = match self {
            Period::Hour => {
                let full_hour = date.at(local.hour(), 0, 0, 0);
                let start = time - local.duration_since(full_hour).unsigned_abs();
                return start..start + HOUR;
            }
            Period::Day => (date, 1.day()),
            Period::Week => {
                (date.saturating_sub(date.weekday().to_monday_zero_offset().days()), 1.week())
            }
            Period::Month => (date.first_of_month(), 1.month()),
        };
        zone.start_of(first)..zone.start_of(first.saturating_add(length))
    }
}

/// A range of each day, in minutes from midnight. If `until` is before `from`, it spans midnight.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hours {
    from: u16,
    until: u16,
}

impl Hours {
    pub fn parse(text: &str) -> Result<Hours, String> {
        let minutes = |clock: &str| {
            let (hour, minute) = clock.trim().split_once([':', '.']).unwrap_or((clock.trim(), "0"));
            let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok()?);
            let minutes = u16::from(hour) * 60 + u16::from(minute);
            (minute < 60 && minutes <= MINUTES_IN_DAY).then_some(minutes)
        };
        let ends = text.split_once(['-', '–']);
        match ends.and_then(|(from, until)| minutes(from).zip(minutes(until))) {
            Some((from, until)) if from % MINUTES_IN_DAY == until => {
                Err("it ends when it begins; leave HOURS out for all day".into())
            }
            Some((from, until)) => Ok(Hours { from: from % MINUTES_IN_DAY, until }),
            None => Err("expected two times of day, such as 21:00-08:00".into()),
        }
    }

    fn contains(self, minute: u16) -> bool {
        if self.from < self.until {
            (self.from..self.until).contains(&minute)
        } else {
            minute >= self.from || minute < self.until
        }
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Hours { from, until } = *self;
        write!(f, "{:02}:{:02}-{:02}:{:02}", from / 60, from % 60, until / 60, until % 60)
    }
}

/// A day such as `SAT`, or a run such as `MON-FRI`, as numbers from 0 for Monday.
pub fn parse_days(text: &str) -> Result<Vec<u8>, String> {
    let day = |name: &str| {
        let name = name.trim().to_ascii_uppercase();
        let day = DAYS.iter().position(|day| name.len() >= 3 && day.starts_with(&name));
        day.map(|day| day as u8).ok_or("expected days such as SAT,SUN or MON-FRI")
    };
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    let (first, last) = (day(first)?, day(last)?);
    Ok((0..=(last + 7 - first) % 7).map(|later| (first + later) % 7).collect())
}

/// When a policy is in force: while the local time is within one of `hours` on one of `days`. An
/// empty list means all hours, or all days.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schedule {
    pub hours: Vec<Hours>,
    pub days: Vec<u8>,
}

impl Schedule {
    pub fn is_always(&self) -> bool {
        self.hours.is_empty() && self.days.is_empty()
    }

    pub fn is_on(&self, time: Time, zone: &Zone) -> bool {
        let local = zone.local(time);
        let minute = local.hour() as u16 * 60 + local.minute() as u16;
        let day = local.weekday().to_monday_zero_offset() as u8;
        (self.hours.is_empty() || self.hours.iter().any(|hours| hours.contains(minute)))
            && (self.days.is_empty() || self.days.contains(&day))
    }

    /// The first time after `time` at which the result of `is_on` changes.
    pub fn next_change(&self, time: Time, zone: &Zone) -> Time {
        let edges = self.hours.iter().flat_map(|hours| [hours.from, hours.until]).chain([0]);
        // Look two weeks ahead, because the start of summer time can skip a weekly hour.
        let dates = zone.date(time).series(1.day()).take(16);
        let clocks = dates.flat_map(|date| {
            let midnight = DateTime::from(date);
            edges.clone().map(move |minute| midnight.saturating_add(i32::from(minute).minutes()))
        });
        // When the clocks change, a local time can occur twice or not at all, so try both readings.
        let shown = clocks.flat_map(|clock| {
            let moments = zone.0.to_ambiguous_timestamp(clock);
            [moments.earlier(), moments.later()].into_iter().flatten()
        });
        let jumps = zone.0.following(time.timestamp()).take(2).map(|jump| jump.timestamp());
        let is_on = self.is_on(time, zone);
        let later = shown.chain(jumps).map(Time::from).filter(|&moment| moment > time);
        later.filter(|&moment| self.is_on(moment, zone) != is_on).min().unwrap_or(Time::NEVER)
    }
}

/// The schedule in the syntax of server.cfg, with a space before each option.
impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use itertools::Itertools;
        if !self.hours.is_empty() {
            write!(f, " HOURS={}", self.hours.iter().format(","))?;
        }
        if !self.days.is_empty() {
            let names = self.days.iter().map(|&day| &DAYS[usize::from(day)][..3]);
            write!(f, " DAYS={}", names.format(","))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Time {
        format!("{text}Z").parse::<jiff::Timestamp>().unwrap().into()
    }

    #[test]
    fn a_period_follows_the_local_clock_through_summer_time() {
        use Period::*;
        for (period, zone, time, start, end) in [
            (Day, "Europe/Stockholm", "2027-03-28T12:00", "2027-03-27T23:00", "2027-03-28T22:00"),
            (Day, "Europe/Stockholm", "2027-10-31T22:30", "2027-10-30T22:00", "2027-10-31T23:00"),
            (Day, "America/Havana", "2027-03-14T12:00", "2027-03-14T05:00", "2027-03-15T04:00"),
            (Hour, "Europe/Stockholm", "2027-10-31T01:30", "2027-10-31T01:00", "2027-10-31T02:00"),
            (Hour, "Asia/Kolkata", "2027-01-01T01:10", "2027-01-01T00:30", "2027-01-01T01:30"),
            (Week, "UTC", "2027-01-03T23:59", "2026-12-28T00:00", "2027-01-04T00:00"),
            (Month, "Europe/Stockholm", "2027-09-30T22:00", "2027-09-30T22:00", "2027-10-31T23:00"),
        ] {
            let found = period.around(at(time), &Zone::parse(zone).unwrap());
            assert_eq!(found, at(start)..at(end), "{period:?} at {time} in {zone}");
            assert!(found.end.since(found.start) <= period.longest());
        }
    }

    #[test]
    fn a_schedule_changes_when_the_local_clock_says_so() {
        let zone = Zone::parse("Europe/Stockholm").unwrap();
        for (hours, days, time, is_on, change) in [
            ("21:00-08:00", "", "2027-03-27T20:00", true, "2027-03-28T06:00"),
            ("21:00-08:00", "", "2027-03-28T06:00", false, "2027-03-28T19:00"),
            ("22:00-02:30", "", "2027-03-27T23:00", true, "2027-03-28T01:00"),
            ("02:30-05:00", "", "2027-10-31T00:45", true, "2027-10-31T01:00"),
            ("", "SAT-SUN", "2027-01-01T23:00", true, "2027-01-03T23:00"),
            ("21-8", "sunday", "2027-01-02T21:00", false, "2027-01-02T23:00"),
            ("02:10-02:20", "SUN", "2027-03-21T03:00", false, "2027-04-04T00:10"),
        ] {
            let schedule = Schedule {
                hours: Hours::parse(hours).into_iter().collect(),
                days: parse_days(days).unwrap_or_default(),
            };
            let found = (schedule.is_on(at(time), &zone), schedule.next_change(at(time), &zone));
            assert_eq!(found, (is_on, at(change)), "{schedule} at {time}");
        }
    }
}
