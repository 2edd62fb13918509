//! Routes: failover lists, CONNECTORGROUP sections and the routing table.

use std::collections::BTreeMap;
use std::fmt;

use super::keywords::Kind;
use super::problem::did_you_mean;
use super::section::{Context, Section};
use super::value::{self, Parsed, number, word};
use super::{Direction, Name, syntax};
use crate::smpp::Address;

/// The connectors that a message may leave by. The tiers are tried in order, for failover. The
/// connectors of one tier share the traffic by weight.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub tiers: Vec<Vec<(Name, u32)>>,
}

impl Route {
    pub(super) fn parse(text: &str, targets: &BTreeMap<Name, Route>) -> Parsed<Route> {
        let routes = value::list(text, |name| target(name, targets))?;
        Ok(Route { tiers: routes.into_iter().flat_map(|route| route.tiers.clone()).collect() })
    }

    pub fn connectors(&self) -> impl Iterator<Item = &Name> {
        self.tiers.iter().flatten().map(|(name, _)| name)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tier = |tier: &Vec<(Name, u32)>| match &tier[..] {
            [(name, _)] => name.to_string(),
            _ => tier
                .iter()
                .map(|(name, weight)| format!("{name}:{weight}"))
                .collect::<Vec<_>>()
                .join("+"),
        };
        f.write_str(&self.tiers.iter().map(tier).collect::<Vec<_>>().join(", then "))
    }
}

fn target<'a>(name: &str, targets: &'a BTreeMap<Name, Route>) -> Parsed<&'a Route> {
    targets.get(name).ok_or_else(|| {
        let hint = did_you_mean(name, targets.keys().map(|name| &**name));
        format!("no outgoing connector or group that can send is named {name:?}{hint}")
    })
}

/// The names that a route may use, each with its route: the sending connectors and the groups.
pub(super) fn targets(context: &Context) -> BTreeMap<Name, Route> {
    let sends = |section: &Section| {
        section.direction() != Some(Direction::In)
            && !section.raw("MODE").any(|m| m.eq_ignore_ascii_case("RX"))
    };
    let senders =
        context.sections(Kind::Connector).into_iter().filter(sends).map(|section| section.name());
    let connectors: BTreeMap<Name, Route> =
        senders.map(|name| (name.clone(), Route { tiers: vec![vec![(name, 1)]] })).collect();
    let mut targets = connectors.clone();
    targets.extend(context.sections(Kind::Group).iter().map(|s| (s.name(), group(s, &connectors))));
    targets
}

fn group(section: &Section, connectors: &BTreeMap<Name, Route>) -> Route {
    if section.context.named(Kind::Connector, &section.name()).is_ok() {
        section.error("TYPE", "a CONNECTOR has this name too");
    }
    if !section.has("CONNECTOR") {
        section.error("CONNECTOR", "needs CONNECTOR lines");
    }
    let balanced = section.get("TYPE", word(&[("FAILOVER", false), ("LB", true)])) == Some(true);
    let members = section.list("CONNECTOR", |text| {
        let (name, weight) = match text.split_once(':') {
            Some((name, weight)) if balanced => (name.trim(), number(1..=1000)(weight.trim())?),
            Some(_) => return Err("a weight needs TYPE=LB".into()),
            None => (text, 1),
        };
        target(name, connectors).map(|_| (Name::from(name), weight))
    });
    Route {
        tiers: if balanced {
            vec![members]
        } else {
            members.into_iter().map(|m| vec![m]).collect()
        },
    }
}

/// The left side of a line in the routing table: a prefix of an address, or an incoming connector.
#[derive(Clone, Debug, PartialEq)]
pub enum Match {
    Destination(String),
    Source(String),
    Connector(Name),
}

impl Match {
    fn covers(&self, other: &Match) -> bool {
        match (self, other) {
            (Match::Destination(wide), Match::Destination(narrow))
            | (Match::Source(wide), Match::Source(narrow)) => narrow.starts_with(wide),
            (Match::Destination(prefix) | Match::Source(prefix), _) => prefix.is_empty(),
            _ => self == other,
        }
    }

    pub(super) fn matches(&self, connector: &str, source: Address, destination: &[u8]) -> bool {
        match self {
            Match::Destination(prefix) => destination.starts_with(prefix.as_bytes()),
            Match::Source(prefix) => source.normal().starts_with(prefix.as_bytes()),
            Match::Connector(name) => **name == *connector,
        }
    }
}

impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Match::Destination(prefix) => write!(f, ">{prefix}"),
            Match::Source(prefix) => write!(f, "<{prefix}"),
            Match::Connector(name) => f.write_str(name),
        }
    }
}

/// The table in the file that the general option ROUTING names.
#[expect(clippy::disallowed_methods, reason = "it is part of Config::load")]
pub(super) fn table(general: &Section, targets: &BTreeMap<Name, Route>) -> Vec<(Match, Route)> {
    let lines = general.get("ROUTING", |file| {
        let path = general.path(file)?;
        let bytes = std::fs::read(&path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        Ok(syntax::lines(&path, &bytes))
    });
    let context = general.context;
    let mut rules: Vec<(Match, Route)> = Vec::new();
    for (origin, line) in lines.into_iter().flatten() {
        match rule(syntax::without_comment(&line), context, targets) {
            Ok(rule) => {
                if let Some((earlier, _)) =
                    rules.iter().find(|(earlier, _)| earlier.covers(&rule.0))
                {
                    context.warn(
                        &origin,
                        format!("this line never matches, because {earlier} comes first"),
                    );
                } else if let Some(cause) = why_never_matches(&rule.0, context) {
                    context.warn(&origin, format!("this line never matches: {cause}"));
                }
                rules.push(rule);
            }
            Err(text) => context.error(&origin, text),
        }
    }
    rules
}

fn rule(line: &str, context: &Context, targets: &BTreeMap<Name, Route>) -> Parsed<(Match, Route)> {
    let (subject, route) = line
        .split_once(char::is_whitespace)
        .ok_or("expected a match, white space, and then connectors")?;
    let prefix = |text: &str| Address::normal_text(text.trim_end_matches('*'));
    let subject = match (subject.strip_prefix('>'), subject.strip_prefix('<')) {
        (Some(digits), _) => Match::Destination(prefix(digits)),
        (_, Some(digits)) => Match::Source(prefix(digits)),
        _ => Match::Connector(context.named(Kind::Connector, subject)?),
    };
    Ok((subject, Route::parse(route, targets)?))
}

fn why_never_matches(subject: &Match, context: &Context) -> Option<&'static str> {
    match subject {
        Match::Destination(prefix) | Match::Source(prefix) if prefix.contains([',', ';', '*']) => {
            Some("a line has one prefix, and no * inside it")
        }
        Match::Destination(prefix) => {
            let has_country = !context.default_countries().is_empty();
            why_no_destination_matches(prefix, has_country && prefix.starts_with('0'))
        }
        Match::Source(_) => None,
        Match::Connector(name) => {
            let section =
                context.sections(Kind::Connector).into_iter().find(|it| it.name() == *name)?;
            match section.direction() {
                Some(Direction::In) => section.has("ROUTE").then_some("that connector has a ROUTE"),
                _ => Some("no client's message comes in by an outgoing connector"),
            }
        }
    }
}

/// Why no destination can match `digits`, if that is so. `is_national` says that the digits are in
/// a national form, which DEFAULT_COUNTRY rewrites before any comparison.
pub(super) fn why_no_destination_matches(digits: &str, is_national: bool) -> Option<&'static str> {
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        Some("a phone number is compared by its digits alone")
    } else if is_national {
        Some("with DEFAULT_COUNTRY, a number is compared with its country code")
    } else {
        None
    }
}
