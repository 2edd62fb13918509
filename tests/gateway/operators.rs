//! The options for operators' and clients' habits.

use crate::cluster::{nodes, redis};
use crate::support::*;

const SUBMIT_FAILED: u32 = 0x45;

/// A receipt that nothing but its text marks as one.
pub fn unmarked(id: &str) -> Sm {
    Sm { esm_class: 0, ..receipt(id, "DELIVRD") }
}

fn data_sm(to: &str, payload: &[u8]) -> Vec<u8> {
    [b"\0", SOURCE, &[1, 1], &strings(&[to]), &[0, 1, 0], &tlv(MESSAGE_PAYLOAD, payload)].concat()
}

#[test]
fn the_bind_has_the_prescribed_fields_and_source_and_follows_a_reload() {
    let gateway = setup().start();
    let (_first, bind) = gateway.smsc.as_ref().unwrap().caller();
    assert_eq!(bind.body, bind_body("account", "pw"));
    let source = new_host();
    gateway.reload(&setup().outgoing(&format!(
        "ADDRESSRANGE=^72 ADDRESSTON=3 ADDRESSNPI=9 INTERFACEVERSION=5.0 LOCALADDRESS={source}"
    )));
    let (second, bind) = gateway.smsc.as_ref().unwrap().caller();
    assert_eq!(bind.body, b"account\0pw\0\0\x50\x03\x09^72\0");
    assert_eq!(second.stream.get_ref().peer_addr().unwrap().ip().to_string(), source);
}

#[test]
fn with_hexid_receipt_a_hex_receipt_finds_its_decimal_id() {
    let (gateway, mut alice, mut smsc) = setup().link();
    let ids = ["10", "16", "255"].map(|id| exchange(&mut alice, &mut smsc, id));
    gateway.reload(&setup().outgoing("HEXID=RECEIPT"));
    for (hex, id) in ["0a", "10", "FF"].into_iter().zip(ids) {
        smsc.deliver(&receipt(hex, "DELIVRD"));
        assert_eq!(alice.receive().report().0, id);
    }
}

#[test]
fn with_text_receipts_an_expected_id_makes_a_receipt_and_any_other_a_reply() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("TEXT_RECEIPTS MO_USER=bob").link();
    let id = exchange(&mut alice, &mut smsc, "a1");
    assert_eq!([smsc.deliver(&unmarked("a1")), smsc.deliver(&unmarked("b2"))], [0, 0]);
    assert_eq!(alice.receive().report(), (id, "DELIVRD".into()));
    let mut bob = gateway.bind("bob");
    assert_eq!(bob.receive(), unmarked("b2"));
    assert!(bob.is_quiet() && alice.is_quiet());
}

#[test]
fn an_unmarked_receipt_finds_the_node_that_sent_or_else_is_a_reply() {
    let redis = redis();
    let [a, b] = nodes(&setup().outgoing("TEXT_RECEIPTS MO_USER=bob"), &redis.url());
    let (mut of_a, mut of_b) = (a.smsc_bind(), a.smsc_bind());
    let (mut alice, mut bob) = (a.bind("alice"), b.bind("bob"));
    let id = alice.submit(&sm("1", "").with_receipt()).unwrap();
    if of_a.is_quiet() {
        std::mem::swap(&mut of_a, &mut of_b);
    }
    of_a.accept("a1");
    assert_eq!([of_b.deliver(&unmarked("a1")), of_b.deliver(&unmarked("b2"))], [0, 0]);
    assert_eq!(alice.receive().report().0, id);
    assert_eq!(bob.receive(), unmarked("b2"));
    assert!(bob.is_quiet() && alice.is_quiet());
}

#[test]
fn an_overdue_answer_holds_up_no_other_nodes_unmarked_receipt_and_still_gets_its_own() {
    let redis = redis();
    let [a, b] =
        nodes(&setup().outgoing("TEXT_RECEIPTS MO_USER=bob RESPONSETIMEOUT=30"), &redis.url());
    let (mut of_a, mut of_b) = (a.smsc_bind(), a.smsc_bind());
    // Only now, or a bind could time out while the other node starts.
    b.write("server.cfg", &b.read("server.cfg").replace("RESPONSETIMEOUT=30", "RESPONSETIMEOUT=2"));
    b.run("reload");
    let (mut alice, mut bob) = (a.bind("alice"), b.bind("bob"));
    let slow = bob.submit(&sm("100", "").with_receipt()).unwrap();
    wait_until("bob's message", || {
        std::mem::swap(&mut of_a, &mut of_b);
        !of_b.is_quiet()
    });
    let overdue = of_b.read();
    of_b.accept("repeat");

    let ids = ["a1", "a2"].map(|smsc_id| exchange(&mut alice, &mut of_a, smsc_id));
    a.wait_until_empty();
    assert_eq!([of_b.deliver(&unmarked("a1")), of_b.deliver(&receipt("a2", "DELIVRD"))], [0, 0]);
    assert_eq!([alice.receive().report().0, alice.receive().report().0], ids);

    assert_eq!(of_b.deliver(&unmarked("b1")), 0);
    assert!(bob.is_quiet());
    of_b.reply(&overdue, 0, b"b1\0");
    assert_eq!(bob.receive().report().0, slow);
}

#[test]
fn a_status_means_what_the_connector_says_and_is_shown_whole() {
    let listed = setup().outgoing("RETRY_STATUS=0x45,0x4A1 PAUSE_STATUS=0x4A2 FAIL_STATUS=0x08");
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit(&sm("1", "").with_receipt()).unwrap();
    smsc.refuse(0x4A1);
    assert_has(&alice.receive().text(), &["stat:REJECTD", "err:1185"]);
    gateway.logged("connector.out", "0x4A1");

    gateway.reload(&listed);
    for status in [SUBMIT_FAILED, 0x4A1, 0x4A2] {
        alice.submit(&sm("1", "again")).unwrap();
        smsc.refuse(status);
        assert_eq!(smsc.receive().text(), "again");
    }
    alice.submit(&sm("1", "").with_receipt()).unwrap();
    smsc.refuse(0x08);
    assert_eq!(alice.receive().report().1, "REJECTD");
}

#[test]
fn the_smsc_is_put_off_with_the_status_that_it_repeats_after() {
    let (gateway, _, mut smsc) = setup().link();
    assert_eq!(smsc.deliver(&sm("72", "nobody's")), 0x64);
    gateway.reload(&setup().outgoing("LATER_STATUS=0x14"));
    assert_eq!(smsc.deliver(&sm("72", "nobody's")), QUEUE_FULL);
}

#[test]
fn by_default_a_bind_is_not_silent_for_30_seconds_even_if_the_smsc_talks() {
    let gateway = setup().start();
    let mut smsc = gateway.smsc_bind();
    // An answer that the SMSC sends gets none from us.
    std::thread::sleep(12 * SECOND);
    smsc.write(&Pdu::request(ENQUIRE_LINK | RESPONSE, 99, b"").bytes());
    smsc.stream.get_ref().set_read_timeout(Some(18 * SECOND)).unwrap();
    assert_eq!(smsc.read().command, ENQUIRE_LINK);
}

#[test]
fn a_client_with_hexid_has_hex_in_answers_and_tlvs_and_decimal_in_the_text() {
    let (_gateway, mut alice, mut smsc) = setup().incoming("HEXID").link();
    let ids = (1..=26).map(|number| exchange(&mut alice, &mut smsc, &format!("x{number}")));
    let hex = ids.last().unwrap();
    assert_eq!(u64::from_str_radix(&hex, 16), Ok(26));
    smsc.deliver(&receipt("x26", "ENROUTE").with_tlv(RECEIPTED_MESSAGE_ID, b"x26\0"));
    let expected = receipt("26", "ENROUTE").with_tlv(RECEIPTED_MESSAGE_ID, &strings(&[&hex]));
    assert_eq!(alice.receive(), expected);
    alice.send(CANCEL_SM, &cancel(&hex));
    assert_eq!(smsc.read().body, cancel("x26"));
}

#[test]
fn a_client_that_cannot_read_data_sm_gets_deliver_sm() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("MO_USER=alice:1 MO_USER=bob:2").link();
    assert_eq!(smsc.request(DATA_SM, &data_sm("1", b"first")).status, 0);
    let pdu = alice.read();
    assert_eq!(pdu.command, DATA_SM);
    alice.write(&Pdu { command: RESPONSE, ..pdu.response(0x03, b"") }.bytes());
    smsc.request(DATA_SM, &data_sm("1", b"second"));
    let mut texts = alice.texts(2);
    texts.sort();
    assert_eq!(texts, ["first", "second"]);

    let mut bob = gateway.connect();
    assert_eq!(bob.request(BIND_TRANSCEIVER, b"bob\0secret\0\0\x33\0\0\0").status, 0);
    smsc.request(DATA_SM, &data_sm("2", b"for 3.3"));
    assert_eq!(bob.receive(), sm("2", "for 3.3").with_receipt());
    let id = exchange(&mut bob, &mut smsc, "x");
    let in_tlvs = Sm { esm_class: 4, ..sm("100", "") }.with_tlv(RECEIPTED_MESSAGE_ID, b"x\0");
    smsc.deliver(&in_tlvs.with_tlv(0x0427, &[2]));
    let report = bob.receive();
    assert_eq!((report.report(), report.tlvs), ((id, "DELIVRD".into()), vec![]));
}

#[test]
fn an_smsc_of_3_3_gets_a_long_payload_as_parts_and_its_sender_one_receipt() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("INTERFACEVERSION=3.3").link();
    let text = "0123456789".repeat(40);
    let id = alice.request(DATA_SM, &data_sm("1", text.as_bytes())).id().unwrap();
    let first = smsc.accept("p1");
    smsc.refuse(THROTTLED);
    let parts = [first, smsc.accept("p2"), smsc.accept("p3")];
    for (number, part) in (1..).zip(&parts) {
        assert_eq!(part.message[..6], [5, 0, 3, parts[0].message[3], 3, number]);
        assert_eq!((part.registered_delivery == 1, part.tlvs.len()), (number == 3, 0));
    }
    assert_eq!(parts.map(|part| part.message[6..].to_vec()).concat(), text.as_bytes());
    smsc.deliver(&receipt("p3", "DELIVRD"));
    assert_eq!(alice.receive().report().0, id);
    gateway.wait_until_empty();
}

#[test]
fn with_a_default_country_every_spelling_is_one_number() {
    let limited = setup().throttle_in("p", "KEYS=DESTADDR LIMIT=3 TIMESPAN=1H ONLY=DESTADDR:46*");
    let (gateway, mut alice, mut smsc) = limited.link();
    gateway.reload(&limited.general("DEFAULT_COUNTRY=GB").incoming("DEFAULT_COUNTRY=SE"));
    let spellings = [(0, "0701234567"), (2, "701234567"), (1, "+46701234567"), (1, "46701234567")];
    let statuses = spellings.map(|(ton, to)| {
        let mut body = sm(to, "").body();
        body[1 + SOURCE.len()] = ton;
        alice.request(SUBMIT_SM, &body).status
    });
    assert_eq!(statuses, [0, 0, 0, THROTTLED]);
    spellings[..3].iter().for_each(|(_, to)| assert_eq!(smsc.receive().to, *to));
    assert_eq!(gateway.json("explain --user alice --to 0701234567")["policies"][0]["count"], 3);
}

#[test]
fn routing_goes_by_the_number_with_its_country_code() {
    let setup = setup().backup("").general("DEFAULT_COUNTRY=SE ROUTING=table");
    let (_gateway, mut alice, mut out, mut backup) =
        with_backup(&setup, &[("table", ">46 backup\n> out\n")]);
    alice.submit_all([sm("0701234567", "home"), sm("447700900123", "abroad")]);
    assert_eq!([backup.receive().text(), out.receive().text()], ["home", "abroad"]);
}
