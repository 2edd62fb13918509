//! Receipts and mobile-originated messages, on their way back to clients.

use crate::support::*;

#[test]
fn a_receipt_reaches_its_own_user_with_our_id_in_both_places() {
    let (gateway, mut alice, mut smsc) = setup().link();
    let mut bob = gateway.bind("bob");
    let id = exchange(&mut bob, &mut smsc, "A7");
    let both = |id: &str| receipt(id, "DELIVRD").with_tlv(RECEIPTED_MESSAGE_ID, &strings(&[id]));
    assert_eq!(smsc.deliver(&both("A7")), 0);
    assert_eq!(bob.receive(), both(&id));
    assert!(alice.is_quiet());
}

#[test]
fn a_receipt_is_routed_on_its_id_alone_and_changed_in_nothing_else() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let shapes: [fn(&str) -> Sm; 4] = [
        |id| Sm { esm_class: 4, ..sm("", &format!("ID:{id}")) },
        |id| Sm { esm_class: 4, ..sm("", &format!("stat:OK Id:{id}\ttext:id:9")) },
        |id| sm("", "").with_tlv(0x1533, b"?").with_tlv(RECEIPTED_MESSAGE_ID, &strings(&[id])),
        |id| Sm { tlvs: vec![0x04, 0x23, 0, 3, 1], ..receipt(id, "UNDELIV") },
    ];
    for (number, shape) in shapes.iter().enumerate() {
        let id = exchange(&mut alice, &mut smsc, &format!("x{number}"));
        assert_eq!(smsc.deliver(&shape(&format!("x{number}"))), 0);
        assert_eq!(alice.receive(), shape(&id));
    }
}

#[test]
fn ids_match_without_case_and_zeros_but_hex_needs_hexid() {
    let (gateway, mut alice, mut smsc) = setup().link();
    let ids = ["000aBc", "10", "16", "ff"].map(|id| exchange(&mut alice, &mut smsc, id));
    for (written, id) in [("ABC", &ids[0]), ("16", &ids[2]), ("0010", &ids[1])] {
        smsc.deliver(&receipt(written, "DELIVRD"));
        assert_eq!(&alice.receive().report().0, id);
    }
    smsc.deliver(&receipt("255", "DELIVRD"));
    gateway.logged("general", "it would match with HEXID set");
    assert!(alice.is_quiet());
}

#[test]
fn with_hexid_a_decimal_receipt_finds_its_hex_id_at_any_length() {
    let (_gateway, mut alice, mut smsc) = setup().outgoing("HEXID").link();
    let ids = ["10", "0A", "1FFFFFFFFFFFFFFFF"].map(|id| exchange(&mut alice, &mut smsc, id));
    for (decimal, id) in ["16", "10", "36893488147419103231"].into_iter().zip(ids) {
        smsc.deliver(&receipt(decimal, "DELIVRD"));
        assert_eq!(alice.receive().report().0, id);
    }
}

#[test]
fn a_mapping_lasts_through_intermediate_states() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let id = exchange(&mut alice, &mut smsc, "a");
    for state in ["ACCEPTD", "ENROUTE", "DELIVRD"] {
        smsc.deliver(&receipt("a", state));
        assert_eq!(alice.receive().report(), (id.clone(), state.into()));
    }
}

#[test]
fn a_receipt_that_overtakes_the_answer_waits_for_it() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let id = alice.submit(&sm("1", "hi").with_receipt()).unwrap();
    let submit = smsc.read();
    assert_eq!(smsc.deliver(&receipt("early", "DELIVRD")), 0);
    smsc.reply(&submit, 0, b"early\0");
    assert_eq!(alice.receive().report().0, id);
}

#[test]
fn orphans_mappings_and_unclaimed_receipts_expire() {
    let (gateway, _alice, mut smsc) = setup().general("DLR_EXPIRE=2").link();
    let mut bob = gateway.bind_as(BIND_TRANSMITTER, "bob");
    exchange(&mut bob, &mut smsc, "a");
    smsc.deliver(&receipt("orphan", "DELIVRD"));
    smsc.deliver(&receipt("a", "ACCEPTD"));
    assert_has(&gateway.logged("connector.out", "undelivered"), &["user=bob", "EXPIRED"]);
    gateway.wait_until_empty();
    smsc.deliver(&receipt("a", "DELIVRD"));
    gateway.logged("connector.out", "receipt-unmatched smsc_id=a");
}

#[test]
fn a_receipt_outlasts_crashes_and_an_absent_client_until_it_is_acknowledged() {
    let (mut gateway, mut alice, mut smsc) = setup().link();
    let id = exchange(&mut alice, &mut smsc, "a");
    smsc.settle();
    gateway.crash_and_restart();
    assert_eq!(gateway.smsc_bind().deliver(&receipt("a", "DELIVRD")), 0);
    gateway.crash_and_restart();
    assert_eq!(gateway.bind("alice").read().sm().report().0, id, "read, but not acknowledged");
    let mut receiver = gateway.bind_as(BIND_RECEIVER, "alice");
    assert_eq!(receiver.refuse(0x64).report().0, id);
    assert_eq!(receiver.receive().report().0, id);
    gateway.wait_until_empty();
}

#[test]
fn the_bind_that_submitted_is_preferred() {
    let (gateway, mut first, mut smsc) = setup().link();
    let mut second = gateway.bind("alice");
    for _ in 0..3 {
        let id = exchange(&mut second, &mut smsc, "a");
        smsc.deliver(&receipt("a", "DELIVRD"));
        assert_eq!(second.receive().report().0, id);
    }
    assert!(first.is_quiet());
}

#[test]
fn a_receiver_connector_hears_for_the_transmitter_of_its_account() {
    let receiver = "TYPE=OUTGOING ADDRESS=HOST:12777 USERNAME=account MODE=RX";
    let mut gateway = setup().outgoing("MODE=TX").section("CONNECTOR rx", receiver).prepare();
    let other = Smsc::listen(&gateway.address(12777));
    gateway.start();
    let (mut alice, mut receiving) = (gateway.bind("alice"), other.bound());
    let id = exchange(&mut alice, &mut gateway.smsc_bind(), "a");
    receiving.deliver(&receipt("a", "DELIVRD"));
    assert_eq!(alice.receive().report().0, id);
}

#[test]
fn a_reply_goes_to_the_user_of_the_longest_prefix_and_is_never_dropped() {
    let (mut gateway, _, mut smsc) = setup().outgoing("MO_USER=alice:72 MO_USER=bob:7200").link();
    let replies = [sm("72001", "for bob"), sm("721", "id:1 stat:DELIVRD"), sm("9", "for nobody")];
    assert_eq!(replies.each_ref().map(|reply| smsc.deliver(reply)), [0, 0, 0x64]);
    gateway.crash_and_restart();
    assert_eq!(gateway.bind("bob").receive(), replies[0]);
    assert_eq!(gateway.bind("alice").receive(), replies[1]);
}

#[test]
fn replies_keep_to_the_window_and_to_the_connectors_own_policies() {
    let (_gateway, mut alice, mut smsc) = setup()
        .throttle_in("global", "LIMIT=1 TIMESPAN=1H")
        .policy("own", "KEYS=SOURCEADDR LIMIT=3 TIMESPAN=1H")
        .outgoing("MO_USER=alice THROTTLE_IN=own")
        .incoming("WINDOWSIZE=2")
        .link();
    let statuses: Vec<_> = numbered("1", 4).iter().map(|reply| smsc.deliver(reply)).collect();
    assert_eq!(statuses, [0, 0, 0, THROTTLED]);
    let (first, _) = (alice.read(), alice.read());
    assert!(alice.is_quiet());
    alice.reply(&first, 0, b"\0");
    assert_eq!(alice.receive().text(), "3");
}

#[test]
fn a_receipt_that_waited_for_an_answer_is_matched_after_a_long_stop() {
    let (mut gateway, mut alice, mut smsc) = setup().outgoing("RESPONSETIMEOUT=1").link();
    let id = alice.submit(&sm("1", "").with_receipt()).unwrap();
    smsc.accept("known");
    alice.submit(&sm("1", "unanswered")).unwrap();
    smsc.read();
    assert_eq!(
        smsc.deliver(&receipt("known", "DELIVRD").with_tlv(RECEIPTED_MESSAGE_ID, b"other\0")),
        0
    );
    gateway.kill();
    std::thread::sleep(2 * SECOND);
    gateway.start();
    assert_eq!(gateway.bind("alice").receive().report().0, id);
}
