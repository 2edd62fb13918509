//! A configuration as plain values: drawn by chance, changed by reloads, and written as server.cfg.

use std::time::Duration;

use super::quirks::Quirks;
use super::random::Random;

#[derive(Debug, PartialEq)]
pub struct User {
    pub database: &'static str,
    pub name: &'static str,
    /// The incoming connector of that database.
    pub connector: &'static str,
    /// The number that phones reply to.
    pub short_code: &'static str,
}

/// Two have one name.
pub const USERS: [User; 4] = [
    User { database: "north", name: "ann", connector: "front", short_code: "1111" },
    User { database: "north", name: "bob", connector: "front", short_code: "2222" },
    User { database: "south", name: "ann", connector: "side", short_code: "3333" },
    User { database: "north", name: "zoe", connector: "front", short_code: "4444" },
];
/// The user who has no trouble of her own: no policy covers her, and her phones are well.
pub const BYSTANDER: &User = &USERS[3];
/// A policy holds the messages to these phones for a day.
pub const HELD_PHONES: &str = "4694";

#[derive(Clone, Debug)]
pub struct Settings {
    pub nodes: usize,
    pub quirks: Quirks,
    pub refuses_without_redis: bool,
    pub max_intensity: Option<u32>,
    pub wait_upstream: bool,
    pub incoming_throughput: Option<u32>,
    pub incoming_window: u32,
    pub response_timeout: Duration,
    pub retry_for: Duration,
    /// Indices into `connectors`.
    pub route: Vec<usize>,
    /// Whether the route shares the traffic, and is not tried in order.
    pub is_balanced: bool,
    pub connectors: Vec<Connector>,
    pub policies: Vec<Policy>,
    /// Those of the classes, if there are any: of codes, and of bob's other messages.
    pub weights: Option<[u32; 2]>,
}

#[derive(Clone, Debug)]
pub struct Connector {
    pub name: String,
    /// Two connectors may be two servers of one account.
    pub smsc: usize,
    /// The value of HEXID.
    pub hex_id: &'static str,
    pub instances: u32,
    pub window: u32,
    pub throughput: Option<u32>,
    pub max_queue: Option<u32>,
}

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
    /// For one that counts by user, bob's own.
    pub bobs_limit: Option<u32>,
    /// Whether it is in force only until the full hour.
    pub ends_at_full_hour: bool,
    pub span: Duration,
    pub mode: Mode,
    pub window: Window,
    pub counts_parts: bool,
    pub counts_recipients: bool,
    /// For so many seconds.
    pub ban: Option<u32>,
    pub max_delay: Option<u32>,
    pub is_local: bool,
}

/// Where a policy is named.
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
    /// By the hour. It never delays, because that could outlast the run.
    Calendar,
}

const LIMITS: [u32; 6] = [1, 2, 3, 5, 8, 20];
const MODES: [Mode; 5] = [Mode::Reject, Mode::Reject, Mode::Delay, Mode::Delay, Mode::Log];
const WEIGHTS: [[u32; 2]; 3] = [[1, 1], [5, 2], [1, 20]];
const WINDOW_SIZES: [u32; 4] = [1, 2, 5, 10];

impl Settings {
    /// `hex_ids` has the HEXID that each SMSC needs.
    pub fn draw(random: &mut Random, hex_ids: &[&'static str]) -> Settings {
        let second_server = random.maybe(20, &[0]);
        let connectors: Vec<Connector> = (0..hex_ids.len())
            .chain(second_server)
            .zip(["alpha", "beta", "gamma", "delta"])
            .map(|(smsc, name)| Connector {
                name: name.into(),
                smsc,
                hex_id: hex_ids[smsc],
                instances: random.pick(&[1, 1, 2, 3]),
                window: random.pick(&WINDOW_SIZES),
                throughput: random.maybe(30, &[5, 20, 100]),
                max_queue: random.maybe(25, &[3, 10, 30]),
            })
            .collect();
        let policies = (0..random.number(0..=4)).map(|n| Policy::draw(random, n, connectors.len()));
        Settings {
            policies: policies.collect(),
            weights: random.maybe(35, &WEIGHTS),
            nodes: random.pick(&[1, 1, 2]),
            quirks: Quirks::draw(random),
            refuses_without_redis: random.percent(40),
            max_intensity: random.maybe(10, &[2, 5]),
            wait_upstream: random.percent(25),
            incoming_throughput: random.maybe(20, &[8, 50]),
            incoming_window: random.pick(&WINDOW_SIZES),
            response_timeout: Duration::from_secs(random.pick(&[1, 2, 3])),
            retry_for: Duration::from_secs(random.pick(&[15, 86_400, 86_400])),
            route: (0..connectors.len()).collect(),
            is_balanced: random.percent(25),
            connectors,
        }
    }

    /// Adds the policy that holds some phones' messages for a day.
    pub fn hold_phones(&mut self, random: &mut Random) {
        self.policies.push(Policy {
            name: "day".into(),
            is_applied: true,
            is_incoming: random.percent(50),
            place: Place::Global,
            keys: vec![Field::Destination],
            only: Some(Condition::DestinationStarts(HELD_PHONES)),
            except: None,
            limit: 1,
            bobs_limit: None,
            ends_at_full_hour: false,
            span: Duration::from_secs(86_400),
            mode: Mode::Delay,
            window: Window::Sliding,
            counts_parts: false,
            counts_recipients: false,
            ban: None,
            max_delay: None,
            is_local: false,
        });
    }

    /// Makes an edit such as an operator might, and says what it was.
    pub fn edit(&mut self, random: &mut Random) -> String {
        let index = random.index(self.connectors.len());
        let connector = &mut self.connectors[index];
        let index = random.index(self.policies.len().max(1));
        match (random.number(0..=7), self.policies.get_mut(index)) {
            (0, Some(policy)) => {
                policy.limit = random.pick(&LIMITS);
                format!("{} gets LIMIT={}", policy.name, policy.limit)
            }
            (1, Some(policy)) if policy.window != Window::Calendar && !policy.is_guard() => {
                policy.mode = random.pick(&MODES);
                format!("{} gets MODE={:?}", policy.name, policy.mode)
            }
            (2, Some(policy)) => {
                policy.is_applied = !policy.is_applied;
                format!("{} applies: {}", policy.name, policy.is_applied)
            }
            (3, _) => {
                connector.window = random.pick(&WINDOW_SIZES);
                format!("{} gets WINDOWSIZE={}", connector.name, connector.window)
            }
            (5, _) => {
                self.weights = random.maybe(60, &WEIGHTS);
                format!("the classes have the weights {:?}", self.weights)
            }
            (4, _) => {
                self.route.rotate_left(1);
                format!("the route is {:?}", self.route)
            }
            _ => {
                connector.name.push('2');
                format!("a connector is renamed to {}", connector.name)
            }
        }
    }

    /// The names of the policies that are named in this place and direction.
    pub fn named_at(&self, place: Place, is_incoming: bool) -> impl Iterator<Item = &str> {
        let here = move |policy: &&Policy| {
            policy.is_applied && policy.place == place && policy.is_incoming == is_incoming
        };
        self.policies.iter().filter(here).map(|policy| policy.name.as_str())
    }

    /// Bob's `emguser.throttle`.
    pub fn bobs_policies(&self) -> String {
        let applied = self.policies.iter().filter(|policy| policy.is_applied && policy.is_incoming);
        let own = applied.filter_map(|policy| match policy.bobs_limit {
            Some(limit) => Some(format!("{}:{limit}", policy.name)),
            None => (policy.place == Place::Bob).then(|| policy.name.clone()),
        });
        own.collect::<Vec<_>>().join(",")
    }

    /// The server.cfg of a node.
    pub fn text(&self, node: usize) -> String {
        let mut lines = self.throttle_lines(Place::Global);
        if self.nodes > 1 {
            let failure = if self.refuses_without_redis { "REFUSE" } else { "LOCAL" };
            lines.push(format!("REDIS=redis://redis NODEID={} REDIS_FAILURE={failure}", node + 1));
        }
        lines.extend(self.max_intensity.map(|most| format!("MAX_INTENSITY={most}")));
        let mut text = lines.join(" ").replace(' ', "\n") + "\n";
        for database in ["north", "south"] {
            text += &section("DB", database, vec![format!("DBNAME={database}.db")]);
        }
        let mut group = vec![format!("TYPE={}", if self.is_balanced { "LB" } else { "FAILOVER" })];
        group
            .extend(self.route.iter().map(|&it| format!("CONNECTOR={}", self.connectors[it].name)));
        text += &section("CONNECTORGROUP", "all", group);
        let front = [self.incoming_lines("north", 1), self.throttle_lines(Place::Front)].concat();
        text += &section("CONNECTOR", "front", front);
        text += &section("CONNECTOR", "side", self.incoming_lines("south", 2));
        for (index, connector) in self.connectors.iter().enumerate() {
            text += &section("CONNECTOR", &connector.name, self.outgoing_lines(index));
        }
        for policy in &self.policies {
            text += &section("THROTTLE", &policy.name, policy.lines(&self.connectors));
        }
        let covers = [("codes", "TEMPLATE:code*"), ("bobs", "USERNAME:bob")];
        for ((name, only), weight) in covers.into_iter().zip(self.weights.into_iter().flatten()) {
            text += &section("CLASS", name, vec![format!("ONLY={only} WEIGHT={weight}")]);
        }
        // In a light class, her share of so little would be less than she sends: a trouble of her own.
        if let Some([codes, bobs]) = self.weights.filter(|_| self.has_slow_connector()) {
            let lines = format!("ONLY=USERNAME:{} WEIGHT={}", BYSTANDER.name, codes + bobs);
            text += &section("CLASS", "bystander", vec![lines]);
        }
        text
    }

    pub fn has_slow_connector(&self) -> bool {
        self.connectors.iter().any(|it| it.throughput.is_some_and(|rate| rate <= 5))
    }

    fn throttle_lines(&self, place: Place) -> Vec<String> {
        let incoming = self.named_at(place, true).map(|name| format!("THROTTLE_IN={name}"));
        let outgoing = self.named_at(place, false).map(|name| format!("THROTTLE_OUT={name}"));
        incoming.chain(outgoing).collect()
    }

    fn incoming_lines(&self, database: &str, port: u16) -> Vec<String> {
        let mut lines = vec![
            format!("TYPE=INCOMING ADDRESS=127.0.0.1:{port} USERDB={database} ROUTE=all"),
            format!("WAIT_UPSTREAM={}", u8::from(self.wait_upstream)),
            format!("WINDOWSIZE={}", self.incoming_window),
            format!("RESPONSETIMEOUT={}", self.response_timeout.as_secs()),
        ];
        lines.extend(self.quirks.incoming_options());
        lines.extend(self.incoming_throughput.map(|rate| format!("THROUGHPUT={rate}")));
        lines
    }

    fn outgoing_lines(&self, index: usize) -> Vec<String> {
        let connector = &self.connectors[index];
        let mut lines = vec![
            format!("TYPE=OUTGOING ADDRESS=server{index}:2775 ACCOUNT=smsc{}", connector.smsc),
            format!("INSTANCES={} WINDOWSIZE={}", connector.instances, connector.window),
            format!("HEXID={}", connector.hex_id),
            format!("RESPONSETIMEOUT={}", self.response_timeout.as_secs()),
            format!("RETRY_FOR={}", self.retry_for.as_secs()),
        ];
        lines.extend(self.quirks.outgoing_options());
        lines.extend(connector.throughput.map(|rate| format!("THROUGHPUT={rate}")));
        lines.extend(connector.max_queue.map(|most| format!("MAXQUEUESIZE={most}")));
        for User { database, name, short_code, .. } in &USERS {
            lines.push(format!("MO_USER={database}/{name}:{short_code}"));
        }
        lines.extend(self.throttle_lines(Place::Connector(index)));
        lines
    }
}

/// Spaces stand for line ends too.
fn section(kind: &str, name: &str, lines: Vec<String>) -> String {
    format!("{kind} {name} <\n{}\n>\n", lines.join(" ").replace(' ', "\n"))
}

impl Policy {
    fn draw(random: &mut Random, number: u32, connectors: usize) -> Policy {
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
            // The wire does not show which connector an incoming policy was told of.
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
            counts_parts: !counts_recipients && random.percent(30),
            counts_recipients,
            ban: random.maybe(70, &[1, 4]).filter(|_| is_guard),
            max_delay: random.maybe(20, &[2, 10]),
            is_local: random.percent(30),
        }
    }

    /// Whether it can hold a message for longer than a run lasts. An hourly limit holds resends.
    pub fn holds_for_long(&self) -> bool {
        self.name == "day" || self.window == Window::Calendar && !self.is_incoming
    }

    fn is_guard(&self) -> bool {
        self.counts_recipients || self.ban.is_some()
    }

    fn lines(&self, connectors: &[Connector]) -> Vec<String> {
        let count = match (self.counts_parts, self.counts_recipients) {
            (true, _) => "PARTS",
            (_, true) => "RECIPIENTS",
            _ => "MESSAGES",
        };
        let condition = |condition| match condition {
            Condition::Username(name) => format!("USERNAME:{name}"),
            Condition::DestinationStarts(digits) => format!("DESTADDR:{digits}*"),
            Condition::IsCode => "TEMPLATE:code*".into(),
            Condition::OutConnector(index) => format!("OUTCONNECTOR:{}", connectors[index].name),
        };
        let mut lines = vec![
            format!("LIMIT={} TIMESPAN={} MODE={:?}", self.limit, self.span.as_secs(), self.mode),
            format!("COUNT={count}"),
            format!("SCOPE={}", if self.is_local { "LOCAL" } else { "SHARED" }),
            format!("EXCEPT=USERNAME:{}", BYSTANDER.name),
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
