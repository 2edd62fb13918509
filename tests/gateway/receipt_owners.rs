//! Whose a receipt, a reply or a message is, where ids or names look alike.

use crate::support::*;

/// A gateway, alice's bind, bob's, and the bind at the SMSC.
fn two_users(setup: Setup) -> (Gateway, Peer, Peer, Peer) {
    let (gateway, alice, smsc) = setup.link();
    let bob = gateway.bind("bob");
    (gateway, alice, bob, smsc)
}

fn with_id_in_tlv(sm: Sm, id: &str) -> Sm {
    sm.with_tlv(RECEIPTED_MESSAGE_ID, &strings(&[id]))
}

#[test]
fn a_phones_text_with_a_ticket_in_the_tlv_is_a_reply() {
    let (_gateway, mut alice, mut bob, mut smsc) = two_users(setup().outgoing("MO_USER=bob"));
    exchange(&mut alice, &mut smsc, "ticket");
    let stop = with_id_in_tlv(sm("100", "STOP"), "ticket");
    assert_eq!(smsc.deliver(&stop), 0);
    assert_eq!(bob.receive(), stop);
    assert!(alice.is_quiet());
}

#[test]
fn ids_that_differ_in_case_alone_are_two_ids() {
    let (_gateway, mut alice, mut bob, mut smsc) = two_users(setup());
    let ids = [exchange(&mut alice, &mut smsc, "4kZa"), exchange(&mut bob, &mut smsc, "4kZA")];
    for (id, state) in [("4KZA", "EXPIRED"), ("4kZa", "DELIVRD"), ("4kZA", "UNDELIV")] {
        smsc.deliver(&receipt(id, state));
    }
    assert_eq!(alice.receive().report(), (ids[0].clone(), "DELIVRD".into()));
    assert_eq!(bob.receive().report(), (ids[1].clone(), "UNDELIV".into()));
}

#[test]
fn a_new_use_of_an_id_ends_the_old_although_it_asks_for_no_receipt() {
    let (gateway, mut alice, mut bob, mut smsc) = two_users(setup());
    alice.submit(&Sm { registered_delivery: 2, ..sm("1", "") }).unwrap();
    smsc.accept("1");
    bob.submit(&sm("2", "")).unwrap();
    smsc.accept("1");
    smsc.deliver(&receipt("1", "UNDELIV"));
    gateway.logged("connector.out", "receipt-unmatched smsc_id=1");
    assert_eq!(alice.request(CANCEL_SM, &cancel("1")).status, 0x11, "it would hit bob's");
    assert!(alice.is_quiet() && bob.is_quiet() && smsc.is_quiet());
}

#[test]
fn a_repeated_receipt_is_not_taken_for_the_id_in_its_text() {
    let (_gateway, mut alice, mut bob, mut smsc) = two_users(setup());
    let id = exchange(&mut alice, &mut smsc, "10");
    exchange(&mut bob, &mut smsc, "16");
    for _ in 0..2 {
        assert_eq!(smsc.deliver(&with_id_in_tlv(receipt("16", "DELIVRD"), "10")), 0);
    }
    assert_eq!(alice.receive().report().0, id);
    assert!(bob.is_quiet());
}

#[test]
fn hexid_does_not_convert_the_tlv() {
    let (_gateway, mut alice, mut bob, mut smsc) = two_users(setup().outgoing("HEXID"));
    exchange(&mut alice, &mut smsc, "10");
    let id = exchange(&mut bob, &mut smsc, "16");
    let only_in_tlv = |id| with_id_in_tlv(Sm { esm_class: 4, ..sm("100", "") }, id);
    smsc.deliver(&only_in_tlv("16"));
    assert_eq!(bob.receive(), only_in_tlv(&id));
    assert!(alice.is_quiet());
}

#[test]
fn an_id_that_was_lost_with_a_link_is_not_taken_for_one_that_looks_like_it() {
    let (gateway, mut alice, mut bob, mut smsc) = two_users(setup());
    exchange(&mut alice, &mut smsc, "4kZa");
    bob.submit(&sm("2", "").with_receipt()).unwrap();
    smsc.read();
    drop(smsc);
    let mut smsc = gateway.smsc_bind();
    smsc.accept("second");
    smsc.deliver(&Sm { from: "2".into(), ..receipt("4kZA", "DELIVRD") });
    gateway.logged("connector.out", "receipt-unmatched smsc_id=4kZA");
    assert!(alice.is_quiet());
}

#[test]
fn one_name_in_two_databases_is_two_users() {
    let mut gateway = setup()
        .outgoing("MO_USER=south/alice")
        .section("DB south", "TYPE=SQLITE DBNAME=south.db")
        .section("CONNECTOR second", "TYPE=INCOMING ADDRESS=HOST:12778 ROUTE=out USERDB=south")
        .prepare();
    std::fs::copy(gateway.path("emg.db"), gateway.path("south.db")).unwrap();
    let verified = gateway.command("verify").output().unwrap();
    let printed = String::from_utf8([verified.stdout, verified.stderr].concat()).unwrap();
    assert_has(&printed, &["DB south and DB users each have a user alice", "is sound"]);
    assert!(!printed.contains("is not a user"));

    gateway.start();
    let (mut smsc, mut south) = (gateway.smsc_bind(), Peer::connect(&gateway.address(12778)));
    assert_eq!(south.bind(BIND_TRANSCEIVER, "alice", "secret"), 0);
    let id = exchange(&mut gateway.bind_as(BIND_TRANSMITTER, "alice"), &mut smsc, "a");
    smsc.settle();
    assert_eq!(south.request(CANCEL_SM, &cancel(&id)).status, 0x0C);
    smsc.deliver(&receipt("a", "DELIVRD"));
    smsc.deliver(&sm("100", "reply"));
    assert_eq!(south.receive().text(), "reply");
    assert!(south.is_quiet());
    let mut north = gateway.bind("alice");
    assert_eq!(north.receive().report().0, id);
    assert!(north.is_quiet());
}

#[test]
fn a_new_name_or_an_account_loses_no_id_that_is_out() {
    let (mut gateway, mut alice, mut smsc) = setup().link();
    let ids = ["a", "b"].map(|id| exchange(&mut alice, &mut smsc, id));
    smsc.settle();
    let rename = |setup: Setup| setup.text().replace("=out", "=new").replace(" out ", " new ");
    gateway.write("server.cfg", &rename(setup()));
    gateway.run("reload");
    drop(smsc);
    gateway.smsc_bind().deliver(&receipt("a", "DELIVRD"));
    assert_eq!(alice.receive().report().0, ids[0]);

    drop(alice);
    gateway.stop();
    gateway.smsc = None;
    gateway.smsc = Some(Smsc::listen(&gateway.address(12776)));
    gateway.write("server.cfg", &rename(setup().outgoing("ACCOUNT=operator")));
    gateway.start();
    gateway.smsc_bind().deliver(&receipt("b", "DELIVRD"));
    let mut alice = gateway.bind("alice");
    wait_until("the second receipt", || alice.receive().report().0 == ids[1]);
}

#[test]
fn connectors_with_one_account_hear_for_each_other() {
    let text = setup().outgoing("ACCOUNT=op").backup("ROUTE=out").text();
    let mut gateway = Gateway::new(&text.replace(":12777", ":12777\nACCOUNT=op"));
    let second = Smsc::listen(&gateway.address(12777));
    gateway.start();
    let (mut alice, mut first) = (gateway.bind("alice"), gateway.smsc_bind());
    let id = exchange(&mut alice, &mut first, "a");
    second.bound().deliver(&receipt("a", "DELIVRD"));
    assert_eq!(alice.receive().report().0, id);
}

#[test]
fn a_receipt_that_replace_sm_has_asked_for_is_delivered() {
    let (_gateway, mut alice, mut smsc) = setup().link();
    let id = alice.submit(&sm("1", "old")).unwrap();
    smsc.accept("a");
    smsc.settle();
    alice.send(REPLACE_SM, &replace_asking(&id, "new", 1));
    let request = smsc.read();
    smsc.reply(&request, 0, b"");
    assert_eq!(alice.response().status, 0);
    smsc.deliver(&receipt("a", "DELIVRD"));
    assert_eq!(alice.receive().report().0, id);
}

#[test]
fn an_sme_acknowledgement_goes_to_the_sender_even_after_the_final_receipt() {
    let (_gateway, mut alice, mut bob, mut smsc) = two_users(setup().outgoing("MO_USER=bob"));
    let id = alice.submit(&Sm { registered_delivery: 0x0D, ..sm("1", "") }).unwrap();
    smsc.accept("a");
    smsc.deliver(&receipt("a", "DELIVRD"));
    alice.receive();
    let from_phone = |esm_class| Sm { esm_class, from: "1".into(), ..sm("100", "read") };
    smsc.deliver(&with_id_in_tlv(from_phone(0x08), "a"));
    assert_eq!(alice.receive(), with_id_in_tlv(from_phone(0x08), &id));
    smsc.deliver(&from_phone(0x10));
    assert_eq!(alice.receive(), from_phone(0x10));
    assert!(bob.is_quiet());
}
