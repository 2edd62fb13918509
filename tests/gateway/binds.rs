//! Sessions on both sides: bind states, framing, timers and reconnection.

use crate::support::*;

#[test]
fn a_message_passes_byte_for_byte_whatever_it_holds() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let odd = Sm { data_coding: 0xF7, ..sm("", "odd") }.with_tlv(0x1401, b"ours").after_addresses();
    let cut_off_tlv = [0x02, 0x04, 0, 9, 1];
    let body = [&b"CMT\0\x09\x05M\xfcller\0\x07\x05+4670\0"[..], &odd, &cut_off_tlv].concat();
    assert_eq!(alice.request(SUBMIT_SM, &body).id(), Ok("1".into()));
    assert_eq!(smsc.read().body, body);
}

#[test]
fn each_state_allows_only_its_own_commands() {
    let gateway = setup().start();
    let mut peer = gateway.connect();
    assert_eq!(peer.submit(&sm("1", "early")), Err(0x04));
    assert_eq!(peer.request(ENQUIRE_LINK, b"").status, 0);
    assert_eq!(peer.bind(BIND_RECEIVER, "alice", "secret"), 0);
    assert_eq!(peer.bind(BIND_TRANSMITTER, "alice", "secret"), 0x05);
    assert_eq!(peer.submit(&sm("1", "from a receiver")), Err(0x04));
    let nack = peer.request(0x7777, b"");
    assert_eq!((nack.command, nack.status), (RESPONSE, 0x03));
    assert_eq!(peer.request(UNBIND, b"").command, UNBIND | RESPONSE);
    assert!(peer.is_closed());
    assert!(gateway.bind_as(BIND_TRANSMITTER, "alice").submit(&sm("1", "now")).is_ok());
}

#[test]
fn an_unbind_is_answered_after_the_submits_before_it() {
    let gateway = setup().start();
    let mut alice = gateway.bind("alice");
    let pdus = [Pdu::request(SUBMIT_SM, 2, &sm("1", "last").body()), Pdu::request(UNBIND, 3, b"")];
    alice.write(&pdus.map(|pdu| pdu.bytes()).concat());
    assert_eq!([alice.read().sequence, alice.read().sequence], [2, 3]);
}

#[test]
fn an_impossible_length_closes_that_connection_alone() {
    let (gateway, mut alice, _smsc) = setup().link();
    for length in [0, 15, (128 << 10) + 1, u32::MAX] {
        for mut peer in [gateway.connect(), gateway.bind("bob")] {
            peer.write(&length.to_be_bytes());
            assert!(peer.is_closed(), "{length}");
        }
    }
    assert!(alice.submit(&sm("1", "unharmed")).is_ok());
}

#[test]
fn an_unreadable_body_gets_an_error_and_the_next_pdu_is_served() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let whole = sm("1", "twelve bytes").body();
    let bodies = [&whole[..whole.len() - 1], &whole[..5], &whole];
    alice.write(&bodies.map(|body| Pdu::request(SUBMIT_SM, 7, body).bytes()).concat());
    assert_eq!([(); 3].map(|()| alice.read().status), [0x01, 0x02, 0]);
    assert_eq!(smsc.receive().text(), "twelve bytes");
}

#[test]
fn one_byte_a_write_is_served_like_a_hundred_pdus_a_write() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    for byte in Pdu::request(SUBMIT_SM, 9, &sm("1", "slow").body()).bytes() {
        alice.write(&[byte]);
        std::thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(alice.read().status, 0);
    assert_eq!(alice.statuses(numbered("1", 100)), [0; 100]);
    assert_eq!(smsc.receive().text(), "slow");
    assert_eq!((0..100).map(|_| smsc.receive()).collect::<Vec<_>>(), numbered("1", 100));
}

#[test]
fn any_sequence_number_is_echoed_even_twice() {
    let (_gateway, mut alice, _smsc) = setup().link();
    let numbers = [0, 5, 5, 0x8000_0000, u32::MAX];
    alice
        .write(&numbers.map(|n| Pdu::request(SUBMIT_SM, n, &sm("1", "x").body()).bytes()).concat());
    let answers = numbers.map(|_| alice.read());
    assert_eq!(answers.each_ref().map(|answer| answer.sequence), numbers);
    assert_eq!(answers.map(|answer| answer.id().unwrap()), ["1", "2", "3", "4", "5"]);
}

#[test]
fn a_long_password_counts_whole_on_both_sides() {
    let mut gateway = Gateway::new(&setup().text().replace("PASSWORD=pw", "PASSWORD=twelve#chars"));
    gateway.run("user add carol --password twelve-chars");
    gateway.start();
    assert_eq!(gateway.try_bind("carol", "twelve-c"), 0x0E);
    assert_eq!(gateway.try_bind("carol", "twelve-chars"), 0);
    let (_, bind) = gateway.smsc.as_ref().unwrap().caller();
    assert_eq!((bind.command, bind.body), (BIND_TRANSCEIVER, bind_body("account", "twelve#chars")));
}

#[test]
fn silent_peers_are_probed_and_then_dropped() {
    let timers = "KEEPALIVE=1 IDLETIMEOUT=2";
    let (gateway, alice, smsc) = setup().incoming(timers).outgoing(timers).link();
    assert!(gateway.connect().is_closed(), "one that never binds");
    for mut peer in [alice, smsc] {
        assert_eq!(peer.read().command, ENQUIRE_LINK);
        assert!(peer.is_closed());
    }
    gateway.smsc_bind();
}

#[test]
fn each_bind_to_an_smsc_has_its_own_window() {
    let (gateway, mut alice, mut first) = setup().outgoing("INSTANCES=2 WINDOWSIZE=2").link();
    let mut second = gateway.smsc_bind();
    alice.submit_all(numbered("1", 5));
    let unanswered = [first.read(), first.read(), second.read(), second.read()];
    assert!(first.is_quiet() && second.is_quiet());
    second.reply(&unanswered[2], 0, b"a\0");
    assert_eq!(second.receive().text(), "5");
}

#[test]
fn the_pauses_grow_while_a_bind_is_refused_or_drops_at_once() {
    let gateway = setup().start();
    let smsc = gateway.smsc.as_ref().unwrap();
    let (mut peer, bind) = smsc.caller();
    let refused = Instant::now();
    peer.reply(&bind, 0x05, b"");
    let peer = smsc.bound();
    assert!(refused.elapsed() >= SECOND * 3 / 4);
    let dropped = Instant::now();
    drop(peer);
    smsc.bound();
    assert!(dropped.elapsed() >= SECOND * 3 / 2);
    gateway.logged("general", "cannot bind: the bind was refused with 0x05");
}

#[test]
fn a_dropped_client_frees_its_place() {
    let gateway = setup().incoming("INSTANCES=2").start();
    gateway.sql("UPDATE emguser SET maxsessions = 1");
    let alice = gateway.bind("alice");
    assert_eq!(gateway.try_bind("alice", "secret"), 0x0D);
    gateway.logged("general", "maxsessions is reached");
    let _bob = gateway.bind("bob");
    assert!(gateway.connect().is_closed(), "all INSTANCES are in use");
    drop(alice);
    gateway.logged("general", "User alice on in is gone");
    gateway.bind("alice");
}
