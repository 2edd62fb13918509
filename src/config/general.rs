//! The options outside any section.

use std::sync::Arc;
use std::time::Duration;

use super::keywords::Kind;
use super::prices::Prices;
use super::section::Section;
use super::value::{self, Parsed, SECOND, number, span, word};
use super::{Endpoint, Name, PerDirection, Tls};
use crate::calendar::Zone;
use crate::smpp::Country;
use crate::time::DAY;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct General {
    pub throttle: PerDirection<Vec<Name>>,
    pub default_database: Option<Name>,
    pub default_country: Option<Country>,
    pub zone: Zone,
    pub prices: Option<Arc<Prices>>,
    pub sync: bool,
    pub receipt_lifetime: Duration,
    pub max_intensity: Option<f64>,
    pub overload_weight: f64,
    pub node: Option<u16>,
    pub cluster: Option<Cluster>,
    pub admin: Option<Endpoint>,
    pub admin_token: Option<String>,
    pub log_repeat: u32,
    pub log_size: u64,
    pub log_keep: u32,
    pub log_text: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    pub url: String,
    pub tls: Tls,
    /// The user name, if any, and the password for logging in to the Redis Sentinels.
    pub sentinel_login: Option<(Option<String>, String)>,
    pub failure: RedisFailure,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RedisFailure {
    Local,
    Refuse,
}

impl General {
    /// The last three decimal digits of a message id are the NODEID, so every NODEID is below 1000.
    pub const NODES: u16 = 1000;

    /// The difference between two consecutive message ids of this node.
    pub fn id_step(&self) -> u64 {
        if self.node.is_some() { General::NODES.into() } else { 1 }
    }
}

pub(super) fn read(section: &Section) -> General {
    let weight = |text: &str| value::rate(text)?.ok_or("expected a number above 0".into());
    let general = General {
        throttle: section.throttles(),
        default_database: section.get("DBPROFILE", |name| section.context.named(Kind::Db, name)),
        default_country: section.get("DEFAULT_COUNTRY", Country::parse),
        zone: section.get("TIMEZONE", Zone::parse).unwrap_or_default(),
        prices: section.get("PRICES", |file| Prices::read(section, file).map(Arc::new)),
        sync: section.flag("SYNC").unwrap_or(true),
        receipt_lifetime: section.get("DLR_EXPIRE", span(SECOND..=366 * DAY)).unwrap_or(7 * DAY),
        max_intensity: section.get("MAX_INTENSITY", value::rate).flatten(),
        overload_weight: section.get("OVERLOAD_WEIGHT", weight).unwrap_or(0.1),
        node: section.get("NODEID", number(1..=u32::from(General::NODES) - 1)).map(|id| id as u16),
        cluster: cluster(section),
        admin: section.get("ADMIN", Endpoint::parse),
        admin_token: section.get("ADMIN_TOKEN", value::text),
        log_repeat: section.get("LOG_REPEAT", number(1..=u32::MAX)).unwrap_or(10),
        log_size: section.get("LOG_SIZE", value::size).unwrap_or(100 << 20),
        log_keep: section.get("LOG_KEEP", number(0..=1000)).unwrap_or(5),
        log_text: section.flag("LOGTEXT").unwrap_or(false),
    };
    if section.has("REDIS") && !section.has("NODEID") {
        section.missing("REDIS", "REDIS needs a NODEID that no other node has");
    }
    if general.admin.as_ref().is_some_and(|admin| !admin.is_loopback())
        && !section.has("ADMIN_TOKEN")
    {
        section.missing("ADMIN", "an ADMIN address other than loopback needs ADMIN_TOKEN");
    }
    general
}

fn cluster(section: &Section) -> Option<Cluster> {
    let failures = [("LOCAL", RedisFailure::Local), ("REFUSE", RedisFailure::Refuse)];
    let failure = section.get("REDIS_FAILURE", word(&failures)).unwrap_or(RedisFailure::Local);
    let tls = Tls::read(section, ["REDIS_KEYFILE", "REDIS_CERTFILE", "REDIS_CAFILE"]);
    let [user, password] = ["REDIS_SENTINEL_USERNAME", "REDIS_SENTINEL_PASSWORD"]
        .map(|keyword| section.get(keyword, value::text));
    let url = section.get("REDIS", redis_url)?;
    for (keyword, needed) in [
        ("REDIS_CERTFILE", "REDIS_KEYFILE"),
        ("REDIS_SENTINEL_USERNAME", "REDIS_SENTINEL_PASSWORD"),
    ] {
        if section.has(keyword) && !section.has(needed) {
            section.missing(keyword, &format!("{keyword} needs {needed}"));
        }
    }
    if tls.identity.is_some() && !url.starts_with("rediss") {
        section.error("REDIS_KEYFILE", "REDIS_KEYFILE needs a REDIS that starts with rediss");
    }
    if password.is_some() && !url.contains("+sentinel://") {
        section
            .warn("REDIS_SENTINEL_PASSWORD", "this is not used, because REDIS names no Sentinels");
    }
    Some(Cluster { url, tls, sentinel_login: password.map(|password| (user, password)), failure })
}

fn redis_url(url: &str) -> Parsed<String> {
    match url.split_once("://") {
        Some(("redis" | "rediss" | "redis+sentinel" | "rediss+sentinel", _)) => Ok(url.into()),
        _ => Err("expected a URL that starts redis://, rediss:// or redis+sentinel://".into()),
    }
}
