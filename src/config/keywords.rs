//! The words of server.cfg: the kinds of section, and the keywords that each takes.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    #[default]
    General,
    Throttle,
    Db,
    Connector,
    Group,
    Class,
}

/// The keywords that may be written more than once in a section.
pub const REPEATABLE: &[&str] = &[
    "THROTTLE_IN",
    "THROTTLE_OUT",
    "ONLY",
    "EXCEPT",
    "ACCESS",
    "PROXY_PROTOCOL",
    "MO_USER",
    "CONNECTOR",
    "RETRY_STATUS",
    "PAUSE_STATUS",
    "FAIL_STATUS",
];

/// The keywords whose values are left out of error messages.
pub const SECRET: &[&str] = &["PASSWORD", "ADMIN_TOKEN", "REDIS", "REDIS_SENTINEL_PASSWORD"];

pub const INCOMING_ONLY: &[&str] =
    &["USERDB", "ACCESS", "PROXY_PROTOCOL", "WAIT_UPSTREAM", "DEFAULT_COUNTRY"];
pub const OUTGOING_ONLY: &[&str] = &[
    "USERNAME",
    "PASSWORD",
    "SYSTEMTYPE",
    "MODE",
    "MO_USER",
    "MAXQUEUESIZE",
    "ACCOUNT",
    "RETRY_FOR",
    "ADDRESSRANGE",
    "ADDRESSTON",
    "ADDRESSNPI",
    "INTERFACEVERSION",
    "LOCALADDRESS",
    "TEXT_RECEIPTS",
    "RETRY_STATUS",
    "PAUSE_STATUS",
    "FAIL_STATUS",
    "LATER_STATUS",
];

impl Kind {
    pub const SECTIONS: [Kind; 5] =
        [Kind::Throttle, Kind::Db, Kind::Connector, Kind::Group, Kind::Class];

    pub fn word(self) -> &'static str {
        match self {
            Kind::General => "general",
            Kind::Throttle => "THROTTLE",
            Kind::Db => "DB",
            Kind::Connector => "CONNECTOR",
            Kind::Group => "CONNECTORGROUP",
            Kind::Class => "CLASS",
        }
    }

    pub fn keywords(self) -> impl Iterator<Item = &'static str> + Clone {
        match self {
            Kind::General => {
                "THROTTLE_IN THROTTLE_OUT DBPROFILE ROUTING SYNC DLR_EXPIRE MAX_INTENSITY \
                 OVERLOAD_WEIGHT REDIS REDIS_CAFILE REDIS_FAILURE NODEID ADMIN ADMIN_TOKEN \
                 LOG_REPEAT LOG_SIZE LOG_KEEP LOGTEXT DEFAULT_COUNTRY REDIS_KEYFILE \
                 REDIS_CERTFILE REDIS_SENTINEL_USERNAME REDIS_SENTINEL_PASSWORD TIMEZONE PRICES"
            }
            Kind::Throttle => {
                "KEYS LIMIT TIMESPAN MODE PRECISION COUNT REJECT_STATUS MAX_DELAY ONLY EXCEPT \
                 WINDOW BEFORE_COUNT TAG MAX_KEYS LOG_EVERY LOG_INTERVAL SCOPE TIMEZONE HOURS DAYS \
                 BAN LEARN CREDIT KNOWN"
            }
            Kind::Db => "TYPE DBNAME",
            Kind::Connector => {
                "TYPE ADDRESS PROTOCOL INSTANCES USERDB ROUTE USERNAME PASSWORD SYSTEMTYPE MODE \
                 STATIC WINDOWSIZE THROUGHPUT KEEPALIVE IDLETIMEOUT RESPONSETIMEOUT MAXQUEUESIZE \
                 HEXID ACCESS SSL SSL_KEYFILE SSL_CERTFILE SSL_CAFILE PROXY_PROTOCOL MO_USER \
                 WAIT_UPSTREAM LOGPDU THROTTLE_IN THROTTLE_OUT ACCOUNT RETRY_FOR ADDRESSRANGE \
                 ADDRESSTON ADDRESSNPI INTERFACEVERSION LOCALADDRESS TEXT_RECEIPTS RETRY_STATUS \
                 PAUSE_STATUS FAIL_STATUS LATER_STATUS DEFAULT_COUNTRY"
            }
            Kind::Group => "TYPE CONNECTOR",
            Kind::Class => "ONLY EXCEPT WEIGHT",
        }
        .split_whitespace()
    }
}
