//! `block`, `allow`, `pause`, `overrides` and `lift`.

use crate::cluster::{accepted, nodes, redis};
use crate::support::*;

/// Runs a command that adds an override, and returns its id.
pub fn order(gateway: &Gateway, command: &str) -> String {
    gateway.run(command).lines().last().unwrap().into()
}

fn in_force(gateway: &Gateway) -> usize {
    gateway.json("overrides").as_array().unwrap().len()
}

#[test]
fn a_block_refuses_what_it_covers_through_a_crash_until_it_is_lifted() {
    let mut gateway = setup().start();
    let id = order(&gateway, "block --user alice --to +4670* --reason fraud");
    gateway.crash_and_restart();
    let offers = || [sm("46701", "x"), sm("0046702", "x"), sm("4680", "x")];
    assert_eq!(gateway.bind("alice").statuses(offers()), [SUBMIT_FAILED, SUBMIT_FAILED, 0]);
    assert_eq!(gateway.bind("bob").statuses(offers()), [0; 3]);
    assert_has(&gateway.run("explain --user alice --to 46701"), &["rejected", "because fraud"]);
    gateway.logged("connector.in", &format!("policy=block:{id}"));
    gateway.logged("general", "because fraud");

    gateway.run(&format!("lift {id}"));
    gateway.crash_and_restart();
    assert_eq!(gateway.bind("alice").statuses(offers()), [0; 3]);
    assert_has(&gateway.fail(&format!("lift {id}")), &["no override"]);
    assert_ne!(order(&gateway, "block --from Spam"), id);
}

#[test]
fn a_block_holds_what_waits_and_with_cancel_ends_it() {
    let gateway = setup().start();
    let (mut alice, mut bob) = (gateway.bind("alice"), gateway.bind("bob"));
    alice.submit_all([sm("1", "first"), sm("2", "second").with_receipt(), sm("1", "third")]);
    bob.submit(&sm("1", "bob's")).unwrap();
    let id = order(&gateway, "block --user alice");
    let mut smsc = gateway.smsc_bind();
    assert_eq!(smsc.texts(1), ["bob's"]);
    assert!(smsc.is_quiet());
    gateway.wait_for_status("/queues/0/reason", format!("held by block:{id}"));

    gateway.run("block --user alice --to 2 --cancel");
    assert_eq!(alice.receive().report(), ("2".into(), "DELETED".into()));
    gateway.run(&format!("lift {id}"));
    assert_eq!(smsc.texts(2), ["first", "third"]);
    gateway.wait_until_empty();
}

#[test]
fn an_override_ends_by_itself() {
    let (gateway, mut alice, mut smsc) = setup().link();
    let start = Instant::now();
    gateway.run("pause --user alice --for 2");
    assert_eq!(alice.statuses(numbered("1", 3)), [0; 3]);
    assert_eq!(smsc.texts(3), ["1", "2", "3"]);
    assert!(start.elapsed() >= 2 * SECOND);
    assert_eq!(in_force(&gateway), 0);
}

#[test]
fn an_allowance_lifts_incoming_policies_but_no_outgoing_one_and_no_block() {
    let (gateway, mut alice, mut smsc) = setup()
        .throttle_in("one", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H")
        .throttle_in("three", "KEYS=DESTADDR LIMIT=3 TIMESPAN=1H")
        .throttle_out("two", "KEYS=DESTADDR LIMIT=2 TIMESPAN=1H")
        .link();
    gateway.run("allow --to 1 --policy one");
    gateway.run("allow --to 2");
    let counts = ["1", "2", "3"].map(|to| accepted(&mut alice, to, 5));
    assert_eq!(counts, [3, 5, 1]);
    smsc.texts(2 + 2 + 1);
    assert!(smsc.is_quiet());
    gateway.run("block --user ali*");
    assert_eq!(alice.statuses(numbered("2", 1)), [SUBMIT_FAILED]);
    assert_has(
        &gateway.said("allow --to 1 --policy two"),
        &["outgoing policy, which is never lifted"],
    );
    assert_has(&gateway.fail("allow --to 1 --policy thre"), &["did you mean three"]);
}

#[test]
fn a_paused_connector_keeps_its_bind_and_its_receipts_and_is_failed_over() {
    let (gateway, mut alice, mut out, mut backup) =
        with_backup(&setup().backup("ROUTE=out,backup"), &[]);
    let id = exchange(&mut alice, &mut out, "a1");
    let pause = order(&gateway, "pause --connector out");
    gateway.wait_for_status("/connectors/2/state", "paused");
    assert_eq!(out.deliver(&receipt("a1", "DELIVRD")), 0);
    assert_eq!(alice.receive().report().0, id);
    alice.submit(&sm("1", "around")).unwrap();
    assert_eq!(backup.texts(1), ["around"]);

    gateway.run("pause --connector backup");
    alice.submit(&sm("1", "held")).unwrap();
    assert!(out.is_quiet() && backup.is_quiet());
    gateway.run(&format!("lift {pause}"));
    assert_eq!(out.texts(1), ["held"]);
}

#[test]
fn a_long_message_that_has_begun_is_not_cut_by_a_block() {
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit(&part("1", 7, 1, 2)).unwrap();
    smsc.receive();
    gateway.run("block --user alice");
    assert_eq!(alice.statuses([part("1", 7, 2, 2), part("1", 8, 1, 2)]), [0, SUBMIT_FAILED]);
    smsc.receive();
}

#[test]
fn an_order_that_cannot_be_meant_is_refused() {
    let gateway = setup().start();
    assert_has(&gateway.fail("block"), &["--user"]);
    assert_has(&gateway.fail("pause --connector ou"), &["did you mean out"]);
    assert_eq!(in_force(&gateway), 0);
    assert_has(&gateway.said("block --user Alice"), &["did you mean alice"]);
}

#[test]
fn nodes_share_overrides_also_one_that_was_down_and_after_redis_has_lost_them() {
    let mut redis = redis();
    let [first, mut second] = nodes(&setup(), &redis.url());
    let lifted = order(&first, "block --to 1");
    wait_until("the block", || accepted(&mut second.bind("alice"), "1", 1) == 0);

    second.kill();
    first.run(&format!("lift {lifted}"));
    let kept = order(&first, "block --to 2");
    redis.restart_empty();
    second.start();
    wait_until("the news", || {
        ["1", "2"].map(|to| accepted(&mut second.bind("alice"), to, 1)) == [1, 0]
    });
    second.run(&format!("lift {kept}"));
    wait_until("the lift", || in_force(&first) == 0);
}

#[test]
fn a_block_covers_just_what_was_typed() {
    let gateway = setup().section("DB zone", "DBNAME=emg.db").start();
    assert_has(&gateway.fail("block --from +*"), &["no digits"]);
    gateway.run("block --user zone/bob");
    assert_eq!(gateway.bind("bob").submit(&sm("1", "")), Err(SUBMIT_FAILED));

    gateway.run("block --from Café");
    let from = |sender: &[u8]| {
        let body = [b"\0\x05\0", sender, b"\0\x01\x011\0", &sm("1", "").after_addresses()].concat();
        gateway.bind("alice").request(SUBMIT_SM, &body).status
    };
    assert_eq!(
        [&b"Caf\xE9"[..], "Café".as_bytes(), b"Cafe"].map(from),
        [SUBMIT_FAILED, SUBMIT_FAILED, 0]
    );
}
