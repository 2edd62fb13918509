//! A configuration as plain values: drawn by chance, changed by reloads, and written as server.cfg.

use std::time::Duration;

use super::focus::Focus;
use super::policy::{LIMITS, MODES, Mode, Place, Policy, SlowPolicies, Window};
use super::quirks::Quirks;
use super::random::Random;

#[derive(Debug, PartialEq)]
pub struct User {
    pub database: &'static str,
    pub name: &'static str,
    /// The incoming connector that uses the user's database.
    pub connector: &'static str,
    /// The number that phones reply to.
    pub short_code: &'static str,
}

/// Two users in different databases have the same name, and must not be mixed up.
pub const USERS: [User; 4] = [
    User { database: "north", name: "ann", connector: "front", short_code: "1111" },
    User { database: "north", name: "bob", connector: "front", short_code: "2222" },
    User { database: "south", name: "ann", connector: "side", short_code: "3333" },
    User { database: "north", name: "zoe", connector: "front", short_code: "4444" },
];
/// The user who has no trouble of her own: no policy covers her, and the SMSCs accept her phones.
pub const BYSTANDER: &User = &USERS[3];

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
    pub slow_policies: Option<SlowPolicies>,
    /// The weights of the two classes, if there are classes: one for codes, and one for bob's other
    /// texts.
    pub weights: Option<[u32; 2]>,
}

#[derive(Clone, Debug)]
pub struct Connector {
    pub name: String,
    /// The SMSC that the connector binds to. Two connectors may be two servers of one account.
    pub smsc: usize,
    /// The value of HEXID.
    pub hex_id: &'static str,
    pub instances: u32,
    pub window: u32,
    pub throughput: Option<u32>,
    pub max_queue: Option<u32>,
}

const WEIGHTS: [[u32; 2]; 3] = [[1, 1], [5, 2], [1, 20]];
const WINDOW_SIZES: [u32; 4] = [1, 2, 5, 10];

impl Settings {
    /// `hex_ids` has the HEXID that each SMSC needs.
    pub fn draw(random: &mut Random, focus: Focus, hex_ids: &[&'static str]) -> Settings {
        let mut settings = Settings::draw_freely(random, hex_ids);
        let connectors = settings.connectors.len();
        match focus {
            Focus::Limits => {
                for policy in settings.policies.iter_mut().filter(|policy| policy.limit > 0) {
                    (policy.limit, policy.only) = (random.pick(&[2, 3, 5]), None);
                }
                settings.policies.push(Policy::tight_outgoing(random, connectors));
            }
            Focus::LongMessages => {
                settings.policies.truncate(2);
                // A start's own count of a long message then fills the limit for that message.
                let tight = Policy::tight_outgoing(random, connectors);
                let strictest =
                    Policy { place: Place::Global, limit: 1, mode: Mode::Reject, ..tight.clone() };
                settings.policies.push(if random.percent(70) { strictest } else { tight });
            }
            Focus::Crashes => settings.nodes = random.pick(&[1, 2]),
            Focus::Waiting => {
                let (is_slow, is_bounded) = (random.percent(40), random.percent(40));
                for connector in &mut settings.connectors {
                    connector.throughput = is_slow.then_some(5).or(connector.throughput);
                    connector.max_queue = is_bounded.then_some(3).or(connector.max_queue);
                }
            }
            // Only the policies may refuse a message in the weeks, and each answer must come at
            // once.
            Focus::Weeks => {
                (settings.nodes, settings.wait_upstream) = (1, false);
                (settings.max_intensity, settings.incoming_throughput) = (None, None);
                settings.connectors.iter_mut().for_each(|it| it.max_queue = None);
            }
            _ => {}
        }
        settings
    }

    fn draw_freely(random: &mut Random, hex_ids: &[&'static str]) -> Settings {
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
            slow_policies: None,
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

    /// The value of `emguser.throttle` for bob.
    pub fn bobs_policies(&self) -> String {
        let applied = self.policies.iter().filter(|policy| policy.is_applied && policy.is_incoming);
        let own = applied.filter_map(|policy| match policy.bobs_limit {
            Some(limit) => Some(format!("{}:{}", policy.name, policy.written_limit(limit))),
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
        let slow_policies =
            self.slow_policies.as_ref().map(SlowPolicies::sections).unwrap_or_default();
        lines.extend(slow_policies.iter().map(|(name, _)| format!("THROTTLE_IN={name}")));
        let mut text = lines.join(" ").replace(' ', "\n") + "\n";
        text += concat!("PRICES=", env!("CARGO_MANIFEST_DIR"), "/src/simulation/prices.txt\n");
        for (name, lines) in slow_policies {
            text += &section("THROTTLE", name, lines);
        }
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
        let names: Vec<&str> = self.connectors.iter().map(|it| it.name.as_str()).collect();
        for policy in &self.policies {
            let mut lines = policy.lines(&names);
            lines.push(format!("EXCEPT=USERNAME:{}", BYSTANDER.name));
            text += &section("THROTTLE", &policy.name, lines);
        }
        let covers = [("codes", "TEMPLATE:code*"), ("bobs", "USERNAME:bob")];
        for ((name, only), weight) in covers.into_iter().zip(self.weights.into_iter().flatten()) {
            text += &section("CLASS", name, vec![format!("ONLY={only} WEIGHT={weight}")]);
        }
        // With weight 1, the bystander's share of a slow connector would be less than she sends.
        // That would be a trouble of her own, so she gets a class with half of the weight.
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

/// A section of server.cfg. A space in `lines` starts a new line too.
fn section(kind: &str, name: &str, lines: Vec<String>) -> String {
    format!("{kind} {name} <\n{}\n>\n", lines.join(" ").replace(' ', "\n"))
}
