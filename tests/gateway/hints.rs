//! What the daemon makes of signs that a connector lacks an option.

use crate::operators::unmarked;
use crate::support::*;

fn hints(gateway: &Gateway) -> usize {
    gateway.read("log/general").matches("Hint for connector out").count()
}

#[test]
fn receipts_that_would_match_with_an_option_get_one_hint() {
    for (given, written, option) in [
        ("ff0", receipt("4080", "DELIVRD"), "HEXID set"),
        ("4080", receipt("ff0", "DELIVRD"), "HEXID=RECEIPT set"),
        ("4080", unmarked("4080"), "TEXT_RECEIPTS set"),
    ] {
        let (mut gateway, mut alice, mut smsc) = setup().outgoing("MO_USER=bob").link();
        exchange(&mut alice, &mut smsc, given);
        (0..3).for_each(|_| assert_eq!(smsc.deliver(&written), 0));
        gateway.logged("general", option);
        assert_has(&gateway.run("status"), &[option]);
        gateway.stop();
        assert_eq!(hints(&gateway), 1);
    }
}

#[test]
fn a_receipt_on_another_connector_hints_at_account() {
    let (gateway, mut alice, mut out, mut backup) = with_backup(&setup().backup("ROUTE=out"), &[]);
    exchange(&mut alice, &mut out, "a1");
    out.settle();
    backup.deliver(&Sm { from: "1".into(), ..receipt("a1", "DELIVRD") });
    assert_has(&gateway.logged("general", "Hint for connector backup"), &["out", "ACCOUNT"]);
}

#[test]
fn a_bind_that_is_dropped_at_a_steady_interval_hints_at_keepalive() {
    let gateway = setup().start();
    for _ in 0..3 {
        let _bind = gateway.smsc_bind();
        std::thread::sleep(3 * SECOND);
    }
    assert_has(&gateway.logged("general", "Hint for connector out"), &["KEEPALIVE"]);
}

#[test]
fn one_final_status_for_every_message_raises_an_alarm_until_one_is_taken() {
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit_all(numbered("1", 12));
    (0..12).for_each(|_| drop(smsc.refuse(0x45)));
    assert_has(&gateway.logged("general", "ALARM"), &["connector out", "0x45"]);
    gateway.logged("general", "RETRY_STATUS=0x45");
    assert_eq!(gateway.json("status")["alarms"].as_array().unwrap().len(), 1);
    exchange(&mut alice, &mut smsc, "a");
    gateway.logged("general", "Alarm cleared");
    assert_eq!(hints(&gateway), 1);
}
