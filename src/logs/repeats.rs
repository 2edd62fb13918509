//! Suppresses a diagnostic that repeats, after the scheme of Performance Co-Pilot.

use std::collections::HashMap;
use std::fmt::Display;
use std::panic::Location;
use std::time::Duration;

use crate::time::Time;

const PERIOD: Duration = Duration::from_secs(600);
/// The most diagnostics that are tracked. Beyond that, all new subjects from one line of code share
/// one count.
const MAX_DIAGNOSTICS: usize = 10_000;

#[derive(Debug, PartialEq)]
pub enum Admission {
    Write,
    /// Write the line, and say that further lines in this period are suppressed.
    Last,
    Suppress,
}

struct Diagnostic {
    started: Time,
    count: u64,
    example: String,
}

#[derive(Default)]
pub struct Repeats {
    pub limit: u32,
    diagnostics: HashMap<(&'static Location<'static>, String), Diagnostic>,
}

impl Repeats {
    pub fn admit(
        &mut self,
        place: &'static Location<'static>,
        subject: &str,
        text: &dyn Display,
        now: Time,
    ) -> Admission {
        let mut key = (place, subject.to_owned());
        if self.diagnostics.len() >= MAX_DIAGNOSTICS && !self.diagnostics.contains_key(&key) {
            key.1.clear();
        }
        let first = || Diagnostic { started: now, count: 0, example: text.to_string() };
        let diagnostic = self.diagnostics.entry(key).or_insert_with(first);
        diagnostic.count += 1;
        match diagnostic.count.cmp(&self.limit.into()) {
            std::cmp::Ordering::Less => Admission::Write,
            std::cmp::Ordering::Equal => Admission::Last,
            std::cmp::Ordering::Greater => Admission::Suppress,
        }
    }

    /// Ends the expired periods. For each that suppressed lines, returns their number and the text
    /// of the period's first line.
    pub fn end_periods(&mut self, now: Time) -> Vec<(u64, String)> {
        let limit = u64::from(self.limit);
        let ended = self.diagnostics.extract_if(|_, diagnostic| diagnostic.started + PERIOD <= now);
        ended
            .filter(|(_, ended)| ended.count > limit)
            .map(|(_, ended)| (ended.count - limit, ended.example))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Admission::*;
    use super::*;

    #[test]
    fn each_subject_is_written_so_often_and_counted_anew_after_ten_minutes() {
        let mut repeats = Repeats { limit: 2, ..Repeats::default() };
        let place = Location::caller();
        let admissions = ["a", "a", "b", "a", "a"]
            .map(|subject| repeats.admit(place, subject, &subject, Time::ZERO));
        assert_eq!(admissions, [Write, Last, Write, Suppress, Suppress]);
        assert_eq!(repeats.end_periods(Time(599_999_999)), []);
        assert_eq!(repeats.end_periods(Time::ZERO + PERIOD), [(2, "a".into())]);
        assert_eq!(repeats.admit(place, "a", &"a", Time::ZERO + PERIOD), Write);
    }
}
