//! THROTTLE sections.

use std::fmt;
use std::time::Duration;

use super::field::{self, Field};
use super::filter::Filter;
use super::keywords::Kind;
use super::section::Section;
use super::value::{self, DAY, SECOND, number, span, word};
use super::{Direction, Name};
use crate::smpp::Status;
use crate::time::Span;

const DEFAULT_MAX_KEYS: u32 = 10_000_000;
/// The most times that PRECISION=SAMPLED keeps for a key, and the most messages to one time.
const SAMPLES: u32 = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Log,
    Delay,
    Reject,
}

const MODES: [(&str, Mode); 3] =
    [("LOG", Mode::Log), ("DELAY", Mode::Delay), ("REJECT", Mode::Reject)];

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(value::spelling(&MODES, self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Count {
    Messages,
    Parts,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    /// One time is kept for `every` messages; 1 is exact.
    Sliding { every: u32 },
    /// Messages numbered below `before_count` in their period are throttled too.
    Fixed { before_count: u32 },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub name: Name,
    pub keys: Vec<Field>,
    pub written_limit: u32,
    /// The limit in force, which sampling may put a little under the written one.
    pub limit: u32,
    pub span: Duration,
    mode: Option<Mode>,
    sampled: bool,
    pub window: Window,
    pub count: Count,
    pub reject_status: Status,
    pub max_delay: Option<Duration>,
    /// One for each field; a message must match them all.
    pub only: Vec<Filter>,
    pub except: Vec<Filter>,
    pub tag: Option<(u16, String)>,
    pub max_keys: u32,
    pub log_every: Option<u32>,
    pub log_interval: Option<Duration>,
    /// Whether nodes count together, where there are several.
    pub shared: bool,
}

impl Policy {
    pub fn mode(&self, direction: Direction) -> Mode {
        self.mode.unwrap_or(match direction {
            Direction::In => Mode::Reject,
            Direction::Out => Mode::Delay,
        })
    }

    /// Every field that the policy reads.
    pub fn fields(&self) -> impl Iterator<Item = Field> {
        let filters = self.only.iter().chain(&self.except);
        self.keys.iter().copied().chain(filters.map(|filter| filter.field))
    }

    pub fn keys_text(&self) -> String {
        self.keys.iter().map(Field::to_string).collect::<Vec<_>>().join(",")
    }

    /// The settings that decide a verdict, which nodes must agree on.
    pub fn rule(&self) -> String {
        let mut text = String::new();
        let mut add = |setting: String| text += &format!(" {setting}");
        if !self.keys.is_empty() {
            add(format!("KEYS={}", self.keys_text()));
        }
        add(format!("LIMIT={} TIMESPAN={}", self.written_limit, Span(self.span)));
        add(format!("MODE={}", self.mode.map_or("DEALERS CHOICE".into(), |mode| mode.to_string())));
        match self.window {
            Window::Sliding { every } if self.sampled => {
                add(format!("PRECISION=SAMPLED (every {every}, effective limit {})", self.limit));
            }
            Window::Sliding { .. } => {}
            Window::Fixed { before_count: 0 } => add("WINDOW=FIXED".into()),
            Window::Fixed { before_count } => {
                add(format!("WINDOW=FIXED BEFORE_COUNT={before_count}"))
            }
        }
        if self.count == Count::Parts {
            add("COUNT=PARTS".into());
        }
        self.max_delay.iter().for_each(|&delay| add(format!("MAX_DELAY={}", Span(delay))));
        self.only.iter().for_each(|filter| add(format!("ONLY={filter}")));
        self.except.iter().for_each(|filter| add(format!("EXCEPT={filter}")));
        text.trim_start().to_owned()
    }
}

/// The rule, and the other settings where they are not the default.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = u32::from(self.reject_status);
        let extras = [
            (self.reject_status != Status::EsmeRthrottled)
                .then(|| format!("REJECT_STATUS=0x{status:02X}")),
            self.tag.as_ref().map(|(tag, text)| format!("TAG=0x{tag:04X}:{text}")),
            (self.max_keys != DEFAULT_MAX_KEYS).then(|| format!("MAX_KEYS={}", self.max_keys)),
            self.log_every.map(|every| format!("LOG_EVERY={every}")),
            self.log_interval.map(|interval| format!("LOG_INTERVAL={}", Span(interval))),
            (!self.shared).then(|| "SCOPE=LOCAL".into()),
        ];
        f.write_str(&self.rule())?;
        extras.iter().flatten().try_for_each(|extra| write!(f, " {extra}"))
    }
}

/// How many messages share one kept time under PRECISION=SAMPLED, and the limit that results.
pub(super) fn sampling(limit: u32) -> (u32, u32) {
    let choices = ((limit / SAMPLES).max(1)..=SAMPLES).map(|n| (n, n * SAMPLES.min(limit / n)));
    choices.min_by_key(|&(_, effective)| limit - effective).unwrap_or((1, limit))
}

pub(super) fn read(section: &Section) -> Option<Policy> {
    let long = span(SECOND..=31 * DAY);
    let limit = section.require("LIMIT", number(1..=10_000_000));
    let timespan = section.require("TIMESPAN", &long);
    let sampled =
        section.get("PRECISION", word(&[("EXACT", false), ("SAMPLED", true)])) == Some(true);
    let fixed = section.get("WINDOW", word(&[("SLIDING", false), ("FIXED", true)])) == Some(true);
    let before_count =
        section.get("BEFORE_COUNT", number(1..=limit.unwrap_or(u32::MAX))).unwrap_or(0);
    let written_limit = limit.unwrap_or(1);
    let (every, effective) = if sampled { sampling(written_limit) } else { (1, written_limit) };
    let counts = [("MESSAGES", Count::Messages), ("PARTS", Count::Parts)];
    let status = section.get("REJECT_STATUS", number(1..=u32::MAX));
    let policy = Policy {
        name: section.name(),
        keys: value::distinct(section.list("KEYS", Field::parse)),
        written_limit,
        limit: effective,
        span: timespan.unwrap_or(SECOND),
        mode: section.get("MODE", word(&MODES)),
        sampled,
        window: if fixed { Window::Fixed { before_count } } else { Window::Sliding { every } },
        count: section.get("COUNT", word(&counts)).unwrap_or(Count::Messages),
        reject_status: status.map_or(Status::EsmeRthrottled, Status::from),
        max_delay: section.get("MAX_DELAY", &long),
        only: Filter::merged(section.each("ONLY", Filter::parse)),
        except: Filter::merged(section.each("EXCEPT", Filter::parse)),
        tag: section.get("TAG", field::tagged_text),
        max_keys: section.get("MAX_KEYS", number(1..=1_000_000_000)).unwrap_or(DEFAULT_MAX_KEYS),
        log_every: section.get("LOG_EVERY", number(1..=u32::MAX)),
        log_interval: section.get("LOG_INTERVAL", &long),
        shared: section.get("SCOPE", word(&[("SHARED", true), ("LOCAL", false)])).unwrap_or(true),
    };
    check_combinations(section, &policy);
    limit.and(timespan).map(|_| policy)
}

fn check_combinations(section: &Section, policy: &Policy) {
    let fixed = matches!(policy.window, Window::Fixed { .. });
    let mut users = section.context.sections(Kind::Connector);
    users.push(section.context.general());
    let mut lines = users.iter().flat_map(|user| user.raw("THROTTLE_OUT"));
    let used_outgoing = lines.any(|line| line.split(',').any(|name| name.trim() == &*policy.name));
    let direction = if used_outgoing { Direction::Out } else { Direction::In };
    let delays = policy.mode(direction) == Mode::Delay;
    let conflicts = [
        ("PRECISION", policy.sampled && fixed, "SAMPLED is for a sliding window"),
        (
            "PRECISION",
            policy.sampled && policy.written_limit > SAMPLES * SAMPLES,
            "SAMPLED takes a LIMIT up to 65536",
        ),
        ("BEFORE_COUNT", !fixed, "BEFORE_COUNT needs WINDOW=FIXED"),
        (
            "BEFORE_COUNT",
            delays,
            "BEFORE_COUNT cannot be used with DELAY; set MODE=REJECT or MODE=LOG",
        ),
        ("TAG", policy.mode != Some(Mode::Log), "TAG needs MODE=LOG"),
    ];
    for (keyword, conflict, text) in conflicts {
        if conflict && section.has(keyword) {
            section.error(keyword, text);
        }
    }
    let names: Vec<Name> =
        section.context.sections(Kind::Connector).iter().map(Section::name).collect();
    for filter in &policy.only {
        if matches!(filter.field, Field::Connector | Field::OutConnector)
            && !names.iter().any(|name| filter.matches(name.as_bytes()))
        {
            section.error("ONLY", &format!("no connector matches {filter}"));
        }
    }
    if policy.max_delay.is_some() && !delays {
        section.warn("MAX_DELAY", "MAX_DELAY has no effect, because the policy never delays");
    }
}
