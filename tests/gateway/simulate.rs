//! `emgd simulate`.

use serde_json::{Value, json};

use crate::support::*;

const TRAFFIC: &str = "time,user,source,destination,text
2026-01-31 13:00:00,alice,Bank,46701,\"Hallå, 1\"
2026-01-31 13:00:02,alice,Bank,46701,=2+2
2026-01-31 13:00:01,alice,Bank,+46701,3
2026-01-31 13:00:03,alice,Bank,46701,4
2026-01-31 13:00:04,bob,Bank,46702,5
";

fn gateway() -> Gateway {
    setup()
        .throttle_in("each", "KEYS=USERNAME,DESTADDR LIMIT=3 TIMESPAN=15M")
        .throttle_out("pace", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1M")
        .prepare()
}

fn simulate(gateway: &Gateway, bytes: impl AsRef<[u8]>, options: &str) -> Value {
    std::fs::write(gateway.path("traffic"), bytes).unwrap();
    gateway.json(&format!("simulate traffic {options}"))
}

fn totals(report: &Value) -> [u64; 3] {
    ["passed", "delayed", "rejected"].map(|name| report[name].as_u64().unwrap())
}

#[test]
fn each_policy_and_each_row_get_their_verdicts_and_no_state_is_touched() {
    let gateway = gateway();
    let report = simulate(&gateway, TRAFFIC, "--rows rows.csv");
    assert_eq!(totals(&report), [2, 2, 1]);
    assert_eq!(report["policies"][0]["worst_keys"], json!([["USERNAME=alice DESTADDR=46701", 1]]));
    let delays = &report["policies"][1]["delay_seconds"];
    assert_eq!([&delays["p50"], &delays["max"]], [59.0, 118.0]);
    let rows =
        [",46701,delay,pace,118,'=2+2\n", ",'+46701,delay,pace,59,3\n", ",reject,each,0,4\n"];
    assert_has(&gateway.read("rows.csv"), &rows);
    assert!(!gateway.path("spool").exists());
}

#[test]
fn a_file_gives_the_same_result_however_it_was_saved() {
    let gateway = gateway();
    let expected = simulate(&gateway, TRAFFIC, "")["policies"].clone();
    let spreadsheet = format!("January;;;;\n;;;;\n{}\n;;;;\n", TRAFFIC.replace(',', ";"))
        .replace("time;user", "Time;USER")
        .replace("2026-01-31", "31.01.2026")
        .replace('\n', "\r\n");
    let tabbed = format!("\u{FEFF}{}", TRAFFIC.replace(',', "\t").replace("2026-01-31", "1/31/26"));
    let objects = TRAFFIC.lines().skip(1).map(|line| {
        let cells: Vec<_> = line.split(',').collect();
        format!("{}\n", json!({"time": cells[0], "user": cells[1], "destination": cells[3]}))
    });
    for bytes in [
        spreadsheet.chars().map(|letter| letter as u8).collect::<Vec<_>>(),
        tabbed.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        objects.collect::<String>().into(),
    ] {
        assert_eq!(simulate(&gateway, bytes, "")["policies"], expected);
    }
}

#[test]
fn what_cannot_be_replayed_is_named_and_not_counted() {
    let gateway = gateway();
    let more = "2026-01-31 13:00:05,bob,Bank,4.67E+10,6\n2026-01-31 12:00:00,bob,Bank,46703,7\n";
    let report = simulate(&gateway, format!("{TRAFFIC}{more}"), "--max-age 5M");
    assert_eq!([&report["messages"], &report["unreadable"], &report["late"]], [5, 1, 1]);
    assert_has(&report["notes"].to_string(), &["Line 7", "4.67E+10", "Line 8", "--max-age"]);
    assert_eq!(simulate(&gateway, format!("{TRAFFIC}{more}"), "")["late"], 0);

    let report = simulate(&gateway, "time,destination\n1769866200,46\n", "");
    assert_has(&report["notes"].to_string(), &["each needs USERNAME"]);
    gateway.write("traffic", "time,to\n01/02/2026 23:59:59,46\n02/02/2026 00:00,46\n");
    assert_has(&gateway.fail("simulate traffic"), &["line 2", "--date-order"]);
    gateway.write("traffic", "time,text\n1769866200,\"open\n1769866201,next\n");
    assert_has(&gateway.fail("simulate traffic"), &["line 2", "quote is not closed"]);
}

#[test]
fn the_daemons_own_log_replays_to_the_daemons_own_verdicts() {
    let mut gateway = gateway();
    gateway.start();
    let offers =
        [numbered("46", 2), vec![part("46", 1, 1, 2), part("46", 1, 2, 2)], numbered("46", 2)];
    assert_eq!(gateway.bind("alice").statuses(offers.concat()), [0, 0, 0, 0, THROTTLED, THROTTLED]);
    gateway.stop();
    assert_eq!(totals(&gateway.json("simulate log/connector.in")), [1, 2, 2]);
}

#[test]
fn national_and_international_spellings_are_one_recipient_with_a_default_country() {
    let traffic = "time,destination\n1,070-123 45 67\n2,+46701234567\n3,0046701234567\n";
    let limited = setup().throttle_in("each", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H");
    assert_eq!(totals(&simulate(&limited.prepare(), traffic, "")), [2, 0, 1]);
    let swedish = limited.incoming("DEFAULT_COUNTRY=SE");
    assert_eq!(totals(&simulate(&swedish.prepare(), traffic, "")), [1, 0, 2]);
}
