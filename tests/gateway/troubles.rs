//! One message, phone, user or SMSC is in trouble, and the others go on.

use crate::support::*;

const SYSTEM_ERROR: u32 = 0x08;

fn sorted_numbers(messages: &[Sm]) -> Vec<usize> {
    let mut numbers: Vec<usize> = messages.iter().map(|sm| sm.text().parse().unwrap()).collect();
    numbers.sort();
    numbers
}

#[test]
fn a_message_that_kills_the_link_is_named_and_fails_while_others_are_sent() {
    let mut gateway = setup().start();
    let (mut alice, mut bob) = (gateway.bind("alice"), gateway.bind("bob"));
    let huge = sm("1", "").with_tlv(MESSAGE_PAYLOAD, &[b'x'; 8000]).with_receipt();
    let id = alice.submit(&huge).unwrap();
    bob.submit(&sm("2", "first")).unwrap();

    let (smsc, (sender, taken)) = (gateway.smsc.take().unwrap(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        while let Some(mut bind) = smsc.try_bound() {
            while let Some(pdu) = bind.try_read().ok().filter(|pdu| pdu.body.len() <= 7424) {
                let _ = bind.try_write(&pdu.response(0, b"\0").bytes());
                let _ = sender.send(pdu);
            }
        }
    });
    assert_eq!(taken.recv_timeout(PATIENCE).unwrap().sm().text(), "first");
    wait_until("its end", || bob.submit(&sm("2", "another")).is_ok() && !alice.is_quiet());
    assert_eq!(alice.receive().report(), (id, "UNDELIV".into()));
    gateway.logged("connector.out", "kills the link");
    gateway.logged("general", "message 1 seems to kill the link");
}

#[test]
fn a_phone_that_is_refused_waits_in_order_while_another_users_message_leaves() {
    for (status, count) in [(QUEUE_FULL, 10), (THROTTLED, 1)] {
        let (gateway, mut alice, mut smsc) = setup().link();
        alice.submit_all(numbered("1", count));
        smsc.refuse(status);
        gateway.bind("bob").submit(&sm("2", "bob's")).unwrap();
        let (taken, refused) = smsc.answer_by(1, |sm| if sm.to == "1" { status } else { 0 });
        assert_eq!(taken[0].text(), "bob's");
        assert!(refused < count + 10, "{refused} tries came first");
        let texts: Vec<_> = numbered("1", count).iter().map(Sm::text).collect();
        assert_eq!(smsc.texts(count), texts);
    }
}

#[test]
fn a_hundred_refused_phones_leave_the_link_to_another_user() {
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit_all((0..1000).map(|number| sm(&format!("9{}", number % 100), "")));
    gateway.bind("bob").submit_all(numbered("1", 2000));
    let (taken, refused) = smsc.answer_by(2000, |sm| if sm.to == "1" { 0 } else { QUEUE_FULL });
    assert_eq!(sorted_numbers(&taken), Vec::from_iter(1..=2000));
    assert!(refused < 1000, "{refused} tries were spent on the refused phones");
    assert_eq!(smsc.texts(1).len(), 1, "and alice's are still tried");
}

#[test]
fn an_smsc_that_errs_on_everything_fails_nothing_and_raises_an_alarm() {
    let (gateway, mut alice, mut smsc) = setup().incoming("KEEPALIVE=0").link();
    alice.submit_all(numbered("1", 300).into_iter().map(Sm::with_receipt));
    // Five tries of one message would take 15 s.
    let healed = Instant::now() + 17 * SECOND;
    let (taken, _) =
        smsc.answer_by(300, |_| if Instant::now() < healed { SYSTEM_ERROR } else { 0 });
    assert_eq!(sorted_numbers(&taken), Vec::from_iter(1..=300));
    assert!(alice.is_quiet());
    assert_has(&gateway.logged("general", "ALARM"), &["connector out is failing", "0x08"]);
    gateway.logged("general", "Alarm cleared: connector out takes messages again");
}

#[test]
fn a_route_passes_over_an_smsc_that_stays_bound_and_takes_nothing() {
    let (gateway, mut alice, mut out, mut backup) =
        with_backup(&setup().backup("ROUTE=out,backup"), &[]);
    std::thread::spawn(move || {
        while let Ok(pdu) = out.try_read() {
            let _ = out.try_write(&pdu.response(SYSTEM_ERROR, b"").bytes());
        }
    });
    alice.submit_all(numbered("1", 40));
    assert_eq!(sorted_numbers(&backup.answer_by(40, |_| 0).0), Vec::from_iter(1..=40));
    gateway.wait_until_empty();
    assert!(!gateway.read("log/connector.out").contains("failed"));
}

#[test]
fn a_bind_that_the_smsc_has_forgotten_is_made_again() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("WINDOWSIZE=3").link();
    alice.submit_all(numbered("1", 5));
    let mut pdu = smsc.read();
    while pdu.command != UNBIND {
        smsc.reply(&pdu, 0x04, b"");
        pdu = smsc.read();
    }
    drop(smsc);
    assert_eq!(sorted_numbers(&gateway.smsc_bind().answer_by(5, |_| 0).0), [1, 2, 3, 4, 5]);
}

#[test]
fn retry_for_ends_a_message_that_only_gets_errors() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("RETRY_FOR=1").link();
    let id = alice.submit(&sm("1", "").with_receipt()).unwrap();
    smsc.refuse(SYSTEM_ERROR);
    smsc.refuse(SYSTEM_ERROR);
    assert_eq!(alice.receive().report(), (id, "UNDELIV".into()));
    gateway.logged("connector.out", "retried for RETRY_FOR");
}

#[test]
fn users_take_turns_under_an_incoming_throughput() {
    let gateway = setup().incoming("THROUGHPUT=5").start();
    let (mut alice, mut bob) = (gateway.bind("alice"), gateway.bind("bob"));
    numbered("1", 200).iter().for_each(|sm| alice.send(SUBMIT_SM, &sm.body()));
    alice.response();
    // Ids are given in the order of acceptance.
    let id: u32 = bob.submit(&sm("2", "")).unwrap().parse().unwrap();
    assert!(id < 100, "bob's came as number {id}");
}

#[test]
fn a_user_with_nothing_waiting_can_submit_to_a_full_connector() {
    let (gateway, mut alice, mut smsc) = setup()
        .outgoing("MAXQUEUESIZE=20")
        .throttle_out("p", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H")
        .link();
    alice.submit(&sm("1", "")).unwrap();
    smsc.receive();
    smsc.settle();
    assert_eq!(alice.statuses(numbered("1", 21)), [&[0; 20][..], &[QUEUE_FULL]].concat());
    let mut bob = gateway.bind("bob");
    for to in ["2", "3"] {
        bob.submit(&sm(to, "")).unwrap();
        assert_eq!(smsc.receive().to, to);
        smsc.settle();
    }
    assert_eq!(bob.statuses(numbered("1", 2)), [0, QUEUE_FULL], "one more for each user");
}
