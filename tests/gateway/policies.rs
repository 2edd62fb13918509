//! Verdicts in both directions, and what is kept of them.

use crate::support::*;

#[test]
fn the_fourth_message_to_a_recipient_is_refused_however_the_number_is_spelt() {
    let policy = "KEYS=USERNAME,DESTADDR LIMIT=3 TIMESPAN=15M";
    let (gateway, mut alice, mut smsc) = setup().throttle_in("p", policy).link();
    let spellings = ["+46701", "0046701", "46701", "46701", "46702"];
    assert_eq!(alice.statuses(spellings.map(|to| sm(to, "hi"))), [0, 0, 0, THROTTLED, 0]);
    assert_eq!([(); 4].map(|()| smsc.receive().to), ["+46701", "0046701", "46701", "46702"]);
    assert!(gateway.bind("bob").submit(&sm("46701", "hi")).is_ok());
    assert_has(&gateway.logged("throttle.p", "Rejecting message"), &["user=alice", "to=46701"]);
    gateway.logged("throttle.p", "MODE=DEALERS CHOICE");
}

#[test]
fn a_burst_within_the_limit_passes_and_one_count_covers_all_binds() {
    let gateway = setup().throttle_in("p", "KEYS=USERNAME LIMIT=12 TIMESPAN=1H").start();
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 10)), [0; 10]);
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 3)), [0, 0, THROTTLED]);
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 1)), [THROTTLED]);
}

#[test]
fn the_same_words_are_one_key_in_any_alphabet_and_field() {
    let gateway = setup().throttle_in("p", "KEYS=MESSAGE LIMIT=1 TIMESPAN=1H").start();
    let coded =
        |data_coding, bytes: &[u8]| Sm { data_coding, message: bytes.into(), ..sm("1", "") };
    let spellings = [
        coded(0, b"h\x0fj"),
        coded(3, b"h\xe5j"),
        coded(8, b"\0h\0\xe5\0j"),
        coded(3, b"").with_tlv(MESSAGE_PAYLOAD, b"h\xe5j"),
        coded(0, b"hej"),
    ];
    assert_eq!(gateway.bind("alice").statuses(spellings), [0, THROTTLED, THROTTLED, THROTTLED, 0]);
}

#[test]
fn a_rejected_message_uses_up_nothing() {
    let gateway = setup()
        .throttle_in("total", "LIMIT=3 TIMESPAN=1H REJECT_STATUS=0x45")
        .policy("each", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H")
        .incoming("THROTTLE_IN=each THROTTLE_IN=total")
        .start();
    let answers =
        gateway.bind("alice").statuses(["1", "1", "1", "2", "3", "4"].map(|to| sm(to, "")));
    assert_eq!(answers, [0, THROTTLED, THROTTLED, 0, 0, 0x45]);
}

#[test]
fn an_incoming_delay_is_answered_at_once_and_the_longest_holds() {
    let (gateway, mut alice, mut smsc) = setup()
        .throttle_in("short", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1 MODE=DELAY")
        .throttle_in("long", "KEYS=DESTADDR LIMIT=1 TIMESPAN=2 MODE=DELAY")
        .link();
    let start = Instant::now();
    assert_eq!(alice.statuses([sm("1", "a"), sm("1", "held"), sm("2", "b")]), [0; 3]);
    assert_eq!(smsc.texts(3), ["a", "b", "held"]);
    assert!(start.elapsed() >= 2 * SECOND);
    assert_has(&gateway.logged("throttle.long", "Delaying message"), &["id=2", "delay=2"]);
}

#[test]
fn log_mode_passes_all_and_tags_what_reject_would_refuse() {
    let (gateway, mut alice, mut smsc) = setup()
        .throttle_in("in", "LIMIT=1 TIMESPAN=1H MODE=LOG TAG=0x1401:in")
        .throttle_out("out", "LIMIT=2 TIMESPAN=1H MODE=LOG TAG=0x1402:out")
        .link();
    assert_eq!(alice.statuses(numbered("1", 3)), [0; 3]);
    let (first, second) = (tlv(0x1401, b"in"), tlv(0x1402, b"out"));
    assert_eq!(
        [(); 3].map(|()| smsc.receive().tlvs),
        [vec![], first.clone(), [second, first].concat()]
    );
    assert_has(&gateway.logged("throttle.out", "Triggered by"), &["id=3"]);
}

#[test]
fn an_outgoing_delay_spaces_one_key_in_order_and_holds_up_no_other() {
    let (_gateway, mut alice, mut smsc) =
        setup().throttle_out("p", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1").link();
    let start = Instant::now();
    alice.submit_all(numbered("1", 3).into_iter().chain([sm("2", "other")]));
    for (text, seconds) in [("1", 0), ("other", 0), ("2", 1), ("3", 2)] {
        assert_eq!(smsc.receive().text(), text);
        assert!(start.elapsed() >= seconds * SECOND);
    }
}

#[test]
fn a_backlog_from_an_outage_leaves_at_the_limit() {
    let gateway = setup().throttle_out("p", "LIMIT=2 TIMESPAN=1").start();
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 5)), [0; 5]);
    std::thread::sleep(2 * SECOND);
    let (start, mut smsc) = (Instant::now(), gateway.smsc_bind());
    for number in 0..5 {
        assert_eq!(smsc.receive().text(), (number + 1).to_string());
        assert!(start.elapsed() >= number / 2 * SECOND);
    }
}

#[test]
fn an_outgoing_rejection_ends_in_a_receipt() {
    let (_gateway, mut alice, mut smsc) =
        setup().throttle_out("p", "LIMIT=1 TIMESPAN=1H MODE=REJECT").link();
    let ids = alice.submit_all(numbered("1", 2).into_iter().map(Sm::with_receipt));
    assert_eq!(alice.receive().report(), (ids[1].clone().unwrap(), "REJECTD".into()));
    assert_eq!(smsc.receive().text(), "1");
    assert!(smsc.is_quiet());
}

#[test]
fn max_delay_rejects_what_would_wait_too_long() {
    let policy = "LIMIT=1 TIMESPAN=1H MODE=DELAY MAX_DELAY=150M";
    let gateway = setup().throttle_in("p", policy).start();
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 4)), [0, 0, 0, THROTTLED]);
}

#[test]
fn only_and_except_bound_a_policy_with_a_tlv_key() {
    let policy = "KEYS=TLV:0x1400 LIMIT=1 TIMESPAN=1H ONLY=DESTADDR:46*,47* EXCEPT=USERNAME:bob";
    let gateway = setup().throttle_in("p", policy).start();
    let offers = [("461", b"a"), ("+472", b"a"), ("48", b"a"), ("461", b"b")];
    let offers = offers.map(|(to, campaign)| sm(to, "").with_tlv(0x1400, campaign));
    assert_eq!(gateway.bind("alice").statuses(offers.clone()), [0, THROTTLED, 0, 0]);
    assert_eq!(gateway.bind("bob").statuses(offers), [0; 4]);
}

#[test]
fn a_fixed_window_greylists_and_keeps_its_counter_through_a_crash() {
    let policy = "LIMIT=5 TIMESPAN=1H WINDOW=FIXED BEFORE_COUNT=3";
    let mut gateway = setup().throttle_in("p", policy).start();
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 3)), [THROTTLED, THROTTLED, 0]);
    gateway.crash_and_restart();
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 3)), [0, 0, THROTTLED]);
}

#[test]
fn counts_and_held_messages_survive_a_crash() {
    let (mut gateway, mut alice, mut smsc) = setup()
        .throttle_in("in", "LIMIT=2 TIMESPAN=1H")
        .throttle_out("out", "LIMIT=1 TIMESPAN=2")
        .link();
    let start = Instant::now();
    assert_eq!(alice.statuses(numbered("1", 2)), [0, 0]);
    smsc.receive();
    smsc.settle();
    gateway.crash_and_restart();
    assert_eq!(gateway.bind("alice").submit(&sm("1", "3")), Err(THROTTLED));
    assert_eq!(gateway.smsc_bind().receive().text(), "2");
    assert!(start.elapsed() >= 2 * SECOND);
}

#[test]
fn removing_its_directory_resets_that_policy_alone() {
    let mut gateway = setup()
        .throttle_in("each", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H")
        .throttle_in("total", "LIMIT=2 TIMESPAN=1H")
        .start();
    assert_eq!(gateway.bind("alice").submit(&sm("46709876543", "")), Ok("1".into()));
    gateway.stop();
    let state = gateway.path("spool/leveldb/throttle-each");
    for file in std::fs::read_dir(&state).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("9876543"));
    }
    std::fs::remove_dir_all(state).unwrap();
    gateway.start();
    let answers = gateway.bind("alice").submit_all([sm("46709876543", ""), sm("2", "")]);
    assert_eq!(answers, [Ok("2".into()), Err(THROTTLED)]);
}

#[test]
fn keys_age_out_and_max_keys_bounds_them() {
    let gateway = setup()
        .throttle_in("brief", "KEYS=MESSAGE LIMIT=9 TIMESPAN=1")
        .throttle_in("small", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H MAX_KEYS=2")
        .start();
    let mut alice = gateway.bind("alice");
    let answers = ["1", "2", "3", "3", "1"].map(|to| alice.submit(&sm(to, to)).err());
    assert_eq!(answers, [None, None, None, Some(THROTTLED), None]);
    gateway.logged("general", "THROTTLE small is at MAX_KEYS");
    gateway.wait_for_status("/policies/1/evicted", 2);
    gateway.wait_for_status("/policies/0/incoming/keys", 0);
}

#[test]
fn the_overload_guard_cuts_a_flood_under_one_alarm() {
    let gateway = setup().general("MAX_INTENSITY=5 OVERLOAD_WEIGHT=1").start();
    let statuses = gateway.bind("alice").statuses(numbered("1", 100));
    let accepted = statuses.iter().filter(|&&status| status == 0).count();
    assert!(statuses.starts_with(&[0; 5]) && accepted < 50, "{statuses:?}");
    gateway.logged("general", "the overload is over");
    assert_eq!(gateway.read("log/general").matches("ALARM: overload").count(), 1);
    let overload = &gateway.json("status")["overload"];
    assert_eq!((&overload["total"], &overload["accepted"]), (&100.into(), &accepted.into()));
}

#[test]
fn removing_a_user_frees_nothing_that_the_users_policy_holds() {
    let mut gateway = setup().policy("own", "LIMIT=1 TIMESPAN=1H MODE=DELAY").prepare();
    gateway.sql("UPDATE emguser SET throttle = 'own'");
    gateway.start();
    let (mut smsc, mut alice) = (gateway.smsc_bind(), gateway.bind("alice"));
    alice.submit_all(numbered("1", 5));
    smsc.receive();
    gateway.run("user remove alice");
    assert_eq!(alice.read().command, UNBIND);
    assert!(smsc.is_quiet());
    gateway.wait_for_status("/policies/0/held", 4);
}

#[test]
fn max_delay_goes_by_its_own_key_alone() {
    let mut gateway = setup()
        .throttle_in("p", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H MODE=DELAY MAX_DELAY=10")
        .prepare();
    gateway.smsc = None;
    gateway.start();
    gateway.wait_for_status("/connectors/1/state", "down");
    // With the connector dead, a part waits at the gate, and the others behind it.
    assert_eq!(
        gateway.bind("alice").statuses([
            part("1", 1, 1, 2),
            part("1", 1, 2, 2),
            sm("2", ""),
            sm("3", "")
        ]),
        [0; 4]
    );
    gateway.wait_for_status("/connectors/1/queued", 4);
}

/// The SMSC gives its first five tries this status, or no answer, and refuses all others for 3 s.
fn resends_keep_to_the_limit(gateway: &Gateway, status: Option<u32>) {
    let (mut smsc, mut alice) = (gateway.smsc_bind(), gateway.bind("alice"));
    let start = Instant::now();
    assert_eq!(alice.statuses(numbered("1", 30)), [0; 30]);
    for _ in 0..5 {
        let first_try = smsc.read();
        status.inspect(|&status| smsc.reply(&first_try, status, b""));
    }
    if status.is_none() {
        // After three time-outs, emgd binds again.
        let unbind = smsc.read();
        smsc.reply(&unbind, 0, b"");
        smsc = gateway.smsc.as_ref().unwrap().bound();
    }
    let mut taken = 0;
    while taken < 6 {
        let request = smsc.read();
        let status = status.filter(|_| start.elapsed() < 3 * SECOND).unwrap_or(0);
        smsc.reply(&request, status, b"\0");
        taken += usize::from(status == 0);
    }
    // None was taken in the first 3 s, give or take an answer, and the sixth came a span after the first.
    assert!(start.elapsed() >= 6 * SECOND, "six within {:?} after {status:?}", start.elapsed());
}

#[test]
fn a_resend_does_not_pass_an_outgoing_limit() {
    let setup = setup().outgoing("RESPONSETIMEOUT=3").throttle_out("p", "LIMIT=5 TIMESPAN=4");
    let redis = crate::cluster::redis();
    std::thread::scope(|scope| {
        for (number, status) in [Some(THROTTLED), Some(0x08), None].into_iter().enumerate() {
            let (setup, url) = (&setup, format!("{}/{number}", redis.url()));
            scope.spawn(move || resends_keep_to_the_limit(&setup.start(), status));
            scope.spawn(move || {
                let [node] = crate::cluster::nodes(setup, &url);
                resends_keep_to_the_limit(&node, status);
            });
        }
    });
}
