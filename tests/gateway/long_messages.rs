//! Messages of several parts.

use crate::support::*;

fn sar(number: u8) -> Sm {
    sm("1", "").with_tlv(0x020C, &[1, 2]).with_tlv(0x020E, &[2]).with_tlv(0x020F, &[number])
}

fn udh16(number: u8) -> Sm {
    Sm { esm_class: 0x40, message: vec![6, 8, 4, 3, 4, 2, number, b'x'], ..sm("1", "") }
}

#[test]
fn each_kind_counts_once_and_is_never_cut_in_half() {
    let kinds: [fn(u8) -> Sm; 3] = [|number| part("1", 7, number, 2), udh16, sar];
    for kind in kinds {
        let gateway = setup().throttle_in("p", "LIMIT=1 TIMESPAN=1H").start();
        let offers = [kind(2), sm("1", ""), kind(1), kind(1), kind(2)];
        assert_eq!(gateway.bind("alice").statuses(offers), [0, THROTTLED, 0, THROTTLED, THROTTLED]);
    }
}

#[test]
fn marking_messages_as_parts_is_no_way_round_a_limit() {
    let gateway = setup().throttle_in("p", "KEYS=USERNAME LIMIT=1 TIMESPAN=1H").start();
    let oversized = Sm {
        message: [part("1", 7, 3, 9).message, vec![b'x'; 200]].concat(),
        ..part("1", 7, 3, 9)
    };
    let offers = [
        part("1", 7, 1, 9),
        part("2", 7, 2, 9),
        oversized,
        part("1", 7, 10, 9),
        part("1", 7, 1, 9),
    ];
    assert_eq!(
        gateway.bind("alice").statuses(offers),
        [0, THROTTLED, THROTTLED, THROTTLED, THROTTLED]
    );
}

#[test]
fn count_parts_charges_every_sms_and_decides_at_the_first() {
    let gateway = setup().throttle_in("p", "LIMIT=5 TIMESPAN=1H COUNT=PARTS").start();
    let mut alice = gateway.bind("alice");
    assert!(alice.submit(&sm("1", "").with_tlv(MESSAGE_PAYLOAD, &[b'x'; 400])).is_ok());
    assert_eq!(alice.statuses([1, 2, 3].map(|number| part("1", 1, number, 3))), [THROTTLED; 3]);
    assert_eq!(
        alice.statuses([part("1", 2, 1, 2), sm("1", ""), part("1", 2, 2, 2)]),
        [0, THROTTLED, 0]
    );
}

#[test]
fn the_rest_is_still_taken_after_a_crash() {
    let mut gateway = setup().throttle_in("p", "LIMIT=1 TIMESPAN=1H").start();
    assert!(gateway.bind("alice").submit(&part("1", 7, 1, 2)).is_ok());
    gateway.crash_and_restart();
    assert!(gateway.bind("alice").submit(&part("1", 7, 2, 2)).is_ok());
}

#[test]
fn parts_are_delayed_together_in_either_direction() {
    let policy = "LIMIT=1 TIMESPAN=1 MODE=DELAY";
    for setup in [setup().throttle_in("p", policy), setup().throttle_out("p", policy)] {
        let (gateway, mut alice, mut smsc) = setup.link();
        let parts = [1, 2, 3].map(|number| part("1", 7, number, 3));
        let start = Instant::now();
        alice.submit_all([&[sm("1", "first")], &parts[..], &[sm("1", "last")]].concat());
        smsc.receive();
        assert_eq!([(); 3].map(|()| smsc.receive()), parts);
        assert!(start.elapsed() >= SECOND);
        assert_eq!(smsc.receive().text(), "last");
        gateway.wait_until_empty();
    }
}

#[test]
fn every_part_gets_its_own_receipt() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let ids = alice.submit_all([1, 2, 3].map(|number| part("1", 7, number, 3).with_receipt()));
    for smsc_id in ["a", "b", "c"] {
        smsc.accept(smsc_id);
    }
    for (smsc_id, id) in ["a", "b", "c"].into_iter().zip(ids) {
        smsc.deliver(&receipt(smsc_id, "DELIVRD"));
        assert_eq!(Ok(alice.receive().report().0), id);
    }
}

#[test]
fn a_part_that_the_smsc_refuses_can_be_submitted_again_and_refunds_nothing() {
    let (_gateway, mut alice, mut smsc) =
        setup().incoming("WAIT_UPSTREAM").throttle_in("p", "LIMIT=1 TIMESPAN=1H").link();
    let send = |alice: &mut Peer, number| alice.send(SUBMIT_SM, &part("1", 1, number, 2).body());
    [1, 2].into_iter().for_each(|number| send(&mut alice, number));
    let both = [smsc.read(), smsc.read()];
    smsc.reply(&both[0], 0x45, b"");
    assert_eq!(alice.response().status, 0x45);
    smsc.reply(&both[1], 0, b"taken\0");
    assert_eq!(alice.response().status, 0);
    assert_eq!(alice.submit(&sm("2", "another")), Err(THROTTLED));
    send(&mut alice, 1);
    smsc.receive();
    assert_eq!(alice.response().status, 0);
}

#[test]
fn no_later_message_of_the_key_gets_between_the_parts() {
    let (_gateway, mut alice, mut smsc) =
        setup().throttle_out("p", "LIMIT=3 TIMESPAN=1 COUNT=PARTS").link();
    let held = [sm("1", "a"), part("1", 1, 1, 2), part("1", 1, 2, 2), sm("1", "b")];
    let all = [numbered("1", 3), held.to_vec()].concat();
    alice.submit_all(all.clone());
    all.iter().for_each(|sm| assert_eq!(smsc.receive().body(), sm.body()));
}
