//! The options of a THROTTLE section that are about SMS pumping.

use std::fmt;
use std::time::Duration;

use super::field::Field;
use super::section::Section;
use super::value::{Parsed, SECOND, number, span, word};
use crate::time::{DAY, Span};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Guard {
    pub ban: Option<Duration>,
    /// LEARN's factor in tenths, so 25 means 2.5. It is 0 without LEARN.
    pub learn: u32,
    pub credit: u32,
    /// KNOWN: a message is exempt if its destination or country, whichever this field names, is
    /// already known for the message's user.
    pub known: Option<Field>,
}

impl Guard {
    pub const KEYWORDS: [&str; 4] = ["BAN", "LEARN", "CREDIT", "KNOWN"];

    pub(super) fn read(section: &Section) -> Guard {
        let fields = [("DESTADDR", Field::Destination(None)), ("COUNTRY", Field::Country)];
        Guard {
            ban: section.get("BAN", span(SECOND..=31 * DAY)),
            learn: section.get("LEARN", tenths).unwrap_or(0),
            credit: section.get("CREDIT", number(1..=1000)).unwrap_or(0),
            known: section.get("KNOWN", word(&fields)),
        }
    }

    pub fn is_set(&self) -> bool {
        *self != Guard::default()
    }

    pub fn heeds_confirmations(&self) -> bool {
        self.credit > 0 || self.known.is_some()
    }

    /// The limit that LEARN gives a key whose busiest TIMESPAN had the count `peak`.
    pub fn learned(&self, peak: u32) -> u32 {
        u32::try_from(u64::from(peak) * u64::from(self.learn) / 10).unwrap_or(u32::MAX)
    }
}

fn tenths(text: &str) -> Parsed<u32> {
    let factor = text.parse::<f64>().ok().filter(|factor| (1.0..=100.0).contains(factor));
    factor
        .map(|it| (it * 10.0).round() as u32)
        .ok_or("expected a number from 1 to 100, such as 2.5".into())
}

/// The options in the syntax of server.cfg, with a space before each.
impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values = [
            self.ban.map(|ban| Span(ban).to_string()),
            (self.learn > 0).then(|| (f64::from(self.learn) / 10.0).to_string()),
            (self.credit > 0).then(|| self.credit.to_string()),
            self.known.map(|field| field.to_string()),
        ];
        let mut options = Guard::KEYWORDS.into_iter().zip(values);
        options.try_for_each(|(keyword, value)| {
            value.map_or(Ok(()), |it| write!(f, " {keyword}={it}"))
        })
    }
}
