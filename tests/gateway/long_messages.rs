//! Messages of several parts.

use std::collections::BTreeSet;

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

#[test]
fn a_first_part_that_ends_in_half_an_emoji_is_read_as_text() {
    let gateway = setup()
        .throttle_in("p", "ONLY=TEMPLATE:*code*0* KEYS=USERNAME LIMIT=1 TIMESPAN=1H")
        .start();
    let first_part = |reference| {
        let text = "Your code is 4711".encode_utf16().chain([0xD83D]).flat_map(u16::to_be_bytes);
        let message = [5, 0, 3, reference, 2, 1].into_iter().chain(text).collect();
        Sm { data_coding: 8, message, ..part("1", reference, 1, 2) }
    };
    assert_eq!(gateway.bind("alice").statuses([1, 2].map(first_part)), [0, THROTTLED]);
}

#[test]
fn the_overload_guard_gives_all_parts_one_answer() {
    let gateway = setup().general("MAX_INTENSITY=2").start();
    let messages = (0..20).flat_map(|reference| (1..=4).map(move |n| part("1", reference, n, 4)));
    let statuses = gateway.bind("alice").statuses(messages);
    assert!(statuses.contains(&0) && statuses.contains(&THROTTLED));
    assert!(statuses.chunks(4).all(|parts| parts == [parts[0]; 4]), "{statuses:?}");
}

#[test]
fn all_parts_leave_on_one_bind() {
    let (gateway, mut alice, first) = setup().outgoing("INSTANCES=2 THROUGHPUT=50").link();
    let (sender, arrivals) = std::sync::mpsc::channel();
    for (bind, mut smsc) in [first, gateway.smsc_bind()].into_iter().enumerate() {
        let sender = sender.clone();
        std::thread::spawn(move || {
            while let Ok(pdu) = smsc.try_read() {
                let _ = smsc.try_write(&pdu.response(0, b"\0").bytes());
                let _ = sender.send((pdu.sm().message[3], bind));
            }
        });
    }
    alice
        .submit_all((0..20).flat_map(|reference| (1..=3).map(move |n| part("1", reference, n, 3))));
    let ways: BTreeSet<_> = (0..60).map(|_| arrivals.recv_timeout(PATIENCE).unwrap()).collect();
    assert_eq!(ways.len(), 20, "{ways:?}");
}

#[test]
fn all_parts_leave_with_one_validity_period() {
    let (_gateway, mut alice, mut smsc) = setup().outgoing("THROUGHPUT=2").link();
    let parts = |reference| (1..=4).map(move |n| part("1", reference, n, 4).valid_for(59));
    alice.submit_all(parts(1).chain(parts(2)));
    let periods = [(); 8].map(|()| smsc.receive().validity);
    assert!(periods.chunks(4).all(|parts| parts.iter().all(|it| *it == parts[0])), "{periods:?}");
    assert!(periods[4] < periods[0], "the second has waited");
}
