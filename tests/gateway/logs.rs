//! The log files.

use crate::support::*;

#[test]
fn one_connection_id_follows_a_message_through_logs_that_keep_secrets() {
    let (mut gateway, mut alice, mut smsc) = setup()
        .incoming("LOGPDU")
        .outgoing("LOGPDU")
        .throttle_in("p", "KEYS=MESSAGE LIMIT=1 TIMESPAN=1H")
        .link();
    let forging = Sm { from: "x\n2026-01-01".into(), ..sm("46", "private").with_receipt() };
    alice.submit_all([forging.clone(), forging]);
    smsc.accept("a");
    smsc.deliver(&receipt("a", "DELIVRD"));
    alice.receive();
    gateway.logged("connector.in", "receipt-delivered id=1");
    gateway.logged("connector.out", "sent id=1 smsc_id=a");
    gateway.logged("connector.out", "receipt id=1 smsc_id=a state=DELIVRD");
    let lines = [
        gateway.logged("general", "User alice on in bound"),
        gateway.logged("connector.in", r#"received id=1 user=alice from="x\x0a2026-01-01" to=46"#),
        gateway.logged("throttle.p", "Rejecting message"),
        gateway.logged("pdu.in", "< submit_sm"),
    ];
    assert!(lines.iter().all(|line| line[26..37] == lines[0][26..37] && &line[26..28] == " |"));
    drop((alice, smsc));
    gateway.stop();
    for log in ["general", "connector.in", "connector.out", "throttle.p", "pdu.in", "pdu.out"] {
        let text = gateway.read(&format!("log/{log}"));
        for secret in ["secret", "private"] {
            assert!(!text.contains(secret) && !text.contains(&hex::encode(secret)), "{log}");
        }
    }
}

#[test]
fn logtext_adds_the_text() {
    let gateway = setup().general("LOGTEXT").start();
    gateway.bind("alice").submit(&sm("1", "two words")).unwrap();
    gateway.logged("connector.in", "text=\"two words\"");
}

#[test]
fn a_repeated_diagnostic_is_suppressed_and_counted_at_the_next_reload() {
    let (gateway, _alice, mut smsc) = setup().general("LOG_REPEAT=3").link();
    for _ in 0..10 {
        smsc.deliver(&sm("1", "for nobody"));
    }
    gateway.run("reload");
    gateway.logged("general", "Suppressed 7 more like: Connector out: no MO_USER");
    let log = gateway.read("log/general");
    assert_eq!([log.matches("no MO_USER").count(), log.matches("are suppressed").count()], [4, 1]);
}

#[test]
fn log_every_and_log_interval_thin_out_a_policys_log() {
    let mut gateway = setup()
        .throttle_in("fifth", "LIMIT=1 TIMESPAN=1H MODE=LOG LOG_EVERY=5")
        .throttle_in("hourly", "LIMIT=1 TIMESPAN=1H MODE=LOG LOG_EVERY=5 LOG_INTERVAL=1H")
        .start();
    gateway.bind("alice").submit_all(numbered("1", 13));
    gateway.stop();
    let count = |log, words| gateway.read(&format!("log/throttle.{log}")).matches(words).count();
    assert_eq!([count("fifth", "Triggered"), count("fifth", "skipped=4")], [3, 2]);
    assert_eq!(count("hourly", "Triggered"), 1);
}

#[test]
fn logs_rotate_by_size_and_reopen_on_reload() {
    let gateway = setup().general("LOG_SIZE=1K LOG_KEEP=2").start();
    let mut alice = gateway.bind("alice");
    alice.submit_all(numbered("1", 100));
    gateway.logged("connector.in", "id=100 ");
    let sizes = ["~1", "~2", "~3"].map(|end| gateway.read(&format!("log/connector.in{end}")).len());
    assert!(matches!(sizes, [900..=1024, 900..=1024, 0]), "{sizes:?}");
    std::fs::remove_file(gateway.path("log/connector.in")).unwrap();
    gateway.run("reload");
    alice.submit(&sm("1", "")).unwrap();
    gateway.logged("connector.in", "id=101 ");
}
