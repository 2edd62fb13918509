//! Reloads and stops.

use rustix::process::Signal;

use crate::support::*;

fn limited(options: &str) -> Setup {
    setup().throttle_in("p", &format!("TIMESPAN=1H {options}"))
}

#[test]
fn a_changed_limit_keeps_binds_and_history_and_changed_keys_start_afresh() {
    let (gateway, mut alice, mut smsc) = limited("LIMIT=1").link();
    assert_eq!(alice.statuses(numbered("1", 2)), [0, THROTTLED]);
    assert_has(&gateway.reload(&limited("LIMIT=2")), &["THROTTLE p changed: LIMIT=2"]);
    assert_eq!(alice.statuses(numbered("1", 2)), [0, THROTTLED]);
    gateway.reload(&limited("LIMIT=2 KEYS=DESTADDR"));
    assert_eq!(alice.statuses(numbered("1", 3)), [0, 0, THROTTLED]);
    gateway.write("server.cfg", &setup().text());
    gateway.process().signal(Signal::HUP);
    gateway.logged("general", "THROTTLE p removed");
    assert_eq!(alice.statuses(numbered("1", 1)), [0]);
    assert_eq!(smsc.texts(5), ["1", "1", "1", "2", "1"]);
}

#[test]
fn a_reload_that_cannot_be_applied_whole_changes_nothing() {
    let (gateway, mut alice, _smsc) = limited("LIMIT=1").link();
    let busy = limited("LIMIT=9").section("CONNECTOR more", "TYPE=INCOMING ADDRESS=HOST:12776");
    for (bad, cause) in [(limited("LIMIT=9 MODE=REJCT"), "REJECT"), (busy, "cannot listen")] {
        gateway.write("server.cfg", &bad.text());
        assert_has(&gateway.fail("--reload"), &["nothing was reloaded", cause]);
    }
    assert_eq!(alice.statuses(numbered("1", 2)), [0, THROTTLED]);
}

#[test]
fn a_raised_limit_or_a_removed_policy_frees_held_messages() {
    let held = |limit| {
        let policy = format!("LIMIT={limit} TIMESPAN=1H MODE=DELAY");
        setup().throttle_in("in", &policy).throttle_out("out", &policy)
    };
    let (gateway, mut alice, mut smsc) = held(1).link();
    alice.submit_all(numbered("1", 5));
    assert_eq!(smsc.texts(1), ["1"]);
    gateway.reload(&held(3));
    assert_eq!(smsc.texts(2), ["2", "3"]);
    assert!(smsc.is_quiet());
    gateway.reload(&setup());
    assert_eq!(smsc.texts(2), ["4", "5"]);
}

#[test]
fn connectors_are_added_changed_and_removed() {
    let (gateway, mut alice, mut smsc) = setup().link();
    let more = setup().section("CONNECTOR more", "TYPE=INCOMING ADDRESS=HOST:12778 ROUTE=out");
    gateway.reload(&more);
    let mut bob = Peer::connect(&gateway.address(12778));
    assert_eq!(bob.bind(BIND_TRANSMITTER, "bob", "secret"), 0);
    bob.submit(&sm("1", "by the new port")).unwrap();
    assert_eq!(smsc.receive().text(), "by the new port");

    let said = gateway.reload(&setup().outgoing("SYSTEMTYPE=new"));
    assert_has(
        &said,
        &["CONNECTOR more removed", "CONNECTOR out changed; its binds are made anew"],
    );
    assert_eq!([bob.read().command, smsc.read().command], [UNBIND; 2]);
    alice.submit(&sm("1", "still bound")).unwrap();
    assert_eq!(gateway.smsc_bind().receive().text(), "still bound");
}

#[test]
fn the_queue_of_a_removed_connector_waits_for_a_route() {
    let mut gateway = setup().backup("ROUTE=backup").start();
    gateway.bind("alice").submit_all(numbered("1", 2));
    gateway.write("server.cfg", &setup().text().replace("ROUTE=out", ""));
    gateway.run("reload");
    gateway.logged("general", "have no route, and wait for one");
    gateway.smsc_bind();
    gateway.crash_and_restart();
    gateway.reload(&setup());
    assert_eq!(gateway.smsc_bind().texts(2), ["1", "2"]);
}

#[test]
fn a_new_throughput_applies_to_a_live_bind() {
    let (gateway, mut alice, mut smsc) = setup().outgoing("THROUGHPUT=0.001").link();
    alice.submit_all(numbered("1", 3));
    assert_eq!(smsc.texts(1), ["1"]);
    assert!(smsc.is_quiet());
    gateway.reload(&setup().outgoing("THROUGHPUT=100"));
    assert_eq!(smsc.texts(2), ["2", "3"]);
}

#[test]
fn a_stop_waits_for_the_message_in_flight_and_then_unbinds() {
    let (mut gateway, mut alice, mut smsc) = setup().link();
    alice.submit(&sm("1", "once")).unwrap();
    let in_flight = smsc.read();
    gateway.process().signal(Signal::TERM);
    assert_eq!(alice.read().command, UNBIND);
    smsc.reply(&in_flight, 0, b"a\0");
    assert_eq!(smsc.read().command, UNBIND);
    gateway.wait_for_exit();
    gateway.start();
    assert!(gateway.smsc_bind().is_quiet());
}

#[test]
fn two_thousand_idle_policies_cost_no_threads_no_descriptors_and_no_log_lines() {
    let gateway = setup().start();
    let count = |what| {
        std::fs::read_dir(format!("/proc/{}/{what}", gateway.process().0.id())).unwrap().count()
    };
    let add = |setup: Setup, n| setup.policy(&format!("p{n}"), "LIMIT=1 TIMESPAN=1H");
    let changes = gateway.reload(&(0..2000).fold(setup(), add));
    gateway.logged("general", changes.lines().last().unwrap());
    assert_eq!(gateway.read("log/general").matches("Reload: ").count(), changes.lines().count());
    wait_until("all logs", || files_under(&gateway.path("log")).len() > 2000);
    assert!(count("task") < 40 && count("fd") < 200);
    assert_eq!(gateway.json("status")["lost_log_lines"], 0);
}

#[test]
fn a_listener_may_be_written_another_way_or_widened() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let at = |host: &str| setup().text().replace("HOST:12775", &format!("{host}:{port}"));
    let mut gateway = Gateway::new(&at("127.0.0.1"));
    gateway.start();
    let bind = || {
        let mut peer = Peer::connect(&format!("127.0.0.1:{port}"));
        assert_eq!(peer.bind(BIND_TRANSMITTER, "alice", "secret"), 0);
        peer
    };
    let mut first = bind();
    for host in ["localhost", "0.0.0.0"] {
        gateway.write("server.cfg", &at(host));
        gateway.run("reload");
        assert!(first.submit(&sm("1", "")).is_ok() && bind().submit(&sm("1", "")).is_ok());
    }
}

#[test]
fn sighup_reopens_the_logs_although_the_configuration_is_half_edited() {
    let (gateway, mut alice, _smsc) = setup().link();
    alice.submit(&sm("1", "")).unwrap();
    gateway.logged("connector.in", "to=1");
    std::fs::rename(gateway.path("log"), gateway.path("old")).unwrap();
    std::fs::create_dir(gateway.path("log")).unwrap();
    gateway.write("server.cfg", "CONNECTOR in <");
    gateway.process().signal(Signal::HUP);
    gateway.logged("general", "server.cfg");
    alice.submit(&sm("2", "")).unwrap();
    gateway.logged("connector.in", "to=2");
}
