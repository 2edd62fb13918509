//! The commands, and what they say when they cannot do their work.

use std::process::Stdio;

use serde_json::json;

use crate::support::*;

#[test]
fn init_writes_a_directory_that_verifies_and_overwrites_nothing() {
    let gateway = setup().prepare();
    gateway.run("init --dir new");
    assert_has(&gateway.run("--dir new -verify"), &["perRecipient (REJECT)", "Users: 0"]);
    assert_has(&gateway.run("init"), &["Kept"]);
    assert_eq!(gateway.read("server.cfg"), setup().text().replace("HOST", &gateway.host));
}

#[test]
fn verify_and_the_daemon_name_every_mistake_by_file_and_line() {
    let gateway = Gateway::new("THROTLE_IN=p\nTHROTTLE p <\nLIMIT=x\nTIMESPAN=1M\n>\n");
    for command in ["verify", ""] {
        assert_has(&gateway.fail(command), &["server.cfg:1", "THROTTLE_IN", "server.cfg:3"]);
    }
}

#[test]
fn what_keeps_the_daemon_from_starting_gets_one_line_with_a_remedy() {
    let running = setup().start();
    let same_port = Gateway::new(&running.read("server.cfg"));
    let no_database = setup().prepare();
    no_database.write("emg.db", "This is some other kind of file.");
    for (gateway, words) in [
        (&running, ["another emgd is running", "stop it"]),
        (&same_port, ["in use", "choose another"]),
        (&no_database, ["emg.db", "not a database"]),
    ] {
        let complaint = gateway.fail("");
        assert_has(&complaint, &words);
        assert_eq!(complaint.lines().count(), 1, "{complaint}");
    }
    assert_has(&same_port.fail("-status"), &["not running"]);
}

#[test]
fn the_version_and_help_are_printed() {
    let gateway = setup().prepare();
    assert_eq!(gateway.run("-v"), format!("emgd {}\n", env!("CARGO_PKG_VERSION")));
    assert_has(&gateway.run("--help"), &["simulate", "-reload"]);
    gateway.run("manual pages");
    assert_has(&gateway.read("pages/emgd-queue-list.1"), &["policy"]);
}

#[test]
fn the_demo_shows_messages_passed_delayed_and_rejected() {
    let shown = setup().prepare().run("demo --exit");
    assert_eq!(
        [shown.matches("SMSC got").count(), shown.matches("rejected with 0x58").count()],
        [4, 1]
    );
}

#[test]
fn send_sink_and_load_work_through_the_gateway() {
    let mut gateway = setup().throttle_in("p", "KEYS=DESTADDR LIMIT=2 TIMESPAN=1H").prepare();
    gateway.smsc = None;
    let mut sink = gateway.command("sink --address HOST:12776");
    let _sink = Process(sink.stdout(Stdio::null()).spawn().unwrap());
    gateway.start();
    let login = "--address HOST:12775 --user alice --password secret";
    let long = gateway.run(&format!("send {login} --to 46 --receipt --text {}", "å".repeat(200)));
    assert_eq!(long.matches("stat:DELIVRD").count(), 2);
    assert_has(&gateway.fail(&format!("send {login} --to 46 --count 2")), &["refused: 1"]);
    let load = gateway.json(&format!("load {login} --count 300 --recipients 100 --receipts"));
    assert_eq!((&load["accepted"], &load["receipts"]), (&json!(200), &json!(200)));
    assert!(load["answer_ms"]["p99"].is_f64());
}

fn throttled() -> (Gateway, Peer, Peer) {
    let (gateway, mut alice, mut smsc) = setup()
        .throttle_in("each", "KEYS=USERNAME,DESTADDR LIMIT=3 TIMESPAN=1H")
        .throttle_out("pace", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H")
        .link();
    alice.submit_all(numbered("46", 4).into_iter().map(Sm::with_receipt));
    smsc.accept("a");
    smsc.settle();
    (gateway, alice, smsc)
}

#[test]
fn status_shows_what_is_being_throttled() {
    let (gateway, _alice, _smsc) = throttled();
    let status = gateway.json("status");
    assert_eq!(status["totals"], json!({"passed": 1, "delayed": 2, "rejected": 1}));
    assert_eq!(status["policies"][1]["held"], 2);
    assert_eq!(status["queues"][0]["depth"], 2);
    assert_has(&gateway.run("-status"), &["USERNAME=alice DESTADDR=46", "connector out", "bound"]);
}

#[test]
fn explain_says_why_and_until_when_and_records_nothing() {
    let (gateway, _alice, _smsc) = throttled();
    let explained = gateway.json("explain --user alice --to +46");
    assert_eq!(explained["verdict"], "rejected by THROTTLE_IN each");
    assert_eq!(explained["policies"][0]["count"], 3);
    assert!(
        (3500.0..3600.0).contains(&explained["policies"][0]["free_in_seconds"].as_f64().unwrap())
    );
    for _ in 0..2 {
        let said = gateway.run("explain --user bob --to 46");
        assert_has(&said, &["delayed by THROTTLE_OUT pace for 10", "0 of 3"]);
    }
    assert_has(&gateway.fail("explain --user carol --to 46"), &["carol cannot submit"]);
}

#[test]
fn reset_clears_one_key_or_a_policy_for_good() {
    let (mut gateway, mut alice, mut smsc) = throttled();
    gateway.run("reset pace");
    assert_eq!(smsc.receive().text(), "2");
    alice.submit_all(numbered("47", 3));
    assert_has(&gateway.fail("reset each --user alice"), &["needs --to"]);
    gateway.run("reset each --user alice --to 46");
    gateway.crash_and_restart();
    assert_eq!(gateway.bind("alice").statuses([sm("46", ""), sm("47", "")]), [0, THROTTLED]);
}

#[test]
fn queue_lists_and_cancels_what_is_held() {
    let (gateway, mut alice, _smsc) = throttled();
    let listed = gateway.json("queue list --policy pace");
    assert_eq!([&listed[0]["destination"], &listed[1]["policy"]], ["46", "pace"]);
    assert!(listed[0]["until"].as_str().unwrap() < listed[1]["until"].as_str().unwrap());
    gateway.fail("queue cancel");
    gateway.fail("queue cancel --user bob");
    let id = listed[1]["id"].to_string();
    assert_eq!(gateway.run(&format!("queue cancel {id}")), "Cancelled: 1\n");
    assert_eq!(alice.receive().report(), (id, "DELETED".into()));
    assert_has(&gateway.run("queue list --to 46"), &["Waiting: 1"]);
}

#[test]
fn explain_says_what_it_lacks_and_reset_needs_only_the_key() {
    let gateway = setup()
        .throttle_in("codes", "KEYS=DESTADDR ONLY=MESSAGE:code* LIMIT=1 TIMESPAN=1H")
        .start();
    assert_eq!(gateway.bind("alice").statuses([sm("1", "code"), sm("1", "code")]), [0, THROTTLED]);
    assert_has(&gateway.run("explain --user alice --to 1"), &["codes reads MESSAGE", "--text"]);
    assert_has(
        &gateway.run("explain --user alice --to 1 --text hi"),
        &["codes leaves this message out"],
    );
    assert_has(&gateway.run("reset codes --to 2"), &["Nothing to clear"]);
    assert_has(&gateway.run("reset codes --to 1"), &["Cleared DESTADDR=1", "count of 1"]);
    gateway.bind("alice").submit(&sm("1", "code")).unwrap();
}

#[test]
fn verify_warns_of_what_is_allowed_and_cannot_be_meant() {
    let gateway =
        setup().general("ROUTING=table").outgoing("KEEPALIVE=120 MO_USER=alcie").prepare();
    gateway.write("table", ">4 out\n>46 out\n");
    gateway.sql("UPDATE emguser SET maxqueuesize = 'ten' WHERE username = 'bob'");
    let expected = [
        "dropped by IDLETIMEOUT",
        "MO_USER alcie",
        "table:2: warning: this line never",
        "bob: emguser.maxqueuesize",
    ];
    assert_has(&gateway.fail("verify"), &expected);
}
