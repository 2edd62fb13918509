//! EMG's keywords that emgd does not have, and the advice for a server.cfg that uses them.

use super::keywords::Kind;

/// EMG's keywords, section kinds and values, each with advice on what to use instead. A word that
/// ends in `*` is a prefix.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("ROUTEDLR DLR DLRIGNOREKEYWORD", "a receipt always goes to the user who asked for it"),
    ("DLREXPIRES DLREXPIRE DLRSSIZE", "DLR_EXPIRE says how long receipts are waited for"),
    ("CMREXPIRE", "the parts of a long message always keep to one route; remove the line"),
    ("LONGMESSAGE LONGMODE", "a long message is passed on in the parts in which it came"),
    ("BLACKLIST", "use a THROTTLE with LIMIT=0 and ONLY=DESTADDR@file, or `emgd block`"),
    ("WHITELIST", "use a THROTTLE with LIMIT=0 and EXCEPT=DESTADDR@file"),
    ("USERS", "users are in SQLite; name a DB section with USERDB, and run `emgd user add`"),
    ("REDIRECT FAILOVER*", "give ROUTE several connectors, or use a CONNECTORGROUP"),
    ("ROUTELOGDB CONNECTORLOGDB", "`emgd trace` and `emgd report` tell what became of messages"),
    ("THROUGHPUT_IN", "use THROUGHPUT on the incoming connector, or a THROTTLE"),
    ("MAXTOTALQUEUESIZE*", "use MAXQUEUESIZE on each outgoing connector"),
    ("RETRYSCHEME", "use RETRY_FOR and RETRY_STATUS"),
    (
        "FORCE_* DEFAULT_SOURCEADDR* DEFAULT_DESTADDR* DEFAULT_CHARCODE DEFAULT_DLR* MAPPING \
         MASQUERADE PREFIX REMOVEPREFIX REPLACEPREFIX* REGEXP_* SATPOOL*",
        "a message is passed on as it came, so set this in the client",
    ),
    ("PLUGIN DOMAIN", "there are no plugins and no protocol but SMPP"),
    (
        "MYSQL MARIADB POSTGRESQL PGSQL MONGODB",
        "copy emguser into an SQLite file, and use TYPE=SQLITE",
    ),
    ("CIMD2 UCP OIS HTTP SMTP MGP MM1 MM7 PAP GSM EBE", "SMPP is the only protocol"),
];

/// The error text for `word`, if it is in `UNSUPPORTED`.
pub fn unsupported(word: &str) -> Option<String> {
    let word = word.to_ascii_uppercase();
    let is_it = |known: &str| match known.strip_suffix('*') {
        Some(start) => word.starts_with(start),
        None => word == known,
    };
    let (_, advice) = UNSUPPORTED.iter().find(|(words, _)| words.split_whitespace().any(is_it))?;
    Some(format!("EMG's {word} is not supported: {advice}"))
}

/// Whether this EMG keyword is safe to ignore, because it affects no limit, route or message.
pub fn is_ignored(kind: Kind, keyword: &str) -> bool {
    let harmless = match kind {
        Kind::General => {
            "BACKEND LOGYEAR DEFAULT_SMSCOP LOGLEVEL ROTATELOGS PIDFILE PERSISTFILES SHMKEY \
             SPOOLDIR ROUTELOG ROUTELOGSIZE CONNECTOR_LOGLEVEL"
        }
        Kind::Throttle => "BACKEND",
        Kind::Db => "HOST PORT USERNAME PASSWORD INSTANCES",
        Kind::Connector => {
            "DEFAULT_SMSCOP LOGLEVEL LOGMESSAGE RETRYTIME MAXFAILEDCONNECTS MAXFAILEDSLEEP"
        }
        Kind::Group | Kind::Class => "",
    };
    harmless.split_whitespace().any(|word| word == keyword)
}
