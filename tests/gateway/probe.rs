//! `emgd probe`

use std::process::{Child, Stdio};

use serde_json::{Value, json};

use crate::operators::unmarked;
use crate::support::*;

fn probe(gateway: &Gateway, flags: &str) -> Child {
    let mut command = gateway.command(&format!("probe out {flags}"));
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// The exit code, and what it has printed.
fn outcome(probe: Child) -> (i32, String) {
    let output = probe.wait_with_output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(!said.contains("pw") && !String::from_utf8_lossy(&output.stderr).contains("pw"));
    (output.status.code().unwrap(), said)
}

fn answer(smsc: &mut Peer, command: u32) {
    let request = smsc.read();
    assert_eq!(request.command, command);
    smsc.reply(&request, 0, b"\0");
}

/// Answers a bind of this kind, and the enquire_link after it.
fn greeted(gateway: &Gateway, kind: u32) -> Peer {
    let (mut smsc, bind) = gateway.smsc.as_ref().unwrap().caller();
    assert_eq!((bind.command, &bind.body), (kind, &bind_body("account", "pw")));
    smsc.reply(&bind, 0, b"smsc\0");
    answer(&mut smsc, ENQUIRE_LINK);
    smsc
}

#[test]
fn without_a_number_it_binds_as_a_transmitter_and_sends_nothing() {
    let gateway = setup().prepare();
    let probe = probe(&gateway, "--json");
    answer(&mut greeted(&gateway, BIND_TRANSMITTER), UNBIND);
    let (code, said) = outcome(probe);
    let report: Value = serde_json::from_str(&said).unwrap();
    let steps = report["steps"].as_array().unwrap().iter().map(|step| &step["step"]);
    assert_eq!(Vec::from_iter(steps), ["name", "address", "tls", "bind", "enquire_link"]);
    assert_eq!((code, &report["ok"], &report["lines"]), (0, &json!(true), &json!([])));
}

#[test]
fn it_prints_the_lines_that_the_receipt_needs_and_turns_others_away() {
    for (given, written, lines) in [
        ("1A2B3C", receipt("1A2B3C", "DELIVRD"), json!([])),
        ("1A2B3C", receipt("1715004", "DELIVRD"), json!(["HEXID"])),
        ("1715004", unmarked("1a2b3c"), json!(["HEXID=RECEIPT", "TEXT_RECEIPTS"])),
    ] {
        let gateway = setup().prepare();
        let probe = probe(&gateway, "--to 46701234567 --json");
        let mut smsc = greeted(&gateway, BIND_TRANSCEIVER);
        let sent = smsc.accept(given);
        assert_eq!((&*sent.to, sent.registered_delivery), ("46701234567", 1));
        let deliveries = [receipt("77", "DELIVRD"), sm("72", "a reply"), written];
        assert_eq!(deliveries.map(|it| smsc.deliver(&it)), [0x64, 0x64, 0]);
        answer(&mut smsc, UNBIND);
        let (code, said) = outcome(probe);
        let report: Value = serde_json::from_str(&said).unwrap();
        assert_eq!((code, &report["lines"], &report["turned_away"]), (0, &lines, &json!(2)));
    }
}

#[test]
fn a_step_that_fails_names_the_option_to_try() {
    let mut gateway = setup().prepare();
    let fails = |probe: Child, words: &[&str]| {
        let (code, said) = outcome(probe);
        assert_eq!(code, 1);
        assert_has(&said, words);
    };
    let refused = probe(&gateway, "");
    let (mut smsc, bind) = gateway.smsc.as_ref().unwrap().caller();
    smsc.reply(&bind, 0x0E, b"");
    fails(refused, &["bind          FAILED", "0x0E", "PASSWORD"]);

    let suspended = probe(&gateway, "--to 1");
    greeted(&gateway, BIND_TRANSCEIVER).refuse(0x45);
    fails(suspended, &["submit        FAILED", "RETRY_STATUS=0x45"]);

    let unheard = probe(&gateway, "--to 1 --wait 1S");
    let mut smsc = greeted(&gateway, BIND_TRANSCEIVER);
    smsc.accept("a");
    answer(&mut smsc, UNBIND);
    fails(unheard, &["receipt       FAILED", "--wait"]);

    gateway.smsc = None;
    fails(probe(&gateway, ""), &["address       FAILED", "ADDRESS"]);
    assert_has(&gateway.fail("probe outt"), &["did you mean out"]);
}

#[test]
fn a_daemons_connector_takes_force() {
    let (gateway, _, _daemons) = setup().link();
    assert_has(&gateway.fail("probe out"), &["--force", "may drop"]);
    let forced = probe(&gateway, "--force");
    answer(&mut greeted(&gateway, BIND_TRANSMITTER), UNBIND);
    assert_eq!(outcome(forced).0, 0);
}
