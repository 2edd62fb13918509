use std::time::Duration;

use super::*;
use crate::testing::config;

const CLEAN: &str = "THROTTLE_IN=flood
THROTTLE flood <
KEYS=USERNAME,DESTADDR:6
LIMIT=3
TIMESPAN=15M
ONLY=DESTADDR:+46*,47*
>
DB users <
DBNAME=emg.db
>
CONNECTOR clients <
TYPE=INCOMING
ADDRESS=[::1]:2775
USERDB=users
ROUTE=op-1
>
CONNECTOR op-1 <
TYPE=OUTGOING
ADDRESS=smsc.example:2776
PASSWORD=a#b
HEXID
>
";

fn read_bytes(bytes: &[u8]) -> Result<Config, Problems> {
    read(Path::new(FILE_NAME), None, bytes, Vec::new(), MissingOptions::Fail)
}

fn password(config: &Config) -> &str {
    &config.connectors[1].outgoing().unwrap().login.password
}

#[test]
fn a_file_reads_the_same_however_it_was_saved_or_typed() {
    let clean = config(CLEAN);
    assert_eq!(clean.policies[0].span, Duration::from_secs(900));
    assert_eq!(password(&clean), "a#b");
    let utf16 =
        |to_bytes: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(to_bytes).collect();
    let variants: [Vec<u8>; 11] = [
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        format!("\u{FEFF}{CLEAN}").into(),
        utf16(u16::to_le_bytes, &format!("\u{FEFF}{CLEAN}")),
        utf16(u16::to_be_bytes, CLEAN),
        [b"# r\xe4ksm\xf6rg\xe5s\n", CLEAN.as_bytes()].concat(),
        CLEAN.replace('\n', "  # note = 1\n\t").into(),
        CLEAN.replace('=', " = ").replace(',', " , ").into(),
        CLEAN.replace("a#b", "\"a#b\" # it's \"secret\"").replace("HEXID", "hexid=1").into(),
        CLEAN.replace("KEYS=USERNAME", "keys=username").replace("15M", "15m").into(),
        CLEAN.replace(" <", "\n<").into(),
    ];
    for variant in variants {
        let config = read_bytes(&variant).unwrap();
        assert_eq!((&config.policies, &config.connectors), (&clean.policies, &clean.connectors));
    }
}

#[test]
fn each_mistake_names_its_line_its_cause_and_the_nearest_word() {
    let cases = [
        (
            "THROTTLE_IN=",
            "THROTLE_IN=",
            ":1: error: unknown keyword THROTLE_IN; did you mean THROTTLE_IN?",
        ),
        (
            "IN=flood",
            "IN=Flood",
            ":1: error: THROTTLE_IN=Flood: no THROTTLE is named \"Flood\"; did you mean flood?",
        ),
        ("IN=flood", "IN=", ":1: error: THROTTLE_IN=: the value is empty"),
        (
            "THROTTLE_IN=flood",
            "ADMIN=0.0.0.0:1",
            ":1: error: an ADMIN address other than loopback needs",
        ),
        ("THROTTLE_IN=flood", "REDIS=redis://localhost", ":1: error: REDIS needs a NODEID"),
        ("THROTTLE flood <", "THROTTLE flood", ":2: error: a section's first line ends with <"),
        ("THROTTLE flood <", "THROTTLE ../x <", ":2: error: THROTTLE needs a name of"),
        ("LIMIT=3\n", "", ":2: error: THROTTLE flood: needs LIMIT"),
        (
            "DESTADDR:6",
            "DESTADR",
            ":3: error: KEYS=USERNAME,DESTADR: unknown field DESTADR; did you mean DESTADDR?",
        ),
        ("LIMIT=3", "LIMIT=-1", ":4: error: LIMIT=-1: expected a whole number from 0 to 10000000"),
        ("LIMIT=3", "LIMIT=3\nLIMIT=4", ":5: error: LIMIT is already set on line 4"),
        ("LIMIT=3", "LIMIT=3\nTAG=1:x", ":5: error: THROTTLE flood: TAG needs MODE=LOG"),
        (
            "LIMIT=3",
            "LIMIT=3\nBEFORE_COUNT=2\nWINDOW=FIXED\nMODE=DELAY",
            ":5: error: THROTTLE flood: BEFORE_COUNT cannot",
        ),
        (
            "LIMIT=3",
            "LIMIT=3\nONLY=DESTADDR:47* 46*",
            ":5: error: ONLY=DESTADDR:47* 46*: expected values with commas",
        ),
        (
            "LIMIT=3",
            "LIMIT=3\nONLY=DESTADDR:4*,USERNAME:a",
            ":5: error: ONLY=DESTADDR:4*,USERNAME:a: each field needs",
        ),
        (
            "LIMIT=3",
            "LIMIT=3\nONLY=CONNECTOR:nope",
            ":5: error: THROTTLE flood: no connector matches",
        ),
        ("HEXID", "PASSWORD:hunter2", ":21: error: expected = after the keyword PASSWORD"),
        (
            "THROTTLE_IN=flood",
            "ADMIN=[::1]:2775",
            ":13: error: CONNECTOR clients: ADMIN already listens",
        ),
        (CLEAN, "# nothing", ":1: error: the file has no options"),
        ("15M", "32D", ":5: error: TIMESPAN=32D: expected 1S to 31D"),
        ("emg.db\n>", "emg.db", ":8: error: DB users is not closed with >"),
        ("USERDB=users\n", "", ":11: error: CONNECTOR clients: needs a user database"),
        ("[::1]:2775", "::1:2775", ":13: error: ADDRESS=::1:2775: expected a host and a port"),
        ("ROUTE=op-1", "ROUTE=clients", ":15: error: ROUTE=clients: no outgoing connector"),
        ("a#b", "\"open", ":20: error: the value opens with \""),
        ("HEXID", "SSL_CAFILE=ca.pem", ":21: error: CONNECTOR op-1: SSL_CAFILE needs SSL"),
        (
            "HEXID",
            "ACCESS=10.0.0.0/8",
            ":21: error: CONNECTOR op-1: ACCESS is not for a connector of this TYPE",
        ),
    ];
    for (good, bad, expected) in cases {
        let problems = from_text(CLEAN.replacen(good, bad, 1)).unwrap_err().to_string();
        assert!(problems.contains(&format!("server.cfg{expected}")), "{bad}: {problems}");
    }
}

#[test]
fn all_mistakes_come_at_once_in_the_order_of_the_file() {
    let text = CLEAN
        .replace("HEXID", "HEXD")
        .replace("LIMIT=3", "LIMIT=x")
        .replace("ROUTE=op-1", "ROUTE=op1");
    let problems = from_text(&text).unwrap_err();
    let lines: Vec<_> =
        problems.lines().map(|line| line.split(':').nth(1).unwrap().to_owned()).collect();
    assert_eq!(lines, ["4", "15", "21"]);
}

#[test]
fn a_harmless_emg_keyword_is_named_in_a_warning() {
    let warnings = config(&format!("LOGYEAR\n{CLEAN}")).warnings.to_string();
    assert_eq!(warnings, "server.cfg:1: warning: LOGYEAR is an EMG keyword that emgd ignores");
}

#[test]
fn the_environment_overrides_the_file_and_stays_text() {
    let variables = [("CONNECTOR_OP_1_PASSWORD", "007"), ("SYNC", "0"), ("SINC", "1")];
    let variables = variables.map(|(key, value)| (key.to_owned(), value.to_owned()));
    let config =
        read(Path::new(FILE_NAME), None, CLEAN.as_bytes(), variables.into(), MissingOptions::Fail)
            .unwrap();
    assert_eq!((password(&config), config.general.sync), ("007", false));
    assert!(config.warnings.to_string().starts_with("EMGD_SINC: warning:"));
}

#[test]
fn sampling_follows_the_published_table() {
    let limits = [256, 257, 258, 259, 1000, 1001, 1009, 1024, 65536];
    let every = [1, 1, 2, 7, 4, 7, 4, 4, 256];
    let effective = [256, 256, 258, 259, 1000, 1001, 1008, 1024, 65536];
    for i in 0..limits.len() {
        assert_eq!(policy::sampling(limits[i]), (every[i], effective[i]));
    }
}

#[test]
fn filters_match_stars_normal_numbers_and_subnets() {
    let matches = |filter: &str, value: &str| {
        config(&format!("CLASS c <\nONLY={filter}\n>")).classes[0].cover.only[0]
            .matches(value.as_bytes())
    };
    assert!(matches("DESTADDR:+46*,47*", "46701") && !matches("DESTADDR:46", "46701"));
    assert!(matches("MESSAGE:*code*is*", "Your code is 1") && !matches("MESSAGE:ab*ba", "aba"));
    assert!(matches("REMOTEIP:10.0.0.0/8", "10.1.2.3") && matches("DCS:0x08", "8"));
    assert!(matches("TLV:0x1400:a:b", "a:b") && matches("TEMPLATE:Code 123*", "code 0 ok"));
}

#[test]
fn every_keyword_is_in_the_reference() {
    let reference = include_str!("../../docs/configuration.md");
    for keyword in Kind::SECTIONS.into_iter().chain([Kind::General]).flat_map(Kind::keywords) {
        assert!(reference.contains(&format!("`{keyword}`")), "{keyword} is not documented");
    }
}
