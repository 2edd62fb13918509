//! `trace` and `report`.

use serde_json::{Value, json};

use crate::cluster::{nodes, redis};
use crate::support::*;

const SWEDISH: &str = "46701234567";

fn events(story: &Value) -> Vec<&str> {
    story["events"].as_array().unwrap().iter().map(|it| it["event"].as_str().unwrap()).collect()
}

/// Accepted, rejected, sent, parts, delivered, failed and pending.
fn counts(line: &Value) -> [i64; 7] {
    ["accepted", "rejected", "sent", "parts", "delivered", "failed", "pending"]
        .map(|word| line[word].as_i64().unwrap())
}

#[test]
fn a_story_has_each_step_and_survives_a_crash() {
    let (mut gateway, mut alice, mut smsc) = setup()
        .throttle_in("two", "KEYS=DESTADDR LIMIT=2 TIMESPAN=1H")
        .throttle_out("pace", "KEYS=DESTADDR LIMIT=1 TIMESPAN=2")
        .link();
    let offers = vec![sm(SWEDISH, "private words").with_receipt(); 3];
    assert_eq!(alice.statuses(offers), [0, 0, THROTTLED]);
    smsc.accept("a1");
    smsc.refuse(0x08);
    smsc.accept("a2");
    assert_eq!(smsc.deliver(&receipt("a2", "UNDELIV")), 0);
    alice.receive();
    smsc.settle();
    gateway.crash_and_restart();

    let story = &gateway.json("trace 2")[0];
    assert_eq!(events(story), ["accepted", "held", "released", "tried", "sent", "receipt"]);
    assert_eq!([&story["state"], &story["user"]], ["failed", "alice"]);
    let told = gateway.run("trace 2");
    assert_has(&told, &["by pace, for ", "0x08", "the SMSC's id a2", "UNDELIV"]);
    assert!(!told.contains("private"));

    let all = gateway.json(&format!("trace --to +{SWEDISH}"));
    let mut states: Vec<_> =
        all.as_array().unwrap().iter().map(|it| it["state"].as_str()).collect();
    states.sort_unstable();
    assert_eq!(states, ["failed", "refused", "sent"].map(Some));
    assert_has(
        &gateway.run(&format!("trace --to {SWEDISH} --user alice")),
        &["by two, error 0x58"],
    );
    assert_eq!(gateway.json(&format!("trace --to {SWEDISH} --user bob")), json!([]));
    assert_has(&gateway.fail("trace 99"), &["no message 99", "DLR_EXPIRE"]);
}

#[test]
fn a_story_ends_with_what_the_message_waits_for_and_is_gone_after_dlr_expire() {
    let gateway = setup().general("DLR_EXPIRE=2").start();
    gateway.bind("alice").submit(&sm(SWEDISH, "x")).unwrap();
    assert_has(&gateway.run("trace 1"), &[": waiting", "no bind"]);
    gateway.smsc_bind().accept("a1");
    wait_until("the story to go", || gateway.json(&format!("trace --to {SWEDISH}")) == json!([]));
    assert_eq!(counts(&gateway.json("report")[0])[..3], [1, 0, 1]);
}

#[test]
fn a_report_counts_each_fate_once_through_crashes() {
    let (mut gateway, mut alice, mut smsc) =
        setup().throttle_in("shut", "LIMIT=0 ONLY=DESTADDR:47*").link();
    let long = sm(SWEDISH, "").with_tlv(MESSAGE_PAYLOAD, &[b'a'; 400]);
    let asking = sm(SWEDISH, "x").with_receipt();
    alice.submit_all([long, asking.clone(), asking.clone(), asking.clone(), asking]);
    alice.submit(&sm("4790012345", "x")).unwrap_err();
    for id in ["a1", "a2", "a3", "a4"] {
        smsc.accept(id);
    }
    smsc.refuse(0x0B);
    for (id, state) in [("a2", "ENROUTE"), ("a2", "DELIVRD"), ("a2", "DELIVRD"), ("a3", "EXPIRED")]
    {
        assert_eq!(smsc.deliver(&receipt(id, state)), 0);
    }
    for _ in 0..2 {
        gateway.crash_and_restart();
        smsc = gateway.smsc_bind();
        assert_eq!(counts(&gateway.json("report")[0]), [5, 1, 4, 6, 1, 2, 1]);
    }
    assert_eq!(smsc.deliver(&receipt("a4", "DELIVRD")), 0);
    gateway.stop();
    gateway.start();
    let lines = gateway.json("report --by country,connector,day");
    assert_eq!(
        [&lines[0]["country"], &lines[1]["country"], &lines[1]["connector"]],
        ["NO", "SE", "out"]
    );
    assert_eq!(counts(&lines[1]), [5, 0, 4, 6, 2, 2, 0]);
    let day = lines[1]["day"].as_str().unwrap();
    assert_eq!(gateway.json(&format!("report --since {day} --until {day}"))[0]["accepted"], 5);
    assert_eq!(gateway.json("report --until 2020-01-01"), json!([]));
}

#[test]
fn a_name_in_a_csv_report_stays_text_in_a_spreadsheet() {
    let gateway = setup().start();
    gateway.sql(
        "INSERT INTO emguser (username, password) VALUES ('=1+1', 'secret'), ('007', 'secret')",
    );
    for user in ["=1+1", "007"] {
        gateway.bind(user).submit(&sm("1", "x")).unwrap();
    }
    let header = "user,accepted,rejected,sent,parts,delivered,failed,pending";
    assert_eq!(
        gateway.run("report --csv"),
        format!("{header}\n'007,1,0,0,0,0,0,1\n'=1+1,1,0,0,0,0,0,1\n")
    );
}

#[test]
fn any_node_answers_for_all_and_names_one_that_cannot_be_asked() {
    let redis = redis();
    let [first, mut second] = nodes(&setup(), &redis.url());
    let ids = [&first, &second].map(|node| node.bind("alice").submit(&sm(SWEDISH, "x")).unwrap());
    assert_eq!(first.json(&format!("trace {}", ids[1]))[0]["node"], 2);
    assert_eq!(second.json(&format!("trace --to {SWEDISH}")).as_array().unwrap().len(), 2);
    assert_eq!(first.json("report")[0]["accepted"], 2);
    second.kill();
    assert_has(&first.said("report --csv"), &["alice,1,", "node 2 could not be asked"]);
}
