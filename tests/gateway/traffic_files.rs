//! `simulate` on files as providers and other gateways write them.

use serde_json::{Value, json};

use crate::support::*;

/// The minute past ten, and the recipient. The limit refuses the third to the first recipient, which
/// it would not if the file were read in any other order.
const MESSAGES: [(u32, &str); 5] = [
    (0, "46701234561"),
    (1, "46701234561"),
    (2, "46701234562"),
    (3, "46701234561"),
    (20, "46701234561"),
];

fn gateway() -> Gateway {
    setup().throttle_in("each", "KEYS=USERNAME,DESTADDR LIMIT=2 TIMESPAN=15M").prepare()
}

fn simulate(gateway: &Gateway, text: &str, options: &str) -> Value {
    gateway.write("export", text);
    gateway.json(&format!("simulate export {options}"))
}

fn lines(row: impl Fn(u32, &str) -> String) -> Vec<String> {
    MESSAGES.iter().map(|&(minute, to)| row(minute, to)).collect()
}

fn newest_first(mut rows: Vec<String>) -> Vec<String> {
    rows.reverse();
    rows
}

#[test]
fn each_layout_gives_the_same_verdicts_and_says_what_it_took_and_left_out() {
    let table = newest_first(lines(|minute, to| {
        format!("Shop,+{to},Hi,delivered,2026-03-02T10:{minute:02}:00Z,outbound-api,AC1")
    }));
    let table = format!(
        "From,To,Body,Status,SentDate,Direction,AccountSid\n\
         +46701234561,Shop,STOP,received,2026-03-02T10:30:00Z,inbound,AC1\n{}\n",
        table.join("\n")
    );
    let mut objects = lines(|minute, to| {
        json!({"recipient": {"msisdn": to}, "createdAt": 1_772_445_600_000 + u64::from(minute) * 60_000})
            .to_string()
    });
    objects.swap(0, 3);
    let kannel = lines(|minute, to| {
        let fields =
            format!("[SMSC:op] [SVC:alice] [ACT:] [BINF:] [FID:1] [META:] [from:Shop] [to:{to}]");
        format!(
            "2026-03-02 10:{minute:02}:00 Sent SMS {fields} [flags:-1:0:-1:-1:1] [msg:3:a]b] [udh:0:]\n\
             2026-03-02 10:{minute:02}:05 Receive DLR {fields} [flags:-1:-1:-1:-1:1] [msg:2:ok] [udh:0:]"
        )
    });
    let kannel = format!("2026-03-02 09:00:00 Log begins\n{}\n", kannel.join("\n"));
    let gateway = gateway();
    for (text, told) in [
        (table, &["SentDate", "AccountSid", "inbound"][..]),
        (format!("[{}]", objects.join(",")), &["createdAt", "msisdn"]),
        (
            format!("{{\"page\": 1,\n\"data\": {{\"messages\": [\n{}]}}}}", objects.join(",\n")),
            &["msisdn"],
        ),
        (format!("# Exported on Monday\r{}\r", objects.join("\r")), &["msisdn"]),
        (kannel, &["receipt"]),
    ] {
        let report = simulate(&gateway, &text, "");
        assert_eq!([&report["messages"], &report["rejected"]], [5, 1], "{text}");
        assert_has(&gateway.run("simulate export"), told);
    }
}

#[test]
fn a_doubt_is_refused_only_where_it_changes_a_verdict() {
    let gateway = gateway();
    let dated = |rows: &str| format!("date,to\n{}", rows.replace(' ', " 10:00,46701234561\n"));
    assert_eq!(simulate(&gateway, &dated("01/02/2026 02/02/2026 "), "")["passed"], 2);

    let rows = lines(|minute, to| format!("2026-03-02 10:{minute:02},{to},4690000{minute:04}"));
    gateway.write("export", &format!("when,a,b\n{}\n", rows.join("\n")));
    assert_has(&gateway.fail("simulate export"), &["--column"]);
    assert_eq!(gateway.json("simulate export --column destination=a")["rejected"], 1);
    assert_eq!(gateway.json("simulate export --column destination=b")["rejected"], 0);
}

#[test]
fn a_number_is_read_if_it_has_every_digit_and_a_bad_one_is_named_by_its_line() {
    let gateway = gateway();
    let text =
        "time,to\r\n1,9.9912345001E+10\r\n2,about 99912345001\r\n3,99912345001\r\n4,9.99E+10\r\n";
    let report = simulate(&gateway, text, "--rows rows.csv");
    assert_eq!([&report["messages"], &report["unreadable"]], [2, 2]);
    assert_has(&report["notes"].to_string(), &["Line 3", "about 999", "Line 5"]);
    let numbers = gateway.read("rows.csv");
    assert!(numbers.lines().skip(1).map(|row| &row[..2]).eq(["2,", "4,"]), "{numbers}");
}
