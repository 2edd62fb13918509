//! What an SMSC's errors, silence and congestion do to a message.

use crate::support::*;

#[test]
fn after_a_throttling_error_the_refused_go_first_and_in_order() {
    let (_gateway, mut alice, mut smsc) = setup().outgoing("WINDOWSIZE=3").link();
    alice.submit_all(numbered("1", 5));
    let window = [(); 3].map(|()| smsc.read());
    let start = Instant::now();
    smsc.write(&window.map(|submit| submit.response(THROTTLED, b"").bytes()).concat());
    assert_eq!(smsc.texts(5), ["1", "2", "3", "4", "5"]);
    assert!(start.elapsed() >= Duration::from_millis(100));
}

#[test]
fn retries_are_charged_once_and_give_one_id_and_one_receipt() {
    let (_gateway, mut alice, mut smsc) = setup().throttle_out("p", "LIMIT=1 TIMESPAN=1H").link();
    let id = alice.submit(&sm("1", "hi").with_receipt()).unwrap();
    for status in [THROTTLED, QUEUE_FULL, 0x08] {
        smsc.refuse(status);
    }
    smsc.accept("a");
    smsc.deliver(&receipt("a", "DELIVRD"));
    assert_eq!(alice.receive().report(), (id, "DELIVRD".into()));
    assert!(alice.is_quiet() && smsc.is_quiet());
}

#[test]
fn a_permanent_error_in_any_form_fails_its_message_and_spares_the_link() {
    let (gateway, mut alice, mut smsc) = setup().link();
    for body in [&b""[..], b"\0", b"id7\0", b"id7", b"\0\x00\x1d\x00\x02?\0"] {
        let id = alice.submit(&sm("1", "hi").with_receipt()).unwrap();
        let submit = smsc.read();
        smsc.reply(&submit, 0x0B, body);
        assert_eq!(alice.receive().report(), (id, "REJECTD".into()));
    }
    assert_has(&gateway.logged("connector.out", "failed id=5"), &["refused by the peer", "0x0B"]);
}

#[test]
fn a_failure_receipt_comes_only_as_registered_delivery_asks() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let asking = |registered_delivery| Sm { registered_delivery, ..sm("1", "") };
    let ids = alice.submit_all([0, 3, 2].map(asking));
    for _ in 0..3 {
        smsc.refuse(0x45);
    }
    assert_eq!(Ok(alice.receive().report().0), ids[2]);
    assert!(alice.is_quiet());
}

#[test]
fn an_unanswered_message_is_sent_five_times_and_then_fails() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("RESPONSETIMEOUT=1").link();
    let id = alice.submit(&sm("1", "hi").with_receipt()).unwrap();
    assert_eq!([(); 3].map(|()| smsc.read().sm().text()), ["hi"; 3]);
    assert_eq!(smsc.read().command, UNBIND, "a bind that gets only time-outs is made again");
    let mut smsc = gateway.smsc.as_ref().unwrap().bound();
    assert_eq!([(); 2].map(|()| smsc.read().sm().text()), ["hi"; 2]);
    assert_eq!(alice.receive().report(), (id, "UNDELIV".into()));
    assert!(smsc.is_quiet());
}

#[test]
fn what_was_in_flight_on_a_lost_link_is_sent_again() {
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit_all(numbered("1", 3));
    smsc.receive();
    let _unanswered = (smsc.read(), smsc.read());
    drop(smsc);
    assert_eq!(gateway.smsc_bind().texts(2), ["2", "3"]);
}

#[test]
fn a_message_expires_wherever_it_waits() {
    let gateway = setup().throttle_in("p", "LIMIT=1 TIMESPAN=1H MODE=DELAY").start();
    let mut alice = gateway.bind("alice");
    let ids = alice.submit_all([1, 2].map(|seconds| sm("1", "").with_receipt().valid_for(seconds)));
    for id in ids {
        assert_eq!(alice.receive().report(), (id.unwrap(), "EXPIRED".into()));
    }
    assert!(gateway.smsc_bind().is_quiet());
}

#[test]
fn a_relative_schedule_and_validity_period_are_shortened_by_the_time_held() {
    let (_gateway, mut alice, mut smsc) = setup().throttle_out("p", "LIMIT=1 TIMESPAN=2").link();
    let relative = |seconds| sm("", "").valid_for(seconds).validity;
    alice.submit_all([sm("1", ""), Sm { schedule: relative(48), ..sm("1", "").valid_for(50) }]);
    smsc.receive();
    let Sm { schedule, validity, .. } = smsc.receive();
    let left = (20..=48).find(|&seconds| relative(seconds) == validity).unwrap();
    assert_eq!(schedule, relative(left - 2));
}

#[test]
fn congestion_state_slows_the_link() {
    let (_gateway, mut alice, mut smsc) = setup().outgoing("WINDOWSIZE=1").link();
    alice.submit_all(numbered("1", 2));
    let (submit, start) = (smsc.read(), Instant::now());
    smsc.reply(&submit, 0, &[strings(&["a"]), tlv(0x0428, &[100])].concat());
    assert_eq!(smsc.receive().text(), "2");
    assert!(start.elapsed() >= Duration::from_millis(200));
}

#[test]
fn wait_upstream_gives_the_smscs_status_and_refunds_a_refusal() {
    let (_gateway, mut alice, mut smsc) = setup()
        .incoming("WAIT_UPSTREAM")
        .throttle_in("in", "LIMIT=2 TIMESPAN=1H")
        .throttle_out("out", "LIMIT=2 TIMESPAN=1H")
        .link();
    for status in [0x0B, 0] {
        alice.send(SUBMIT_SM, &sm("1", "").with_receipt().body());
        let submit = smsc.read();
        assert!(alice.is_quiet());
        smsc.reply(&submit, status, b"a\0");
        assert_eq!(alice.read().status, status);
    }
    assert_eq!(alice.statuses(numbered("1", 1)), [0], "one that is held is answered at once");
}

#[test]
fn an_outgoing_throughput_paces_every_part_over_all_binds() {
    let mut gateway = setup().outgoing("INSTANCES=2 THROUGHPUT=10").start();
    let (sink, start) = (gateway.smsc.take().unwrap().serve(), Instant::now());
    gateway.bind("alice").submit_all((1..=6).map(|number| part("1", 1, number, 6)));
    for (turn, (arrived, _)) in (0..).zip(sink.wait_for(6)) {
        assert!(arrived >= start + turn * SECOND / 10);
    }
}

#[test]
fn an_incoming_throughput_slows_the_answers_and_drops_nothing() {
    let gateway = setup().incoming("THROUGHPUT=10").start();
    let (mut alice, start) = (gateway.bind("alice"), Instant::now());
    assert_eq!(alice.statuses(numbered("1", 6)), [0; 6]);
    assert!(start.elapsed() >= SECOND / 2);
}

#[test]
fn a_bulk_run_does_not_hold_up_another_users_message() {
    let gateway = setup().outgoing("WINDOWSIZE=1").start();
    gateway.bind("alice").submit_all(numbered("1", 500));
    gateway.bind("bob").submit(&sm("2", "urgent")).unwrap();
    assert_eq!(gateway.smsc_bind().texts(3), ["1", "urgent", "2"]);
}
