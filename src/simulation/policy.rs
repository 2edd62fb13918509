//! The policies of a configuration: drawn by chance, and written as THROTTLE sections.

use std::time::Duration;

use super::random::Random;

/// A policy holds the messages to these phones for a day.
pub const HELD_PHONES: &str = "4694";

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub is_applied: bool,
    pub is_incoming: bool,
    pub place: Place,
    pub keys: Vec<Field>,
    pub only: Option<Condition>,
    pub except: Option<Condition>,
    pub limit: u32,
    /// Bob's own limit, which only a policy that counts by user has.
    pub bobs_limit: Option<u32>,
    /// Whether it is in force only until the full hour.
    pub ends_at_full_hour: bool,
    pub span: Duration,
    pub mode: Mode,
    pub window: Window,
    pub counts_parts: bool,
    /// Whether it counts each part at its price. The limits are then in cents.
    pub counts_cost: bool,
    pub counts_recipients: bool,
    /// The value of BAN, in seconds.
    pub ban: Option<u32>,
    pub max_delay: Option<u32>,
    pub is_local: bool,
}

/// Where a THROTTLE_IN or THROTTLE_OUT line names the policy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Global,
    /// The incoming connector `front`.
    Front,
    Connector(usize),
    /// Bob's row in the users' table.
    Bob,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field {
    Username,
    Destination,
    DestinationPrefix,
    Source,
    Message,
    Template,
    Connector,
    OutConnector,
    RemoteIp,
    SystemType,
}

#[derive(Clone, Copy, Debug)]
pub enum Condition {
    Username(&'static str),
    DestinationStarts(&'static str),
    IsCode,
    OutConnector(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Reject,
    Delay,
    Log,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    Sliding,
    Sampled,
    Fixed,
    /// The window is the hour. Such a policy never delays, because the delay could outlast the run.
    Calendar,
}

pub const LIMITS: [u32; 6] = [1, 2, 3, 5, 8, 20];
pub const MODES: [Mode; 5] = [Mode::Reject, Mode::Reject, Mode::Delay, Mode::Delay, Mode::Log];

impl Policy {
    pub fn draw(random: &mut Random, number: u32, connectors: usize) -> Policy {
        use Field::*;
        let (is_incoming, connector) = (random.percent(50), random.index(connectors));
        let mut places =
            vec![Place::Global, Place::Global, Place::Front, Place::Connector(connector)];
        let mut fields = vec![Username, Destination, DestinationPrefix, Source, Message, Template];
        fields.extend([Connector, RemoteIp, SystemType]);
        let mut conditions = vec![
            Condition::Username("ann"),
            Condition::DestinationStarts("4670"),
            Condition::IsCode,
        ];
        if is_incoming {
            places.push(Place::Bob);
        } else {
            // Only outgoing policies use OUTCONNECTOR, since the wire does not show a message's
            // first route.
            fields.extend([OutConnector; 2]);
            conditions.extend([Condition::OutConnector(connector); 2]);
        }
        let mut keys: Vec<Field> =
            (0..random.number(0..=2)).map(|_| random.pick(&fields)).collect();
        keys.dedup();
        let (place, ends_at_full_hour) = (random.pick(&places), random.percent(15));
        let window = random.maybe(30, &[Window::Fixed, Window::Sampled, Window::Calendar]);
        let is_by_user =
            is_incoming && keys.contains(&Username) && !matches!(place, Place::Connector(_));
        let is_hourly = window == Some(Window::Calendar);
        let is_guard = is_incoming && window.is_none() && !ends_at_full_hour && random.percent(30);
        let counts_recipients = is_guard && random.percent(50);
        let counts_parts = !counts_recipients && random.percent(35);
        Policy {
            name: format!("p{number}"),
            is_applied: true,
            is_incoming,
            place,
            keys,
            only: random.maybe(30, &conditions),
            except: random.maybe(10, &conditions),
            limit: if ends_at_full_hour && random.percent(50) { 0 } else { random.pick(&LIMITS) },
            bobs_limit: random.maybe(60, &LIMITS).filter(|_| is_by_user),
            ends_at_full_hour,
            span: Duration::from_secs(if is_hourly { 3600 } else { random.pick(&[1, 1, 2, 5]) }),
            mode: if is_hourly || is_guard { Mode::Reject } else { random.pick(&MODES) },
            window: window.unwrap_or(Window::Sliding),
            counts_parts,
            counts_cost: counts_parts && window != Some(Window::Sampled) && random.percent(40),
            counts_recipients,
            ban: random.maybe(70, &[1, 4]).filter(|_| is_guard),
            max_delay: random.maybe(20, &[2, 10]),
            is_local: random.percent(30),
        }
    }

    /// The policy that holds the messages to `HELD_PHONES` for a day.
    pub fn holding_phones(random: &mut Random) -> Policy {
        Policy {
            is_incoming: random.percent(50),
            only: Some(Condition::DestinationStarts(HELD_PHONES)),
            span: Duration::from_secs(86_400),
            mode: Mode::Delay,
            ..Policy::one_per_phone("day")
        }
    }

    /// An outgoing policy that is often at its limit, so that one count too many or too few shows.
    pub fn tight_outgoing(random: &mut Random, connectors: usize) -> Policy {
        let connector = Place::Connector(random.index(connectors));
        Policy {
            place: random.pick(&[Place::Global, Place::Global, connector]),
            keys: vec![random.pick(&[Field::Destination, Field::Destination, Field::Username])],
            limit: random.pick(&[1, 1, 2]),
            span: Duration::from_secs(random.pick(&[1, 2, 5])),
            mode: random.pick(&[Mode::Reject, Mode::Reject, Mode::Delay]),
            is_local: random.percent(50),
            ..Policy::one_per_phone("tight")
        }
    }

    fn one_per_phone(name: &str) -> Policy {
        Policy {
            name: name.into(),
            is_applied: true,
            is_incoming: false,
            place: Place::Global,
            keys: vec![Field::Destination],
            only: None,
            except: None,
            limit: 1,
            bobs_limit: None,
            ends_at_full_hour: false,
            span: Duration::from_secs(1),
            mode: Mode::Reject,
            window: Window::Sliding,
            counts_parts: false,
            counts_cost: false,
            counts_recipients: false,
            ban: None,
            max_delay: None,
            is_local: false,
        }
    }

    /// What one PDU with this text counts for.
    pub fn weight(&self, phone: &str, text: &str) -> u32 {
        let price = if self.counts_cost { price_in_cents(phone) } else { 1 };
        if self.counts_parts { sms_count(text) * price } else { 1 }
    }

    /// A limit of this policy, as server.cfg has it.
    pub fn written_limit(&self, limit: u32) -> String {
        if self.counts_cost { money(limit) } else { limit.to_string() }
    }

    /// Whether the policy can hold a message for longer than a run lasts. An hourly limit rejects
    /// new messages, but holds resends.
    pub fn holds_for_long(&self) -> bool {
        self.name == "day" || self.window == Window::Calendar && !self.is_incoming
    }

    pub fn is_guard(&self) -> bool {
        self.counts_recipients || self.ban.is_some()
    }

    /// The options of its THROTTLE section. `connectors` has the connectors' names.
    pub fn lines(&self, connectors: &[&str]) -> Vec<String> {
        let count = match (self.counts_parts, self.counts_recipients) {
            (true, _) if self.counts_cost => "COST",
            (true, _) => "PARTS",
            (_, true) => "RECIPIENTS",
            _ => "MESSAGES",
        };
        let condition = |condition| match condition {
            Condition::Username(name) => format!("USERNAME:{name}"),
            Condition::DestinationStarts(digits) => format!("DESTADDR:{digits}*"),
            Condition::IsCode => "TEMPLATE:code*".into(),
            Condition::OutConnector(index) => format!("OUTCONNECTOR:{}", connectors[index]),
        };
        let mut lines = vec![
            format!(
                "LIMIT={} TIMESPAN={} MODE={:?}",
                self.written_limit(self.limit),
                self.span.as_secs(),
                self.mode
            ),
            format!("COUNT={count}"),
            format!("SCOPE={}", if self.is_local { "LOCAL" } else { "SHARED" }),
        ];
        if !self.keys.is_empty() {
            let keywords: Vec<&str> = self.keys.iter().map(|field| field.keyword()).collect();
            lines.push(format!("KEYS={}", keywords.join(",")));
        }
        lines.extend(self.ban.map(|seconds| format!("BAN={seconds}")));
        lines.extend(self.only.map(|it| format!("ONLY={}", condition(it))));
        lines.extend(self.except.map(|it| format!("EXCEPT={}", condition(it))));
        match (self.mode, self.max_delay) {
            (Mode::Delay, Some(seconds)) => lines.push(format!("MAX_DELAY={seconds}")),
            (Mode::Log, _) => lines.push("TAG=0x1401:flood".into()),
            _ => {}
        }
        match self.window {
            Window::Sliding => {}
            Window::Sampled => lines.push("PRECISION=SAMPLED".into()),
            Window::Fixed => lines.push("WINDOW=FIXED".into()),
            Window::Calendar => lines.push("WINDOW=CALENDAR".into()),
        }
        if self.ends_at_full_hour {
            lines.push("HOURS=08:00-09:00".into());
        }
        lines
    }
}

impl Field {
    fn keyword(self) -> &'static str {
        match self {
            Field::Username => "USERNAME",
            Field::Destination => "DESTADDR",
            Field::DestinationPrefix => "DESTADDR:4",
            Field::Source => "SOURCEADDR",
            Field::Message => "MESSAGE",
            Field::Template => "TEMPLATE",
            Field::Connector => "CONNECTOR",
            Field::OutConnector => "OUTCONNECTOR",
            Field::RemoteIp => "REMOTEIP",
            Field::SystemType => "SYSTEMTYPE",
        }
    }
}

/// The policies of the weeks, which count by user. One has the options against SMS pumping, and the
/// other caps what a user can spend in a day.
#[derive(Clone, Debug)]
pub struct SlowPolicies {
    pub limit: u32,
    pub span: Duration,
    /// Whether the first four digits of the destination are a part of the key.
    pub is_by_network: bool,
    pub learn: Option<u32>,
    pub credit: Option<u32>,
    /// Whether it has KNOWN=DESTADDR.
    pub spares_known: bool,
    pub daily_cents: Option<u32>,
}

impl SlowPolicies {
    pub fn draw(random: &mut Random) -> SlowPolicies {
        SlowPolicies {
            limit: random.number(2..=4),
            span: Duration::from_secs(random.pick(&[1800, 6 * 3600, 86_400])),
            is_by_network: random.percent(25),
            learn: random.maybe(80, &[2, 2, 3]),
            credit: random.maybe(60, &[1, 2]),
            spares_known: random.percent(50),
            daily_cents: random.maybe(40, &[11, 40]),
        }
    }

    /// The name and the options of each THROTTLE section.
    pub fn sections(&self) -> Vec<(&'static str, Vec<String>)> {
        let mut codes = vec![
            format!("KEYS=USERNAME{}", if self.is_by_network { ",DESTADDR:4" } else { "" }),
            format!("LIMIT={} TIMESPAN={}", self.limit, self.span.as_secs()),
        ];
        codes.extend(self.learn.map(|factor| format!("LEARN={factor}")));
        codes.extend(self.credit.map(|credit| format!("CREDIT={credit}")));
        codes.extend(self.spares_known.then(|| "KNOWN=DESTADDR".into()));
        let spending = self.daily_cents.map(|cents| {
            let window = "KEYS=USERNAME COUNT=COST TIMESPAN=1D WINDOW=CALENDAR";
            ("spending", vec![format!("{window} LIMIT={}", money(cents))])
        });
        [("codes", codes)].into_iter().chain(spending).collect()
    }
}

/// The price of one SMS, as prices.txt has it.
pub fn price_in_cents(phone: &str) -> u32 {
    match &phone[..4] {
        "4670" => 2,
        "4671" => 3,
        _ => 1,
    }
}

fn money(cents: u32) -> String {
    format!("{}.{:02}", cents / 100, cents % 100)
}

/// How many SMS a text takes.
pub fn sms_count(text: &str) -> u32 {
    let length = text.len() as u32;
    if length > 160 { length.div_ceil(153) } else { 1 }
}
