//! THROTTLE sections.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::field::{self, Field};
use super::filter::Cover;
use super::guard::Guard;
use super::keywords::Kind;
use super::prices::{Money, Prices};
use super::section::Section;
use super::value::{self, Parsed, SECOND, number, span, word};
use super::{Direction, General, Name, PerDirection};
use crate::calendar::{self, Hours, Period, Schedule, Zone};
use crate::smpp::Status;
use crate::time::{DAY, Span};

pub const MAX_LIMIT: u32 = 10_000_000;
const DEFAULT_MAX_KEYS: u32 = 10_000_000;
/// PRECISION=SAMPLED keeps at most this many timestamps for a key, and at most this many messages
/// share a timestamp.
const SAMPLES: u32 = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Log,
    Delay,
    Reject,
}

const MODES: [(&str, Mode); 3] =
    [("LOG", Mode::Log), ("DELAY", Mode::Delay), ("REJECT", Mode::Reject)];

/// Shown in place of a MODE that is left out. The phrase is EMG's.
const NO_MODE: &str = "DEALERS CHOICE";

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(value::spelling(&MODES, self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Count {
    Messages,
    Parts,
    Recipients,
    Cost,
}

const COUNTS: [(&str, Count); 4] = [
    ("MESSAGES", Count::Messages),
    ("PARTS", Count::Parts),
    ("RECIPIENTS", Count::Recipients),
    ("COST", Count::Cost),
];

impl Count {
    /// Whether each SMS of a long message counts.
    pub fn is_by_part(self) -> bool {
        matches!(self, Count::Parts | Count::Cost)
    }

    /// Parses a LIMIT, or a user's own limit, into the unit that the policy counts in.
    pub fn parse_limit(self, text: &str) -> Parsed<u32> {
        match self {
            Count::Cost => Money::parse(text).map(Money::as_limit),
            _ => number(0..=MAX_LIMIT)(text),
        }
    }

    /// Converts a count or a limit back to the unit that operators write: money for COUNT=COST.
    pub fn amount(self, counted: u32) -> f64 {
        if self == Count::Cost { Money::of_count(counted).as_f64() } else { counted.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    /// One timestamp is kept for each `every` messages. With 1, the window is exact.
    Sliding { every: u32 },
    /// A message whose ordinal in its period is below `before_count` is throttled too.
    Fixed { before_count: u32 },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub name: Name,
    pub keys: Vec<Field>,
    pub written_limit: u32,
    /// The limit in force. PRECISION=SAMPLED may put it a little below `written_limit`.
    pub limit: u32,
    /// TIMESPAN. With a calendar `period`, this is the longest that the period can last.
    pub span: Duration,
    /// Set by WINDOW=CALENDAR.
    pub period: Option<Period>,
    pub schedule: Schedule,
    pub zone: Zone,
    mode: Option<Mode>,
    /// Whether a THROTTLE_IN line, and whether a THROTTLE_OUT line, names this policy.
    is_named: PerDirection<bool>,
    sampled: bool,
    pub window: Window,
    pub count: Count,
    /// Set with COUNT=COST.
    pub prices: Option<Arc<Prices>>,
    pub guard: Guard,
    reject_status: Option<Status>,
    pub max_delay: Option<Duration>,
    pub cover: Cover,
    pub tag: Option<(u16, String)>,
    pub max_keys: u32,
    pub log_every: Option<u32>,
    pub log_interval: Option<Duration>,
    /// SCOPE: whether the nodes of a cluster share one count, or each node keeps its own.
    pub shared: bool,
}

impl Policy {
    /// A policy with LIMIT=0, which lets no message pass.
    pub fn shut(name: &str) -> Policy {
        Policy {
            name: name.into(),
            keys: Vec::new(),
            written_limit: 0,
            limit: 0,
            span: Duration::ZERO,
            period: None,
            schedule: Schedule::default(),
            zone: Zone::default(),
            mode: None,
            is_named: PerDirection::default(),
            sampled: false,
            window: Window::Sliding { every: 1 },
            count: Count::Messages,
            prices: None,
            guard: Guard::default(),
            reject_status: None,
            max_delay: None,
            cover: Cover::default(),
            tag: None,
            max_keys: DEFAULT_MAX_KEYS,
            log_every: None,
            log_interval: None,
            shared: false,
        }
    }

    /// A hidden policy that limits nothing. Its keys store, for `span`, the data that LEARN or
    /// KNOWN remembers on behalf of `self`.
    pub fn memory(&self, name: &str, keys: &[Field], span: Duration) -> Policy {
        Policy {
            keys: keys.into(),
            span,
            max_keys: self.max_keys,
            shared: self.shared,
            ..Policy::shut(name)
        }
    }

    /// Whether the policy has a rule against SMS pumping, which needs more than the key's count.
    pub fn is_guard(&self) -> bool {
        self.guard.is_set() || self.count == Count::Recipients
    }

    pub fn is_only_outgoing(&self) -> bool {
        self.is_named.0 == [false, true]
    }

    /// Only a policy with LIMIT=0 may lack a TIMESPAN.
    pub fn has_timespan(&self) -> bool {
        !self.span.is_zero()
    }

    pub fn mode(&self, direction: Direction) -> Mode {
        let is_always_shut = self.limit == 0 && self.schedule.is_always();
        self.mode.unwrap_or(match direction {
            Direction::Out if !is_always_shut => Mode::Delay,
            _ => Mode::Reject,
        })
    }

    /// The command_status of a rejection, unless REJECT_STATUS sets another. Clients retry after
    /// ESME_RTHROTTLED, so a limit of 0 (`is_shut`) or a BAN, where a retry cannot help, gets
    /// ESME_RSUBMITFAIL.
    pub fn reject_status(&self, is_shut: bool) -> Status {
        let is_final = is_shut || self.guard.ban.is_some();
        let usual = if is_final { Status::EsmeRsubmitfail } else { Status::EsmeRthrottled };
        self.reject_status.unwrap_or(usual)
    }

    /// Every field that the policy reads.
    pub fn fields(&self) -> impl Iterator<Item = Field> {
        let recipient = matches!(self.count, Count::Recipients | Count::Cost)
            .then_some(Field::Destination(None));
        self.keys
            .iter()
            .copied()
            .chain(self.cover.fields())
            .chain(self.guard.known)
            .chain(recipient)
    }

    /// The `Display` text, but with the effective mode in place of `NO_MODE`.
    pub fn in_words(&self) -> String {
        let [incoming, outgoing] = Direction::BOTH.map(|direction| self.mode(direction));
        let mode = match self.is_named.0 {
            [true, true] if incoming != outgoing => format!("{incoming} in, {outgoing} out"),
            [_, true] => outgoing.to_string(),
            _ => incoming.to_string(),
        };
        self.to_string().replacen(NO_MODE, &mode, 1)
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
        add(format!("LIMIT={}", self.count.amount(self.written_limit)));
        match self.period {
            Some(period) => add(format!("TIMESPAN={} WINDOW=CALENDAR", period.word())),
            None if self.has_timespan() => add(format!("TIMESPAN={}", Span(self.span))),
            None => {}
        }
        add(format!("MODE={}", self.mode.map_or(NO_MODE.into(), |mode| mode.to_string())));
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
        if self.count != Count::Messages {
            add(format!("COUNT={}", value::spelling(&COUNTS, &self.count)));
        }
        self.prices.iter().for_each(|prices| add(format!("(prices {prices:?})")));
        self.max_delay.iter().for_each(|&delay| add(format!("MAX_DELAY={}", Span(delay))));
        if self.period.is_some() || !self.schedule.is_always() {
            add(format!("TIMEZONE={}{}", self.zone, self.schedule));
        }
        text += &format!("{}{}", self.guard, self.cover);
        text.trim_start().to_owned()
    }
}

/// The text of `rule`, followed by the other settings that differ from their defaults.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status =
            self.reject_status.filter(|&it| it != Status::EsmeRthrottled || self.limit == 0);
        let extras = [
            status.map(|status| format!("REJECT_STATUS=0x{:02X}", u32::from(status))),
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

/// For PRECISION=SAMPLED: how many messages share a timestamp, and the effective limit.
pub(super) fn sampling(limit: u32) -> (u32, u32) {
    let choices = ((limit / SAMPLES).max(1)..=SAMPLES).map(|n| (n, n * SAMPLES.min(limit / n)));
    choices.min_by_key(|&(_, effective)| limit - effective).unwrap_or((1, limit))
}

#[derive(Clone, Copy, PartialEq)]
enum WindowKind {
    Sliding,
    Fixed,
    Calendar,
}

const WINDOWS: [(&str, WindowKind); 3] = [
    ("SLIDING", WindowKind::Sliding),
    ("FIXED", WindowKind::Fixed),
    ("CALENDAR", WindowKind::Calendar),
];

fn timespan(text: &str, window: Option<WindowKind>) -> Parsed<(Duration, Option<Period>)> {
    let length = span(SECOND..=31 * DAY)(text);
    let is_month = text.replace(' ', "").eq_ignore_ascii_case(Period::Month.word());
    if window != Some(WindowKind::Calendar) {
        return match length {
            Err(_) if is_month => Err("a month needs WINDOW=CALENDAR".into()),
            length => Ok((length?, None)),
        };
    }
    let period = Period::ALL.into_iter().find(|&period| match period {
        Period::Month => is_month,
        _ => length == Ok(period.usual()),
    });
    let period = period.ok_or("with WINDOW=CALENDAR, expected 1H, 1D, 1W or 1MO")?;
    Ok((period.longest(), Some(period)))
}

/// For each direction, whether any THROTTLE_IN or THROTTLE_OUT line names this section.
fn is_named(section: &Section) -> PerDirection<bool> {
    let mut users = section.context.sections(Kind::Connector);
    users.push(section.context.general());
    let own = section.name();
    PerDirection::from_fn(|direction| {
        let mut lines = users.iter().flat_map(|user| user.raw(direction.keyword()));
        lines.any(|line| line.split(',').any(|name| name.trim() == &*own))
    })
}

pub(super) fn read(section: &Section, general: &General) -> Option<Policy> {
    let long = span(SECOND..=31 * DAY);
    let count = section.get("COUNT", word(&COUNTS)).unwrap_or(Count::Messages);
    let limit = section.require("LIMIT", |text| count.parse_limit(text));
    let window = section.get("WINDOW", word(&WINDOWS));
    let timespan = match limit {
        Some(0) if !section.has("TIMESPAN") => Some((Duration::ZERO, None)),
        _ => section.require("TIMESPAN", |text| timespan(text, window)),
    };
    let (span, period) = timespan.unwrap_or((SECOND, None));
    let sampled =
        section.get("PRECISION", word(&[("EXACT", false), ("SAMPLED", true)])) == Some(true);
    let fixed = window == Some(WindowKind::Fixed);
    let before_count =
        section.get("BEFORE_COUNT", number(1..=limit.unwrap_or(u32::MAX))).unwrap_or(0);
    let written_limit = limit.unwrap_or(1);
    let (every, effective) = if sampled { sampling(written_limit) } else { (1, written_limit) };
    let status = section.get("REJECT_STATUS", number(1..=u32::MAX));
    let policy = Policy {
        name: section.name(),
        keys: value::distinct(section.list("KEYS", Field::parse)),
        written_limit,
        limit: effective,
        span,
        period,
        schedule: Schedule {
            hours: section.list("HOURS", Hours::parse),
            days: value::distinct(section.list("DAYS", calendar::parse_days).concat()),
        },
        zone: section.get("TIMEZONE", Zone::parse).unwrap_or(general.zone.clone()),
        mode: section.get("MODE", word(&MODES)),
        is_named: is_named(section),
        sampled,
        window: if fixed { Window::Fixed { before_count } } else { Window::Sliding { every } },
        count,
        prices: general.prices.clone().filter(|_| count == Count::Cost),
        guard: Guard::read(section),
        reject_status: status.map(Status::from),
        max_delay: section.get("MAX_DELAY", &long),
        cover: Cover::read(section),
        tag: section.get("TAG", field::tagged_text),
        max_keys: section.get("MAX_KEYS", number(1..=1_000_000_000)).unwrap_or(DEFAULT_MAX_KEYS),
        log_every: section.get("LOG_EVERY", number(1..=u32::MAX)),
        log_interval: section.get("LOG_INTERVAL", &long),
        shared: section.get("SCOPE", word(&[("SHARED", true), ("LOCAL", false)])).unwrap_or(true),
    };
    check_combinations(section, &policy);
    check_guard(section, &policy);
    limit.and(timespan).map(|_| policy)
}

fn check_combinations(section: &Section, policy: &Policy) {
    let fixed = matches!(policy.window, Window::Fixed { .. });
    let direction = if policy.is_named[Direction::Out] { Direction::Out } else { Direction::In };
    let delays = policy.mode(direction) == Mode::Delay;
    let conflicts = [
        (
            "PRECISION",
            policy.sampled && (fixed || policy.period.is_some()),
            "SAMPLED is for a sliding window",
        ),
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
        (
            "COUNT",
            policy.count == Count::Cost && !section.context.general().has("PRICES"),
            "COUNT=COST needs the general option PRICES",
        ),
        ("COUNT", policy.count == Count::Cost && policy.sampled, "COST cannot be SAMPLED"),
        ("BEFORE_COUNT", policy.count == Count::Cost, "BEFORE_COUNT cannot count COST"),
        ("TAG", policy.mode != Some(Mode::Log), "TAG needs MODE=LOG"),
    ];
    for (keyword, conflict, text) in conflicts {
        if conflict && section.has(keyword) {
            section.error(keyword, text);
        }
    }
    let names: Vec<Name> =
        section.context.sections(Kind::Connector).iter().map(Section::name).collect();
    for filter in &policy.cover.only {
        if matches!(filter.field, Field::Connector | Field::OutConnector)
            && !names.iter().any(|name| filter.matches(name.as_bytes()))
        {
            section.error("ONLY", &format!("no connector matches {filter}"));
        }
    }
    if section.has("TIMEZONE") && policy.period.is_none() && policy.schedule.is_always() {
        section.warn("TIMEZONE", "TIMEZONE has no effect without WINDOW=CALENDAR, HOURS or DAYS");
    }
    if policy.max_delay.is_some() && !delays {
        section.warn("MAX_DELAY", "MAX_DELAY has no effect, because the policy never delays");
    }
}

fn check_guard(section: &Section, policy: &Policy) {
    let recipients = (policy.count == Count::Recipients).then_some(("COUNT", "COUNT=RECIPIENTS"));
    let written = Guard::KEYWORDS.into_iter().filter(|it| section.has(it)).map(|it| (it, it));
    let unknown = policy.keys.iter().find(|field| !field.is_in_history());
    for (keyword, option) in written.chain(recipients) {
        let cause = match (keyword, unknown) {
            _ if policy.is_named[Direction::Out] => "is for THROTTLE_IN alone".into(),
            _ if policy.mode == Some(Mode::Delay) => "cannot be used with DELAY".into(),
            _ if policy.limit == 0 => "needs a LIMIT above 0".into(),
            _ if policy.window != (Window::Sliding { every: 1 }) || policy.period.is_some() => {
                "needs an exact sliding window".into()
            }
            ("LEARN", _) if policy.span > DAY => "needs a TIMESPAN of at most 1D".into(),
            ("CREDIT", _) if policy.count == Count::Cost => {
                "cannot raise a limit that is money".into()
            }
            ("CREDIT", Some(field)) => {
                format!("cannot count by {field}, which a confirmation lacks")
            }
            _ => continue,
        };
        section.error(keyword, &format!("{option} {cause}"));
    }
}
