//! What is sound as it is written but not what was meant, and words that could mislead.

use crate::support::*;

#[test]
fn a_reload_that_would_lock_users_out_needs_force() {
    let gateway = setup().policy("trial", "LIMIT=1 TIMESPAN=1H").backup("ROUTE=out").start();
    gateway.run("user set alice --throttle trial:5");
    gateway.run("user set bob --route backup");
    gateway.write("server.cfg", &setup().text());
    assert_has(&gateway.fail("reload"), &["alice", "trial", "bob", "backup", "--force"]);
    assert_eq!(gateway.try_bind("alice", "secret"), 0);
    gateway.run("reload --force");
    assert_ne!(gateway.try_bind("alice", "secret"), 0);
}

#[test]
fn what_can_never_match_or_would_circle_gets_a_warning() {
    let covering = |cover| setup().throttle_in("p", &format!("LIMIT=1 TIMESPAN=1 {cover}"));
    let routed = || setup().general("ROUTING=routing.txt");
    let circle = setup().section("CONNECTOR circle", "TYPE=OUTGOING ADDRESS=HOST:12775");
    for (setup, table, warning) in [
        (setup().outgoing("THROUGHPUT=0"), "", "emgd pause"),
        (routed(), ">46 out", "every incoming connector has a ROUTE"),
        (routed(), ">999,998 out", "never matches"),
        (routed(), ">4 out\n>46 out", "never matches"),
        (covering("EXCEPT=USERNAME:Alice"), "", "alice"),
        (covering("ONLY=DESTADDR:46"), "", "a prefix ends in *"),
        (covering("ONLY=DESTADDR:467* EXCEPT=DESTADDR:46*"), "", "EXCEPT leaves all"),
        (setup().section("CLASS all", "").section("CLASS codes", "ONLY=DCS:8"), "", "comes first"),
        (circle, "", "can circle"),
    ] {
        let gateway = setup.prepare();
        gateway.write("routing.txt", table);
        assert_has(&gateway.said("verify"), &["warning", warning]);
    }
    assert!(!covering("EXCEPT=USERNAME:alice").prepare().said("verify").contains("warning"));
}

#[test]
fn emgs_keywords_are_named_as_such_with_what_to_use() {
    for (setup, advice) in [
        (setup().outgoing("ROUTEDLR=in"), "EMG's ROUTEDLR is not supported: a receipt"),
        (setup().general("CMREXPIRE=60"), "EMG's CMREXPIRE is not supported"),
        (setup().section("DB old", "TYPE=MYSQL DBNAME=emg"), "copy emguser into an SQLite file"),
    ] {
        let complaint = setup.prepare().fail("verify");
        assert!(complaint.contains(advice) && !complaint.contains("did you mean"), "{complaint}");
    }
}

#[test]
fn the_logs_name_the_user_the_policy_and_a_receipts_state() {
    let (gateway, mut alice, mut smsc) = setup().throttle_in("one", "LIMIT=1 TIMESPAN=1H").link();
    exchange(&mut alice, &mut smsc, "a1");
    alice.submit(&sm("1", "x")).unwrap_err();
    smsc.deliver(&receipt("a1", "UNDELIV"));
    alice.receive();
    assert_has(&gateway.logged("connector.in", "refused"), &["policy=one"]);
    assert_has(&gateway.logged("connector.out", " sent "), &["user=alice"]);
    assert_has(&gateway.logged("connector.out", " receipt "), &["user=alice", "err="]);
    assert_has(&gateway.logged("connector.in", "receipt-delivered"), &["state=UNDELIV", "err="]);
}

#[test]
fn operators_see_the_mode_in_force_and_scripts_what_they_saw_before() {
    let gateway = setup().throttle_out("p", "LIMIT=1 TIMESPAN=1H").start();
    for command in ["verify", "status"] {
        let text = gateway.run(command);
        assert!(text.contains("MODE=DELAY") && !text.contains("DEALERS"), "{text}");
    }
    gateway.logged("throttle.p", "DEALERS CHOICE");
    assert_has(&gateway.json("status")["policies"][0]["settings"].to_string(), &["DEALERS CHOICE"]);
}

#[test]
fn commands_point_to_the_one_that_was_meant() {
    let gateway = setup().throttle_in("p", "KEYS=USERNAME,DESTADDR LIMIT=1 TIMESPAN=1H").start();
    assert_has(&gateway.fail("reset p --user alice"), &["--to", "emgd allow"]);
    assert_has(&gateway.said("user set bob --enabled no"), &["emgd block"]);
    assert_has(&gateway.run("send --user alice --password secret --to 1"), &["accepted"]);
}
