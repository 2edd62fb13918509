//! Fuzz targets for the files that users supply: server.cfg, routing tables, lists and exports.

use std::path::Path;
use std::sync::LazyLock;

use clap::{Args, FromArgMatches};

use crate::config::{Config, from_text};
use crate::replay::{Options, summarise};
use crate::smpp::Address;

const GATEWAY: &str = "THROTTLE_IN=flood,guard
THROTTLE_OUT=pace
DEFAULT_COUNTRY=SE
THROTTLE flood <
KEYS=USERNAME,DESTADDR:6
LIMIT=3
TIMESPAN=15M
ONLY=DESTADDR:+46*,47*
>
THROTTLE guard <
KEYS=COUNTRY,DESTADDR:-3
COUNT=RECIPIENTS
LIMIT=2
TIMESPAN=1H
BAN=1H
LEARN=2
CREDIT=1
KNOWN=DESTADDR
>
THROTTLE pace <
KEYS=TEMPLATE
LIMIT=1
TIMESPAN=1D
COUNT=PARTS
WINDOW=CALENDAR
TIMEZONE=Europe/Stockholm
HOURS=21:00-08:00
DAYS=MON-SAT
>
CONNECTOR north <
TYPE=OUTGOING
ADDRESS=[::1]:2776
PASSWORD=a#b
HEXID=RECEIPT
RETRY_STATUS=0x45,1185
>
CONNECTORGROUP both <
TYPE=LB
CONNECTOR=north:3
>
";

pub fn configs() -> Vec<Vec<u8>> {
    vec![GATEWAY.into(), include_bytes!("../../server.cfg.example").into()]
}

pub fn config(bytes: &[u8]) {
    // Skip input that names a list file or a routing table, or the loader would read whatever path
    // the fuzzer has made up.
    let letters: Vec<u8> =
        bytes.iter().filter(|&&byte| byte != 0).map(u8::to_ascii_uppercase).collect();
    let names_file = |line: &[u8]| {
        !line.starts_with(b"#")
            && (line.contains(&b'@') || line.windows(7).any(|word| word == b"ROUTING"))
    };
    if letters.split(|byte| b"\r\n".contains(byte)).any(names_file) {
        return;
    }
    match from_text(bytes) {
        Ok(config) => assert!(config.changes_from(&config).is_empty()),
        Err(problems) => {
            assert!(problems.has_errors());
            assert!(problems.lines().all(|line| line.starts_with("server.cfg:")));
        }
    }
}

fn with_file(bytes: &[u8], work: impl FnOnce(&Path)) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    work(file.path());
}

pub fn tables() -> Vec<Vec<u8>> {
    vec![b">+46*  north,both\r\n<Bank\tboth # why\nnorth north\n>  north".into()]
}

pub fn routing(bytes: &[u8]) {
    with_file(bytes, |path| match from_text(format!("ROUTING={}\n{GATEWAY}", path.display())) {
        Ok(config) => {
            let _ = config.table_route("north", Address::default(), b"");
            assert!(config.table.iter().all(|(_, route)| route.connectors().next().is_some()));
        }
        Err(problems) => {
            assert!(problems.lines().all(|line| line.starts_with(path.to_str().unwrap())))
        }
    });
}

pub fn lists() -> Vec<Vec<u8>> {
    vec![b"\xef\xbb\xbfName;Phone\r\n\"A; B\";+46 70-123 45 67\r\n\r\nC;4671*\r\nD;4,6701234568E+10 # why".into(), b"Prefix;Price\n+46;0,045\n*;1\n".into()]
}

pub fn list(bytes: &[u8]) {
    with_file(bytes, |path| {
        let filters =
            ["DESTADDR", "USERNAME"].map(|field| format!("ONLY={field}@{}", path.display()));
        if let Ok(config) =
            from_text(format!("DEFAULT_COUNTRY=SE\nCLASS listed <\n{}\n>", filters.join("\n")))
        {
            assert!(config.classes[0].cover.only.iter().all(|filter| !filter.matches(&[0xFF])));
        }
        if let Ok(config) = from_text(format!("PRICES={}", path.display())) {
            config.general.prices.unwrap().of(b"46701234567").as_weight(255);
        }
    });
}

pub fn exports() -> Vec<Vec<u8>> {
    let files: [&[u8]; 9] = [
        b"time,user,source,destination,text\n2026-01-02 03:04:05,ann,Shop,+46701234567,\"a, 1\"\n1767323046.5,ann,,0701234567,a 2\n",
        b"\xef\xbb\xbfsep=;\r\nDate;Time;To;Body\r\n13.01.2026;3:04 PM;4,67E+10;h\xe4\r\n1/2/26;03:04;'4670.0;x\r\n",
        b"{\"ts\":\"2026-01-02T03:04:05+01:00\",\"to\":46701234567,\"text\":\"a\"}\n{\"ts\":1767323046000,\"to\":\"1\"}\n",
        b"2026-01-02 03:04:05.000001 |000000AB| received id=1 user=ann from=\"a b\" to=46701 part=1/2/7\n",
        b"time\tto\n45000.5\t4670\nFri, 02 Jan 2026 03:04:05 +0000\t4670\n",
        b"{\"page\": 1, \"messages\": [\n{\"id\": 7, \"status\": \"sent\", \"sentAt\": \"2026-01-02 03:04\", \"to\": [{\"number\": \"46701234567\"}]}]}",
        b"2026-01-02 03:04:05 Sent SMS [SMSC:a] [SVC:ann] [from:S] [to:46701] [flags:-1:2:-1] [msg:2:0061] [udh:6:050003070201]\n",
        b"time,user,to,confirmed\n1,ann,46701234567,2.5\n9999999999,ann,46701234567,yes\n",
        b"When;Who;Number;Direction\r2026-01-02 04:00;ann;46701234567;out\r2026-01-02 03:00;ann;46701234567;MO\r",
    ];
    files.map(Vec::from).into()
}

pub fn traffic(bytes: &[u8]) {
    static CONFIG: LazyLock<Config> = LazyLock::new(|| from_text(GATEWAY).unwrap());
    with_file(bytes, |path| {
        let command = Options::augment_args(clap::Command::new("simulate"));
        let options = Options::from_arg_matches(&command.get_matches_from([path, path])).unwrap();
        if let Ok(summary) = summarise(&CONFIG, &options) {
            assert!(summary.messages as usize <= bytes.len());
        }
    });
}
