//! data_sm, submit_multi, query_sm, cancel_sm and replace_sm.

use crate::support::*;

#[test]
fn data_sm_passes_unchanged_under_the_same_policies() {
    let (_gateway, mut alice, mut smsc) =
        setup().throttle_in("p", "KEYS=MESSAGE LIMIT=1 TIMESPAN=1H").link();
    let body = [b"\0", SOURCE, b"\x01\x0146\0\0\0\0", &tlv(MESSAGE_PAYLOAD, b"hi")].concat();
    assert_eq!(alice.request(DATA_SM, &body).id(), Ok("1".into()));
    assert_eq!(alice.submit(&sm("47", "hi")), Err(THROTTLED));
    let sent = smsc.read();
    assert_eq!((sent.command, sent.body), (DATA_SM, body));
}

#[test]
fn submit_multi_is_judged_and_answered_for_each_destination() {
    let (_gateway, mut alice, mut smsc) =
        setup().throttle_in("p", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H").link();
    let destinations = b"\x03\x01\x01\x0146\0\x01\x01\x0146\0\x01\x01\x0147\0";
    let body = [b"\0", SOURCE, destinations, &sm("", "hi").with_receipt().after_addresses()];
    let answer = alice.request(SUBMIT_MULTI, &body.concat());
    assert_eq!((answer.status, &answer.body[..]), (0, &b"1\0\x01\x01\x0146\0\0\0\0\x58"[..]));
    assert_eq!([smsc.accept("a").to, smsc.accept("b").to], ["46", "47"]);
    smsc.deliver(&receipt("b", "DELIVRD"));
    assert_eq!(alice.receive().report().0, "1");
}

#[test]
fn a_held_message_is_queried_replaced_and_cancelled_by_its_user_alone() {
    let mut gateway = setup().throttle_in("p", "KEYS=MESSAGE LIMIT=1 TIMESPAN=1H").start();
    let (mut alice, mut bob) = (gateway.bind("alice"), gateway.bind("bob"));
    alice.submit_all([sm("1", "old"), sm("1", "taken").with_receipt()]);
    for (command, body) in
        [(QUERY_SM, query("1")), (CANCEL_SM, cancel("1")), (REPLACE_SM, replace("1", "x"))]
    {
        assert_eq!(bob.request(command, &body).status, 0x0C);
    }
    assert_eq!(alice.request(QUERY_SM, &query("1")).body, b"1\0\0\x01\0", "ENROUTE");
    assert_eq!(alice.request(REPLACE_SM, &replace("1", "taken")).status, THROTTLED);
    assert_eq!(alice.request(REPLACE_SM, &replace("1", "old")).status, 0, "its own text");
    assert_eq!(alice.request(REPLACE_SM, &replace("1", "new")).status, 0);
    assert_eq!(alice.request(CANCEL_SM, &cancel("2")).status, 0);
    assert_eq!(alice.receive().report(), ("2".into(), "DELETED".into()));
    let answer = alice.request(QUERY_SM, &query("2")).body;
    let (final_date, state) = answer[2..].split_at(16);
    assert!(final_date[..15].iter().all(u8::is_ascii_digit) && final_date.ends_with(b"00+"));
    assert_eq!(state, b"\0\x04\0", "DELETED");
    gateway.smsc.as_ref().unwrap().caller();
    gateway.crash_and_restart();
    let mut smsc = gateway.smsc_bind();
    assert_eq!(smsc.receive().text(), "new");
    assert!(smsc.is_quiet());
}

#[test]
fn a_request_about_a_sent_message_goes_upstream_with_the_id_translated() {
    let (gateway, mut alice, mut smsc) =
        setup().throttle_in("p", "KEYS=MESSAGE LIMIT=1 TIMESPAN=1H").link();
    alice.submit_all([sm("1", "old"), sm("1", "taken")]);
    smsc.accept("theirs");
    smsc.accept("other");
    smsc.settle();
    assert_eq!(gateway.bind("bob").request(CANCEL_SM, &cancel("1")).status, 0x0C);
    assert_eq!(alice.request(REPLACE_SM, &replace("1", "taken")).status, THROTTLED);
    let mut relay = |command, body: &dyn Fn(&str) -> Vec<u8>, status, answer: &[u8]| {
        alice.send(command, &body("1"));
        let request = smsc.read();
        assert_eq!((request.command, &request.body), (command, &body("theirs")));
        smsc.reply(&request, status, answer);
        let answer = alice.read();
        assert_eq!(answer.status, status);
        answer.body
    };
    assert_eq!(relay(QUERY_SM, &query, 0, b"theirs\0\0\x02\0"), b"1\0\0\x02\0");
    // Its own text has been counted for it already.
    relay(REPLACE_SM, &|id| replace(id, "old"), 0, b"");
    relay(REPLACE_SM, &|id| replace(id, "new"), 0, b"");
    relay(CANCEL_SM, &cancel, 0x11, b"");
}

#[test]
fn queries_take_turns_with_messages() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("WINDOWSIZE=1").link();
    alice.submit(&sm("1", "")).unwrap();
    smsc.accept("theirs");
    gateway.logged("connector.out", "sent id=1");
    (0..20).for_each(|_| alice.send(QUERY_SM, b"1\0\0\0\0"));
    let first = smsc.read();
    gateway.bind("bob").submit(&sm("2", "between")).unwrap();
    smsc.reply(&first, 0x67, b"");
    assert_eq!(smsc.receive().text(), "between");
    assert_eq!(smsc.read().command, QUERY_SM);
}

#[test]
fn a_submit_multi_of_which_a_copy_has_left_is_not_said_to_be_cancelled() {
    let (_gateway, mut alice, mut smsc) =
        setup().throttle_out("p", "KEYS=USERNAME LIMIT=1 TIMESPAN=1H").link();
    let destinations = b"\x02\x01\x01\x0146\0\x01\x01\x0147\0";
    let body = [b"\0", SOURCE, destinations, &sm("", "hi").after_addresses()].concat();
    let id = alice.request(SUBMIT_MULTI, &body).id().unwrap();
    smsc.accept("a");
    smsc.settle();
    assert_eq!(alice.request(CANCEL_SM, &cancel(&id)).status, 0x11);
}
