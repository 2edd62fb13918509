//! CONNECTOR sections.
//!
//! To add an option, list its keyword in `keywords.rs`, and read it into a field: here, or in
//! `outgoing.rs` if only outgoing connectors have it. The core finds the field through
//! `router.connectors[id].settings()`, and a socket's task through `Settings::connector`. If a new
//! value needs a new bind, `keeps_binds` must compare it. A test checks that docs/configuration.md
//! has every keyword.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;

use super::keywords::{INCOMING_ONLY, Kind, OUTGOING_ONLY};
use super::outgoing::{self, Outgoing};
use super::section::Section;
use super::value::{self, number, span, word};
use super::{Direction, Endpoint, General, Name, PerDirection, Route, Tls};
use crate::ids::Base;
use crate::smpp::Country;
use crate::time::DAY;

#[derive(Clone, Debug, PartialEq)]
pub struct Connector {
    pub name: Name,
    pub address: Endpoint,
    pub instances: u32,
    pub window: u32,
    pub throughput: Option<f64>,
    pub keepalive: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub response_timeout: Duration,
    pub tls: Option<Tls>,
    pub log_pdus: bool,
    pub throttle: PerDirection<Vec<Name>>,
    pub side: Side,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Side {
    Incoming(Incoming),
    Outgoing(Outgoing),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Incoming {
    pub database: Name,
    pub route: Option<Route>,
    pub access: Vec<IpNet>,
    pub proxies: Vec<IpNet>,
    pub wait_upstream: bool,
    pub id_base: Base,
    pub country: Option<Country>,
}

impl Connector {
    pub fn incoming(&self) -> Option<&Incoming> {
        if let Side::Incoming(incoming) = &self.side { Some(incoming) } else { None }
    }

    pub fn outgoing(&self) -> Option<&Outgoing> {
        if let Side::Outgoing(outgoing) = &self.side { Some(outgoing) } else { None }
    }

    /// The direction in which clients' messages pass this connector.
    pub fn direction(&self) -> Direction {
        if self.incoming().is_some() { Direction::In } else { Direction::Out }
    }

    /// Whether binds made under `self` may survive a reload to `new`. They may if the address, the
    /// login or user database, and the TLS settings are the same.
    pub fn keeps_binds(&self, new: &Connector) -> bool {
        let (here, there) = (&self.address, &new.address);
        let is_same = match (&self.side, &new.side) {
            (Side::Incoming(old), Side::Incoming(new)) => {
                old.database == new.database && there.listens_for(here)
            }
            (Side::Outgoing(old), Side::Outgoing(new)) => old.login == new.login && here == there,
            _ => false,
        };
        is_same && self.tls == new.tls
    }
}

pub(super) fn read(
    section: &Section,
    general: &General,
    targets: &BTreeMap<Name, Route>,
) -> Option<Connector> {
    let direction = section.require("TYPE", word(&Direction::TYPES));
    let address = section.require("ADDRESS", Endpoint::parse);
    section.get("PROTOCOL", word(&[("SMPP", ())]));
    section.flag("STATIC");
    let timer = |keyword, default| {
        let written = section.get(keyword, span(Duration::ZERO..=DAY));
        Some(written.unwrap_or(Duration::from_secs(default))).filter(|span| !span.is_zero())
    };
    let (keepalive, idle_timeout) = (timer("KEEPALIVE", 20), timer("IDLETIMEOUT", 90));
    if keepalive.zip(idle_timeout).is_some_and(|(keepalive, idle)| keepalive >= idle) {
        section
            .warn("KEEPALIVE", "a quiet bind is dropped by IDLETIMEOUT before KEEPALIVE probes it");
    }
    let response_timeout = section.get("RESPONSETIMEOUT", span(value::SECOND..=DAY));
    let instances = section.get("INSTANCES", number(1..=1_000_000));
    let window = section.get("WINDOWSIZE", number(1..=65_535)).unwrap_or(10);
    let throughput = section.get("THROUGHPUT", value::rate).flatten();
    let (tls, throttle) = (tls(section, direction), section.throttles());
    let log_pdus = section.flag("LOGPDU").unwrap_or(false);
    let (side, default_instances, foreign) = match direction? {
        Direction::In => {
            (incoming(section, general, targets).map(Side::Incoming), 1000, OUTGOING_ONLY)
        }
        Direction::Out => (Some(Side::Outgoing(outgoing::read(section))), 1, INCOMING_ONLY),
    };
    for keyword in foreign.iter().filter(|keyword| section.has(keyword)) {
        section.error(keyword, &format!("{keyword} is not for a connector of this TYPE"));
    }
    Some(Connector {
        name: section.name(),
        address: address?,
        instances: instances.unwrap_or(default_instances),
        window,
        throughput,
        keepalive,
        idle_timeout,
        response_timeout: response_timeout.unwrap_or(Duration::from_secs(30)),
        tls,
        log_pdus,
        throttle,
        side: side?,
    })
}

fn incoming(
    section: &Section,
    general: &General,
    targets: &BTreeMap<Name, Route>,
) -> Option<Incoming> {
    if !section.has("USERDB") && !section.context.general().has("DBPROFILE") {
        section.missing(
            "USERDB",
            "needs a user database; set USERDB, or the general option DBPROFILE",
        );
    }
    let address =
        |section: &Section| section.raw("ADDRESS").find_map(|text| Endpoint::parse(text).ok());
    let others = section.context.sections(Kind::Connector);
    let earlier = others.iter().take_while(|other| other.name() != section.name());
    let mut listeners = earlier.filter(|other| other.direction() == Some(Direction::In));
    let ours = address(section).filter(|address| address.port != 0);
    if let Some(other) = listeners.find(|other| ours.is_some() && address(other) == ours) {
        section.error(
            "ADDRESS",
            &format!("CONNECTOR {} already listens on this ADDRESS", other.name()),
        );
    }
    if ours.is_some()
        && section.context.general().raw("ADMIN").any(|admin| Endpoint::parse(admin).ok() == ours)
    {
        section.error("ADDRESS", "ADMIN already listens on this ADDRESS");
    }
    let database = section.get("USERDB", |name| section.context.named(Kind::Db, name));
    Some(Incoming {
        route: section.get("ROUTE", |text| Route::parse(text, targets)),
        access: section.list("ACCESS", value::subnet),
        proxies: section.list("PROXY_PROTOCOL", value::subnet),
        wait_upstream: section.flag("WAIT_UPSTREAM").unwrap_or(false),
        id_base: if section.flag("HEXID") == Some(true) { Base::Hex } else { Base::Decimal },
        country: section.get("DEFAULT_COUNTRY", Country::parse),
        database: database.or(general.default_database.clone())?,
    })
}

fn tls(section: &Section, direction: Option<Direction>) -> Option<Tls> {
    let keywords = ["SSL_KEYFILE", "SSL_CERTFILE", "SSL_CAFILE"];
    let tls = Tls::read(section, keywords);
    let Some(enabled) = section.flag("SSL") else {
        // SSL files without SSL are an error: if TLS was meant, passwords would go out unencrypted.
        if let Some(keyword) = keywords.iter().find(|keyword| section.has(keyword)) {
            section.error(keyword, &format!("{keyword} needs SSL, or SSL=0 to leave it unused"));
        }
        return None;
    };
    if enabled
        && tls.identity.is_none()
        && (section.has("SSL_CERTFILE") || direction == Some(Direction::In))
    {
        section.missing("SSL", "needs SSL_KEYFILE");
    }
    enabled.then_some(tls)
}
