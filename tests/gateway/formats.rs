//! What earlier releases have stored.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::support::*;

fn config(limit: u32) -> Setup {
    setup()
        .throttle_in("quota", "KEYS=USERNAME,DESTADDR LIMIT=3 TIMESPAN=1D")
        .throttle_in("gate", &format!("KEYS=MESSAGE LIMIT={limit} TIMESPAN=1D MODE=DELAY"))
        .throttle_out("wire", &format!("KEYS=DESTADDR LIMIT={limit} TIMESPAN=1D"))
}

/// The archives were made with the clock set to 2100 or later, so that nothing in them ages out.
fn unpacked(format: u32) -> Gateway {
    unpack(&config(1), &format.to_string())
}

fn unpack(setup: &Setup, format: &str) -> Gateway {
    let gateway = setup.prepare();
    let archive = format!("{}/tests/gateway/format-{format}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let unpacked = Command::new("tar").args(["xf", &archive, "-C"]).arg(gateway.path("")).status();
    assert!(unpacked.unwrap().success());
    gateway
}

#[test]
fn stores_of_format_1_open_whole() {
    opens_whole(unpacked(1));
}

/// It was killed, so some of it is in the log alone.
#[test]
fn a_spool_of_format_2_opens_whole() {
    let gateway = opens_whole(unpacked(2));
    assert_eq!(gateway.json("overrides")[0]["reason"], "pinned");
    assert_has(&gateway.run("trace 1"), &["accepted", "smsc-1", "DELIVRD"]);
    assert_has(&gateway.run("trace --to 99"), &["refused", "block:1"]);
    let line = &gateway.json("report --since 2100-01-01 --until 2101-01-01")[0];
    assert_eq!(["accepted", "rejected", "delivered", "failed"].map(|it| &line[it]), [7, 1, 1, 1]);
}

/// The same traffic wrote each of these on 15 January 2100 at noon, with a stop in the middle and a
/// kill at the end.
const WITH_GUARDS: [&str; 2] = ["2-db17393", "3"];

fn spool_with_guards(format: &str) -> Gateway {
    let learning = "KEYS=USERNAME,COUNTRY LIMIT=2 TIMESPAN=1H LEARN=3 KNOWN=DESTADDR CREDIT=2";
    let banning = "KEYS=DESTADDR:-3 COUNT=RECIPIENTS LIMIT=2 TIMESPAN=1D BAN=1D";
    let setup = setup()
        .general("PRICES=prices.txt")
        .throttle_in("country", &format!("{learning} ONLY=USERNAME:alice"))
        .throttle_in("range", &format!("{banning} ONLY=DESTADDR:47*"))
        .throttle_in("spending", "KEYS=USERNAME COUNT=COST LIMIT=2 TIMESPAN=1D");
    let mut gateway = unpack(&setup, format);
    gateway.set_clock(4_103_697_600 + 60);
    gateway.start();
    gateway
}

#[test]
fn learned_limits_bans_and_costs_outlast_an_upgrade() {
    WITH_GUARDS.into_iter().map(spool_with_guards).for_each(has_its_guards);
}

fn has_its_guards(gateway: Gateway) {
    let explain = |user, to| gateway.run(&format!("explain --user {user} --to {to}"));
    assert_has(
        &explain("alice", "46799999999"),
        &["2 of 17 (learned from a peak of 5; 2 earned by 1 confirmed)", "0.15 of 2.0"],
    );
    assert_has(&explain("alice", "46709990001"), &["the DESTADDR is known"]);
    assert_has(&explain("bob", "4790000009"), &["banned", "0.6 of 2.0"]);
    assert_has(&gateway.fail("confirm --user alice --to 46709990001"), &["already"]);
    assert_has(&gateway.run("overrides"), &["DESTADDR:-3=4790000", "pause  --user bob"]);
}

#[test]
fn messages_from_before_an_upgrade_go_on_in_their_traces_and_in_the_report() {
    WITH_GUARDS.into_iter().map(spool_with_guards).for_each(has_its_messages);
}

fn has_its_messages(gateway: Gateway) {
    let report = || {
        let columns = ["accepted", "rejected", "sent", "parts", "delivered", "failed", "pending"];
        let line = gateway.json("report --by day")[0].clone();
        (columns.map(|name| line[name].as_i64().unwrap()), line["cost"].as_f64().unwrap())
    };
    assert_eq!(report(), ([6, 1, 4, 5, 1, 1, 3], 0.45));
    assert_has(&gateway.run("trace 5"), &["tried", "refused by the peer", "0x0B"]);
    assert_has(&gateway.run("trace --to 4790000003"), &["refused", "range"]);

    let (mut smsc, mut alice) = (gateway.smsc_bind(), gateway.bind("alice"));
    let uuid = "3f2b8c1e-7a4d-4e0b-9c55-0d1e2f3a4b5c";
    for (id, state) in [("00A1", "UNDELIV"), (uuid, "DELIVRD")] {
        assert_eq!(smsc.deliver(&receipt(id, state)), 0);
    }
    assert_eq!(alice.receive().report(), ("3".into(), "DELIVRD".into()));
    gateway.run("lift 2");
    assert_eq!(smsc.accept("00A4").text(), "paused");
    smsc.settle();
    assert_eq!(report(), ([6, 1, 5, 6, 2, 1, 2], 0.5));
    assert_has(&gateway.run("trace --to 46709990002"), &["accepted", uuid, "DELIVRD"]);
    assert_has(&gateway.run("trace 7"), &["held", "pause:2", "00A4"]);
}

#[test]
fn a_migration_that_is_killed_again_and_again_loses_nothing() {
    let mut gateway = unpacked(1);
    gateway.smsc = None;
    let mut life = Duration::ZERO;
    while !gateway.path("emgd.sock").exists() {
        let _process = Process(gateway.command("").stderr(Stdio::null()).spawn().unwrap());
        life += life / 16 + Duration::from_micros(500);
        assert!(life.as_secs() < 10, "{}", gateway.fail(""));
        std::thread::sleep(life);
    }
    gateway.smsc = Some(Smsc::listen(&gateway.address(12776)));
    opens_whole(gateway);
}

fn opens_whole(mut gateway: Gateway) -> Gateway {
    gateway.start();

    // A user with a hashed password, for whom a receipt and a reply wait.
    let (mut smsc, mut carol) = (gateway.smsc.as_ref().unwrap().bound(), gateway.bind("carol"));
    assert_eq!(carol.receive().report(), ("1".into(), "DELIVRD".into()));
    assert_eq!(carol.receive().text(), "reply");
    // The trace and the mapping of a message that was sent.
    carol.send(QUERY_SM, b"2\0\0\0\0");
    let request = smsc.read();
    assert!(request.body.starts_with(b"smsc-2\0"));
    smsc.reply(&request, 0, b"smsc-2\0\0\x01\0");
    assert_eq!(carol.response().id(), Ok("2".into()));
    assert_eq!(smsc.deliver(&receipt("smsc-2", "UNDELIV")), 0);
    assert_eq!(carol.receive().report(), ("2".into(), "UNDELIV".into()));
    // A count, a long message that has begun, and the last id, after which the receipt has taken one.
    assert_eq!(carol.submit(&sm("1", "a fourth")), Err(THROTTLED));
    assert_eq!(carol.submit(&part("3", 7, 2, 2)), Ok("11".into()));
    assert_eq!(smsc.receive().body(), part("3", 7, 2, 2).body());
    // Messages that policies hold in either direction, and one that the SMSC had not answered.
    assert!(smsc.is_quiet());
    gateway.reload(&config(9));
    let mut freed = smsc.texts(4);
    freed.sort();
    assert_eq!(freed, ["held 1", "held 2", "in flight", "same"]);
    gateway
}

#[test]
fn a_newer_format_of_any_store_is_refused_by_name() {
    let mut gateway = setup().throttle_in("p", "LIMIT=1 TIMESPAN=1").start();
    gateway.stop();
    gateway.write("spool/leveldb/throttle-p/FORMAT", "emgd throttle 3\n");
    assert_has(&gateway.fail(""), &["throttle-p has format version 3"]);
    gateway.write("spool/messages/FORMAT", "emgd spool 4\n");
    assert_has(&gateway.fail(""), &["messages has format version 4"]);
    gateway.sql("CREATE TABLE emgd_format AS SELECT 4 AS version");
    for command in ["", "user remove bob"] {
        assert_has(&gateway.fail(command), &["emg.db", "has format version 4"]);
    }
}
