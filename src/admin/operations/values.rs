//! Values that are read the same way from a command line and from JSON.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use itertools::Itertools;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::calendar;
use crate::config::tagged_text;
use crate::history::report::By;
use crate::ids::{Base, Id};
use crate::time::parse_span;

/// Matches the start of `TAG:TEXT`: a TLV tag up to 65535, in hex or decimal, and a colon.
const TLV: &str = r"^ *(0[xX]0*[0-9A-Fa-f]{1,4}|\+?0*([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])) *:";

/// Defines a string type that `$read` validates and parses into a `$meaning`. `$keyword` and
/// `$rule` state the same constraint in the JSON schema.
macro_rules! checked_text {
    ($name:ident: $meaning:ty = $read:expr, $keyword:literal = $rule:expr) => {
        #[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
        #[serde(try_from = "String", into = "String")]
        #[schemars(with = "String", inline, extend($keyword = $rule))]
        pub struct $name {
            text: String,
            pub value: $meaning,
        }

        impl FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<$name, String> {
                Ok($name { text: text.into(), value: $read(text)? })
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;
            fn try_from(text: String) -> Result<$name, String> {
                text.parse().map_err(|cause| format!("{text:?}: {cause}"))
            }
        }

        impl From<$name> for String {
            fn from(checked: $name) -> String {
                checked.text
            }
        }
    };
}

checked_text!(Words: String = words, "pattern" = r"^[^\x00-\x1F\x7F]{1,255}$");
checked_text!(Pattern: String = pattern, "pattern" = r"^([^\x00-\x1F\x7F*]{1,255}|[^\x00-\x1F\x7F*]{0,254}\*)$");
checked_text!(Lasting: Duration = lasting, "pattern" = r"^ *\+?0*[1-9][0-9]{0,8} *[SMHDWsmhdw]? *$");
checked_text!(Day: u16 = day, "format" = "date");
checked_text!(Tlv: (u16, String) = tagged_text, "pattern" = TLV);
checked_text!(Grouping: Vec<By> = grouping, "pattern" = r"^(user|connector|country|day)(,(user|connector|country|day))*$");

fn words(text: &str) -> Result<String, String> {
    let is_sound = (1..=255).contains(&text.chars().count())
        && !text.contains(|it: char| it.is_ascii_control());
    is_sound.then(|| text.into()).ok_or("expected 1 to 255 characters on one line".into())
}

fn pattern(text: &str) -> Result<String, String> {
    if text.strip_suffix('*').unwrap_or(text).contains('*') {
        return Err("only the end may be a *".into());
    }
    words(text)
}

fn lasting(text: &str) -> Result<Duration, String> {
    Some(parse_span(text)?)
        .filter(|span| !span.is_zero())
        .ok_or("expected at least a second".into())
}

fn day(text: &str) -> Result<u16, String> {
    let date = jiff::civil::Date::strptime("%Y-%m-%d", text).ok().filter(|_| text.len() == 10);
    date.map(calendar::number_of).ok_or("expected a date such as 2026-01-31".into())
}

/// The days from `since` to `until`, both included. Either may be left out.
pub fn days(since: Option<&Day>, until: Option<&Day>) -> anyhow::Result<RangeInclusive<u16>> {
    let days = since.map_or(0, |day| day.value)..=until.map_or(u16::MAX, |day| day.value);
    anyhow::ensure!(!days.is_empty(), "--since is later than --until");
    Ok(days)
}

fn grouping(text: &str) -> Result<Vec<By>, String> {
    let by = |word: &str| By::ALL.into_iter().find(|by| by.word() == word);
    let all: Option<Vec<By>> = text.split(',').unique().map(by).collect();
    all.ok_or("expected user, connector, country or day, with commas".into())
}

/// Parses a message id. Digits alone could be decimal or hex, so a hex id needs the prefix `0x`.
pub fn message_id(text: &str) -> Result<Id, String> {
    let (base, digits) =
        text.strip_prefix("0x").map_or((Base::Decimal, text), |it| (Base::Hex, it));
    let id = base.parse(digits.as_bytes());
    id.ok_or_else(|| format!("{text:?} is not an id in decimal, or in hex after 0x"))
}

/// How many items a page has at most.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "u64")]
#[schemars(with = "u32", inline, extend("minimum" = 1, "maximum" = Limit::MOST.0))]
pub struct Limit(pub usize);

impl Limit {
    pub const MOST: Limit = Limit(100_000);
}

impl Default for Limit {
    fn default() -> Limit {
        Limit(100)
    }
}

impl TryFrom<u64> for Limit {
    type Error = String;
    fn try_from(number: u64) -> Result<Limit, String> {
        let limit = usize::try_from(number).ok().filter(|it| (1..=Limit::MOST.0).contains(it));
        limit.map(Limit).ok_or_else(|| format!("expected 1 to {}", Limit::MOST.0))
    }
}

impl FromStr for Limit {
    type Err = String;
    fn from_str(text: &str) -> Result<Limit, String> {
        text.parse().unwrap_or(0_u64).try_into()
    }
}

/// One page of a list.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `after` that gives the next page. Null on the last.
    pub next: Option<u64>,
    /// What the list lacks, such as a node that could not be asked.
    pub warnings: Vec<String>,
}

impl<T> Page<T> {
    /// Makes a page from up to `limit + 1` items; the extra item shows that another page follows.
    /// `place` gives an item's cursor, and the last item's cursor becomes `next`.
    pub fn of(mut items: Vec<T>, Limit(limit): Limit, place: impl Fn(&T) -> u64) -> Page<T> {
        let has_more = items.len() > limit;
        items.truncate(limit);
        Page { next: items.last().filter(|_| has_more).map(place), items, warnings: Vec::new() }
    }

    /// Cuts one page out of a whole list. The cursor `after` is the number of items to skip.
    pub fn cut((mut all, warnings): (Vec<T>, Vec<String>), after: u64, limit: Limit) -> Page<T> {
        all.drain(..all.len().min(after as usize));
        Page { warnings, ..Page::of(all, limit, |_| after.saturating_add(limit.0 as u64)) }
    }
}
